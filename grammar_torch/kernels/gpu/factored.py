"""The sums over splits under low-rank and simple rules, after Liu, Yang, Kim and Tu (2023).

`sides [rows, 2, R]` holds each cell's projections onto the ranks, as a left and as a right child.

    by_rank(i, j)[r] = Σ_k sides(i, k)[0, r] · sides(k, j)[1, r]

`cells.py` describes the other tables.
"""

import triton.language as tl

from grammar_torch.kernels.gpu.cells import children_at, largest_scale, rescale
from grammar_torch.kernels.gpu.language import INF, kernel

SPLITS, RANKS = tl.constexpr(8), tl.constexpr(256)


@kernel
def factored_inside(
    spans: tl.tensor,
    row_of_span: tl.tensor,
    first: tl.tensor,
    width: tl.tensor,
    side: tl.tensor,
    biases: tl.tensor,
    scales: tl.tensor,
    divisors: tl.tensor,
    underflows: tl.tensor,
    threshold: tl.tensor,
    is_bound: tl.tensor,
    sides: tl.tensor,
    by_rank: tl.tensor,  # [rows, R]
    ranks: tl.tensor,
    MAX: tl.constexpr,
) -> None:
    """Sum over the splits of one span, and rescale the sum."""
    row = first + tl.program_id(0).to(tl.int64)
    place = row_of_span + tl.load(spans + row)
    top = largest_scale(place, scales, tl.load(biases + row), width, side)
    dtype = sides.dtype.element_ty
    cell = by_rank + row * ranks
    zero: tl.constexpr = -INF if MAX else 0.0
    for first_rank in range(0, ranks, RANKS):
        rank = first_rank + tl.arange(0, RANKS)
        totals = tl.full([SPLITS, RANKS], zero, dtype)
        for first_split in range(1, tl.where(top < INF, width, 0), SPLITS):
            split = first_split + tl.arange(0, SPLITS)[:, None]
            left, right, scale, exist = children_at(
                place, scales, split, split < width, width, side, top
            )
            is_read = exist & (rank[None, :] < ranks)
            lefts = tl.load(sides + 2 * left * ranks + rank[None, :], is_read, zero)
            rights = tl.load(sides + (2 * right + 1) * ranks + rank[None, :], is_read, zero)
            if MAX:
                totals = tl.maximum(totals, scale.to(dtype) + lefts + rights)
            else:
                totals += tl.exp(scale.to(dtype)) * lefts * rights
        tl.store(cell + rank, tl.max(totals, 0) if MAX else tl.sum(totals, 0), rank < ranks)
    tl.debug_barrier()
    rescale(cell, ranks, row, top, biases, scales, divisors, underflows, threshold, is_bound, MAX)


@kernel
def factored_outside(
    spans: tl.tensor,
    row_of_span: tl.tensor,
    first: tl.tensor,
    width: tl.tensor,
    side: tl.tensor,
    scales: tl.tensor,
    divisors: tl.tensor,
    sides: tl.tensor,
    for_by_rank: tl.tensor,  # The gradient of `by_rank`, known for all wider spans.
    for_sides: tl.tensor,
    ranks: tl.tensor,
) -> None:
    """Collect the gradient of one span's `sides` from all its parents, for a tile of the ranks."""
    row = first + tl.program_id(0).to(tl.int64)
    rank = tl.program_id(1) * RANKS + tl.arange(0, RANKS)
    span, own_scale = tl.load(spans + row), tl.load(scales + row)
    place, end = row_of_span + span, (span % side).to(tl.int32)
    dtype = sides.dtype.element_ty
    for role in tl.static_range(2):
        room = tl.where(own_scale == -INF, 0, side - 1 - end if role == 0 else end - width)
        totals = tl.full([SPLITS, RANKS], 0, dtype)
        for first_extra in range(1, room + 1, SPLITS):
            extra = first_extra + tl.arange(0, SPLITS)[:, None]  # The sibling's width.
            of_parent = place + extra if role == 0 else place - extra * side
            of_sibling = of_parent + width * side if role == 0 else of_parent - width
            parent = tl.load(of_parent, extra <= room, -1)
            sibling = tl.load(of_sibling, extra <= room, -1)
            have_rows = (parent >= 0) & (sibling >= 0)
            scale = own_scale + tl.load(scales + sibling, have_rows, -INF)
            scale -= tl.load(divisors + parent, have_rows, INF)
            is_read = have_rows & (scale != -INF) & (rank[None, :] < ranks)
            gradients = tl.load(for_by_rank + parent * ranks + rank[None, :], is_read, 0.0)
            siblings = tl.load(
                sides + (2 * sibling + 1 - role) * ranks + rank[None, :], is_read, 0.0
            )
            totals += tl.exp(scale.to(dtype)) * gradients * siblings
        tl.store(for_sides + (2 * row + role) * ranks + rank, tl.sum(totals, 0), rank < ranks)
