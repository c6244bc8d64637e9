"""The sums over splits under dense rules.

    pairs(i, j)[q, r] = Σ_k children(i, k)[q] · children(k, j)[r]

At width two the children are words. In a wider span only the first and last splits touch a word,
and `pairs` leaves those two out. For them, `folded [words, 2, N, N]` holds each word summed into
the rules as a left and as a right child: a matrix from the sibling's symbol to the parent's.

`size` counts the children's symbols. A program takes one span and one tile of those symbols.
`pairs` and the gradients of a span have rows only for this width. `cells.py` describes the rest.
"""

import triton
import triton.language as tl

from grammar_torch.kernels.gpu.cells import children_at, largest_scale, rescale
from grammar_torch.kernels.gpu.language import INF, kernel, product

SPLITS, SYMBOLS = tl.constexpr(8), tl.constexpr(32)


@kernel
def dense_inside(
    spans: tl.tensor,
    row_of_span: tl.tensor,
    first: tl.tensor,
    width: tl.tensor,
    side: tl.tensor,
    biases: tl.tensor,
    scales: tl.tensor,
    children: tl.tensor,  # [rows, size]
    folded: tl.tensor,
    pairs: tl.tensor,  # [spans, size, size]
    size: tl.tensor,
    MAX: tl.constexpr,
) -> None:
    """Write `pairs`. Past width two, also start the span's cell with its two splits at a word."""
    index = tl.program_id(0).to(tl.int64)
    row, ours = first + index, tl.program_id(1) * SYMBOLS + tl.arange(0, SYMBOLS)
    place = row_of_span + tl.load(spans + row)
    top = largest_scale(place, scales, tl.load(biases + row), width, side)
    _write_pairs(place, scales, top, width, side, children, pairs + index * size * size, size, MAX)
    if width > 2:
        dtype = children.dtype.element_ty
        zero: tl.constexpr = -INF if MAX else 0.0
        totals = tl.full([SYMBOLS, SYMBOLS], zero, dtype)
        for role in tl.static_range(2):
            word, phrase, scale, limit = _at_word(place, scales, top, width, side, size, role)
            for first_symbol in range(0, size, SYMBOLS):
                theirs = first_symbol + tl.arange(0, SYMBOLS)[:, None]
                is_read = theirs < limit
                sibling = tl.load(children + phrase * size + theirs, is_read, zero)
                entry = ((2 * word + role) * size + theirs) * size + ours[None, :]
                matrix = tl.load(folded + entry, is_read & (ours[None, :] < size), zero)
                if MAX:
                    totals = tl.maximum(totals, scale.to(dtype) + sibling + matrix)
                else:
                    totals += tl.exp(scale.to(dtype)) * sibling * matrix
        total = tl.max(totals, 0) if MAX else tl.sum(totals, 0)
        tl.store(children + row * size + ours, total, ours < size)


@kernel
def dense_rescale(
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
    cells: tl.tensor,  # [rows, N]
    size: tl.tensor,
    MAX: tl.constexpr,
) -> None:
    """Rescale a span's cell, once a matrix product has applied the rules to its `pairs`."""
    row = first + tl.program_id(0).to(tl.int64)
    place, cell = row_of_span + tl.load(spans + row), cells + row * size
    top = largest_scale(place, scales, tl.load(biases + row), width, side)
    rescale(cell, size, row, top, biases, scales, divisors, underflows, threshold, is_bound, MAX)


