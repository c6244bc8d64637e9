"""Where the punctuation of a sentence stood, once it is taken out."""

import unicodedata
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from grammar_torch.corpus.sentence import Span

# Standing alone between two words, these make one word of them, as in `wild - type`.
_JOINERS = frozenset("-‐‑/・′")
_CLOSERS = {
    **{"-LRB-": "-RRB-", "-LSB-": "-RSB-", "-LCB-": "-RCB-", "``": "''", "`": "'", '"': '"'},
    **{"“": "”", "‘": "’", "„": "“", "«": "»", "»": "«"},
}


class MarkedWords(NamedTuple):
    """The n words of a sentence, and what stood at the n + 1 fenceposts around them."""

    words: Sequence[str]
    parted: Sequence[bool]  # By a mark, or by an end of the sentence.
    joined: Sequence[bool]
    enclosed: Sequence[Span]  # By a pair of quotes or parentheses.

    @classmethod
    def of(cls, tokens: Sequence[str], kept: Sequence[int]) -> "MarkedWords":
        """`kept` are the positions of the tokens that are words."""
        words = [tokens[position] for position in kept]
        gaps = [tokens[a + 1 : b] for a, b in pairwise([-1, *kept, len(tokens)])]
        joined = [
            0 < post < len(words) and len(gap) == 1 and _joins(gap[0], words[post - 1 : post + 1])
            for post, gap in enumerate(gaps)
        ]
        parted = [bool(gap) and not joins for gap, joins in zip(gaps, joined, strict=True)]
        parted[0] = parted[-1] = True
        return cls(words, parted, joined, _enclosed(gaps))


def _joins(mark: str, neighbours: Sequence[str]) -> bool:
    is_range = mark == "–" and any(map(str.isdigit, "".join(neighbours)))
    return is_range or mark in _JOINERS


def _enclosed(gaps: Sequence[Sequence[str]]) -> list[Span]:
    """A mark that finds no partner encloses nothing."""
    spans: list[Span] = []
    waiting: list[tuple[str, int]] = []
    for post, gap in enumerate(gaps):
        for mark in gap:
            if any(mark == closer for closer, _ in waiting):
                while (opened := waiting.pop())[0] != mark:
                    pass
                spans.append((opened[1], post))
            elif closer := _closer_of(mark):
                waiting.append((closer, post))
    return [(start, end) for start, end in spans if start < end]


def _closer_of(mark: str) -> str | None:
    if mark in _CLOSERS or len(mark) != 1 or unicodedata.category(mark) != "Ps":
        return _CLOSERS.get(mark)
    try:
        return unicodedata.lookup(unicodedata.name(mark).replace("LEFT", "RIGHT"))
    except KeyError:
        return None
