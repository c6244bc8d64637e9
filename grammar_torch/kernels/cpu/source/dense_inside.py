"""The inside pass for a table of rules: equation (2), a tile of cells at a time.

A cell is a vector of at most one with a log scale. Its splits are summed into a matrix of pairs of
children, and one product takes the pairs of a whole tile through the rules.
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
from grammar_torch.kernels.cpu.source.rows import DOUBLE_LANES, LANES, ZERO, fill, largest_of, lift
from grammar_torch.kernels.cpu.source.vectors import (
    exp,
    filled,
    largest,
    load,
    load_first,
    maximum,
    store,
)

_TINY, _EPSILON = float(np.finfo(PRECISION).tiny), float(np.finfo(PRECISION).eps)


@kernel
def offset_of(job: DenseJob, node: int) -> int:
    """Where a node's vector is, in `values` and in `gradients`."""
    words = min(node, job.word_count)
    return words * job.word_row + (node - words) * job.cell_row


@kernel
def gather_children(job: DenseJob, cell: Ints) -> int:
    """Weigh a cell's splits, and copy the children that pair up to `lefts` and `rights`.

    Return how many did, listed in `gathered_splits`. A split with one folded word does not.
    The weights bring each split to `split_scale`, the largest, and are already in `lefts`.
    """
    lefts, rights, weights, splits = (
        job.runs + cell[LEFT],
        job.runs + cell[RIGHT],
        job.split_weights,
        cell[SPLITS],
    )
    top = -math.inf
    for k in range(splits):
        scale = weights[k] = job.scales[2 * lefts[k]] + job.scales[2 * rights[k]]
        if scale > top or scale != scale:
            top = scale
    job.split_scale = top
    if top == -math.inf:
        return 0
    if splits == 1:
        weights[0] = 1.0
    else:
        for k in range(0, splits, DOUBLE_LANES):
            store(weights + k, exp(load(weights + k) - top))
    live, words = 0, job.word_count if job.folds_words else 0
    row = job.word_row if cell[LEVEL] == 1 else job.cell_row
    for k in range(splits):
        if weights[k] != 0 and (lefts[k] < words) == (rights[k] < words):
            left, right = (
                job.values + offset_of(job, lefts[k]),
                job.values + offset_of(job, rights[k]),
            )
            to_left, to_right, weight = job.lefts + live * row, job.rights + live * row, weights[k]
            for at in range(0, row, LANES):
                store(to_left + at, load(left + at) if IS_MAX else load(left + at) * weight)
                store(to_right + at, load(right + at))
            job.gathered_splits[live], live = k, live + 1
    return live


@kernel
def folded_word(job: DenseJob, cell: Ints, role: int) -> int:
    """The word that is the first child of a cell (role 0) or the last (role 1), or else -1."""
    split = role * (cell[SPLITS] - 1)
    word = job.runs[cell[LEFT + role] + split]
    is_folded = job.folds_words and cell[LEVEL] > 1 and word < job.word_count
    return word if is_folded and job.split_weights[split] != 0 else -1


@kernel
def fold_words(job: DenseJob) -> None:
    both = 2 * job.cell_size * job.cell_row
    multiply(
        job.word_matrices,
        both,
        job.values,
        job.word_row,
        1,
        job.word_cell_rules,
        job.word_count,
        job.emitters,
        both,
        both,
        False,
    )


@kernel
def lift_labels(job: DenseJob, cell: Ints) -> float:
    """Put a cell's labelled span scores in `logs`, and return their scale."""
    fill(job.temp_row, job.cell_row, ZERO)
    return lift(job.temp_row, job.span_scores + cell[SPAN] * job.labels, job.nonterminals)


