"""From a treebank's words to an encoder's pieces, in windows that the encoder can take."""

import functools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

# An encoder was trained on ordinary text, where these never occur.
_PLAIN = {
    **{"-LRB-": "(", "-RRB-": ")", "-LSB-": "[", "-RSB-": "]", "-LCB-": "{", "-RCB-": "}"},
    **{"``": '"', "''": '"', "`": "'", "“": '"', "”": '"', "‘": "'", "’": "'"},
}
_OPENING = re.compile(r"[(\[{$“‘]|``?|-L[RSC]B-")
_CLOSING = re.compile(r"[)\]},.;:?!%”]|''|-R[RSC]B-|['’](s|re|ve|m|d|ll)?", re.IGNORECASE)


class Window(NamedTuple):
    """One input of the encoder, and the place in it of each word that it answers for."""

    pieces: list[int]
    words: list[int]


def printed(words: Sequence[str]) -> list[str]:
    """Each word as it would be printed, after its space if it has one.

    A byte-level tokeniser has other pieces after a space. `do n't` is cut as ` don` and `'t`.
    """
    plain = [_PLAIN.get(word, word).replace("\\/", "/").replace("\\*", "*") for word in words]
    for at, word in enumerate(words):
        if at and word.lower() in ("n't", "n’t"):
            plain[at - 1 : at + 1] = plain[at - 1] + word[0], "'" + word[2]
        elif not at or not (_CLOSING.fullmatch(word) or _OPENING.fullmatch(words[at - 1])):
            plain[at] = " " + plain[at]
    return plain


class Cutter:
    """Cuts sentences with a `tokenizers.Tokenizer`. A word is known by its last piece.

    Args:
        window: The most pieces that the encoder takes, its opening and closing marks included.
        unknown: The piece for a word that gives none, such as a zero-width space.
    """

    def __init__(self, tokeniser: Any, window: int, unknown: int) -> None:
        tokeniser.no_padding()
        tokeniser.no_truncation()
        self.tokeniser, self.window, self.unknown = tokeniser, window, unknown
        marked = tokeniser.encode("a")
        own = [at for at, is_mark in enumerate(marked.special_tokens_mask) if not is_mark]
        self._opening, self._closing = marked.ids[: own[0]], marked.ids[own[-1] + 1 :]
        self._room = window - len(self._opening) - len(self._closing)
        tokeniser.encode_special_tokens = True  # A word spelt [SEP] is only a word.
        self._pieces = functools.lru_cache(maxsize=2**16)(self._cut)

    def __reduce__(self) -> tuple[Any, ...]:
        return Cutter, (self.tokeniser, self.window, self.unknown)

    def windows(self, words: Sequence[str]) -> list[Window]:
        """A long sentence has several, which overlap to give each word context on both sides."""
        pieces: list[int] = []
        lasts = []
        for word in printed(words):
            pieces += self._pieces(word)
            lasts.append(len(pieces) - 1)
        room, step = self._room, max(1, self._room // 2)
        last_start = max(0, len(pieces) - room)
        places: dict[int, list[int]] = {}
        for last in lasts:
            start = min(max(0, (last - room // 4) // step * step), last_start)
            places.setdefault(start, []).append(len(self._opening) + last - start)
        return [
            Window(self._opening + pieces[start : start + room] + self._closing, own)
            for start, own in places.items()
        ]

    def _cut(self, word: str) -> list[int]:
        text = word.encode(errors="replace").decode()
        return self.tokeniser.encode(text, add_special_tokens=False).ids or [self.unknown]
