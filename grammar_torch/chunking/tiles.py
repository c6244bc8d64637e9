"""Count every tile of every candidate in a batch of sentences."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from grammar_torch.chunking.memory import CLOSE, END, OPEN, START, Memory
from grammar_torch.chunking.suffixes import Integers, SuffixIndex, occurrences

Counts = NDArray[np.int32]


class Tiles(NamedTuple):
    """One value for each tile of some candidates of n tokens, with c symbols of context a side.

    A tile is placed by how many tokens it holds inside the brackets and how many outside.
    """

    opening: np.ndarray  # [n+1 inside, c+1 left, candidates]: holds `[` alone
    whole: np.ndarray  # [c+1 left, c+1 right, candidates]: holds both brackets
    closing: np.ndarray  # [n+1 inside, c+1 right, candidates]: holds `]` alone


class TileCounts(NamedTuple):
    positive: Tiles
    total: Tiles

    def matching(self, threshold: float) -> Tiles:
        pairs = zip(self.positive, self.total, strict=True)
        return Tiles(*(_matches(positive, total, threshold) for positive, total in pairs))


def total_counts(memory: Memory, text: Integers, context: int) -> Counts:
    """`[size, end]`: how often `text[end - size : end]` occurs in the memory, brackets aside."""
    widest = 2 * (memory.longest + context)  # Of a candidate with a cover. Wider ones count 0.
    totals = np.zeros((widest + 2, len(text)), dtype=np.int32)
    ends = np.arange(len(text))
    walk = _leftwards(memory.totals, text, ends, memory.totals.everything(len(ends)))
    next(walk)  # A bracket with no token is no tile.
    for size, (alive, ranges) in zip(range(1, len(totals) - 1), walk, strict=False):
        totals[size, alive] = occurrences(ranges)
    return totals


class TileTable:
    """The counts, for one label, of the tiles at every fencepost of an encoded text.

    Candidates that start at one place share their opening tiles, and those that end at one place
    their closing tiles, so each is looked up once.
    """

    def __init__(
        self, memory: Memory, label: str | None, text: Integers, totals: Counts, context: int
    ) -> None:
        index, sides, posts = memory.positives(label, context), context + 1, len(text)
        rows = memory.longest_of(label) + 2  # The last stays zero, and answers for longer tiles.
        self._totals = totals
        self._left, self._right = _context_sizes(text, context)
        self._closed = np.zeros((rows, sides, posts), dtype=np.int32)  # [inside, right, end]
        # [inside, left, right, start], where a last `right` stands for no closing bracket.
        self._opened = np.zeros((rows, sides, sides + 1, posts), dtype=np.int32)
        self.longest = 0

        rights, ends, ranges = _tile_endings(index, text, context)
        walk = _leftwards(index, text, ends, ranges)
        for inside, (alive, ranges) in zip(range(rows - 1), walk, strict=False):
            right, end = rights[alive], ends[alive]
            closed = right < sides
            self._closed[inside, right[closed], end[closed]] = occurrences(ranges)[closed]
            start = end - inside
            outside = _leftwards(index, text, start, index.prepend(OPEN, ranges))
            for left, (found, opened) in zip(range(sides), outside, strict=False):
                self._opened[inside, left, right[found], start[found]] = occurrences(opened)
            self.longest = inside

    def covered(self, threshold: float) -> Iterator[NDArray[np.bool_]]:
        """For lengths 1, 2, ...: which fenceposts start a candidate that has a cover.

        It has one if a whole tile matches, or an opening and a closing tile match and meet.
        """
        posts = self._closed.shape[-1]
        nowhere = -2 * posts
        forwards, backwards = np.full(posts, nowhere), np.full(posts, nowhere)
        for length in range(min(2 * self.longest + 1, posts)):
            covered = np.zeros(posts, dtype=bool)
            if length <= self.longest:
                inside = np.array([length])
                starts = np.flatnonzero(self._opened[length, 0, -1])
                forwards[starts[_any(self._opening(inside, starts), threshold)]] = length
                ends = np.flatnonzero(self._closed[length, 0])
                backwards[ends[_any(self._closing(inside, ends), threshold)]] = length
                starts = np.flatnonzero(self._opened[length, 0, 0])
                covered[starts[_any(self._whole(length, starts), threshold)]] = True
            elif length > forwards.max() + backwards.max():
                return
            if length:
                covered[:-length] |= forwards[:-length] + backwards[length:] >= length
                yield covered

    def counts(self, starts: Integers, length: int) -> TileCounts:
        """The counts of all tiles of the candidates of `length` tokens at `starts`."""
        inside = np.arange(length + 1)
        positive, total = zip(
            self._opening(inside, starts),
            self._whole(length, starts),
            self._closing(inside, starts + length),
            strict=True,
        )
        return TileCounts(Tiles(*positive), Tiles(*total))

    def _opening(self, inside: Integers, starts: Integers) -> tuple[Counts, Counts]:
        k, left = inside[:, None, None], self._left[:, starts]
        return self._opened[self._row(k), left, -1, starts], self._total(left + k, starts + k)

    def _closing(self, inside: Integers, ends: Integers) -> tuple[Counts, Counts]:
        k, right = inside[:, None, None], self._right[:, ends]
        return self._closed[self._row(k), right, ends], self._total(k + right, ends + right)

    def _whole(self, length: int, starts: Integers) -> tuple[Counts, Counts]:
        left, right = self._left[:, None, starts], self._right[:, starts + length]
        total = self._total(left + length + right, starts + length + right)
        return self._opened[self._row(length), left, right, starts], total

    def _row(self, inside: Integers | int) -> Integers:
        return np.minimum(inside, len(self._closed) - 1)

    def _total(self, size: Integers, end: Integers) -> Counts:
        rows, columns = self._totals.shape
        return self._totals.take(np.minimum(size, rows - 1) * columns + end)


def _matches(positive: Counts, total: Counts, threshold: float) -> NDArray[np.bool_]:
    return (total > 0) & (positive / np.maximum(total, 1) > threshold)


def _any(counts: tuple[Counts, Counts], threshold: float) -> np.ndarray:
    return np.asarray(_matches(*counts, threshold).any(axis=(0, 1)))


def _context_sizes(text: Integers, context: int) -> tuple[Integers, Integers]:
    """`[amount, fencepost]`, left and right: the symbols of `text` in that amount of context.

    A sentence's edge stands for all that lies past it. So candidates near an edge have as many
    tiles as the others, and do not lose to them for want of covers.
    """
    posts, amounts = np.arange(len(text)), np.arange(context + 1)[:, None]
    first = np.maximum.accumulate(np.where(text == START, posts, 0))
    last = np.minimum.accumulate(np.where(text == END, posts, posts[-2])[::-1])[::-1]
    return np.minimum(amounts, posts - first), np.minimum(amounts, last + 1 - posts)


def _tile_endings(
    index: SuffixIndex, text: Integers, context: int
) -> tuple[Integers, Integers, Integers]:
    """The ways a tile can end at each fencepost: `]` and some context, or (last) no bracket.

    Gives the amount of context, the fencepost, and the range in the index of each.
    """
    posts = np.arange(len(text))
    empty = index.everything(len(posts))
    walk = zip(range(context + 1), _leftwards(index, text, posts, empty), strict=False)
    endings = [
        (np.full(len(alive), right), alive - right, index.prepend(CLOSE, ranges))
        for right, (alive, ranges) in walk
    ]
    endings.append((np.full(len(posts), context + 1), posts, empty))
    rights, ends, ranges = (np.concatenate(part, axis=-1) for part in zip(*endings, strict=True))
    return rights, ends, ranges


def _leftwards(
    index: SuffixIndex, text: Integers, posts: Integers, ranges: Integers
) -> Iterator[tuple[Integers, Integers]]:
    """Grow strings by the 0, 1, 2, ... symbols of `text` before their fenceposts.

    Yields which of the strings the index still holds, and their ranges.
    """
    alive, grown = np.arange(len(posts)), 0
    while len(found := np.flatnonzero(ranges[0] < ranges[1])):
        alive, ranges = alive[found], ranges.take(found, axis=1)
        yield alive, ranges
        grown += 1
        ranges = index.prepend(text.take(posts[alive] - grown, mode="clip"), ranges)
