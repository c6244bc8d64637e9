"""A parser for NLTK's grammar text format.

NLTK's own reader is not used, because it cannot tell a missing weight from 0, rejects `1e-05`, and
silently drops a last line that ends in a backslash.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from grammar_torch.errors import GrammarError
from grammar_torch.grammar.cfg.notations import foreign_notation
from grammar_torch.grammar.cfg.productions import Children, Terminal

#: The prefix of a comment that holds JSON metadata, for what NLTK's syntax cannot express.
NOTE = "# grammar-torch:"
NAME = r"[\w/](?:(?!->)[\w/^<>-])*"

_LEXEME = re.compile(
    rf"""\s*(?: (?P<arrow>->|→) | (?P<name>{NAME}) | (?P<terminal>"[^"]*"|'[^']*')
        | (?P<weight>\[[^\]]*\]) | (?P<bar>\|) | (?P<comment>\#.*) | (?P<other>\S) )""",
    re.VERBOSE,
)
_NUMBER = re.compile(r"\[\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*\]")


class WrittenRule(NamedTuple):
    """One alternative of a rule, as it appears in the text."""

    parent: str
    children: Children
    weight: float | None  # None if the text gives none
    place: str  # "file:line", for error messages


@dataclass
class WrittenGrammar:
    """The contents of a grammar text: its rules, its `%start` symbol and its JSON metadata."""

    rules: list[WrittenRule] = field(default_factory=list)
    start: str | None = None
    notes: dict[str, Any] = field(default_factory=dict)


def read_rules(text: str, name: str) -> WrittenGrammar:
    """Parse grammar `text`. A syntax error raises `GrammarError`, located as `name:line`."""
    try:
        return _read_rules(text, name)
    except GrammarError as error:
        raise foreign_notation(_unreadable_lines(text), name) or error from None


def _unreadable_lines(text: str) -> Iterator[tuple[int, str]]:
    for number, line in _logical_lines(text):
        try:
            if line and not line.startswith("#"):
                list(_alternatives(line, ""))
        except GrammarError:
            yield number, line


def _read_rules(text: str, name: str) -> WrittenGrammar:
    written = WrittenGrammar()
    for number, line in _logical_lines(text):
        place = f"{name}:{number}"
        if line.startswith(NOTE):
            try:
                written.notes |= json.loads(line.removeprefix(NOTE))
            except (TypeError, ValueError) as error:
                raise GrammarError(f"{place}: this note is damaged ({error}). Remove it.") from None
        elif line.startswith("%"):
            if not (match := re.fullmatch(rf"%\s*start\s+({NAME})\s*(#.*)?", line)):
                raise GrammarError(f"{place}: the only directive is `%start SYMBOL`.")
            written.start = match[1]
        elif line and not line.startswith("#"):
            written.rules += _alternatives(line, place)
    if not written.rules:
        raise GrammarError(f"{name} holds no rules. Write one a line, as in `S -> NP VP [1.0]`.")
    return written


def _logical_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield (line number, line), with continuation lines joined.

    A line continues the previous one if that ends in a backslash, or if it starts with `|`.
    """
    first, parts = 1, [""]
    for number, raw in enumerate(text.split("\n"), 1):
        line = raw.strip()
        if line.startswith("#"):
            yield number, line
        elif parts[-1].endswith("\\") or (parts[0] and line.startswith("|")):
            parts[-1:] = [_without_comment(parts[-1]).removesuffix("\\"), line]
        elif line:
            yield first, " ".join(parts)
            first, parts = number, [line]
    yield first, " ".join(parts).removesuffix("\\")


def _without_comment(line: str) -> str:
    comments = (piece.start() for piece in _LEXEME.finditer(line) if piece.lastgroup == "comment")
    return line[: next(comments, None)]


def _alternatives(line: str, place: str) -> Iterator[WrittenRule]:
    """Yield a rule for each alternative of a line such as `A -> B C [0.5] | 'a' [0.5]`."""
    pieces = [(p.lastgroup, p[0].strip()) for p in _LEXEME.finditer(_without_comment(line))]
    if [kind for kind, _ in pieces[:2]] != ["name", "arrow"]:
        raise GrammarError(
            f"{place}: expected a rule such as `S -> NP VP [1.0]`, and found {line[:60]!r}. "
            "Give a saved grammar or NLTK's grammar text."
        )
    children: list[str | Terminal] = []
    weight = None
    for kind, piece in [*pieces[2:], ("bar", "|")]:
        if kind == "bar":
            yield WrittenRule(pieces[0][1], tuple(children), weight, place)
            children, weight = [], None
        elif weight is not None:
            raise GrammarError(f"{place}: {piece} follows a weight. Put `|` between alternatives.")
        elif kind == "weight":
            if not (number := _NUMBER.fullmatch(piece)):
                raise GrammarError(f"{place}: {piece} is not a weight. Write it like [0.25].")
            weight = float(number[1])
        elif kind in ("name", "terminal"):
            children.append(piece if kind == "name" else Terminal(piece[1:-1]))
        else:
            raise GrammarError(
                f"{place}: unexpected {piece!r} in {line[:60]!r}. Write one rule a line, with "
                "each terminal between straight quotes and each weight between square brackets."
            )
