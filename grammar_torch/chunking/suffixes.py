"""A suffix array that is searched for many strings at once, one symbol at a time."""

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.int64]


class SuffixIndex:
    """Counts the occurrences in `text` of any string of up to `depth` symbols.

    A string is known by the range `[2]` of the sorted suffixes that begin with it. Each suffix is
    stored as its first symbol and the rank of its remainder, so the range of `x + string` is two
    binary searches away from the range of `string`, whatever its length.
    """

    def __init__(self, text: Integers, depth: int) -> None:
        self._base = len(text) + 1
        ranks = _suffix_ranks(np.append(text + 1, 0), depth)
        self._suffixes = np.sort(np.append(text * self._base + ranks[1:], -1))

    def everything(self, strings: int) -> Integers:
        """The ranges `[2, strings]` of as many empty strings."""
        return np.repeat([[0], [self._base]], strings, axis=1)

    def prepend(self, symbols: Integers | int, ranges: Integers) -> Integers:
        """The ranges `[2, strings]` once each string has one more symbol in front."""
        keys = symbols * self._base + ranges
        if keys.size < 1000:
            return self._suffixes.searchsorted(keys)
        # Most strings of a large batch are repeats, and sorted keys make fewer cache misses.
        distinct, inverse = np.unique(keys, return_inverse=True)
        return self._suffixes.searchsorted(distinct)[inverse].reshape(keys.shape)

    def count(self, string: list[int]) -> int:
        ranges = self.everything(1)
        for symbol in reversed(string):
            ranges = self.prepend(symbol, ranges)
        return int(occurrences(ranges)[0])


def occurrences(ranges: Integers) -> Integers:
    return ranges[1] - ranges[0]


def _suffix_ranks(text: Integers, depth: int) -> Integers:
    """Each suffix's place when sorted by its first `depth` symbols or more, by prefix doubling."""
    keys, width = text.copy(), 1
    while width < min(depth, len(text)):
        if keys.max() >= 2**31:  # Two keys no longer fit in one integer: renumber them densely.
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * (keys.max() + 1) + np.append(keys[width:], np.zeros(width, keys.dtype))
        width *= 2
    ranks = np.empty_like(keys)
    ranks[np.argsort(keys)] = np.arange(len(keys))
    return ranks
