"""The backward of `dense_inside`: its steps transposed, from the last cell to the first."""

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
    lift_labels,
    offset_of,
)
from grammar_torch.kernels.cpu.source.language import given, kernel
from grammar_torch.kernels.cpu.source.nodes import credit_span, credit_word
from grammar_torch.kernels.cpu.source.products import multiply, transpose
from grammar_torch.kernels.cpu.source.rows import LANES, fill
from grammar_torch.kernels.cpu.source.vectors import (
    filled,
    largest,
    load,
    maximum,
    store,
    where_nonzero,
)


@kernel
def _marginals(job: DenseJob, node: int, row: int) -> None:
    """Into `logs`. The gradient by an entry of zero affects nothing, but may have overflowed."""
    values, gradients = job.values + offset_of(job, node), job.gradients + offset_of(job, node)
    for at in range(0, row, LANES):
        entries = load(values + at)
        store(job.temp_row + at, where_nonzero(entries, entries * load(gradients + at)))


@kernel
def _parent_gradients(job: DenseJob, node: int, target: Floats) -> bool:
    """Undo the finishing of a cell. Returns whether any gradient reaches it."""
    cell, row = job.nodes + node * NODE_COLUMNS, job.cell_row
    values, gradients = job.values + offset_of(job, node), job.gradients + offset_of(job, node)
    size = filled(target, 0.0)
    for at in range(0, row, LANES):
        entries = where_nonzero(load(values + at), load(gradients + at) * job.scales[2 * node + 1])
        store(target + at, entries)
        size = maximum(size, maximum(entries, entries * -1.0))
    if largest(size) == 0:
        return False
    if given(job.span_gradients):
        _marginals(job, node, row)
        credit_span(job, cell, 0, job.temp_row, job.nonterminals)
    if job.labels > 1:
        lift_labels(job, cell)
        for at in range(0, row, LANES):
            store(target + at, load(target + at) * load(job.temp_row + at))
    return True


@kernel
def _add_gradient(job: DenseJob, node: int, gradient: Floats, row: int, weight: float) -> None:
    target = job.gradients + offset_of(job, node)
    for at in range(0, row, LANES):
        store(target + at, load(target + at) + load(gradient + at) * weight)


@kernel
def _pass_to_children(job: DenseJob, cell: Ints, slot: int, size: int, row: int) -> None:
    """From the gradient by a cell's pairs. Its pairs are made again too, for the rules' counts."""
    live, found = gather_children(job, cell), job.child_gradients
    if given(job.rule_gradients):
        multiply(
            job.tile_pairs + slot * job.pair_row,
            row,
            job.lefts,
            1,
            row,
            job.rights,
            row,
            live,
            row,
            row,
            False,
        )
    by_pair = job.tile_pair_gradients + slot * job.pair_row
    multiply(found, row, job.lefts, row, 1, by_pair, live, size, row, row, False)
    for k in range(live):
        _add_gradient(
            job, job.runs[cell[RIGHT] + job.gathered_splits[k]], found + k * row, row, 1.0
        )
    fill(by_pair + size * row, (row - size) * row, 0.0)
    transpose(job.transposed_pairs, by_pair, row)
    multiply(found, row, job.rights, row, 1, job.transposed_pairs, live, size, row, row, False)
    for k in range(live):
        split = job.gathered_splits[k]
        _add_gradient(
            job, job.runs[cell[LEFT] + split], found + k * row, row, job.split_weights[split]
        )


@kernel
def _pass_to_siblings(job: DenseJob, node: int, parents: Floats) -> None:
    """The splits with a folded word. The word's own share waits, in a list of its uses."""
    cell, size, row = job.nodes + node * NODE_COLUMNS, job.cell_size, job.cell_row
    for at in range(0, row, LANES):
        store(job.gradients + (offset_of(job, node) + at), load(parents + at))
    for role in range(2):
        word, split = folded_word(job, cell, role), role * (cell[SPLITS] - 1)
        if word >= 0:
            matrix, weight = (
                job.word_matrices + (2 * word + role) * size * row,
                job.split_weights[split],
            )
            multiply(job.child_gradients, row, parents, 0, 1, matrix, 1, size, row, row, False)
            _add_gradient(
                job, job.runs[cell[RIGHT - role] + split], job.child_gradients, row, weight
            )
            job.use_weights[2 * node + role] = weight
            job.next_uses[2 * node + role] = job.next_uses[2 * word + role]
            job.next_uses[2 * word + role] = node


