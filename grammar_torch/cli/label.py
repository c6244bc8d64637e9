"""`grammar-torch label`: learn to put a treebank's labels on a grammar's trees."""

import logging

from jsonargparse import ArgumentParser, Namespace

from grammar_torch.cli.common.grammar_options import (
    add_decoding_options,
    add_device_option,
    add_grammar_argument,
)
from grammar_torch.cli.common.options import (
    SOURCES_HELP,
    add_corpus_options,
    add_flag,
    read_from_options,
)
from grammar_torch.cli.common.outputs import add_overwrite_option, check_model_output

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    add_grammar_argument(parser)
    add_device_option(parser)
    parser.add_argument("corpus", nargs="+", metavar="TREEBANK", help=SOURCES_HELP)
    parser.add_argument(
        "--out", required=True, metavar="FILE", help="where to save the grammar with its labeller"
    )
    add_overwrite_option(parser)
    add_flag(
        parser,
        "--ignore-symbols",
        "use the 1993 paper's model, in which only the children's labels count",
    )
    add_decoding_options(parser, "leave longer sentences out")
    add_corpus_options(parser)


def run(arguments: Namespace) -> None:
    from grammar_torch.grammar import load_grammar, train_labeller

    check_model_output(arguments.out, "grammar", arguments.overwrite)
    grammar = load_grammar(arguments.grammar, device=arguments.device)
    was_calibrated = grammar.is_calibrated
    grammar.labeller = train_labeller(
        grammar,
        read_from_options(arguments.corpus, arguments, known_tags=grammar.vocabulary.tokens),
        use_symbols=not arguments.ignore_symbols,
        decode=arguments.decode,
        max_length=arguments.max_length,
        terminals=arguments.terminals,
    )
    grammar.decoder = arguments.decode or grammar.decoder
    grammar.save(arguments.out)
    logger.info("Saved %s. `parse` and `evaluate` will use its labeller.", arguments.out)
    if was_calibrated and not grammar.is_calibrated:
        logger.info("The labeller changes the brackets, so their confidences are now uncalibrated.")
