"""The arithmetic of the dense passes. For a `TangentJob` it is that of dual numbers.

Each float x of the scratch memory then has a tangent ẋ, `job.twin` floats further on: its
derivative as the log weights move along a direction. The inside pass so gives the tangent of log Z,
and the outside pass a Hessian-vector product (Li and Eisner 2009). A positive scalar has a *slope*,
which is the tangent of its logarithm.

A row is multiplied by a scale, and any slope may be moved from the one to the other. For the
entropy the direction is the weights themselves, and the tangents would grow with them until float32
lost their differences. With `centres`, a row's mean slope therefore goes to its scale, in float64.
Other directions stay as they are, since a huge entry at an unlikely symbol would pass for a mean.
"""

import math

from grammar_torch.kernels.cpu.dense_job import DenseJob, TangentJob
from grammar_torch.kernels.cpu.jobs import Floats
from grammar_torch.kernels.cpu.source.language import IS_MAX, JOB, kernel
from grammar_torch.kernels.cpu.source.products import multiply
from grammar_torch.kernels.cpu.source.rows import VECTOR_WIDTH, ZERO
from grammar_torch.kernels.cpu.source.vectors import (
    exp,
    load,
    load_first,
    store,
    store_first,
    where_nonzero,
)

IS_DUAL = JOB is TangentJob
#: How many floats a number has.
PLANES = 1 + IS_DUAL
# The columns of `scales`: a node's log scale, the factor that normalised its row, and their slopes.
SCALE, FACTOR, SCALE_SLOPE, FACTOR_SLOPE = range(4)
SCALE_COLUMNS = 2 * PLANES


@kernel
def clear(job: DenseJob, row: Floats, count: int) -> None:
    """Set a padded row to the semiring's zero."""
    for at in range(0, count, VECTOR_WIDTH):
        store(row + at, ZERO)
        if IS_DUAL:
            store(row + (job.twin + at), 0.0)


@kernel
def exponentiate(
    job: DenseJob, target: Floats, size: int, logs: Floats, steps: Floats, count: int, scale: float
) -> None:
    """Set `target[:size]` to exp(logs[:count] - scale) and then zeros. A maximum needs no exp.

    `steps` holds the tangents of `logs`. The slope of `scale` is `centre_of(scale)`.
    """
    shift = 0.0 if IS_MAX or scale == -math.inf else scale
    for at in range(0, size, VECTOR_WIDTH):
        weights = load_first(logs + at, count - at, -math.inf)
        weights = weights if IS_MAX else exp(weights - shift)
        if IS_DUAL:
            slopes = load_first(steps + at, count - at, 0.0) - (shift if job.centres else 0.0)
            tangents = where_nonzero(weights, weights * slopes)
            store_first(target + (job.twin + at), size - at, tangents)
        store_first(target + at, size - at, weights)


@kernel
def centre_of(job: DenseJob, scale: float) -> float:
    """Return the slope that `exponentiate` gives to the scale of some weights."""
    return scale if job.centres else 0.0


@kernel
def set_scaled(
    job: DenseJob, target: Floats, row: Floats, count: int, weight: float, slope: float
) -> None:
    """Set `target` to `weight` times a padded row. The max semiring has no weights."""
    for at in range(0, count, VECTOR_WIDTH):
        entries = load(row + at)
        if IS_DUAL:
            tangents = load(row + (job.twin + at)) + entries * slope
            store(target + (job.twin + at), tangents * weight)
        store(target + at, entries if IS_MAX else entries * weight)


@kernel
def add_scaled(
    job: DenseJob, target: Floats, row: Floats, count: int, weight: float, slope: float
) -> None:
    """Add `weight` times a padded row to `target`."""
    for at in range(0, count, VECTOR_WIDTH):
        entries = load(row + at) * weight
        if IS_DUAL:
            tangents = load(row + (job.twin + at)) * weight + entries * slope
            store(target + (job.twin + at), load(target + (job.twin + at)) + tangents)
        store(target + at, load(target + at) + entries)


@kernel
def times(job: DenseJob, target: Floats, a: Floats, b: Floats, count: int) -> None:
    """Multiply two padded rows. Where `a` is 0 so is the product, even if `b` has overflowed."""
    for at in range(0, count, VECTOR_WIDTH):
        ours, theirs = load(a + at), load(b + at)
        if IS_DUAL:
            tangents = load(a + (job.twin + at)) * theirs + ours * load(b + (job.twin + at))
            store(target + (job.twin + at), where_nonzero(ours, tangents))
        store(target + at, ours + theirs if IS_MAX else where_nonzero(ours, ours * theirs))


@kernel
def product(
    job: DenseJob,
    c: Floats,
    c_row: int,
    a: Floats,
    a_row: int,
    a_step: int,
    b: Floats,
    rows: int,
    inner: int,
    columns: int,
    b_row: int,
    adds: bool,
) -> None:
    """Do `multiply`. With tangents, a product costs three."""
    multiply(c, c_row, a, a_row, a_step, b, rows, inner, columns, b_row, adds)
    if IS_DUAL:
        c, twin = c + job.twin, job.twin
        multiply(c, c_row, a + twin, a_row, a_step, b, rows, inner, columns, b_row, adds)
        multiply(c, c_row, a, a_row, a_step, b + twin, rows, inner, columns, b_row, True)
