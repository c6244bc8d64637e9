"""The brackets of one sentence: their order, their crossing, and the walk along their tree."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple, Protocol

from grammar_torch.errors import CorpusError


class Bracket(NamedTuple):
    """A phrase over the half-open span of fenceposts `(start, end)`."""

    start: int
    end: int
    label: str | None = None


#: A corpus has few distinct brackets, so its sentences can share them.
shared_bracket = lru_cache(maxsize=2**16)(Bracket)


class Bracketed(Protocol):
    """A `Sentence`, to the modules that `Sentence` itself is built on."""

    @property
    def words(self) -> tuple[str, ...]: ...
    @property
    def tags(self) -> tuple[str, ...] | None: ...
    @property
    def brackets(self) -> tuple[Bracket, ...]: ...
    @property
    def source(self) -> str: ...


def in_preorder(brackets: Iterable[Bracket]) -> tuple[Bracket, ...]:
    """By start, the wider first. Equal spans keep their order."""
    return tuple(sorted(brackets, key=lambda bracket: (bracket[0], -bracket[1])))


def first_crossing(brackets: Iterable[Bracket]) -> str | None:
    """A description of the first crossing pair among `brackets` in preorder, if there is one."""
    enclosing: list[Bracket] = []
    for bracket in brackets:
        while enclosing and enclosing[-1].end <= bracket.start:
            enclosing.pop()
        if enclosing and enclosing[-1].end < bracket.end:
            return f"brackets {enclosing[-1][:2]} and {bracket[:2]} cross"
        enclosing.append(bracket)
    return None


def require_nesting(sentence: Bracketed) -> None:
    if crossing := first_crossing(sentence.brackets):
        raise CorpusError(
            f"{sentence.source or 'a sentence'}: {crossing}, so they form no tree. "
            "Keep a subset with Corpus.without_crossing(), or write the sentence as jsonl."
        )


def walk(sentence: Bracketed) -> Iterator[Bracket | int | None]:
    """The tree from left to right: a Bracket opens, a position is a token, and None closes."""
    require_nesting(sentence)
    waiting = list(reversed(sentence.brackets))
    ends: list[int] = []
    for position in range(len(sentence.words)):
        while waiting and waiting[-1].start == position:
            ends.append(waiting[-1].end)
            yield waiting.pop()
        yield position
        while ends and ends[-1] == position + 1:
            ends.pop()
            yield None


def has_labelled_root(sentence: Bracketed) -> bool:
    if not sentence.brackets:
        return False
    start, end, label = sentence.brackets[0]
    return end - start == len(sentence.words) and label is not None