@kernel
def _gather_uses(job: DenseJob, word: int, role: int) -> None:
    """Put the gradient by a word's matrix in the place of the matrix."""
    size, row, node = job.cell_size, job.cell_row, job.next_uses[2 * word + role]
    matrix, adds = job.word_matrices + (2 * word + role) * size * row, False
    while node >= 0 or not adds:
        count = 0
        while node >= 0 and count < TILE:
            cell, weight = job.nodes + node * NODE_COLUMNS, job.use_weights[2 * node + role]
            sibling = job.values + offset_of(
                job, job.runs[cell[RIGHT - role] + role * (cell[SPLITS] - 1)]
            )
            parents = job.gradients + offset_of(job, node)
            for at in range(0, row, LANES):
                store(job.tile_parents + (count * row + at), load(parents + at))
                store(job.tile_pairs + (count * row + at), load(sibling + at) * weight)
            node, count = job.next_uses[2 * node + role], count + 1
        multiply(matrix, row, job.tile_parents, 1, row, job.tile_pairs, size, count, row, row, adds)
        adds = True


@kernel
def _empty_cells(job: DenseJob, first: int, end: int, of_words: bool) -> None:
    """The cells from `end` back to `first` in the order. Counts wait until a tile is full."""
    size, row = (job.word_size, job.word_row) if of_words else (job.cell_size, job.cell_row)
    rules, counts = (
        (job.word_word_rules, job.word_word_counts)
        if of_words
        else (job.cell_cell_rules, job.cell_cell_counts)
    )
    width, pairs, position, waiting = job.cell_row, size * row, end - 1, 0
    while position >= first:
        level, done = (
            job.nodes[job.nodes[position * NODE_COLUMNS + ORDER] * NODE_COLUMNS + LEVEL],
            waiting,
        )
        while position >= first and waiting < TILE:
            node = job.nodes[position * NODE_COLUMNS + ORDER]
            if job.nodes[node * NODE_COLUMNS + LEVEL] != level:
                break
            position -= 1
            if job.scales[2 * node] != -math.inf and _parent_gradients(
                job, node, job.tile_parents + waiting * width
            ):
                job.tile_nodes[waiting], waiting = node, waiting + 1
        multiply(
            job.tile_pair_gradients + done * job.pair_row,
            job.pair_row,
            job.tile_parents + done * width,
            width,
            1,
            rules,
            waiting - done,
            job.nonterminals,
            pairs,
            pairs,
            False,
        )
        for slot in range(done, waiting):
            _pass_to_children(job, job.nodes + job.tile_nodes[slot] * NODE_COLUMNS, slot, size, row)
            if job.folds_words and not of_words:
                _pass_to_siblings(job, job.tile_nodes[slot], job.tile_parents + slot * width)
        if waiting == TILE or position < first:
            if given(job.rule_gradients):
                multiply(
                    counts,
                    pairs,
                    job.tile_parents,
                    1,
                    width,
                    job.tile_pairs,
                    job.nonterminals,
                    waiting,
                    pairs,
                    job.pair_row,
                    True,
                )
            waiting = 0


@kernel
def empty_chart(job: DenseJob) -> None:
    """Take the `gradients` of the sentences' top cells down to the words and the rules."""
    words, row, both = job.word_count, job.word_row, 2 * job.cell_size * job.cell_row
    above_words = words  # Past the cells that are made of two folded words.
    if job.folds_words:
        fold_words(job)
        for use in range(2 * words):
            job.next_uses[use] = -1
        while above_words < job.node_count:
            if job.nodes[job.nodes[above_words * NODE_COLUMNS + ORDER] * NODE_COLUMNS + LEVEL] > 1:
                break
            above_words += 1
    _empty_cells(job, above_words, job.node_count, False)
    if job.folds_words:
        _empty_cells(job, words, above_words, True)
        for use in range(2 * words):
            _gather_uses(job, use // 2, use % 2)
        by_matrix = job.word_matrices
        multiply(
            job.gradients,
            row,
            by_matrix,
            both,
            1,
            job.word_cell_transposed,
            words,
            both,
            row,
            row,
            True,
        )
        if given(job.rule_gradients):
            multiply(
                job.word_cell_counts,
                both,
                job.values,
                1,
                row,
                by_matrix,
                job.emitters,
                words,
                both,
                both,
                True,
            )
    for node in range(words):
        _marginals(job, node, row)
        credit_word(
            job, job.nodes + node * NODE_COLUMNS, job.temp_row + (job.word_size - job.emitters)
        )
