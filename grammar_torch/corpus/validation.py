"""Build a sentence from lists that nothing has checked yet."""

from contextlib import suppress
from functools import lru_cache
from itertools import starmap
from reprlib import repr as brief
from sys import maxsize
from typing import Any

from grammar_torch.corpus.brackets import Bracket, first_crossing, in_preorder
from grammar_torch.corpus.fields import (
    Malformed as Malformed,
    checked_bracket,
    listed,
    require_unicode,
)
from grammar_torch.corpus.sentence import Sentence


def checked_sentence(
    words: Any, tags: Any, brackets: Any, source: str, allow_crossing: bool
) -> Sentence:
    words = _strings(words, "words")
    if tags is not None:
        tags = _strings(tags, "tags")
        if len(tags) != len(words):
            raise Malformed(f"{len(words)} words have {len(tags)} tags. Give one tag a word")
    given = () if brackets is None else listed(brackets, "brackets")
    if (plain := _plain_tree(given, len(words))) is not None:
        return Sentence(words, tags, plain, source)
    ordered = in_preorder(checked_bracket(bracket, len(words)) for bracket in given)
    if not allow_crossing and (crossing := first_crossing(ordered)):
        raise Malformed(
            f"{crossing}. Remove one of them, or keep both for soft brackets (allow_crossing=True)"
        )
    return Sentence(words, tags, ordered, source)


def _plain_tree(given: tuple[Any, ...], length: int) -> tuple[Bracket, ...] | None:
    """Return brackets that are sound, nested and in preorder, as most are, and otherwise None."""
    if not set(map(type, given)) <= {list, tuple, Bracket}:
        return None
    try:
        brackets = tuple(starmap(_shared_bracket, given))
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
    return checked_bracket(fields, maxsize - 1)


@lru_cache(maxsize=2**16, typed=True)
def _shared_string(string: Any) -> str:
    return _string(string, "")


def _strings(value: Any, name: str) -> tuple[str, ...]:
    strings = listed(value, name)
    with suppress(Malformed, TypeError):
        return tuple(map(_shared_string, strings))
    return tuple(_string(string, name) for string in strings)


def _string(string: Any, name: str) -> str:
    if not isinstance(string, str) or not string:
        raise Malformed(f"{name} holds {brief(string)}. Give strings that are not empty")
    require_unicode(string)
    return string
