"""The passes of a span CRF, in true log space. One program takes a sentence through all widths.

    own(i, j)    = log Σ_label exp score(i, j, label)
    below(i, j)  = log Σ_k exp(inside(i, k) + inside(k, j))
    inside(i, j) = own(i, j) + below(i, j)

`tables [B, 3, side, side]` holds these three in float64, where `side` counts the fenceposts. They
are indexed by width and start, so that neighbouring spans read neighbouring children.
"""

import triton
import triton.language as tl

from grammar_torch.kernels.gpu.language import INF, NO_INDEX, kernel, put_children

STARTS, OPTIONS = tl.constexpr(32), tl.constexpr(16)  # An option is a label, a split or a parent.


@kernel
def span_inside(
    terms: tl.tensor,  # [B, n, labels]
    root: tl.tensor,  # [B, labels]
    scores: tl.tensor,  # [B, side, side, labels]
    allowed: tl.tensor,  # [B, side, side]
    lengths: tl.tensor,
    tables: tl.tensor,
    totals: tl.tensor,  # [B]: log Z, or the best tree's score.
    peaks: tl.tensor,  # [B]: the highest score in use. A NaN counts as +inf.
    nodes: tl.tensor,  # [B, 2n - 1, 3], full of -1. Only `MAX` uses it.
    side: tl.tensor,
    labels: tl.tensor,
    root_stride: tl.tensor,
    MAX: tl.constexpr,
) -> None:
    """Fill the tables. Under `MAX`, `own` and `below` hold the best label and split instead."""
    sentence = tl.program_id(0).to(tl.int64)
    length = tl.load(lengths + sentence).to(tl.int32)
    inside, own, below = _tables(tables, sentence, side)
    root += sentence * root_stride
    dtype = scores.dtype.element_ty
    peak = tl.full([OPTIONS, STARTS], -INF, dtype)
    for width in range(1, length + 1):
        for first in range(0, length - width + 1, STARTS):
            start = first + tl.arange(0, STARTS)
            is_span = start + width <= length
            span = (sentence * side + start) * side + start + width
            is_allowed = tl.load(allowed + span, is_span, 0) != 0

            top, rest = tl.full([STARTS], -INF, dtype), tl.full([STARTS], 0, dtype)
            for first_label in range(0, labels, OPTIONS):
                label = first_label + tl.arange(0, OPTIONS)[:, None]
                is_read = is_allowed[None, :] & (label < labels)
                word = sentence * (side - 1) + start
                score = _scores(
                    terms, root, scores, word, span, label, is_read, width, length, labels
                )
                peak = tl.maximum(peak, tl.where(score == score, score, INF))
                top, rest = _include(top, rest, score, label, MAX)
            own_total, own_entry = _finish(top, rest, MAX)

            best = tl.full([STARTS], -INF, tl.float64)
            rest = tl.full([STARTS], 0, dtype)
            for first_split in range(1, width * _any(is_allowed), OPTIONS):
                split = first_split + tl.arange(0, OPTIONS)[:, None]
                is_split = is_allowed[None, :] & (split < width)
                left = inside + split * side + start[None, :]
                right = inside + (width - split) * side + start[None, :] + split
                pair = tl.load(left, is_split, -INF) + tl.load(right, is_split, -INF)
                best, rest = _include(best, rest, pair, split, MAX)
            below_total, below_entry = _finish(best, rest, MAX)

            cell = width * side + start
            tl.store(inside + cell, own_total + tl.where(width > 1, below_total, 0.0), is_span)
            tl.store(own + cell, own_entry, is_span)
            tl.store(below + cell, below_entry, is_span)
        tl.debug_barrier()  # The next width reads what other threads wrote in this one.

    total, highest = tl.load(inside + length * side), tl.max(tl.max(peak, 0), 0)
    tl.store(totals + sentence, total)
    tl.store(peaks + sentence, highest)
    if MAX:  # noqa: SIM102 (The first test is made as the kernel is built.)
        if (total > -INF) & (highest < INF):
            _trace(nodes + sentence * (2 * side - 3) * 3, own, below, length, side)


