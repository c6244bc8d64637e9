"""`grammar-torch convert`: write a corpus in another format."""

import logging
import sys
from typing import get_args

from jsonargparse import ArgumentParser, Namespace

from grammar_torch.cli.common.options import (
    SOURCES_HELP,
    add_corpus_options,
    add_flag,
    add_protocol_option,
    read_from_options,
)
from grammar_torch.cli.common.outputs import add_overwrite_option, check_output
from grammar_torch.corpus import WRITE_FORMATS, BracketMode, Preprocessing, write_corpus
from grammar_torch.errors import CorpusError

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("corpus", nargs="+", metavar="CORPUS", help=SOURCES_HELP)
    parser.add_argument("--to", required=True, choices=WRITE_FORMATS, help="the format to write")
    parser.add_argument("--out", metavar="FILE", help="write here, not to standard output")
    add_overwrite_option(parser)
    parser.add_argument(
        "--brackets",
        choices=get_args(BracketMode),
        default="keep",
        help="keep the brackets, drop them, or complete them to binary trees",
    )
    parser.add_argument("--min-length", type=int, default=1, help="leave out shorter sentences")
    parser.add_argument("--max-length", type=int, help="leave out longer sentences")
    parser.add_argument("--sample", type=int, help="write only this many, chosen at random")
    parser.add_argument("--seed", type=int, default=0, help="seeds the sample")
    parser.add_argument("--max-vocabulary", type=int, help="write all rarer words as <unk>")
    add_flag(parser, "--keep-function-tags", "keep NP-SBJ-1 whole")
    add_flag(parser, "--keep-empty-elements", "keep traces as tokens")
    add_flag(parser, "--allow-crossing", "accept crossing brackets")
    add_corpus_options(parser)
    group = parser.add_argument_group("preprocessing")
    add_flag(group, "--lowercase", "lower-case the tokens")
    add_flag(group, "--fold-digits", "write each run of digits as N")
    add_flag(group, "--drop-punctuation", "leave punctuation out")
    add_protocol_option(group, "kim-2019 writes the tokens of Kim, Dyer and Rush (2019)")


def run(arguments: Namespace) -> None:
    check_output(arguments.out, arguments.corpus, arguments.overwrite)
    if arguments.protocol != "none" and arguments.terminals == "auto":
        arguments.terminals = "words"
    whole = read_from_options(
        arguments.corpus,
        arguments,
        keep_function_tags=arguments.keep_function_tags,
        keep_empty_elements=arguments.keep_empty_elements,
        allow_crossing=arguments.allow_crossing,
    )
    flags = arguments.lowercase, arguments.fold_digits, arguments.drop_punctuation
    preprocessing = Preprocessing(whole.terminals, *flags, arguments.protocol)
    corpus = whole.normalised(preprocessing, arguments.max_vocabulary)
    corpus = corpus.filter_length(arguments.min_length, arguments.max_length)
    if arguments.sample is not None:
        corpus = corpus.sample(arguments.sample, arguments.seed)
    if not corpus:
        raise CorpusError("No sentence is left. Loosen --min-length, --max-length or --sample.")
    if len(corpus) < len(whole):
        logger.info("Writing %s of them.", f"{len(corpus):,}")
    write_corpus(
        corpus.with_brackets(arguments.brackets), arguments.out or sys.stdout, arguments.to
    )
