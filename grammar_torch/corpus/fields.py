"""The fields of a sentence, from the lists, tuples and arrays that a caller gives."""

from numbers import Integral
from reprlib import repr as brief
from typing import Any

from grammar_torch.corpus.brackets import Bracket, in_preorder


class Malformed(Exception):
    """What is wrong with one sentence, and its cure. The caller adds the place.

    `offset` counts lines from the sentence's first.
    """

    def __init__(self, problem: str, offset: int = 0) -> None:
        super().__init__(problem)
        self.offset = offset


def plain_fields(words: Any, tags: Any, brackets: Any, non_phrases: Any) -> dict[str, Any]:
    """Return these fields of a `Sentence` as tuples. Brackets that need converting are checked."""
    words = words if isinstance(words, str) else listed(words, "words")
    tags = tags if tags is None or isinstance(tags, str) else listed(tags, "tags")
    if tags and len(tags) != len(words):
        raise Malformed(f"{len(words)} words have {len(tags)} tags. Give one tag a word")
    brackets = () if brackets is None else listed(brackets, "brackets")
    if not all(isinstance(each, Bracket) for each in brackets):
        brackets = in_preorder(checked_bracket(each, len(words)) for each in brackets)
    spans = checked_non_phrases(non_phrases, len(words))
    return {"words": words, "tags": tags, "brackets": brackets, "non_phrases": spans}


def checked_non_phrases(value: Any, length: int) -> tuple[tuple[int, int], ...]:
    spans = () if value is None else listed(value, "non_phrases")
    try:
        return tuple(sorted({checked_bracket(span, length)[:2] for span in spans}))
    except Malformed:
        raise Malformed(
            f"non_phrases is {brief(value)}. Give spans [i, j] with 0 <= i < j <= {length}"
        ) from None


def listed(value: Any, name: str) -> tuple[Any, ...]:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, str | bytes | dict) or not hasattr(value, "__iter__"):
        raise Malformed(f"{name} is {brief(value)}. Give a list")
    return tuple(value)


def require_unicode(string: str) -> None:
    try:
        string.encode()
    except UnicodeEncodeError:
        raise Malformed(f"{string!a} holds half a surrogate pair. Give whole characters") from None


def checked_bracket(value: Any, length: int) -> Bracket:
    match [each.item() if hasattr(each, "item") else each for each in listed(value, "a bracket")]:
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
        require_unicode(label)
    return Bracket(int(start), int(end), label or None)
