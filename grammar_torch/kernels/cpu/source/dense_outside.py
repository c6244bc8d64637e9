"""The outside pass for a tensor of rules: backpropagation through `dense_inside.py`.

`gradients` holds g = ∂L/∂v for each row v of `values`, where L = Σ grad_output · log Z and the
scales are constants. So g is the outside score over Z, rescaled, and v[p] · g[p] is the marginal of
symbol p at the node, times `grad_output`. With "d x" for ∂L/∂x, the steps of a cell reverse to:

    (c) d parents[p]     = g[p] · φ[p] / m
    (b) d pairs[q, r]    = Σ_p exp_rules[p, q, r] · d parents[p]
        counts[p, q, r] += d parents[p] · pairs[q, r]
    (a) g[q](l_k)       += u_k · Σ_r d pairs[q, r] · v[r](r_k),  and likewise for g[r](r_k)

The inside pass saves only `values` and `scales`, so `pairs` and the weights u_k are recomputed.
"""

import math

from grammar_torch.kernels.cpu.jobs import (
    LEFT,
    LEVEL,
    NODE_COLUMNS,
    ORDER,
    RIGHT,
    SPLITS,
    TILE,
    DenseJob,
    Floats,
    Ints,
)
from grammar_torch.kernels.cpu.source.dense_inside import (
    fold_words,
    folded_word,
    gather_children,
    offset_of,
    scale_labels,
)
from grammar_torch.kernels.cpu.source.language import given, kernel
from grammar_torch.kernels.cpu.source.nodes import add_span_marginals, add_word_marginals
from grammar_torch.kernels.cpu.source.products import multiply, transpose
from grammar_torch.kernels.cpu.source.rows import VECTOR_WIDTH, fill
from grammar_torch.kernels.cpu.source.vectors import (
    broadcast,
    load,
    maximum,
    reduce_max,
    store,
    where_nonzero,
)


@kernel
def _write_marginals(job: DenseJob, node: int, row: int) -> None:
    """Write v · g for a node to `temp_row`.

    Where v is 0 the marginal is 0, although g may have overflowed.
    """
    values, gradients = job.values + offset_of(job, node), job.gradients + offset_of(job, node)
    for at in range(0, row, VECTOR_WIDTH):
        entries = load(values + at)
        store(job.temp_row + at, where_nonzero(entries, entries * load(gradients + at)))


@kernel
def _parent_gradients(job: DenseJob, node: int, target: Floats) -> bool:
    """Differentiate step (c): write d parents to `target`, and add the cell's span marginals.

    Return whether any gradient is nonzero. Otherwise the cell can be skipped.
    """
    cell, row = job.nodes + node * NODE_COLUMNS, job.cell_row
    values, gradients = job.values + offset_of(job, node), job.gradients + offset_of(job, node)
    magnitude = broadcast(target, 0.0)
    for at in range(0, row, VECTOR_WIDTH):
        entries = where_nonzero(load(values + at), load(gradients + at) * job.scales[2 * node + 1])
        store(target + at, entries)
        magnitude = maximum(magnitude, maximum(entries, entries * -1.0))
    if reduce_max(magnitude) == 0:
        return False
    if given(job.span_gradients):
        _write_marginals(job, node, row)
        add_span_marginals(job, cell, 0, job.temp_row, job.nonterminals)
    if job.labels > 1:
        scale_labels(job, cell)
        for at in range(0, row, VECTOR_WIDTH):
            store(target + at, load(target + at) * load(job.temp_row + at))
    return True


@kernel
def _add_gradient(job: DenseJob, node: int, gradient: Floats, row: int, weight: float) -> None:
    """Add `weight` times `gradient[:row]` to a node's row of `gradients`."""
    target = job.gradients + offset_of(job, node)
    for at in range(0, row, VECTOR_WIDTH):
        store(target + at, load(target + at) + load(gradient + at) * weight)


@kernel
def _pass_to_children(job: DenseJob, cell: Ints, slot: int, size: int, row: int) -> None:
    """Differentiate step (a) for the cell at `slot` of the tile, adding to its children's g.

    If rule counts are wanted, also recompute the cell's `tile_pairs`. A child's row has `size`
    entries, padded to `row`.
    """
    count, result = gather_children(job, cell), job.child_gradients
    if given(job.rule_gradients):
        pairs = job.tile_pairs + slot * job.pair_row
        multiply(pairs, row, job.lefts, 1, row, job.rights, row, count, row, row, False)
    d_pairs = job.tile_pair_gradients + slot * job.pair_row
    multiply(result, row, job.lefts, row, 1, d_pairs, count, size, row, row, False)
    for k in range(count):
        right = job.runs[cell[RIGHT] + job.gathered_splits[k]]
        _add_gradient(job, right, result + k * row, row, 1.0)  # `lefts` has the split's weight.
    fill(d_pairs + size * row, (row - size) * row, 0.0)
    transpose(job.transposed_pairs, d_pairs, row)
    multiply(result, row, job.rights, row, 1, job.transposed_pairs, count, size, row, row, False)
    for k in range(count):
        split = job.gathered_splits[k]
        left = job.runs[cell[LEFT] + split]
        _add_gradient(job, left, result + k * row, row, job.split_weights[split])


