"""The flags that the commands which take a grammar share."""

from jsonargparse import ArgumentParser


def add_grammar_argument(parser: ArgumentParser) -> None:
    parser.add_argument(
        "grammar", metavar="GRAMMAR", help="a saved grammar, a run's folder, or NLTK grammar text"
    )


def add_decoding_options(parser: ArgumentParser, max_length_help: str) -> None:
    parser.add_argument(
        "--decode",
        choices=("viterbi", "mbr"),
        help="the most probable tree, or the one of minimum risk; by default as the grammar says",
    )
    parser.add_argument("--max-length", type=int, metavar="TOKENS", help=max_length_help)


def add_fallback_option(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--no-fallback", action="store_true", help="leave a sentence with no derivation unparsed"
    )
