"""What the kernels of all grammars share: finding a span's children, and rescaling its cell.

Each span has a *row* in the tables. The words come first, and then the phrases by width.

    spans [rows]                   The place of each row in a flat chart `[B, side, side]`.
    row_of_span [B, side, side]    The inverse, with -1 at the spans that have no row.
    scales [rows]                  The log of the factor that a cell was divided by, in float64.
    biases [rows]                  What a span adds to its scale. It is -inf if it is forbidden.

A `place` below is the address of a span's entry in `row_of_span`. A launch covers the rows of one
`width` from `first` on.
"""

import triton
import triton.language as tl

from grammar_torch.kernels.gpu.language import INF, kernel, product

_SCANNED = tl.constexpr(128)  # The splits or symbols that are scanned at once for their maximum.
# Below this scale, as under a finite mask, a rounded divisor could make a split's weight overflow.
_NO_DECIMALS = tl.constexpr(-(2.0**50))
PRODUCT_ROWS, PRODUCT_COLUMNS, _INNER = tl.constexpr(16), tl.constexpr(32), tl.constexpr(16)


@triton.jit
def children_at(
    place: tl.tensor,
    scales: tl.tensor,
    split: tl.tensor,
    is_split: tl.tensor,
    width: tl.tensor,
    side: tl.tensor,
    divisor: tl.tensor,
) -> tuple[tl.tensor, ...]:
    """Return the rows of the children `split` tokens into a span, and their joint log scale.

    That scale is relative to the log `divisor`. The last result says if both children can exist.
    """
    left = tl.load(place - width + split, is_split, -1)
    right = tl.load(place + split * side, is_split, -1)
    have_rows = (left >= 0) & (right >= 0)
    scale = tl.load(scales + left, have_rows, -INF) + tl.load(scales + right, have_rows, -INF)
    exist = tl.where(divisor < INF, scale, -INF) != -INF
    return left, right, tl.where(exist, scale - divisor, -INF), exist


@triton.jit
def largest_scale(
    place: tl.tensor, scales: tl.tensor, bias: tl.tensor, width: tl.tensor, side: tl.tensor
) -> tl.tensor:
    """Return the largest log scale among a span's splits.

    It is +inf if the span is forbidden or has no children, which gives every split a weight of 0.
    """
    tops = tl.full([_SCANNED], -INF, tl.float64)
    for first_split in range(1, width, _SCANNED):
        split = first_split + tl.arange(0, _SCANNED)
        scale = children_at(place, scales, split, split < width, width, side, 0.0)[2]
        tops = tl.maximum(tops, tl.where(scale == scale, scale, 0.0))  # A NaN must be passed on.
    top = tl.max(tops, 0)
    return tl.where((top == -INF) | (bias == -INF), INF, top)


@triton.jit
def rescale(
    cell: tl.tensor,
    size: tl.tensor,
    row: tl.tensor,
    top: tl.tensor,
    biases: tl.tensor,
    scales: tl.tensor,
    divisors: tl.tensor,
    underflows: tl.tensor,
    threshold: tl.tensor,
    is_bound: tl.tensor,
    MAX: tl.constexpr,
) -> None:
    """Divide a cell, whose splits were scaled by `top`, by its largest entry.

    `divisors` gets the log of all that the sum was divided by. `underflows` says if an entry is
    below the `threshold`. If `is_bound`, such entries are raised to it, for an upper bound on Z.
    """
    dtype = cell.dtype.element_ty
    smallest = tl.load(threshold)
    highs, lows = tl.full([_SCANNED], -INF, dtype), tl.full([_SCANNED], INF, dtype)
    for first in range(0, size, _SCANNED):
        symbol = first + tl.arange(0, _SCANNED)
        entry = tl.load(cell + symbol, symbol < size, -INF)
        entry = tl.where(entry == entry, entry, 1.0)
        highs = tl.maximum(highs, entry)
        lows = tl.minimum(lows, tl.where(symbol < size, entry, INF))
    largest, has_children = tl.max(highs, 0), top < INF
    if MAX:
        exists = has_children & (largest > -INF)
        largest = tl.where(exists, largest, 0.0)
        divisor = top + largest.to(tl.float64)
    else:
        tl.store(underflows + row, has_children & (tl.min(lows, 0) < smallest))
        floor = tl.where(has_children & (is_bound != 0), smallest, 0.0)
        exists = has_children & (tl.maximum(largest, floor) > 0)
        largest = tl.maximum(largest, smallest)  # Backward divides by it too, and must stay finite.
        divisor = top + tl.log(largest.to(tl.float64))
    tl.store(scales + row, tl.where(exists, divisor + tl.load(biases + row), -INF))
    divisor = tl.where(top < _NO_DECIMALS, top, divisor)
    tl.store(divisors + row, tl.where(exists, divisor, INF))
    tl.debug_barrier()
    for first in range(0, size, _SCANNED):
        symbol = first + tl.arange(0, _SCANNED)
        entry = tl.load(cell + symbol, symbol < size)
        entry = entry - largest if MAX else tl.where(entry < floor, floor, entry) / largest
        tl.store(cell + symbol, entry, symbol < size)


@kernel
def max_product(
    a: tl.tensor,  # [batch, rows, inner]
    b: tl.tensor,  # [batch, inner, columns]
    out: tl.tensor,  # [batch, rows, columns]
    rows: tl.tensor,
    inner: tl.tensor,
    columns: tl.tensor,
    adds: tl.tensor,
) -> None:
    """Write `max over k of a[i, k] + b[k, j]` to `out`, or if it `adds`, the greater of the two."""
    tile = tl.program_id(0).to(tl.int64)
    down = (rows + PRODUCT_ROWS - 1) // PRODUCT_ROWS
    across = (columns + PRODUCT_COLUMNS - 1) // PRODUCT_COLUMNS
    matrix = tile // across // down
    row = tile // across % down * PRODUCT_ROWS + tl.arange(0, PRODUCT_ROWS)
    column = tile % across * PRODUCT_COLUMNS + tl.arange(0, PRODUCT_COLUMNS)[None, :]
    out += (matrix * rows + row[:, None]) * columns + column
    is_entry = (row[:, None] < rows) & (column < columns)
    best = tl.load(out, is_entry & (column < adds * columns), -INF)
    for first in range(0, inner, _INNER):
        k = first + tl.arange(0, _INNER)[:, None]
        of_a = a + (matrix * rows + row[None, :]) * inner + k
        of_b = b + (matrix * inner + k) * columns + column
        from_a = tl.load(of_a, (k < inner) & (row[None, :] < rows), -INF)
        from_b = tl.load(of_b, (k < inner) & (column < columns), -INF)
        best = tl.maximum(best, product(from_a, from_b, True))
    tl.store(out, best, is_entry)
