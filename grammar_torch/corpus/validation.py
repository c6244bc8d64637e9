"""Build a sentence from lists that nothing has checked yet."""

from contextlib import suppress
from functools import lru_cache
from itertools import starmap
from numbers import Integral
from reprlib import repr as brief
from sys import maxsize
from typing import Any

from grammar_torch.corpus.brackets import Bracket, first_crossing, in_preorder
from grammar_torch.corpus.sentence import Sentence


class Malformed(Exception):
    """What is wrong with one sentence, and its cure. The caller adds the place.

    `offset` counts lines from the sentence's first.
    """

    def __init__(self, problem: str, offset: int = 0) -> None:
        super().__init__(problem)
        self.offset = offset


def checked_sentence(
    words: Any, tags: Any, brackets: Any, source: str, allow_crossing: bool
) -> Sentence:
    words = _strings(words, "words")
    if tags is not None:
        tags = _strings(tags, "tags")
        if len(tags) != len(words):
            raise Malformed(f"{len(words)} words have {len(tags)} tags. Give one tag a word")
    listed = () if brackets is None else _items(brackets, "brackets")
    if (plain := _plain_tree(listed, len(words))) is not None:
        return Sentence(words, tags, plain, source)
    ordered = in_preorder(_bracket(bracket, len(words)) for bracket in listed)
    if not allow_crossing and (crossing := first_crossing(ordered)):
        raise Malformed(
            f"{crossing}. Remove one of them, or keep both for soft brackets (allow_crossing=True)"
        )
    return Sentence(words, tags, ordered, source)


def _plain_tree(listed: tuple[Any, ...], length: int) -> tuple[Bracket, ...] | None:
    """Return brackets that are sound, nested and in preorder, as most are, and otherwise None."""
    if not set(map(type, listed)) <= {list, tuple, Bracket}:
        return None
    try:
        brackets = tuple(starmap(_shared_bracket, listed))
    except (Malformed, TypeError):
        return None
    previous, limit, enclosing = 0, length, [maxsize]
    for start, end, _ in brackets:
        while limit <= start:
            limit = enclosing.pop()
        if end > limit or start < previous or end > length:
            return None
        enclosing.append(limit)
        previous, limit = start, end
    return brackets


# A corpus repeats its brackets and tokens, so each distinct one is checked and stored once.
@lru_cache(maxsize=2**16, typed=True)
def _shared_bracket(*fields: Any) -> Bracket:
    return _bracket(fields, maxsize - 1)


@lru_cache(maxsize=2**16, typed=True)
def _shared_string(string: Any) -> str:
    return _string(string, "")


def _items(value: Any, name: str) -> tuple[Any, ...]:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, str | bytes | dict) or not hasattr(value, "__iter__"):
        raise Malformed(f"{name} is {brief(value)}. Give a list")
    return tuple(value)


def _strings(value: Any, name: str) -> tuple[str, ...]:
    strings = _items(value, name)
    with suppress(Malformed, TypeError):
        return tuple(map(_shared_string, strings))
    return tuple(_string(string, name) for string in strings)


def _string(string: Any, name: str) -> str:
    if not isinstance(string, str) or not string:
        raise Malformed(f"{name} holds {brief(string)}. Give strings that are not empty")
    _require_unicode(string)
    return string


def _require_unicode(string: str) -> None:
    try:
        string.encode()
    except UnicodeEncodeError:
        raise Malformed(f"{string!a} holds half a surrogate pair. Give whole characters") from None


def _bracket(value: Any, length: int) -> Bracket:
    match _items(value, "a bracket"):
        case (Integral() as start, Integral() as end, *rest) if len(rest) <= 1:
            label = rest[0] if rest else None
        case _:
            raise Malformed(
                f"a bracket is {brief(value)}. Give [start, end] or [start, end, label]"
            )
    if isinstance(start, bool) or isinstance(end, bool) or not 0 <= int(start) < int(end) <= length:
        raise Malformed(
            f"bracket {brief(value)} does not fit {length} words. "
            f"Give fenceposts with 0 <= start < end <= {length}"
        )
    if label is not None:
        if not isinstance(label, str):
            raise Malformed(f"bracket {brief(value)} has a label that is no string. Quote it")
        _require_unicode(label)
    return Bracket(int(start), int(end), label or None)
