"""The outside pass for a tensor of rules: backpropagation through `inside.py`.

`gradients` holds g = ∂L/∂v for each row v of `values`, where L = Σ grad_output · log Z and the
scales are constants. So g is the outside score over Z, rescaled, and v[p] · g[p] is the marginal of
symbol p at the node, times `grad_output`. With "d x" for ∂L/∂x, the steps of a cell reverse to:

    (c) d parents[p]     = g[p] · φ[p] / m
    (b) d pairs[q, r]    = Σ_p exp_rules[p, q, r] · d parents[p]
        counts[p, q, r] += d parents[p] · pairs[q, r]
    (a) g[q](l_k)       += u_k · Σ_r d pairs[q, r] · v[r](r_k),  and likewise for g[r](r_k)

The inside pass saves only `values` and `scales`, so `pairs` and the weights u_k are recomputed.

The cells of one level have different left children, and different right children. So the threads of
a team never add to the same row, if each node keeps apart what it gets as a right child.
"""

import math

from grammar_torch.kernels.cpu.dense_job import END, FIRST, TILE, DenseJob
from grammar_torch.kernels.cpu.jobs import LEFT, NODE_COLUMNS, ORDER, RIGHT, SPLITS, Floats, Ints
from grammar_torch.kernels.cpu.source.dense.crews import take_share
from grammar_torch.kernels.cpu.source.dense.duals import (
    FACTOR,
    FACTOR_SLOPE,
    IS_DUAL,
    PLANES,
    SCALE,
    SCALE_COLUMNS,
    add_scaled,
    product,
    set_scaled,
    times,
)
from grammar_torch.kernels.cpu.source.dense.inside import (
    fold_words,
    folded_word,
    gather_children,
    level_at,
    offset_of,
    prefetch_children,
    scale_labels,
)
from grammar_torch.kernels.cpu.source.dense.rules import own_counts
from grammar_torch.kernels.cpu.source.language import given, is_stopped, kernel
from grammar_torch.kernels.cpu.source.nodes import add_span_marginals, add_word_marginals
from grammar_torch.kernels.cpu.source.products import transpose
from grammar_torch.kernels.cpu.source.rows import VECTOR_WIDTH
from grammar_torch.kernels.cpu.source.vectors import (
    broadcast,
    load,
    maximum,
    reduce_max,
    store,
    where_nonzero,
)


@kernel
def add_marginals_of_word(job: DenseJob, word: Ints, marginals: Floats) -> None:
    """Do `add_word_marginals`, with the term gradients of the current seat."""
    job.term_gradients = job.all_term_gradients + job.seat * job.term_stride
    add_word_marginals(job, word, marginals)


@kernel
def _parent_gradients(job: DenseJob, node: int, target: Floats) -> bool:
    """Differentiate step (c): write d parents to `target`, and add the cell's span marginals.

    Return whether any gradient is nonzero. Otherwise the cell can be skipped.
    """
    cell, scales = job.nodes + node * NODE_COLUMNS, job.scales + SCALE_COLUMNS * node
    values, gradients = job.values + offset_of(job, node), job.gradients + offset_of(job, node)
    row, magnitude = job.cell_row, broadcast(target, 0.0)
    if job.as_right:
        add_scaled(job, gradients, gradients + job.as_right, row, 1.0, 0.0)
    set_scaled(job, target, gradients, row, scales[FACTOR], scales[FACTOR_SLOPE] if IS_DUAL else 0)
    for at in range(0, row, VECTOR_WIDTH):  # Where v is 0, g may have overflowed.
        entries = where_nonzero(load(values + at), load(target + at))
        store(target + at, entries)
        magnitude = maximum(magnitude, maximum(entries, entries * -1.0))
        if IS_DUAL:
            tangents = target + (job.twin + at)
            store(tangents, where_nonzero(load(values + at), load(tangents)))
    if reduce_max(magnitude) == 0:
        return False
    if given(job.span_gradients):
        times(job, job.temp_row, values, gradients, row)
        add_span_marginals(job, cell, 0, job.temp_row + job.twin, job.nonterminals)
    if job.labels > 1:
        scale_labels(job, cell)
        times(job, target, job.temp_row, target, row)
    return True


