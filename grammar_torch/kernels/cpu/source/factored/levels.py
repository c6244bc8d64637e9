"""The steps of a chart under low-rank rules, for all the cells of one level of a batch.

A node is a row v, whose largest entry is 1, and a log scale s. Split k of a cell has the children
l_k and r_k, and the weight u_k = exp(s(l_k) + s(r_k) - split_scale), of which the largest is 1.
The caller runs the two products, so that they can go to BLAS.

    JOIN      joined   = Σ_k u_k · children(l_k)[0] · children(r_k)[1]
    (product) parents  = joined · headᵀ                       without a head, `joined` itself
    FINISH    v        = φ · parents / m,  s = split_scale + log m
    (product) children = v · [left, right]                    PROJECT, in the max semiring

GATHER and UNFINISH differentiate JOIN and FINISH, with the scales as constants. A node gathers from
its parents, so no two threads write to one row. Underflow is bounded as in `dense_inside.py`.

The sums over splits wait on memory, as a level reads each row only once. So levels form *bands*.
JOIN_BAND first adds, for all the cells of a band, the splits whose children are both below it. It
takes them from left to right, so that neighbours find their shared rows in the cache. JOIN adds the
few other splits. GATHER_BAND does the same for the parents above a band.

In the max semiring the rows hold log weights whose largest is 0, and there is no head.
"""

import math

import numpy as np

from grammar_torch.kernels.cpu.factored_jobs import (
    BACKTRACE,
    FINISH,
    GATHER,
    GATHER_BAND,
    JOIN,
    JOIN_BAND,
    NUMBER,
    PANEL_COLUMNS,
    PANEL_ROWS,
    PROJECT,
    UNFINISH,
    LevelJob,
)
from grammar_torch.kernels.cpu.jobs import Floats
from grammar_torch.kernels.cpu.source.factored.split_sums import list_product, sum_products
from grammar_torch.kernels.cpu.source.factored.trees import split_node
from grammar_torch.kernels.cpu.source.language import IS_MAX, PRECISION, given, kernel
from grammar_torch.kernels.cpu.source.products import multiply
from grammar_torch.kernels.cpu.source.rows import VECTOR_WIDTH, ZERO, add_row, fill, row_max
from grammar_torch.kernels.cpu.source.vectors import (
    broadcast,
    load_first,
    maximum,
    reduce_max,
    store,
    store_first,
    where_nonzero,
)

_EPSILON = float(np.finfo(PRECISION).eps)


@kernel
def _number(job: LevelJob, sentence: int) -> None:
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
def _finish(job: LevelJob, node: int, parents: Floats) -> None:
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
def _join(job: LevelJob, node: int) -> None:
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
        _finish(job, node, target)


