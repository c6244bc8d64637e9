"""The weighted sum of elementwise products of rows, which both passes take over their splits."""

import math
from typing import Any

from numba.extending import intrinsic

from grammar_torch.kernels.cpu.factored_jobs import LevelJob
from grammar_torch.kernels.cpu.jobs import Floats
from grammar_torch.kernels.cpu.source.language import IS_MAX, kernel
from grammar_torch.kernels.cpu.source.rows import VECTOR_WIDTH, ZERO
from grammar_torch.kernels.cpu.source.vectors import (
    VectorBuilder,
    load,
    load_first,
    maximum,
    store,
    store_first,
)


@kernel
def list_product(job: LevelJob, a: int, b: int, log_weight: float) -> None:
    """Note exp(log_weight) · children[a] · others[b] for `sum_products`. The indices are rows."""
    at = job.product_count
    job.product_rows[2 * at], job.product_rows[2 * at + 1] = a, b
    job.product_weights[at] = log_weight if IS_MAX else math.exp(log_weight)
    job.product_count += 1


@intrinsic
def _plus_product(_: Any, total: Any, a: Any, b: Any, weight: Any) -> Any:
    """Return total + weight · a · b in the semiring, for the vectors at `a` and `b`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        simd, (total, a, b, weight) = VectorBuilder(builder, signature.args[0]), arguments
        a, b, weight = simd.load(a), simd.load(b), simd.splat(weight)
        if IS_MAX:
            return simd.maximum(builder.fadd(builder.fadd(a, weight), b), total)
        return simd.multiply_add(builder.fmul(a, weight), b, total)

    return total(total, a, b, total.dtype), emit


@kernel
def sum_products(job: LevelJob, target: Floats, others: Floats) -> None:
    """Add the listed products to `target [R]`, and empty the list."""
    rows, weights, count = job.product_rows, job.product_weights, job.product_count
    whole, children, row = job.rank - job.rank % VECTOR_WIDTH, job.children, job.rank_row
    for k in range(0, count - 3, 4):  # Distant memory is faster if several rows are read at once.
        a, b = children + rows[2 * k] * row, others + rows[2 * k + 1] * row
        c, d = children + rows[2 * k + 2] * row, others + rows[2 * k + 3] * row
        e, f = children + rows[2 * k + 4] * row, others + rows[2 * k + 5] * row
        g, h = children + rows[2 * k + 6] * row, others + rows[2 * k + 7] * row
        u, v, w, x = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        for at in range(0, whole, VECTOR_WIDTH):
            total = _plus_product(load(target + at), a + at, b + at, u)
            total = _plus_product(total, c + at, d + at, v)
            total = _plus_product(total, e + at, f + at, w)
            store(target + at, _plus_product(total, g + at, h + at, x))
    for k in range(count - count % 4, count):
        a, b, u = children + rows[2 * k] * row, others + rows[2 * k + 1] * row, weights[k]
        for at in range(0, whole, VECTOR_WIDTH):
            store(target + at, _plus_product(load(target + at), a + at, b + at, u))
    rest = job.rank - whole
    if rest:
        total = load_first(target + whole, rest, ZERO)
        for k in range(count):
            left = load_first(children + (rows[2 * k] * row + whole), rest, 0.0)
            right = load_first(others + (rows[2 * k + 1] * row + whole), rest, 0.0)
            u = weights[k]
            total = maximum(total, left + u + right) if IS_MAX else total + left * u * right
        store_first(target + whole, rest, total)
    job.product_count = 0