@kernel
def _pass_to_children(job: DenseJob, cell: Ints, at: int, size: int, row: int) -> None:
    """Differentiate step (a) for the cell at offset `at` of the tile, adding to its children's g.

    If rule counts are wanted, also recompute the cell's `tile_pairs`. A child's row has `size`
    entries, padded to `row`.
    """
    count, result, gathered = gather_children(job, cell), job.child_gradients, job.gathered_splits
    lefts, rights, d_pairs = job.lefts, job.rights, job.tile_pair_gradients + at
    if given(job.rule_gradients):
        product(job, job.tile_pairs + at, row, lefts, 1, row, rights, size, count, row, row, False)
    for plane in range(PLANES if count else 0):  # Its rows past `size` reach only padding.
        transpose(job.transposed_pairs + plane * job.twin, d_pairs + plane * job.twin, row)
    of_lefts = job.gradients + job.word_count * (job.word_row - row)
    of_rights, children = of_lefts + job.as_right, job.runs + cell[RIGHT]
    product(job, result, row, lefts, row, 1, d_pairs, count, size, row, row, False)
    for k in range(count):  # `lefts` has the split's weight already.
        add_scaled(job, of_rights + children[gathered[k]] * row, result + k * row, row, 1.0, 0.0)
    product(job, result, row, rights, row, 1, job.transposed_pairs, count, size, row, row, False)
    children, weights, slopes = job.runs + cell[LEFT], job.split_weights, job.split_slopes
    for k in range(count):
        split = gathered[k]
        target = of_lefts + children[split] * row
        add_scaled(job, target, result + k * row, row, weights[split], slopes[split])


@kernel
def _pass_to_siblings(job: DenseJob, node: int, parents: Floats) -> None:
    """Differentiate a cell's splits with one folded word, adding to the g of the word's sibling.

    The word's own gradient is left to `_word_matrix_gradient`. For that, the cell joins the word's
    list in `next_uses`, and d parents replaces the cell's g, which is no longer needed.
    """
    cell, size, row = job.nodes + node * NODE_COLUMNS, job.cell_size, job.cell_row
    set_scaled(job, job.gradients + offset_of(job, node), parents, row, 1.0, 0.0)
    for side in range(2):
        word, split = folded_word(job, cell, side), side * (cell[SPLITS] - 1)
        if word >= 0:
            matrix, use = job.word_matrices + (2 * word + side) * job.cell_matrix, 2 * node + side
            weight, slope = job.split_weights[split], job.split_slopes[split]
            product(job, job.child_gradients, row, parents, 0, 1, matrix, 1, size, row, row, False)
            sibling = offset_of(job, job.runs[cell[RIGHT - side] + split])
            target = job.gradients + (sibling + (1 - side) * job.as_right)
            add_scaled(job, target, job.child_gradients, row, weight, slope)
            job.use_weights[2 * use], job.use_weights[2 * use + 1] = weight, slope
            job.next_uses[use] = job.next_uses[2 * word + side]
            job.next_uses[2 * word + side] = node


@kernel
def _add_tile_counts(job: DenseJob, count: int, word_word: bool) -> None:
    """Add the rule counts of step (b) for the first `count` cells of the tile."""
    if count and given(job.rule_gradients):
        counts, step, size = own_counts(job), job.cell_matrix, job.cell_size * job.cell_row
        if word_word:
            counts, step = counts + job.word_word, job.word_matrix
            size = job.word_size * job.word_row
        tile, width, pairs, n = job.tile_parents, job.cell_row, job.tile_pairs, job.nonterminals
        product(job, counts, step, tile, 1, width, pairs, n, count, size, step, True)


@kernel
def _outside_cells(job: DenseJob, position: int, end: int, pending: int, word_word: bool) -> int:
    """Differentiate the cells of one level, from `position` to `end` of ORDER.

    The product for the rule counts waits until the tile is full. It has `pending` cells already,
    and the result is how many it has then. With `word_word`, every cell is two folded words.
    """
    size, row = (job.word_size, job.word_row) if word_word else (job.cell_size, job.cell_row)
    rules, step = job.blocks, job.cell_matrix
    if word_word:
        rules, step = rules + job.word_word, job.word_matrix
    tile, width, n = job.tile_parents, job.cell_row, job.nonterminals
    while position < end and not is_stopped(job.stop):
        done = pending
        while position < end and pending < TILE:
            node, position = job.nodes[position * NODE_COLUMNS + ORDER], position + 1
            is_possible = job.scales[SCALE_COLUMNS * node + SCALE] != -math.inf
            if is_possible and _parent_gradients(job, node, tile + pending * width):
                job.tile_nodes[pending], pending = node, pending + 1
                prefetch_children(job, node, job.values)
                prefetch_children(job, node, job.gradients)
        d_pairs, parents = job.tile_pair_gradients + done * step, tile + done * width
        added = pending - done
        product(job, d_pairs, step, parents, width, 1, rules, added, n, size * row, step, False)
        for slot in range(done, pending):
            node = job.tile_nodes[slot]
            _pass_to_children(job, job.nodes + node * NODE_COLUMNS, slot * step, size, row)
            if job.folds_words and not word_word:
                _pass_to_siblings(job, node, tile + slot * width)
        if pending == TILE:
            _add_tile_counts(job, pending, word_word)
            pending = 0
    return pending


