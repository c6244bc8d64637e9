"""`grammar-torch ask`: write a file of the brackets that a person should check next."""

import logging

from jsonargparse import ArgumentParser, Namespace

from grammar_torch.cli.common.grammar_options import (
    add_device_option,
    add_ensemble_option,
    add_grammar_argument,
    load_for_parsing,
    read_for,
)
from grammar_torch.cli.common.options import SOURCES_HELP, add_corpus_options, add_flag

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    add_grammar_argument(parser)
    parser.add_argument(
        "corpus",
        nargs="+",
        metavar="FILE",
        help=f"the text to ask about, and all trees and answers so far: {SOURCES_HELP}",
    )
    parser.add_argument(
        "--budget", type=int, required=True, metavar="N", help="the number of brackets to ask about"
    )
    parser.add_argument("--out", metavar="FILE", help="a new file (default: standard output)")
    add_flag(parser, "--whole-sentences", "ask about every bracket of a few sentences")
    parser.add_argument(
        "--max-length", type=int, default=100, metavar="TOKENS", help="skip longer sentences"
    )
    add_ensemble_option(parser)
    add_device_option(parser)
    add_corpus_options(parser)


def run(arguments: Namespace) -> None:
    from grammar_torch.grammar import ask
    from grammar_torch.grammar.tools.asking import questions_text, require_new_file

    if arguments.out is not None:
        require_new_file(arguments.out)
    grammar = load_for_parsing(arguments)
    # A mixture of tagged and untagged files is normal here, and the grammar chooses the terminals.
    reading = arguments.clone().update(Namespace(terminals="words"))
    questions = ask(
        grammar,
        read_for(grammar, arguments.corpus, reading, wants_brackets=True),
        arguments.budget,
        out=arguments.out,
        whole_sentences=arguments.whole_sentences,
        max_length=arguments.max_length,
        terminals=arguments.terminals,
    )
    if arguments.out is None:
        print(questions_text(questions), end="")
    brackets = sum(len(question.guesses) for question in questions)
    logger.info(
        f"Asked about {brackets:,} bracket(s) in {len(questions):,} sentence(s). Earlier answers "
        "are not repeated, so train on this file together with the earlier ones."
    )
