"""The flags that the commands which take a grammar share."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace

from grammar_torch.cli.common.options import add_flag, read_from_options
from grammar_torch.corpus import Corpus

if TYPE_CHECKING:
    from grammar_torch.grammar import Grammar


def add_grammar_argument(parser: ArgumentParser) -> None:
    parser.add_argument(
        "grammar", metavar="GRAMMAR", help="a saved grammar, a run's folder, or NLTK grammar text"
    )


def add_ensemble_option(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--with",
        dest="others",
        action="append",
        metavar="GRAMMAR",
        help="average span marginals with this grammar too; may be repeated",
    )


def load_for_parsing(arguments: Namespace) -> Grammar:
    """The grammar or the ensemble that was named."""
    from grammar_torch.grammar import Ensemble, load_grammar

    paths = [arguments.grammar, *(arguments.others or ())]
    grammars = [
        load_grammar(p, encoding=arguments.encoding, device=arguments.device) for p in paths
    ]
    return grammars[0] if len(grammars) == 1 else Ensemble(grammars)


def add_device_option(parser: ArgumentParser, default: str = "cpu") -> None:
    parser.add_argument("--device", default=default, help="auto, cpu, cuda, cuda:1 or mps")


def add_decoding_options(parser: ArgumentParser, max_length_help: str) -> None:
    parser.add_argument(
        "--decode",
        choices=("viterbi", "mbr"),
        help="the most probable tree, or the one of minimum risk; by default as the grammar says",
    )
    parser.add_argument("--max-length", type=int, metavar="TOKENS", help=max_length_help)


def add_fallback_option(parser: ArgumentParser) -> None:
    add_flag(parser, "--no-fallback", "leave a sentence with no derivation unparsed")


def suited_to(grammar: Grammar, wants_brackets: bool = False) -> dict[str, Any]:
    """How to read for a grammar. To one that has `(` as a terminal, `( a + b )` is five tokens."""
    readers = grammar.advisers() or [grammar]
    known = dict.fromkeys(token for each in readers for token in each.vocabulary.tokens)
    return {
        "parentheses_are_tokens": "(" in known or ")" in known,
        "known_tags": known,
        # A prior reads parentheses, though they are no terminals.
        "expects_text": not wants_brackets and any(each.prior for each in readers),
    }


def read_for(
    grammar: Grammar,
    sources: str | Iterable[str],
    arguments: Namespace,
    wants_brackets: bool = False,
    **options: Any,
) -> Corpus:
    """Read text to parse. `options` go on to `read_corpus`."""
    return read_from_options(sources, arguments, **suited_to(grammar, wants_brackets), **options)
