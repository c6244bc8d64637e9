"""The steps of a chart under low-rank rules, for all the cells of one level of a batch.

A node is a row v, whose largest entry is 1, and a log scale s. Split k of a cell has the children
l_k and r_k, and the weight u_k = exp(s(l_k) + s(r_k) - split_scale), of which the largest is 1.
The two products go to BLAS, unless `sweeps.py` runs the whole pass.

    JOIN      joined   = Σ_k u_k · children(l_k)[0] · children(r_k)[1]
    (product) parents  = joined · headᵀ                       without a head, `joined` itself
    FINISH    v        = φ · parents / m,  s = split_scale + log m
    (product) children = v · [left, right]                    PROJECT, in the max semiring

GATHER and UNFINISH differentiate JOIN and FINISH, with the scales as constants. A node gathers from
its parents, so no two threads write to one row. Underflow is bounded as in `dense/inside.py`.

The sums over splits wait on memory, as a level reads each row only once. So levels form *bands*.
JOIN_BAND first adds, for all the cells of a band, the splits whose children are both below it. It
takes them from left to right, so that neighbours find their shared rows in the cache. JOIN adds the
few other splits. GATHER_BAND does the same for the parents above a band.

In the max semiring the rows hold log weights whose largest is 0, and there is no head.
"""

import math

import numpy as np

from grammar_torch.kernels.cpu.factored_jobs import JOIN, JOIN_BAND, LevelJob
from grammar_torch.kernels.cpu.jobs import Floats
from grammar_torch.kernels.cpu.source.factored.split_sums import list_product, sum_products
from grammar_torch.kernels.cpu.source.language import IS_MAX, PRECISION, given, kernel
from grammar_torch.kernels.cpu.source.rows import VECTOR_WIDTH, ZERO, fill, row_max
from grammar_torch.kernels.cpu.source.vectors import (
    broadcast,
    load_first,
    maximum,
    reduce_max,
    store_first,
)

_EPSILON = float(np.finfo(PRECISION).eps)


@kernel
def number(job: LevelJob, sentence: int) -> None:
    """Turn a sentence's `node_of_span` from 0 at each allowed span into that span's level."""
    size, length = job.n_fenceposts, job.lengths[sentence]
    levels = job.node_of_span + sentence * size * size
    for end in range(2, length + 1):
        for start in range(end - 2, -1, -1):
            if levels[start * size + end] == 0:
                level = -1
                for middle in range(start + 1, end):
                    left, right = levels[start * size + middle], levels[middle * size + end]
                    if min(left, right) >= 0:
                        level = max(level, max(left, right) + 1)
                levels[start * size + end] = level


@kernel
def _rescale(row: Floats, count: int, factor: float) -> None:
    """Multiply `row[:count]` by `factor`, in the semiring."""
    for at in range(0, count, VECTOR_WIDTH):
        entries = load_first(row + at, count - at, 0.0)
        store_first(row + at, count - at, entries + factor if IS_MAX else entries * factor)


@kernel
def finish(job: LevelJob, node: int, parents: Floats) -> None:
    """Apply the span scores to a cell's `parents`, check for underflow, and store its row."""
    cell, count = node - job.word_count, job.nonterminals
    row, scale = job.cells + cell * count, job.split_scales[cell]
    if given(job.span_scales):
        scale += job.span_scales[cell]
    negated = broadcast(row, -math.inf)
    for at in range(0, count, VECTOR_WIDTH):
        entries = load_first(parents + at, count - at, math.inf)
        if given(job.labels):
            labels = load_first(job.labels + (cell * count + at), count - at, 1.0)
            entries = entries + labels if IS_MAX else entries * labels
        store_first(row + at, count - at, entries)
        negated = maximum(negated, entries * -1.0)
    if not IS_MAX and scale != -math.inf:
        span = job.span_of_node[node]
        width = span % job.n_fenceposts - span // job.n_fenceposts % job.n_fenceposts
        loss = job.split_loss[0] * (width - 1)
        if -reduce_max(negated) * _EPSILON < loss:  # -max(-x) is the smallest entry.
            job.underflows[cell] = 1
            for symbol in range(count if job.rounds_up else 0):
                row[symbol] += loss
    largest = row_max(row, count)
    if largest == ZERO or scale == -math.inf:
        fill(row, count, ZERO)
        job.scales[node], job.norms[cell] = scale - math.inf, 0.0  # A NaN scale stays NaN.
        return
    norm = -largest if IS_MAX else 1 / largest
    _rescale(row, count, norm)
    job.scales[node], job.norms[cell] = scale + (largest if IS_MAX else math.log(largest)), norm


@kernel
def _is_due(job: LevelJob, left: int, right: int) -> bool:
    """Return whether a split exists, and is one that this step adds."""
    is_below = max(left, right) < job.band_first
    return min(left, right) >= 0 and is_below == (job.step == JOIN_BAND)


@kernel
def join(job: LevelJob, node: int) -> None:
    """Add some splits of a cell to its sum. After the last ones, finish a cell that has no head."""
    size, span, cell = job.n_fenceposts, job.span_of_node[node], node - job.word_count
    width = span % size - span // size % size
    # Split k has the children lefts[k] and rights[k * size], for 0 < k < width.
    lefts, rights = job.node_of_span + (span - width), job.node_of_span + span
    target = (job.joined if given(job.joined) else job.cells) + cell * job.rank
    largest = before = -math.inf if job.step == JOIN_BAND else job.split_scales[cell]
    for k in range(1, width):
        if _is_due(job, lefts[k], rights[k * size]):
            scale = job.scales[lefts[k]] + job.scales[rights[k * size]]
            if scale > largest or scale != scale:  # NaN propagates.
                largest = scale
    job.split_scales[cell] = largest
    if before == -math.inf:
        fill(target, job.rank, ZERO)
    elif before != largest:
        _rescale(target, job.rank, before - largest if IS_MAX else math.exp(before - largest))
    for k in range(1, width):
        left, right = lefts[k], rights[k * size]
        if _is_due(job, left, right) and job.scales[left] + job.scales[right] != -math.inf:
            log_weight = job.scales[left] + job.scales[right] - largest
            list_product(job, 2 * left, 2 * right + 1, log_weight)
    sum_products(job, target, job.children)
    if job.step == JOIN and not given(job.joined):
        finish(job, node, target)
