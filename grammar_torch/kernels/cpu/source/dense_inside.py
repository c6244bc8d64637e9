"""The inside pass for a tensor of rules, or CKY in the max semiring.

Scaling. To use matrix products in place of logsumexp, a node of w tokens is stored as a row v of
`values`, whose largest entry is 1, and a float64 log scale s in `scales`:

    I[p] = v[p] · exp(s + (w - 1) · rule_scale)

Equation (2) of `__init__.py` then takes three steps. Split k has the children l_k and r_k, and the
weight u_k = exp(s(l_k) + s(r_k) - split_scale), where `split_scale` makes the largest weight 1.

    (a) pairs[q, r] = Σ_k u_k · v[q](l_k) · v[r](r_k)           one product for each cell
    (b) parents[p]  = Σ_q,r exp_rules[p, q, r] · pairs[q, r]    one product for a tile of cells
    (c) v = φ · parents / m,  s = split_scale + log m           m = max_p φ[p] · parents[p]

φ is scaled to at most 1 too, and its log scale is added to s. A split with one folded word adds
straight to `parents`, as `dense_rules.py` explains.

Underflow. An entry far below its row's largest is flushed to zero, and yet may dominate Z later.
Each entry of `parents` is a sum of at most S² · splits products of factors in [0, 1], so it loses
less than 8 · tiny · S² · splits, where tiny is the smallest normal float. If that exceeds the
rounding error of any entry of a cell, `saw_underflow` is set. A second pass, with `rounds_up`, adds
that much to all the entries of such cells. Z is increasing in every entry, so the second pass gives
an upper bound on Z, as the first gives a lower bound. The caller compares the two.

In the max semiring `values` holds log weights, nothing underflows, and s is only a flag: 0, or -inf
for a node without a derivation, or NaN.
"""

import math

import numpy as np

from grammar_torch.kernels.cpu.jobs import (
    LEFT,
    LEVEL,
    NODE_COLUMNS,
    ORDER,
    RIGHT,
    SPAN,
    SPLITS,
    TILE,
    DenseJob,
    Floats,
    Ints,
)
from grammar_torch.kernels.cpu.source.language import IS_MAX, PRECISION, kernel
from grammar_torch.kernels.cpu.source.nodes import read_word, span_score
from grammar_torch.kernels.cpu.source.products import multiply
from grammar_torch.kernels.cpu.source.rows import (
    FLOAT64_WIDTH,
    VECTOR_WIDTH,
    ZERO,
    fill,
    row_max,
    to_scaled,
)
from grammar_torch.kernels.cpu.source.vectors import (
    broadcast,
    exp,
    load,
    load_first,
    maximum,
    reduce_max,
    store,
)

_TINY, _EPSILON = float(np.finfo(PRECISION).tiny), float(np.finfo(PRECISION).eps)


@kernel
def offset_of(job: DenseJob, node: int) -> int:
    """Return the offset of a node's row in `values` and in `gradients`. Words come first."""
    words = min(node, job.word_count)
    return words * job.word_row + (node - words) * job.cell_row


@kernel
def gather_children(job: DenseJob, cell: Ints) -> int:
    """Set `split_scale` and `split_weights` for a cell, and copy its children for step (a).

    The rows of `lefts` get u_k · v(l_k), the rows of `rights` get v(r_k), and `gathered_splits`
    gets each k. Splits of weight 0 or with one folded word are left out. Return how many remain.
    """
    lefts, rights = job.runs + cell[LEFT], job.runs + cell[RIGHT]
    weights, splits = job.split_weights, cell[SPLITS]
    largest = -math.inf
    for k in range(splits):
        scale = weights[k] = job.scales[2 * lefts[k]] + job.scales[2 * rights[k]]
        if scale > largest or scale != scale:  # NaN propagates.
            largest = scale
    job.split_scale = largest
    if largest == -math.inf:
        return 0
    if splits == 1:
        weights[0] = 1.0
    else:
        for k in range(0, splits, FLOAT64_WIDTH):
            store(weights + k, exp(load(weights + k) - largest))
    count, words = 0, job.word_count if job.folds_words else 0
    row = job.word_row if cell[LEVEL] == 1 else job.cell_row
    for k in range(splits):
        if weights[k] != 0 and (lefts[k] < words) == (rights[k] < words):
            left = job.values + offset_of(job, lefts[k])
            right, weight = job.values + offset_of(job, rights[k]), weights[k]
            to_left, to_right = job.lefts + count * row, job.rights + count * row
            for at in range(0, row, VECTOR_WIDTH):
                store(to_left + at, load(left + at) if IS_MAX else load(left + at) * weight)
                store(to_right + at, load(right + at))
            job.gathered_splits[count], count = k, count + 1
    return count


@kernel
def folded_word(job: DenseJob, cell: Ints, side: int) -> int:
    """Return the folded word that is a cell's first (`side` 0) or last (`side` 1) child, or -1.

    It is also -1 if that split has weight 0. `gather_children` must have weighted the splits.
    """
    split = side * (cell[SPLITS] - 1)
    word = job.runs[cell[LEFT + side] + split]
    is_folded = job.folds_words and cell[LEVEL] > 1 and word < job.word_count
    return word if is_folded and job.split_weights[split] != 0 else -1


@kernel
def fold_words(job: DenseJob) -> None:
    """Compute the `word_matrices` of all the group's words, in one product."""
    matrices, rules, words = job.word_matrices, job.word_cell_rules, job.word_count
    size, row = 2 * job.cell_size * job.cell_row, job.word_row
    multiply(matrices, size, job.values, row, 1, rules, words, job.emitters, size, size, False)


