"""Build a sentence from lists that nothing has checked yet."""

from numbers import Integral
from reprlib import repr as brief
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
    ordered = in_preorder(_bracket(bracket, len(words)) for bracket in listed)
    if not allow_crossing and (crossing := first_crossing(ordered)):
        raise Malformed(
            f"{crossing}. Remove one of them, or keep both for soft brackets (allow_crossing=True)"
        )
    return Sentence(words, tags, ordered, source)


def _items(value: Any, name: str) -> tuple[Any, ...]:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, str | bytes | dict) or not hasattr(value, "__iter__"):
        raise Malformed(f"{name} is {brief(value)}. Give a list")
    return tuple(value)


def _strings(value: Any, name: str) -> tuple[str, ...]:
    strings = _items(value, name)
    for string in strings:
        if not isinstance(string, str) or not string:
            raise Malformed(f"{name} holds {brief(string)}. Give strings that are not empty")
        _require_unicode(string)
    return strings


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
