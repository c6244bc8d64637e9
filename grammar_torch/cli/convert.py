"""`grammar-torch convert`: write a corpus in another format."""

import sys

from jsonargparse import ArgumentParser, Namespace

from grammar_torch.cli.options import SOURCES_HELP, add_corpus_options, read_from_options
from grammar_torch.corpus import WRITE_FORMATS, write_corpus


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("corpus", nargs="+", metavar="CORPUS", help=SOURCES_HELP)
    parser.add_argument("--to", required=True, choices=WRITE_FORMATS, help="the format to write")
    add_corpus_options(parser)


def run(arguments: Namespace) -> None:
    write_corpus(read_from_options(arguments.corpus, arguments), sys.stdout, arguments.to)
