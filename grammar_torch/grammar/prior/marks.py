"""Separate a sentence's words from its punctuation, and record where the punctuation was."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from grammar_torch.corpus import Span

# Alone between two words, one of these joins them into a compound, as in `wild - type`.
_JOINERS = frozenset("-‐‑/・′")
_CLOSERS = {
    **{"-LRB-": "-RRB-", "-LSB-": "-RSB-", "-LCB-": "-RCB-", "``": "''", "`": "'", '"': '"'},
    **{"“": "”", "‘": "’", "„": "“", "«": "»", "»": "«"},
}


class MarkedWords(NamedTuple):
    """The n words of a sentence, and the punctuation at each of its n + 1 fenceposts."""

    words: Sequence[str]
    at_mark: Sequence[bool]  # [n+1]: separating punctuation, or a sentence boundary
    joined: Sequence[bool]  # [n+1]: a lone joining mark, such as a hyphen
    enclosed: Sequence[Span]  # the spans between paired quotes or parentheses

    @classmethod
    def of(cls, tokens: Sequence[str], kept: Sequence[int]) -> "MarkedWords":
        """Split `tokens` into the words, at the positions `kept`, and the punctuation between."""
        words = [tokens[position] for position in kept]
        gaps = [tokens[a + 1 : b] for a, b in pairwise([-1, *kept, len(tokens)])]
        joined = [
            0 < i < len(words) and len(gap) == 1 and _joins(gap[0], words[i - 1 : i + 1])
            for i, gap in enumerate(gaps)
        ]
        at_mark = [bool(gap) and not joins for gap, joins in zip(gaps, joined, strict=True)]
        at_mark[0] = at_mark[-1] = True
        return cls(words, at_mark, joined, _enclosed(gaps))

    def compounds(self) -> list[Span]:
        """Return the longest spans whose words are all joined, such as `loss - of - function`."""
        edges = [fencepost for fencepost, is_joined in enumerate(self.joined) if not is_joined]
        return [(start, end) for start, end in pairwise(edges) if end - start > 1]


def _joins(mark: str, neighbours: Sequence[str]) -> bool:
    """Return whether `mark` joins its two neighbours. An en dash does so only in a number range."""
    is_range = mark == "–" and any(map(str.isdigit, "".join(neighbours)))
    return is_range or mark in _JOINERS


def _enclosed(gaps: Sequence[Sequence[str]]) -> list[Span]:
    """Return the spans between paired marks, given the punctuation at each fencepost.

    An unmatched mark is ignored.
    """
    spans: list[Span] = []
    stack: list[tuple[str, int]] = []
    awaited: Counter[str] = Counter()
    for fencepost, gap in enumerate(gaps):
        for mark in gap:
            if awaited[mark]:
                while (opened := stack.pop())[0] != mark:
                    awaited[opened[0]] -= 1
                awaited[mark] -= 1
                spans.append((opened[1], fencepost))
            elif closer := _closer_of(mark):
                stack.append((closer, fencepost))
                awaited[closer] += 1
    return [(start, end) for start, end in spans if start < end]


def _closer_of(mark: str) -> str | None:
    """Return the quote or bracket that closes `mark`, or None if `mark` opens nothing."""
    if mark in _CLOSERS or len(mark) != 1 or unicodedata.category(mark) != "Ps":
        return _CLOSERS.get(mark)
    try:
        return unicodedata.lookup(unicodedata.name(mark).replace("LEFT", "RIGHT"))
    except KeyError:
        return None