@kernel
def _pass_to_siblings(job: DenseJob, node: int, parents: Floats) -> None:
    """Differentiate a cell's splits with one folded word, adding to the g of the word's sibling.

    The word's own gradient is left to `_word_matrix_gradient`. For that, the cell joins the word's
    list in `next_uses`, and d parents replaces the cell's g, which is no longer needed.
    """
    cell, size, row = job.nodes + node * NODE_COLUMNS, job.cell_size, job.cell_row
    for at in range(0, row, VECTOR_WIDTH):
        store(job.gradients + (offset_of(job, node) + at), load(parents + at))
    for side in range(2):
        word, split = folded_word(job, cell, side), side * (cell[SPLITS] - 1)
        if word >= 0:
            matrix = job.word_matrices + (2 * word + side) * size * row
            weight = job.split_weights[split]
            multiply(job.child_gradients, row, parents, 0, 1, matrix, 1, size, row, row, False)
            sibling = job.runs[cell[RIGHT - side] + split]
            _add_gradient(job, sibling, job.child_gradients, row, weight)
            job.use_weights[2 * node + side] = weight
            job.next_uses[2 * node + side] = job.next_uses[2 * word + side]
            job.next_uses[2 * word + side] = node


@kernel
def _word_matrix_gradient(job: DenseJob, word: int, side: int) -> None:
    """Overwrite a word's matrix with its gradient, Σ u_k · d parents ⊗ v(sibling) over its uses."""
    size, row, node = job.cell_size, job.cell_row, job.next_uses[2 * word + side]
    matrix, adds = job.word_matrices + (2 * word + side) * size * row, False
    while node >= 0 or not adds:  # At least once, so that an unused word's matrix becomes 0.
        count = 0
        while node >= 0 and count < TILE:
            cell, weight = job.nodes + node * NODE_COLUMNS, job.use_weights[2 * node + side]
            split = side * (cell[SPLITS] - 1)
            sibling = job.values + offset_of(job, job.runs[cell[RIGHT - side] + split])
            parents = job.gradients + offset_of(job, node)
            for at in range(0, row, VECTOR_WIDTH):
                store(job.tile_parents + (count * row + at), load(parents + at))
                store(job.tile_pairs + (count * row + at), load(sibling + at) * weight)
            node, count = job.next_uses[2 * node + side], count + 1
        multiply(matrix, row, job.tile_parents, 1, row, job.tile_pairs, size, count, row, row, adds)
        adds = True


@kernel
def _outside_cells(job: DenseJob, first: int, end: int, word_word: bool) -> None:
    """Differentiate the cells at positions `first` to `end` of ORDER, last first.

    A level must be finished before the next, but the product for the rule counts waits until the
    tile is full. With `word_word`, every cell consists of two folded words.
    """
    size, row = (job.word_size, job.word_row) if word_word else (job.cell_size, job.cell_row)
    rules = job.word_word_rules if word_word else job.cell_cell_rules
    counts = job.word_word_counts if word_word else job.cell_cell_counts
    width, pairs, stride, position, pending = job.cell_row, size * row, job.pair_row, end - 1, 0
    tile, sums, n_parents = job.tile_parents, job.tile_pairs, job.nonterminals
    while position >= first:
        level = job.nodes[job.nodes[position * NODE_COLUMNS + ORDER] * NODE_COLUMNS + LEVEL]
        done = pending
        while position >= first and pending < TILE:
            node = job.nodes[position * NODE_COLUMNS + ORDER]
            if job.nodes[node * NODE_COLUMNS + LEVEL] != level:
                break
            position -= 1
            target = tile + pending * width
            if job.scales[2 * node] != -math.inf and _parent_gradients(job, node, target):
                job.tile_nodes[pending], pending = node, pending + 1
        d_pairs, parents = job.tile_pair_gradients + done * stride, tile + done * width
        added = pending - done
        multiply(d_pairs, stride, parents, width, 1, rules, added, n_parents, pairs, pairs, False)
        for slot in range(done, pending):
            _pass_to_children(job, job.nodes + job.tile_nodes[slot] * NODE_COLUMNS, slot, size, row)
            if job.folds_words and not word_word:
                _pass_to_siblings(job, job.tile_nodes[slot], tile + slot * width)
        if pending == TILE or position < first:
            if given(job.rule_gradients):
                multiply(
                    counts, pairs, tile, 1, width, sums, n_parents, pending, pairs, stride, True
                )
            pending = 0


@kernel
def outside_pass(job: DenseJob) -> None:
    """Propagate the roots' `gradients` through the current group, to the words and the rules."""
    words, row, size = job.word_count, job.word_row, 2 * job.cell_size * job.cell_row
    level_2 = words  # In ORDER, the end of the cells that consist of two folded words.
    if job.folds_words:
        fold_words(job)
        for use in range(2 * words):
            job.next_uses[use] = -1
        while level_2 < job.node_count:
            if job.nodes[job.nodes[level_2 * NODE_COLUMNS + ORDER] * NODE_COLUMNS + LEVEL] > 1:
                break
            level_2 += 1
    _outside_cells(job, level_2, job.node_count, False)
    if job.folds_words:
        _outside_cells(job, words, level_2, True)
        for use in range(2 * words):
            _word_matrix_gradient(job, use // 2, use % 2)
        # Differentiate `fold_words`, with respect to the words and then to the rules.
        d_folded, rules = job.word_matrices, job.word_cell_transposed
        multiply(job.gradients, row, d_folded, size, 1, rules, words, size, row, row, True)
        if given(job.rule_gradients):
            counts, emitters = job.word_cell_counts, job.emitters
            multiply(counts, size, job.values, 1, row, d_folded, emitters, words, size, size, True)
    for node in range(words):
        _write_marginals(job, node, row)
        marginals = job.temp_row + (job.word_size - job.emitters)
        add_word_marginals(job, job.nodes + node * NODE_COLUMNS, marginals)
