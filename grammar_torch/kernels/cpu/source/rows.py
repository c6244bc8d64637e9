"""Vectorised loops over a row of floats. None accesses more than `count` elements of a row."""

import math

import numpy as np

from grammar_torch.kernels.cpu.jobs import Floats
from grammar_torch.kernels.cpu.source.language import IS_MAX, PRECISION, kernel
from grammar_torch.kernels.cpu.source.vectors import (
    VECTOR_BYTES,
    broadcast,
    exp,
    load_first,
    maximum,
    reduce_max,
    reduce_sum,
    store,
    store_first,
)

#: The floats in one vector: of the variant's precision, and of float64.
VECTOR_WIDTH = VECTOR_BYTES // np.dtype(PRECISION).itemsize
FLOAT64_WIDTH = VECTOR_BYTES // 8
#: The semiring's zero. A chart holds log weights for maxima, and scaled weights for sums.
ZERO = -math.inf if IS_MAX else 0.0


@kernel
def fill(row: Floats, count: int, value: float) -> None:
    """Set `row[:count]` to `value`."""
    whole = count - count % VECTOR_WIDTH  # Avoid masked stores: they stall a load that follows.
    for at in range(0, whole, VECTOR_WIDTH):
        store(row + at, value)
    if whole < count:
        store_first(row + whole, count - whole, value)


@kernel
def row_max(row: Floats, count: int) -> float:
    """Return the maximum of `row[:count]`: NaN if any element is NaN, and -inf if there is none."""
    best = broadcast(row, -math.inf)
    for at in range(0, count, VECTOR_WIDTH):
        best = maximum(best, load_first(row + at, count - at, -math.inf))
    return reduce_max(best)


@kernel
def to_scaled(target: Floats, logs: Floats, count: int) -> float:
    """Write the log weights `logs` to `target` in the chart's form, and return their log scale.

    In the sum semiring the scale is max(logs), and `target` is exp(logs - scale), in [0, 1].
    In the max semiring `target` is `logs`, and the scale is only a flag: 0 if max(logs) is finite,
    and otherwise that infinity or NaN.
    """
    scale = row_max(logs, count)
    if IS_MAX and abs(scale) < math.inf:
        scale = 0.0
    shift = 0.0 if IS_MAX or scale == -math.inf else scale
    for at in range(0, count, VECTOR_WIDTH):
        scores = load_first(logs + at, count - at, -math.inf) - shift
        store_first(target + at, count - at, scores if IS_MAX else exp(scores))
    return scale


@kernel
def _sum_exp(logs: Floats, count: int, scale: float) -> float:
    """Return Σ exp(logs - scale)."""
    weights = broadcast(logs, 0.0)
    for at in range(0, count, VECTOR_WIDTH):
        weights = weights + exp(load_first(logs + at, count - at, -math.inf) - scale)
    return reduce_sum(weights)


@kernel
def log_sum(logs: Floats, count: int) -> float:
    """Return the semiring's sum of log weights: their logsumexp, or their maximum."""
    scale = row_max(logs, count)
    if IS_MAX or count == 1 or scale == -math.inf:
        return scale
    return scale + math.log(_sum_exp(logs, count, scale))


@kernel
def write_softmax(target: Floats, logs: Floats, count: int, amount: float) -> None:
    """Set `target[:count]` to amount · softmax(logs[:count])."""
    scale = row_max(logs, count)
    factor = amount / _sum_exp(logs, count, scale)
    for at in range(0, count, VECTOR_WIDTH):
        weights = exp(load_first(logs + at, count - at, -math.inf) - scale)
        store_first(target + at, count - at, weights * factor)


@kernel
def add_row(target: Floats, row: Floats, count: int) -> None:
    """Add `row[:count]` to `target[:count]`."""
    for at in range(0, count, VECTOR_WIDTH):
        sums = load_first(target + at, count - at, 0.0) + load_first(row + at, count - at, 0.0)
        store_first(target + at, count - at, sums)


@kernel
def argmax(row: Floats, count: int) -> int:
    """Return the index of the first maximum of `row[:count]`."""
    best = 0
    for at in range(count):
        if row[at] > row[best]:
            best = at
    return best