if IS_MAX:

    @kernel
    def _project(job: LevelJob) -> None:
        """Compute this thread's columns of a level's `children`, by max-plus products."""
        rows, inner = job.cells + (job.first - job.word_count) * job.nonterminals, job.nonterminals
        first_symbol, count = 0, job.end - job.first
        if job.first < job.word_count:
            rows, inner, first_symbol = job.words, job.emitters, job.symbols - job.emitters
        # Rows whose stride is a power of two would share one cache set, so the panel's is not.
        stride, strips = PANEL_COLUMNS + VECTOR_WIDTH, -(-job.rank // PANEL_COLUMNS)
        for strip in range(
            2 * strips * job.thread // job.threads, 2 * strips * (job.thread + 1) // job.threads
        ):
            side, column = strip // strips, strip % strips * PANEL_COLUMNS
            factor = (job.right if side else job.left) + (first_symbol * job.rank + column)
            target = job.children + ((2 * job.first + side) * job.rank_row + column)
            width = min(PANEL_COLUMNS, job.rank_row - column)
            for done in range(0, inner, PANEL_ROWS):
                height = min(PANEL_ROWS, inner - done)
                for row in range(height):
                    source = factor + (done + row) * job.rank
                    for at in range(0, width, VECTOR_WIDTH):
                        entries = load_first(source + at, job.rank - column - at, -math.inf)
                        store(job.panel + (row * stride + at), entries)
                c_row, a, b = 2 * job.rank_row, rows + done, job.panel
                multiply(target, c_row, a, inner, 1, b, count, height, width, stride, done > 0)

    @kernel
    def _best_child(job: LevelJob, node: int, factor: Floats) -> int:
        """Return the symbol of `node` that is best under `factor`, a column of left or right."""
        row, first, count = (
            job.words + node * job.emitters,
            job.symbols - job.emitters,
            job.emitters,
        )
        if node >= job.word_count:
            first, count = 0, job.nonterminals
            row = job.cells + (node - job.word_count) * count
        best, chosen = -math.inf, first
        for at in range(count):
            score = row[at] + factor[(first + at) * job.rank]
            if score > best:
                best, chosen = score, first + at
        return chosen

    @kernel
    def _backtrace(job: LevelJob, sentence: int) -> None:
        """Complete a tree from its first row. Ties go to the first split and the first symbols."""
        size = job.n_fenceposts
        nodes = job.node_of_span + sentence * size * size
        tree = job.trees + sentence * 3 * (2 * size - 3)
        for slot in range(2 * tree[1] - 1):
            start, end, parent = tree[3 * slot], tree[3 * slot + 1], tree[3 * slot + 2]
            best, chosen = -math.inf, 0
            for middle in range(start + 1, end):
                left, right = nodes[start * size + middle], nodes[middle * size + end]
                if min(left, right) >= 0:
                    score = job.scales[left] + job.children[2 * left * job.rank_row + parent]
                    score += (
                        job.scales[right] + job.children[(2 * right + 1) * job.rank_row + parent]
                    )
                    if score > best:
                        best, chosen = score, middle
            if chosen:
                left = _best_child(job, nodes[start * size + chosen], job.left + parent)
                right = _best_child(job, nodes[chosen * size + end], job.right + parent)
                split_node(tree + 3 * slot, chosen, left, right)

    @kernel
    def _other_step(job: LevelJob, item: int) -> None:
        if job.step == BACKTRACE:
            _backtrace(job, item)

else:

    @kernel
    def _project(job: LevelJob) -> None:
        """Do nothing: the caller multiplies real numbers, but `run` needs this name."""

    @kernel
    def _from_parent(job: LevelJob, node: int, side: int, parent: int, sibling: int) -> None:
        """Add one split's part of the gradient by a node's `children` on one side."""
        if min(parent, sibling) < 0 or (parent >= job.band_end) != (job.step == GATHER_BAND):
            return
        if min(job.scales[parent], job.scales[sibling]) == -math.inf:
            return
        cell = parent - job.word_count
        log_weight = job.scales[node] + job.scales[sibling] - job.split_scales[cell]
        list_product(job, 2 * sibling + 1 - side, cell, log_weight)

    @kernel
    def _gather(job: LevelJob, node: int) -> None:
        """Add to a node's `child_gradients`, from some of the splits that use it."""
        if job.step == GATHER_BAND:
            fill(job.child_gradients + 2 * node * job.rank, 2 * job.rank, 0.0)
        size, span = job.n_fenceposts, job.span_of_node[node]
        sentence, start, end = span // (size * size), span // size % size, span % size
        nodes, is_used = job.node_of_span + sentence * size * size, job.scales[node] != -math.inf
        for k in range(end + 1, job.lengths[sentence] + 1 if is_used else 0):
            _from_parent(job, node, 0, nodes[start * size + k], nodes[end * size + k])
        sum_products(job, job.child_gradients + 2 * node * job.rank, job.joined_gradients)
        for k in range(start if is_used else 0):
            _from_parent(job, node, 1, nodes[k * size + end], nodes[k * size + start])
        sum_products(job, job.child_gradients + (2 * node + 1) * job.rank, job.joined_gradients)

    @kernel
    def _unfinish(job: LevelJob, node: int) -> None:
        """Turn the gradient by a cell's row, in `parents`, into its `parent_gradients`.

        Where the row is 0 no count depends on the gradient, which may have overflowed.
        """
        count, size, span = job.nonterminals, job.n_fenceposts, job.span_of_node[node]
        gradients, sentence = job.parents + (node - job.first) * count, span // (size * size)
        if span % (size * size) == job.lengths[sentence]:
            add_row(gradients, job.root_gradients + sentence * count, count)
        norm = broadcast(gradients, job.norms[node - job.word_count])
        for at in range(0, count, VECTOR_WIDTH):
            place, rest = (node - job.word_count) * count + at, count - at
            row = load_first(job.cells + place, rest, 0.0)
            entries = where_nonzero(row, load_first(gradients + at, rest, 0.0))
            if given(job.marginals):
                store_first(job.marginals + place, rest, entries * row)
            if given(job.labels):
                entries = entries * load_first(job.labels + place, rest, 0.0)
            store_first(job.parent_gradients + place, rest, entries * norm)

    @kernel
    def _other_step(job: LevelJob, item: int) -> None:
        if job.step == FINISH:
            _finish(job, item, job.parents + (item - job.first) * job.nonterminals)
        elif job.step == GATHER:
            _gather(job, item)
        elif job.step == GATHER_BAND:
            _gather(job, job.band_order[item])
        elif job.step == UNFINISH:
            _unfinish(job, item)


@kernel
def run(job: LevelJob) -> None:
    """Run the step on this thread's share of the nodes, or for NUMBER and BACKTRACE, sentences."""
    if job.step == PROJECT:
        _project(job)
        return
    count = job.end - job.first
    for item in range(count * job.thread // job.threads, count * (job.thread + 1) // job.threads):
        if job.step == NUMBER:
            _number(job, job.first + item)
        elif job.step == JOIN:
            _join(job, job.first + item)
        elif job.step == JOIN_BAND:
            _join(job, job.band_order[job.first + item])
        else:
            _other_step(job, job.first + item)
