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

In the max semiring the rows hold log weights whose largest is 0, and there is no head.
"""

import math

import numpy as np

from grammar_torch.kernels.cpu.factored_jobs import (
    BACKTRACE,
    FINISH,
    GATHER,
    JOIN,
    NUMBER,
    PANEL_COLUMNS,
    PANEL_ROWS,
    PROJECT,
    UNFINISH,
    LevelJob,
)
from grammar_torch.kernels.cpu.jobs import Floats
from grammar_torch.kernels.cpu.source.factored.trees import split_node
from grammar_torch.kernels.cpu.source.language import IS_MAX, PRECISION, given, kernel
from grammar_torch.kernels.cpu.source.products import multiply
from grammar_torch.kernels.cpu.source.rows import VECTOR_WIDTH, ZERO, add_row, fill, row_max
from grammar_torch.kernels.cpu.source.vectors import (
    broadcast,
    load,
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
def _add_products(target: Floats, a: Floats, b: Floats, count: int, log_weight: float) -> None:
    """Add exp(log_weight) · a · b to `target[:count]`, in the semiring."""
    weight = broadcast(target, log_weight if IS_MAX else math.exp(log_weight))
    whole = count - count % VECTOR_WIDTH
    for at in range(0, whole, VECTOR_WIDTH):
        x, y, total = load(a + at), load(b + at), load(target + at)
        store(target + at, maximum(total, x + weight + y) if IS_MAX else total + x * weight * y)
    if whole < count:
        rest = count - whole
        x, y = load_first(a + whole, rest, 0.0), load_first(b + whole, rest, 0.0)
        total = load_first(target + whole, rest, 0.0)
        total = maximum(total, x + weight + y) if IS_MAX else total + x * weight * y
        store_first(target + whole, rest, total)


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
    for at in range(0, count, VECTOR_WIDTH):
        entries = load_first(row + at, count - at, 0.0)
        store_first(row + at, count - at, entries + norm if IS_MAX else entries * norm)
    job.scales[node], job.norms[cell] = scale + (largest if IS_MAX else math.log(largest)), norm


@kernel
def _join(job: LevelJob, node: int) -> None:
    """Sum over the splits of a cell. Without a head, finish it too."""
    size, span, cell = job.n_fenceposts, job.span_of_node[node], node - job.word_count
    end = span % size
    width = end - span // size % size
    # Split k has the children lefts[k] and rights[k * size], for 0 < k < width.
    lefts, rights = job.node_of_span + (span - width), job.node_of_span + span
    largest = -math.inf
    for k in range(1, width):
        if min(lefts[k], rights[k * size]) >= 0:
            scale = job.scales[lefts[k]] + job.scales[rights[k * size]]
            if scale > largest or scale != scale:  # NaN propagates.
                largest = scale
    job.split_scales[cell] = largest
    target = (job.joined if given(job.joined) else job.cells) + cell * job.rank
    fill(target, job.rank, ZERO)
    for k in range(1, width):
        left, right = lefts[k], rights[k * size]
        if min(left, right) >= 0 and job.scales[left] + job.scales[right] != -math.inf:
            a = job.children + 2 * left * job.rank_row
            b = job.children + (2 * right + 1) * job.rank_row
            _add_products(target, a, b, job.rank, job.scales[left] + job.scales[right] - largest)
    if not given(job.joined):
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
        if min(parent, sibling) < 0 or min(job.scales[parent], job.scales[sibling]) == -math.inf:
            return
        cell, rank = parent - job.word_count, job.rank
        _add_products(
            job.child_gradients + (2 * node + side) * rank,
            job.children + (2 * sibling + 1 - side) * rank,
            job.joined_gradients + cell * rank,
            rank,
            job.scales[node] + job.scales[sibling] - job.split_scales[cell],
        )

    @kernel
    def _gather(job: LevelJob, node: int) -> None:
        """Write a node's `child_gradients`, from all the splits that use it."""
        fill(job.child_gradients + 2 * node * job.rank, 2 * job.rank, 0.0)
        if job.scales[node] == -math.inf:
            return
        size, span = job.n_fenceposts, job.span_of_node[node]
        sentence, start, end = span // (size * size), span // size % size, span % size
        nodes = job.node_of_span + sentence * size * size
        for k in range(end + 1, job.lengths[sentence] + 1):
            _from_parent(job, node, 0, nodes[start * size + k], nodes[end * size + k])
        for k in range(start):
            _from_parent(job, node, 1, nodes[k * size + end], nodes[k * size + start])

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
        else:
            _other_step(job, job.first + item)
