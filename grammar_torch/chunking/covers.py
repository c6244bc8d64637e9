"""The statistics of all of a candidate's covers, found without listing them."""

from typing import NamedTuple

import numpy as np

from grammar_torch.chunking.tiles import Tiles


class CoverStatistics(NamedTuple):
    """The paper's four statistics. All are zero for a candidate with no cover."""

    covers: int
    min_size: int
    max_context: int
    max_overlap: int


class _Semiring(NamedTuple):
    plus: np.ufunc
    times: np.ufunc
    zero: float


_COUNT = _Semiring(np.add, np.multiply, 0.0)
_BEST = _Semiring(np.maximum, np.add, -np.inf)


def cover_statistics(matching: Tiles) -> np.ndarray:
    """`[4, candidates]`, in the order of `CoverStatistics`, from which tiles match.

    A cover's overlap sums, over neighbouring tiles, the symbols that both hold, brackets included.
    That is the tiles' sizes less the stretch they cover, so it too adds up along a chain.
    """
    length, sides = len(matching.opening) - 1, np.arange(len(matching.whole), dtype=np.float32)
    one_bracket = np.arange(1, length + 2, dtype=np.float32)[:, None] + sides
    sizes = one_bracket, sides[:, None] + length + 2 + sides, one_bracket
    free = Tiles(*(np.where(match, np.float32(0), np.float32(-np.inf)) for match in matching))
    sized = Tiles(*(tile + size[..., None] for tile, size in zip(free, sizes, strict=True)))

    covers = _over_covers(_COUNT, Tiles(*(m.astype(float) for m in matching)), np.ones_like(sides))
    # A whole tile is a cover. Without one, a cover's last opening and first closing tiles are.
    size = np.where(matching.whole.any(axis=(0, 1)), 1, 2)
    context = _over_covers(_BEST, free, sides)
    overlap = _over_covers(_BEST, sized, -sides) - (length + 2)
    return np.where(covers > 0, [covers, size, context, overlap], 0.0)


def _over_covers(semiring: _Semiring, tiles: Tiles, outside: np.ndarray) -> np.ndarray:
    """Sum over covers the product of their tiles' weights, and of `outside[context]` at each end.

    In a chain each tile starts later and ends later than the last, so one sweep by start takes in
    the tiles that hold `[`, and one by end takes in the rest: linear in the number of tiles.
    """
    plus, times, zero = semiring
    inner, sides = len(tiles.opening), len(outside)

    # Chains of tiles that hold `[`, by where they end: inside the candidate, then past `]`.
    chains = np.full((inner + sides, tiles.whole.shape[-1]), zero, dtype=tiles.whole.dtype)
    for left in reversed(range(sides)):
        weights = np.concatenate([tiles.opening[:, left], tiles.whole[left]])
        chains = plus(chains, times(plus(_before(semiring, chains), outside[left]), weights))
    ending_inside, ending_outside = chains[:inner], chains[inner:]

    # Closing tiles, by where they start. One may follow a chain that reaches that far.
    reaching = plus(_before(semiring, ending_inside[::-1])[::-1], ending_inside)
    closed, total = np.full_like(reaching, zero), np.full_like(reaching[0], zero)
    for right in range(sides):
        arriving = times(plus(reaching, _before(semiring, closed)), tiles.closing[::-1, right])
        complete = plus(plus.reduce(arriving), ending_outside[right])
        total = plus(total, times(complete, outside[right]))
        closed, reaching = plus(closed, arriving), plus(reaching, ending_outside[right])
    return total


def _before(semiring: _Semiring, rows: np.ndarray) -> np.ndarray:
    """For each row, the sum of the rows above it."""
    sums = np.empty_like(rows)
    sums[0] = semiring.zero
    semiring.plus.accumulate(rows[:-1], out=sums[1:])
    return sums
