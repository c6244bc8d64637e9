"""Loops over rows of numbers, a vector at a time. None touches more than its `count`."""

import math

import numpy as np

from grammar_torch.kernels.cpu.jobs import Floats
from grammar_torch.kernels.cpu.source.language import IS_MAX, PRECISION, kernel
from grammar_torch.kernels.cpu.source.vectors import (
    VECTOR_BYTES,
    exp,
    filled,
    largest,
    load_first,
    maximum,
    store,
    store_first,
    total,
)

LANES = VECTOR_BYTES // np.dtype(PRECISION).itemsize
DOUBLE_LANES = VECTOR_BYTES // 8
#: The zero of the semiring that a chart's entries are in.
ZERO = -math.inf if IS_MAX else 0.0


@kernel
def fill(row: Floats, count: int, value: float) -> None:
    whole = count - count % LANES  # A load soon after a partial store has to wait for it.
    for at in range(0, whole, LANES):
        store(row + at, value)
    if whole < count:
        store_first(row + whole, count - whole, value)


@kernel
def largest_of(row: Floats, count: int) -> float:
    """NaN if any is."""
    best = filled(row, -math.inf)
    for at in range(0, count, LANES):
        best = maximum(best, load_first(row + at, count - at, -math.inf))
    return largest(best)


@kernel
def lift(target: Floats, logs: Floats, count: int) -> float:
    """Write log weights as entries of the chart, and return the log scale taken out of them.

    Sums are over real numbers of at most one. Maxima stay logarithms, and their scale only tells
    whether all are impossible, or any is NaN.
    """
    scale = largest_of(logs, count)
    if IS_MAX and abs(scale) < math.inf:
        scale = 0.0
    less = 0.0 if IS_MAX or scale == -math.inf else scale
    for at in range(0, count, LANES):
        scores = load_first(logs + at, count - at, -math.inf) - less
        store_first(target + at, count - at, scores if IS_MAX else exp(scores))
    return scale


@kernel
def _sum_below(logs: Floats, count: int, scale: float) -> float:
    weights = filled(logs, 0.0)
    for at in range(0, count, LANES):
        weights = weights + exp(load_first(logs + at, count - at, -math.inf) - scale)
    return total(weights)


@kernel
def sum_of_logs(logs: Floats, count: int) -> float:
    """The logsumexp, or the maximum."""
    scale = largest_of(logs, count)
    if IS_MAX or count == 1 or scale == -math.inf:
        return scale
    return scale + math.log(_sum_below(logs, count, scale))


@kernel
def write_shares(target: Floats, logs: Floats, count: int, amount: float) -> None:
    """Deal `amount` out in proportion to log weights."""
    scale = largest_of(logs, count)
    share = amount / _sum_below(logs, count, scale)
    for at in range(0, count, LANES):
        store_first(
            target + at,
            count - at,
            exp(load_first(logs + at, count - at, -math.inf) - scale) * share,
        )


@kernel
def add_row(target: Floats, row: Floats, count: int) -> None:
    for at in range(0, count, LANES):
        left = count - at
        store_first(
            target + at, left, load_first(target + at, left, 0.0) + load_first(row + at, left, 0.0)
        )


@kernel
def place_of_largest(row: Floats, count: int) -> int:
    best = 0
    for at in range(count):
        if row[at] > row[best]:
            best = at
    return best
