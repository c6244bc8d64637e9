"""Split a treebank's words into subword pieces, and long sentences into overlapping windows."""

import functools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

# Treebank escapes and quotes, mapped to the plain characters that the encoder was pretrained on.
_UNESCAPED = {
    **{"-LRB-": "(", "-RRB-": ")", "-LSB-": "[", "-RSB-": "]", "-LCB-": "{", "-RCB-": "}"},
    **{"``": '"', "''": '"', "`": "'", "“": '"', "”": '"', "‘": "'", "’": "'"},
}
# Running text has no space after an opening token, or before a closing one.
_OPENING = re.compile(r"[(\[{$“‘]|``?|-L[RSC]B-")
_CLOSING = re.compile(r"[)\]},.;:?!%”]|''|-R[RSC]B-|['’](s|re|ve|m|d|ll)?", re.IGNORECASE)


class Window(NamedTuple):
    """One input sequence of the encoder, and the positions at which words are read from it."""

    pieces: list[int]  # piece ids, with the special tokens
    words: list[int]  # the index in `pieces` of each word's last piece


def detokenise(words: Sequence[str]) -> list[str]:
    """Return each word as it appears in running text, with its leading space if it has one.

    A byte-level tokeniser uses different pieces after a space. Contractions are split where such a
    tokeniser splits them, so `do n't` becomes ` don` and `'t`.
    """
    plain = [_UNESCAPED.get(word, word).replace("\\/", "/").replace("\\*", "*") for word in words]
    for at, word in enumerate(words):
        if at and word.lower() in ("n't", "n’t"):
            plain[at - 1 : at + 1] = plain[at - 1] + word[0], "'" + word[2]
        elif not at or not (_CLOSING.fullmatch(word) or _OPENING.fullmatch(words[at - 1])):
            plain[at] = " " + plain[at]
    return plain


class Cutter:
    """A tokeniser that splits a sentence into windows of pieces, and finds each word's last piece.

    Args:
        tokeniser: A `tokenizers.Tokenizer`. Its padding and truncation are switched off.
        window: The encoder's maximum input length, including special tokens such as [CLS].
        unknown: The piece id for a word that yields no pieces, such as a zero-width space.
    """

    def __init__(self, tokeniser: Any, window: int, unknown: int) -> None:
        tokeniser.no_padding()
        tokeniser.no_truncation()
        self.tokeniser, self.window, self.unknown = tokeniser, window, unknown
        probe = tokeniser.encode("a")  # Shows which special tokens surround a text.
        text = [at for at, is_special in enumerate(probe.special_tokens_mask) if not is_special]
        self._prefix, self._suffix = probe.ids[: text[0]], probe.ids[text[-1] + 1 :]
        self._capacity = window - len(self._prefix) - len(self._suffix)
        tokeniser.encode_special_tokens = True  # Treat a word spelt "[SEP]" as ordinary text.
        self._pieces = functools.lru_cache(maxsize=2**13)(self._cut)

    def __reduce__(self) -> tuple[Any, ...]:
        return Cutter, (self.tokeniser, self.window, self.unknown)

    @property
    def frame(self) -> list[list[int]]:
        """The special pieces before and after a text."""
        return [self._prefix, self._suffix]

    def windows(self, words: Sequence[str]) -> list[Window]:
        """Split `words` into windows, which between them read each word once, in order.

        A sentence that does not fit gets windows that overlap by half. Each word is read from the
        middle half of a window where possible, so that it has context on both sides.
        """
        pieces: list[int] = []
        last_pieces = []
        for word in detokenise(words):
            pieces += self._pieces(word)
            last_pieces.append(len(pieces) - 1)
        size, stride = self._capacity, max(1, self._capacity // 2)
        last_start = max(0, len(pieces) - size)
        by_start: dict[int, list[int]] = {}
        for last in last_pieces:
            start = min(max(0, (last - size // 4) // stride * stride), last_start)
            by_start.setdefault(start, []).append(len(self._prefix) + last - start)
        return [
            Window(self._prefix + pieces[start : start + size] + self._suffix, positions)
            for start, positions in by_start.items()
        ]

    def _cut(self, word: str) -> list[int]:
        """Return the piece ids of one word. A lone surrogate, which UTF-8 lacks, becomes "?"."""
        text = word.encode(errors="replace").decode()
        return self.tokeniser.encode(text, add_special_tokens=False).ids or [self.unknown]
