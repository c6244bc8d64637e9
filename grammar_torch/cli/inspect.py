"""`grammar-torch inspect`: say what a corpus holds."""

import json

from jsonargparse import ArgumentParser, Namespace

from grammar_torch.cli.common.options import (
    SOURCES_HELP,
    add_corpus_options,
    add_flag,
    read_from_options,
)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("corpus", nargs="+", metavar="CORPUS", help=SOURCES_HELP)
    add_flag(parser, "--json", "print one JSON object")
    add_flag(parser, "--allow-crossing", "accept crossing brackets")
    add_corpus_options(parser)


def run(arguments: Namespace) -> None:
    corpus = read_from_options(arguments.corpus, arguments, allow_crossing=arguments.allow_crossing)
    summary = corpus.summary()
    print(json.dumps(summary.as_dict()) if arguments.json else summary)