@kernel
def _finish_cell(job: DenseJob, node: int, parents: Floats) -> None:
    """Apply the span's scores, account for underflow, and bring the largest entry to 1."""
    cell, scale = job.nodes + node * NODE_COLUMNS, job.scales[2 * node]
    row, count, factor = job.cell_row, job.nonterminals, 1.0
    if job.labels > 1:
        scale += lift_labels(job, cell)
        for at in range(0, row, LANES):
            entries, labels = load(parents + at), load(job.temp_row + at)
            store(parents + at, entries + labels if IS_MAX else entries * labels)
    if not IS_MAX and scale != -math.inf:
        # No factor exceeds one, so a summand loses at most the least float at each step.
        lost = 8 * _TINY * job.symbols * job.symbols * cell[SPLITS]
        negated = filled(parents, -math.inf)
        for at in range(0, count, LANES):
            negated = maximum(negated, load_first(parents + at, count - at, math.inf) * -1.0)
        if -largest(negated) * _EPSILON < lost:
            job.saw_underflow = 1
            for symbol in range(count if job.rounds_up else 0):
                parents[symbol] += lost
    if IS_MAX:
        score = span_score(job, cell)
        for at in range(0, row, LANES):
            store(parents + at, load(parents + at) + score)
    top = largest_of(parents, row)
    if top == ZERO or scale == -math.inf:
        scale = -math.inf
    elif not IS_MAX:
        factor = 1 / top
        scale += math.log(top)
    target = job.values + offset_of(job, node)
    for at in range(0, row, LANES):
        store(target + at, load(parents + at) if IS_MAX else load(parents + at) * factor)
    job.scales[2 * node], job.scales[2 * node + 1] = scale, factor


@kernel
def _fill_tile(job: DenseJob, count: int, of_words: bool) -> None:
    size, row = (job.word_size, job.word_row) if of_words else (job.cell_size, job.cell_row)
    rules, width = job.word_word_rules if of_words else job.cell_cell_rules, job.cell_row
    multiply(
        job.tile_parents,
        width,
        job.tile_pairs,
        job.pair_row,
        1,
        rules,
        count,
        size * row,
        width,
        width,
        True,
    )
    for slot in range(count):
        _finish_cell(job, job.tile_nodes[slot], job.tile_parents + slot * width)


@kernel
def _fill_words(job: DenseJob) -> None:
    for node in range(job.word_count):
        vector = job.values + node * job.word_row
        fill(vector, job.word_row, ZERO)
        score = read_word(job, job.nodes + node * NODE_COLUMNS, job.temp_row)
        if IS_MAX:
            for symbol in range(job.emitters):
                job.temp_row[symbol] += score
            score = 0.0
        job.scales[2 * node] = score + lift(
            vector + (job.word_size - job.emitters), job.temp_row, job.emitters
        )


@kernel
def fill_chart(job: DenseJob) -> None:
    _fill_words(job)
    if job.folds_words:
        fold_words(job)
    waiting, level, width = 0, 1, job.cell_row
    for position in range(job.word_count, job.node_count):
        node = job.nodes[position * NODE_COLUMNS + ORDER]
        cell = job.nodes + node * NODE_COLUMNS
        if waiting == TILE or (waiting and cell[LEVEL] != level):
            _fill_tile(job, waiting, job.folds_words != 0 and level == 1)
            waiting = 0
        level, score = cell[LEVEL], span_score(job, cell)
        live = 0 if score == -math.inf else gather_children(job, cell)
        if score == -math.inf or job.split_scale == -math.inf:
            job.scales[2 * node] = -math.inf
            continue
        job.scales[2 * node] = job.split_scale + (0.0 * score if IS_MAX else score)

        size, row = (job.word_size, job.word_row) if level == 1 else (job.cell_size, width)
        pairs, parents = job.tile_pairs + waiting * job.pair_row, job.tile_parents + waiting * width
        multiply(pairs, row, job.lefts, 1, row, job.rights, row, live, row, row, False)
        fill(parents, width, ZERO)
        for role in range(2 * job.folds_words):
            word = folded_word(job, cell, role)
            if word >= 0:
                split = role * (cell[SPLITS] - 1)
                sibling = job.values + offset_of(job, job.runs[cell[RIGHT - role] + split])
                for at in range(0, width, LANES):
                    entries = load(sibling + at)
                    store(
                        job.temp_row + at, entries if IS_MAX else entries * job.split_weights[split]
                    )
                matrix = job.word_matrices + (2 * word + role) * size * width
                multiply(parents, width, job.temp_row, 0, 1, matrix, 1, size, width, width, True)
        job.tile_nodes[waiting], waiting = node, waiting + 1
    if waiting:
        _fill_tile(job, waiting, job.folds_words != 0 and level == 1)