@kernel
def span_outside(
    terms: tl.tensor,
    root: tl.tensor,
    scores: tl.tensor,
    allowed: tl.tensor,
    lengths: tl.tensor,
    tables: tl.tensor,
    grad_output: tl.tensor,  # [B]
    marginals: tl.tensor,  # [B, side, side], scratch memory by width and start.
    gradients: tl.tensor,  # Like `scores`, and full of zeros.
    side: tl.tensor,
    labels: tl.tensor,
    root_stride: tl.tensor,
) -> None:
    """From the widest span down, each span collects its share of all its parents' marginals."""
    sentence = tl.program_id(0).to(tl.int64)
    length = tl.load(lengths + sentence).to(tl.int32)
    inside, own, below = _tables(tables, sentence, side)
    root += sentence * root_stride
    marginals += sentence * side * side
    dtype = scores.dtype.element_ty
    has_tree = tl.load(inside + length * side) != -INF
    seed = tl.where(has_tree, tl.load(grad_output + sentence), 0.0).to(dtype)
    for spare in range(length):  # How many tokens lie outside the span.
        width = length - spare
        for first in range(0, spare + 1, STARTS):
            start = first + tl.arange(0, STARTS)
            is_span = start <= spare
            span = (sentence * side + start) * side + start + width
            is_allowed = tl.load(allowed + span, is_span, 0) != 0
            cell = width * side + start
            ours = tl.load(inside + cell, is_span, -INF)[None, :]

            shares = tl.full([OPTIONS, STARTS], 0, dtype)
            for first_extra in range(1, (spare + 1) * _any(is_allowed), OPTIONS):
                extra = first_extra + tl.arange(0, OPTIONS)[:, None]  # The sibling's width.
                for role in tl.static_range(2):
                    parent_start = start[None, :] - role * extra
                    sibling_start = start[None, :] + width if role == 0 else parent_start
                    fits = (
                        is_allowed[None, :] & (parent_start >= 0) & (parent_start + extra <= spare)
                    )
                    parent = (width + extra) * side + parent_start
                    pair = ours + tl.load(inside + extra * side + sibling_start, fits, -INF)
                    share = tl.exp((pair - tl.load(below + parent, fits, 0.0)).to(dtype))
                    shares += share * tl.load(marginals + parent, fits, 0.0)
            marginal = tl.where(spare == 0, seed, tl.sum(shares, 0))
            tl.store(marginals + cell, marginal, is_span)

            own_total = tl.load(own + cell, is_span, 0.0)[None, :]
            for first_label in range(0, labels, OPTIONS):
                label = first_label + tl.arange(0, OPTIONS)[:, None]
                is_read = is_allowed[None, :] & (label < labels)
                word = sentence * (side - 1) + start
                score = _scores(
                    terms, root, scores, word, span, label, is_read, width, length, labels
                )
                gradient = marginal[None, :] * tl.exp((score.to(tl.float64) - own_total).to(dtype))
                tl.store(gradients + span[None, :] * labels + label, gradient, is_read)
        tl.debug_barrier()


@triton.jit
def _tables(tables: tl.tensor, sentence: tl.tensor, side: tl.tensor) -> tuple[tl.tensor, ...]:
    size = side.to(tl.int64) * side
    inside = tables + 3 * sentence * size
    return inside, inside + size, inside + 2 * size


@triton.jit
def _any(is_allowed: tl.tensor) -> tl.tensor:
    """Return 1 or 0. Under brackets most tiles have no span, and their loops can be skipped."""
    return tl.max(is_allowed.to(tl.int32), 0)


@triton.jit
def _scores(
    terms: tl.tensor,
    root: tl.tensor,
    scores: tl.tensor,
    word: tl.tensor,
    span: tl.tensor,
    label: tl.tensor,
    is_read: tl.tensor,
    width: tl.tensor,
    length: tl.tensor,
    labels: tl.tensor,
) -> tl.tensor:
    """Return `[labels, spans]`. A word's score includes its term, and a sentence's its root."""
    score = tl.load(scores + span[None, :] * labels + label, is_read, -INF)
    if width == 1:
        score += tl.load(terms + word[None, :] * labels + label, is_read, 0.0)
    if width == length:
        score += tl.load(root + label, label < labels, 0.0)
    return score


@triton.jit
def _include(
    top: tl.tensor, rest: tl.tensor, options: tl.tensor, index: tl.tensor, MAX: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """Add `options [options, spans]` to a running maximum `top`.

    `rest` is the sum of the options relative to `top`, or under `MAX` the index of the best one.
    """
    new_top = tl.maximum(top, tl.max(options, 0))
    if MAX:
        best = tl.min(tl.where(options == new_top[None, :], index, NO_INDEX), 0)
        rest = tl.where(new_top > top, best.to(rest.dtype), rest)
    else:
        shift = tl.where(new_top == -INF, 0.0, new_top)
        rest *= tl.exp((top - shift).to(rest.dtype))
        rest += tl.sum(tl.exp((options - shift[None, :]).to(rest.dtype)), 0)
    return new_top, rest


@triton.jit
def _finish(top: tl.tensor, rest: tl.tensor, MAX: tl.constexpr) -> tuple[tl.tensor, ...]:
    """Return the total of `_include` in float64, and what the tables keep of it."""
    total = top.to(tl.float64)
    if MAX:
        entry = rest.to(tl.float64)
    else:
        total += tl.log(rest).to(tl.float64)
        entry = tl.where(total == -INF, INF, total)  # Any option's share of it must come to zero.
    return total, entry


@triton.jit
def _trace(
    nodes: tl.tensor, labels: tl.tensor, splits: tl.tensor, length: tl.tensor, side: tl.tensor
) -> None:
    """Write a sentence's best tree in preorder, where every node follows its parent."""
    tl.store(nodes, 0)
    tl.store(nodes + 1, length)
    tl.store(nodes + 2, tl.load(labels + length * side).to(tl.int64))
    for slot in range(2 * length - 2):
        tl.debug_barrier()
        node = nodes + 3 * slot
        start, end = tl.load(node), tl.load(node + 1)
        if end - start > 1:
            split = start + tl.load(splits + (end - start) * side + start).to(tl.int64)
            left = tl.load(labels + (split - start) * side + start).to(tl.int64)
            right = tl.load(labels + (end - split) * side + split).to(tl.int64)
            put_children(node, start, split, end, left, right)