@kernel
def _word_matrix_gradient(job: DenseJob, word: int, side: int) -> None:
    """Overwrite a word's matrix with its gradient, Σ u_k · d parents ⊗ v(sibling) over its uses."""
    size, row, node = job.cell_size, job.cell_row, job.next_uses[2 * word + side]
    matrix, adds = job.word_matrices + (2 * word + side) * job.cell_matrix, False
    parents, siblings = job.tile_parents, job.tile_pairs
    while node >= 0 or not adds:  # At least once, so that an unused word's matrix becomes 0.
        count = 0
        while node >= 0 and count < TILE:
            cell, use = job.nodes + node * NODE_COLUMNS, job.use_weights + 2 * (2 * node + side)
            split = side * (cell[SPLITS] - 1)
            sibling = job.values + offset_of(job, job.runs[cell[RIGHT - side] + split])
            gradients = job.gradients + offset_of(job, node)
            set_scaled(job, parents + count * row, gradients, row, 1.0, 0.0)
            set_scaled(job, siblings + count * row, sibling, row, use[0], use[1])
            node, count = job.next_uses[2 * node + side], count + 1
        product(job, matrix, row, parents, 1, row, siblings, size, count, row, row, adds)
        adds = True


@kernel
def _unfold_words(job: DenseJob, first: int, end: int) -> None:
    """Differentiate `fold_words`, with respect to the words and then to the rules."""
    for use in range(2 * first, 2 * end):
        _word_matrix_gradient(job, use // 2, use % 2)
    row, step, size, count = (
        job.word_row,
        job.cell_matrix,
        job.cell_size * job.cell_row,
        end - first,
    )
    words, gradients, both = job.values + first * row, job.gradients + first * row, 2 * step
    left, right = job.word_matrices + first * both, job.word_matrices + (first * both + step)
    rules = job.blocks + job.left_unfold
    product(job, gradients, row, left, both, 1, rules, count, size, row, row, True)
    rules = job.blocks + job.right_unfold
    product(job, gradients, row, right, both, 1, rules, count, size, row, row, True)
    if given(job.rule_gradients):
        counts = own_counts(job) + job.left_fold
        product(job, counts, step, words, 1, row, left, job.emitters, count, size, both, True)
        counts = own_counts(job) + job.right_unfold
        product(job, counts, row, right, 1, both, words, size, count, row, row, True)


@kernel
def outside_pass(job: DenseJob) -> None:
    """Propagate the roots' `gradients` through the current group, to the words and the rules."""
    team, words, row, end, pending = job.team, job.word_count, job.word_row, job.node_count, 0
    while job.folds_words and take_share(job, team, words):
        fold_words(job, team[FIRST], team[END])
        for use in range(2 * team[FIRST], 2 * team[END]):
            job.next_uses[use] = -1
    while end > words:
        level, first = level_at(job, end - 1), end - 1
        while level_at(job, first - 1) == level:
            first -= 1
        word_word = job.folds_words != 0 and level == 1
        # A tile may go on to the next level only with the same block of rules, and the same seat.
        ends_tile = level <= 1 + job.folds_words or job.team_size > 1
        while take_share(job, team, end - first):
            start, stop = first + team[FIRST], first + team[END]
            pending = _outside_cells(job, start, stop, pending, word_word)
            if ends_tile:
                _add_tile_counts(job, pending, word_word)
                pending = 0
        end = first
    while take_share(job, team, words):
        if job.folds_words:
            _unfold_words(job, team[FIRST], team[END])
        for node in range(team[FIRST], team[END]):
            gradients = job.gradients + node * row
            if job.as_right:
                add_scaled(job, gradients, gradients + job.as_right, row, 1.0, 0.0)
            times(job, job.temp_row, job.values + node * row, gradients, row)
            marginals = job.temp_row + (job.twin + job.word_size - job.emitters)
            add_marginals_of_word(job, job.nodes + node * NODE_COLUMNS, marginals)