@kernel
def scale_labels(job: DenseJob, cell: Ints) -> float:
    """Write a cell's labelled span scores to `temp_row` by `to_scaled`, and return their scale."""
    fill(job.temp_row, job.cell_row, ZERO)
    return to_scaled(job.temp_row, job.span_scores + cell[SPAN] * job.labels, job.nonterminals)


@kernel
def _finish_cell(job: DenseJob, node: int, parents: Floats) -> None:
    """Do step (c): apply the span scores to `parents`, check for underflow, and store the row."""
    cell, scale = job.nodes + node * NODE_COLUMNS, job.scales[2 * node]
    row, count, factor = job.cell_row, job.nonterminals, 1.0
    if job.labels > 1:
        scale += scale_labels(job, cell)
        for at in range(0, row, VECTOR_WIDTH):
            entries, labels = load(parents + at), load(job.temp_row + at)
            store(parents + at, entries + labels if IS_MAX else entries * labels)
    if not IS_MAX and scale != -math.inf:
        # No factor exceeds 1, so each operation on a summand loses at most `_TINY`.
        max_loss = 8 * _TINY * job.symbols * job.symbols * cell[SPLITS]
        negated = broadcast(parents, -math.inf)
        for at in range(0, count, VECTOR_WIDTH):
            negated = maximum(negated, load_first(parents + at, count - at, math.inf) * -1.0)
        if -reduce_max(negated) * _EPSILON < max_loss:  # -max(-x) is the smallest entry.
            job.saw_underflow = 1
            for symbol in range(count if job.rounds_up else 0):
                parents[symbol] += max_loss
    if IS_MAX:
        score = span_score(job, cell)
        for at in range(0, row, VECTOR_WIDTH):
            store(parents + at, load(parents + at) + score)
    largest = row_max(parents, row)
    if largest == ZERO or scale == -math.inf:
        scale = -math.inf
    elif not IS_MAX:
        factor = 1 / largest
        scale += math.log(largest)
    target = job.values + offset_of(job, node)
    for at in range(0, row, VECTOR_WIDTH):
        store(target + at, load(parents + at) if IS_MAX else load(parents + at) * factor)
    job.scales[2 * node], job.scales[2 * node + 1] = scale, factor


@kernel
def _finish_tile(job: DenseJob, count: int, word_word: bool) -> None:
    """Do steps (b) and (c) for the tile's `count` cells, with `word_word_rules` if `word_word`."""
    size, row = (job.word_size, job.word_row) if word_word else (job.cell_size, job.cell_row)
    rules, width = job.word_word_rules if word_word else job.cell_cell_rules, job.cell_row
    parents, pairs = job.tile_parents, job.tile_pairs
    multiply(parents, width, pairs, job.pair_row, 1, rules, count, size * row, width, width, True)
    for slot in range(count):
        _finish_cell(job, job.tile_nodes[slot], job.tile_parents + slot * width)


@kernel
def _fill_words(job: DenseJob) -> None:
    """Write the row and the scale of every word, by equation (1)."""
    for node in range(job.word_count):
        vector = job.values + node * job.word_row
        fill(vector, job.word_row, ZERO)
        score = read_word(job, job.nodes + node * NODE_COLUMNS, job.temp_row)
        if IS_MAX:
            for symbol in range(job.emitters):
                job.temp_row[symbol] += score
            score = 0.0
        emitters = vector + (job.word_size - job.emitters)
        job.scales[2 * node] = score + to_scaled(emitters, job.temp_row, job.emitters)


@kernel
def inside_pass(job: DenseJob) -> None:
    """Fill `values` and `scales` for the current group: the words, and then the cells by level."""
    _fill_words(job)
    if job.folds_words:
        fold_words(job)
    pending, level, width = 0, 1, job.cell_row
    for position in range(job.word_count, job.node_count):
        node = job.nodes[position * NODE_COLUMNS + ORDER]
        cell = job.nodes + node * NODE_COLUMNS
        # The cells of a tile have one level, so none is a child of another.
        if pending == TILE or (pending and cell[LEVEL] != level):
            _finish_tile(job, pending, job.folds_words != 0 and level == 1)
            pending = 0
        level, score = cell[LEVEL], span_score(job, cell)
        count = 0 if score == -math.inf else gather_children(job, cell)
        if score == -math.inf or job.split_scale == -math.inf:
            job.scales[2 * node] = -math.inf
            continue
        job.scales[2 * node] = job.split_scale + (0.0 * score if IS_MAX else score)  # Keeps NaN.

        size, row = (job.word_size, job.word_row) if level == 1 else (job.cell_size, width)
        pairs = job.tile_pairs + pending * job.pair_row
        parents = job.tile_parents + pending * width
        multiply(pairs, row, job.lefts, 1, row, job.rights, row, count, row, row, False)  # (a)
        fill(parents, width, ZERO)
        for side in range(2 * job.folds_words):
            word = folded_word(job, cell, side)
            if word >= 0:
                split = side * (cell[SPLITS] - 1)
                weight = job.split_weights[split]
                sibling = job.values + offset_of(job, job.runs[cell[RIGHT - side] + split])
                for at in range(0, width, VECTOR_WIDTH):
                    entries = load(sibling + at)
                    store(job.temp_row + at, entries if IS_MAX else entries * weight)
                matrix = job.word_matrices + (2 * word + side) * size * width
                multiply(parents, width, job.temp_row, 0, 1, matrix, 1, size, width, width, True)
        job.tile_nodes[pending], pending = node, pending + 1
    if pending:
        _finish_tile(job, pending, job.folds_words != 0 and level == 1)