@kernel
def dense_outside(
    spans: tl.tensor,
    row_of_span: tl.tensor,
    first: tl.tensor,
    width: tl.tensor,
    side: tl.tensor,
    scales: tl.tensor,
    divisors: tl.tensor,
    children: tl.tensor,
    folded: tl.tensor,
    pairs: tl.tensor,
    for_cells: tl.tensor,  # [spans, N]
    for_pairs: tl.tensor,
    for_children: tl.tensor,  # [rows, 2, size]: their gradients as left and as right children.
    for_folded: tl.tensor,
    size: tl.tensor,
) -> None:
    """Add a span's gradient to its children's, and write `pairs` again for the rules' gradient.

    Within one width, a child has at most one parent on each side, so no two programs collide.
    """
    index = tl.program_id(0).to(tl.int64)
    row, ours = first + index, tl.program_id(1) * SYMBOLS + tl.arange(0, SYMBOLS)
    place, divisor = row_of_span + tl.load(spans + row), tl.load(divisors + row)
    dtype = children.dtype.element_ty
    own_pairs = index * size * size
    _write_pairs(place, scales, divisor, width, side, children, pairs + own_pairs, size, False)

    lowest, highest = _splits_of_pairs(width, divisor)
    for first_split in range(lowest, highest + 1, SPLITS):
        split = first_split + tl.arange(0, SPLITS)
        left, right, scale, exist = children_at(
            place, scales, split, split <= highest, width, side, divisor
        )
        for role in tl.static_range(2):
            child, sibling = left if role == 0 else right, right if role == 0 else left
            shares = tl.full([SPLITS, SYMBOLS], 0, dtype)
            for first_symbol in range(0, size, SYMBOLS):
                theirs = first_symbol + tl.arange(0, SYMBOLS)[:, None]
                of_siblings = children + sibling[None, :] * size + theirs
                siblings = tl.load(of_siblings, exist[None, :] & (theirs < size), 0.0)
                pair = ours[None, :] * size + theirs if role == 0 else theirs * size + ours[None, :]
                is_pair = (theirs < size) & (ours[None, :] < size)
                shares += product(
                    siblings, tl.load(for_pairs + own_pairs + pair, is_pair, 0.0), False
                )
            shares *= tl.exp(scale.to(dtype))[:, None]
            target = for_children + (2 * child[:, None] + role) * size + ours[None, :]
            _add(target, shares, exist[:, None] & (ours[None, :] < size))

    if width > 2:
        for role in tl.static_range(2):
            word, phrase, log_weight, limit = _at_word(
                place, scales, divisor, width, side, size, role
            )
            is_read, weight = ours < limit, tl.exp(log_weight.to(dtype))
            beside = tl.load(children + phrase * size + ours, is_read, 0.0)[:, None]
            totals = tl.full([SYMBOLS, SYMBOLS], 0, dtype)
            for first_parent in range(0, size, SYMBOLS):
                parent = first_parent + tl.arange(0, SYMBOLS)[None, :]
                gradient = weight * tl.load(for_cells + index * size + parent, parent < size, 0.0)
                entry = ((2 * word + role) * size + ours[:, None]) * size + parent
                is_entry = is_read[:, None] & (parent < size)
                totals += tl.load(folded + entry, is_entry, 0.0) * gradient
                _add(for_folded + entry, beside * gradient, is_entry)
            _add(for_children + (2 * phrase + 1 - role) * size + ours, tl.sum(totals, 1), is_read)


@triton.jit
def _write_pairs(
    place: tl.tensor,
    scales: tl.tensor,
    divisor: tl.tensor,
    width: tl.tensor,
    side: tl.tensor,
    children: tl.tensor,
    pairs: tl.tensor,
    size: tl.tensor,
    MAX: tl.constexpr,
) -> None:
    """Write the span's `pairs [size, size]` whose left symbol is in this program's tile."""
    dtype = children.dtype.element_ty
    ours = tl.program_id(1) * SYMBOLS + tl.arange(0, SYMBOLS)
    zero: tl.constexpr = -INF if MAX else 0.0
    lowest, highest = _splits_of_pairs(width, divisor)
    for first_symbol in range(0, size, SYMBOLS):
        theirs = first_symbol + tl.arange(0, SYMBOLS)[None, :]
        totals = tl.full([SYMBOLS, SYMBOLS], zero, dtype)
        for first_split in range(lowest, highest + 1, SPLITS):
            split = first_split + tl.arange(0, SPLITS)[:, None]
            left, right, scale, exist = children_at(
                place, scales, split, split <= highest, width, side, divisor
            )
            lefts = tl.load(
                children + left * size + ours[None, :], exist & (ours[None, :] < size), zero
            )
            rights = tl.load(children + right * size + theirs, exist & (theirs < size), zero)
            if MAX:
                totals = tl.maximum(totals, product(scale.to(dtype) + lefts, rights, MAX))
            else:
                totals += product(tl.exp(scale.to(dtype)) * lefts, rights, MAX)
        is_pair = (ours[:, None] < size) & (theirs < size)
        tl.store(pairs + ours[:, None] * size + theirs, totals, is_pair)


@triton.jit
def _splits_of_pairs(width: tl.tensor, divisor: tl.tensor) -> tuple[tl.tensor, ...]:
    """Return the first and last splits that `pairs` sums over. A span with no cell has none."""
    lowest = tl.where(width > 2, 2, 1)
    return lowest, tl.where(divisor < INF, width - lowest, 0)


@triton.jit
def _at_word(
    place: tl.tensor,
    scales: tl.tensor,
    divisor: tl.tensor,
    width: tl.tensor,
    side: tl.tensor,
    size: tl.tensor,
    ROLE: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """Describe the split whose left (0) or right (1) child is a word.

    The results are the rows of the word and the phrase, their scale, and how many symbols to read.
    """
    split = 1 + ROLE * (width - 2)
    left, right, scale, exist = children_at(place, scales, split, width > 2, width, side, divisor)
    word, phrase = left if ROLE == 0 else right, right if ROLE == 0 else left
    return word, phrase, scale, tl.where(exist, size, 0)


@triton.jit
def _add(target: tl.tensor, values: tl.tensor, mask: tl.tensor) -> None:
    tl.store(target, tl.load(target, mask) + values, mask)
