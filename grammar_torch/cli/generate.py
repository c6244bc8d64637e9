"""`grammar-torch generate`: sample sentences or trees from a grammar."""

from jsonargparse import ArgumentParser, Namespace

from grammar_torch.cli.common.grammar_options import add_device_option, add_grammar_argument
from grammar_torch.cli.common.options import add_flag
from grammar_torch.corpus import format_sentence


def add_arguments(parser: ArgumentParser) -> None:
    add_grammar_argument(parser)
    add_device_option(parser)
    parser.add_argument("-n", "--count", type=int, default=10, help="how many to draw")
    parser.add_argument("--seed", type=int, default=0, help="the same seed gives the same sample")
    parser.add_argument(
        "--prefix",
        default="",
        metavar="TOKENS",
        help="draw from the sentences that start with these tokens, given with spaces between them",
    )
    add_flag(parser, "--trees", "print Penn trees, not sentences")
    parser.add_argument(
        "--max-length",
        type=int,
        default=200,
        metavar="TOKENS",
        help="abandon a derivation that grows longer, and draw again",
    )


def run(arguments: Namespace) -> None:
    from grammar_torch.grammar import load_grammar
    from grammar_torch.grammar.parsing.output import format_tree
    from grammar_torch.grammar.tools.generation import draw

    grammar = load_grammar(arguments.grammar, device=arguments.device)
    prefix = arguments.prefix.split()
    for each in draw(grammar, arguments.count, arguments.seed, arguments.max_length, prefix):
        line = format_tree(each) if arguments.trees else format_sentence(each, "text", "words")
        print(line, flush=True)
