"""`grammar-torch prune`: keep a grammar's likeliest rules."""

import logging

from jsonargparse import ArgumentParser, Namespace

from grammar_torch.cli.common.grammar_options import add_grammar_argument
from grammar_torch.cli.common.outputs import add_overwrite_option, check_model_output

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    add_grammar_argument(parser)
    parser.add_argument("--threshold", type=float, metavar="P", help="drop less probable rules")
    parser.add_argument(
        "--top-binary", type=int, metavar="K", help="rules kept for each symbol, lexical ones apart"
    )
    parser.add_argument(
        "--top-lexical", type=int, metavar="K", help="lexical rules kept for each symbol"
    )
    parser.add_argument("--out", required=True, metavar="FILE", help="where to save the result")
    add_overwrite_option(parser)


def run(arguments: Namespace) -> None:
    from grammar_torch.grammar import load_grammar, prune

    check_model_output(arguments.out, "grammar", arguments.overwrite)
    grammar = load_grammar(arguments.grammar)
    pruned = prune(
        grammar,
        threshold=arguments.threshold,
        top_binary=arguments.top_binary,
        top_lexical=arguments.top_lexical,
    )
    pruned.save(arguments.out)
    logger.info("Pruned (%s) to (%s): %s", grammar.extra_repr(), pruned.extra_repr(), arguments.out)
