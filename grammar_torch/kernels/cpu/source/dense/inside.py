"""The inside pass for a tensor of rules, or CKY in the max semiring.

Scaling. To use matrix products in place of logsumexp, a node of w tokens is stored as a row v of
`values`, whose largest entry is 1, and a float64 log scale s in `scales`:

    I[p] = v[p] · exp(s + (w - 1) · rule_scale)

Equation (2) of `source` then takes three steps. Split k has the children l_k and r_k, and the
weight u_k = exp(s(l_k) + s(r_k) - split_scale), where `split_scale` makes the largest weight 1.

    (a) pairs[q, r] = Σ_k u_k · v[q](l_k) · v[r](r_k)           one product for each cell
    (b) parents[p]  = Σ_q,r exp_rules[p, q, r] · pairs[q, r]    one product for a tile of cells
    (c) v = φ · parents / m,  s = split_scale + log m           m = max_p φ[p] · parents[p]

φ is scaled to at most 1 too, and its log scale is added to s. A split with one folded word adds
straight to `parents`, as `rules.py` explains.

Underflow. An entry far below its row's largest is flushed to zero, and yet may dominate Z later.
Each entry of `parents` is a sum of at most S² · splits products of factors in [0, 1], so it loses
less than 8 · tiny · S² · splits, where tiny is the smallest normal float. If that exceeds the
rounding error of any entry of a cell, `underflow` is set. A second pass, with `rounds_up`, adds
that much to all the entries of such cells. Z is increasing in every entry, so the second pass gives
an upper bound on Z, as the first gives a lower bound. The caller compares the two.

In the max semiring `values` holds log weights, nothing underflows, and s is only a flag: 0, or -inf
for a node without a derivation, or NaN.
"""

import math

import numpy as np

from grammar_torch.kernels.cpu.dense_job import END, FIRST, TILE, DenseJob
from grammar_torch.kernels.cpu.jobs import (
    LEFT,
    LEVEL,
    NODE_COLUMNS,
    ORDER,
    RIGHT,
    SPAN,
    SPLITS,
    Floats,
    Ints,
)
from grammar_torch.kernels.cpu.source.dense.crews import take_share
from grammar_torch.kernels.cpu.source.dense.duals import (
    FACTOR,
    FACTOR_SLOPE,
    IS_DUAL,
    SCALE,
    SCALE_COLUMNS,
    SCALE_SLOPE,
    centre_of,
    clear,
    exponentiate,
    product,
    set_scaled,
    times,
)
from grammar_torch.kernels.cpu.source.language import (
    IS_MAX,
    PRECISION,
    is_stopped,
    kernel,
    prefetch,
)
from grammar_torch.kernels.cpu.source.nodes import read_word, span_score
from grammar_torch.kernels.cpu.source.rows import (
    FLOAT64_WIDTH,
    VECTOR_WIDTH,
    ZERO,
    add_row,
    row_max,
)
from grammar_torch.kernels.cpu.source.vectors import (
    broadcast,
    exp,
    load,
    load_first,
    maximum,
    reduce_max,
    reduce_sum,
    store,
)

_TINY, _EPSILON = float(np.finfo(PRECISION).tiny), float(np.finfo(PRECISION).eps)


@kernel
def offset_of(job: DenseJob, node: int) -> int:
    """Return the offset of a node's row in `values` and in `gradients`. Words come first."""
    words = min(node, job.word_count)
    return words * job.word_row + (node - words) * job.cell_row


@kernel
def level_at(job: DenseJob, position: int) -> int:
    """Return the level of the node at a position of ORDER."""
    return job.nodes[job.nodes[position * NODE_COLUMNS + ORDER] * NODE_COLUMNS + LEVEL]


@kernel
def prefetch_children(job: DenseJob, node: int, rows: Floats) -> None:
    """Prefetch `rows` for a cell's first split. Shared subtrees lie anywhere in the chart."""
    for side in range(2):
        child = job.runs[job.nodes[node * NODE_COLUMNS + LEFT + side]]
        prefetch(rows + offset_of(job, child))
        prefetch(job.scales + SCALE_COLUMNS * child)


@kernel
def span_step(job: DenseJob, node: Ints) -> float:
    """Return the tangent of `span_score`."""
    return job.span_steps[node[SPAN]] if job.labels == 1 else 0.0


@kernel
def _weigh_splits(job: DenseJob, cell: Ints) -> None:
    """Set `split_scale` and `split_weights` for a cell, and their slopes."""
    lefts, rights, splits = job.runs + cell[LEFT], job.runs + cell[RIGHT], cell[SPLITS]
    weights, slopes, scales = job.split_weights, job.split_slopes, job.scales
    largest, total, centre = -math.inf, 0.0, 0.0
    for k in range(splits):
        left, right = scales + SCALE_COLUMNS * lefts[k], scales + SCALE_COLUMNS * rights[k]
        scale = weights[k] = left[SCALE] + right[SCALE]
        if IS_DUAL:
            slopes[k] = left[SCALE_SLOPE] + right[SCALE_SLOPE]
            centre = slopes[k] if scale > largest else centre
        largest, total = scale if scale > largest else largest, total + scale
    job.split_scale = largest = largest if total == total else total  # NaN propagates.
    if splits == 1:
        weights[0] = 1.0
    else:
        for k in range(0, splits, FLOAT64_WIDTH):
            store(weights + k, exp(load(weights + k) - largest))
    if IS_DUAL:
        job.scale_slope = centre = centre_of(job, centre)
        for k in range(0, splits, FLOAT64_WIDTH):
            store(slopes + k, load(slopes + k) - centre)


@kernel
def gather_children(job: DenseJob, cell: Ints) -> int:
    """Weigh the splits of a cell, and copy its children for step (a).

    The rows of `lefts` get u_k · v(l_k), the rows of `rights` get v(r_k), and `gathered_splits`
    gets each k. Splits of weight 0 or with one folded word are left out. Return how many remain.
    """
    _weigh_splits(job, cell)
    if job.split_scale == -math.inf:
        return 0
    lefts, rights, first, end = job.runs + cell[LEFT], job.runs + cell[RIGHT], 0, cell[SPLITS]
    row, values, words = job.word_row, job.values, job.word_count
    if job.folds_words and cell[LEVEL] > 1:  # Only the first and the last child can be words.
        row, values = job.cell_row, values + words * (job.word_row - job.cell_row)
        first, end = int(lefts[0] < words), end - int(rights[end - 1] < words)
    count, weights, slopes, gathered = 0, job.split_weights, job.split_slopes, job.gathered_splits
    to_left, to_right = job.lefts, job.rights
    for k in range(first, end):
        if weights[k] != 0:
            left, right, at = values + lefts[k] * row, values + rights[k] * row, count * row
            set_scaled(job, to_left + at, left, row, weights[k], slopes[k])
            set_scaled(job, to_right + at, right, row, 1.0, 0.0)
            gathered[count], count = k, count + 1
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
def fold_words(job: DenseJob, first: int, end: int) -> None:
    """Compute the `word_matrices` of the words from `first` to `end`, in one product a side."""
    row, step, size = job.word_row, job.cell_matrix, job.cell_size * job.cell_row
    words, count = job.values + first * row, end - first
    for side in range(2):
        matrices = job.word_matrices + (2 * first + side) * step
        rules = job.blocks + (job.right_fold if side else job.left_fold)
        product(
            job, matrices, 2 * step, words, row, 1, rules, count, job.emitters, size, step, False
        )


@kernel
def scale_labels(job: DenseJob, cell: Ints) -> float:
    """`exponentiate` a cell's labelled span scores into `temp_row`, and return their scale."""
    at, count = cell[SPAN] * job.labels, job.nonterminals
    scale = row_max(job.span_scores + at, count)
    logs, steps = job.span_scores + at, job.span_steps + at
    exponentiate(job, job.temp_row, job.cell_row, logs, steps, count, scale)
    return 0.0 if IS_MAX and abs(scale) < math.inf else scale


@kernel
def _finish_cell(job: DenseJob, node: int, parents: Floats) -> None:
    """Do step (c): apply the span scores to `parents`, check for underflow, and store the row."""
    cell, scales = job.nodes + node * NODE_COLUMNS, job.scales + SCALE_COLUMNS * node
    row, count, scale, factor, slope = job.cell_row, job.nonterminals, scales[SCALE], 1.0, 0.0
    if job.labels > 1:
        label_scale = scale_labels(job, cell)
        scale += label_scale
        times(job, parents, job.temp_row, parents, row)
        if IS_DUAL:
            scales[SCALE_SLOPE] += centre_of(job, label_scale)
    if not IS_MAX and not IS_DUAL and scale != -math.inf:
        # No factor exceeds 1, so each operation on a summand loses at most `_TINY`.
        max_loss = 8 * _TINY * job.symbols * job.symbols * cell[SPLITS]
        negated = broadcast(parents, -math.inf)
        for at in range(0, count, VECTOR_WIDTH):
            negated = maximum(negated, load_first(parents + at, count - at, math.inf) * -1.0)
        if -reduce_max(negated) * _EPSILON < max_loss:  # -max(-x) is the smallest entry.
            if not job.underflow[0]:  # Each write would take the line from the other threads.
                job.underflow[0] = 1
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
    if IS_DUAL:
        total = tangent = broadcast(parents, 0.0)
        for at in range(0, row, VECTOR_WIDTH):
            total, tangent = total + load(parents + at), tangent + load(parents + (job.twin + at))
        slope = -centre_of(job, reduce_sum(tangent) / reduce_sum(total))
        scales[SCALE_SLOPE], scales[FACTOR_SLOPE] = scales[SCALE_SLOPE] - slope, slope
    set_scaled(job, job.values + offset_of(job, node), parents, row, factor, slope)
    scales[SCALE], scales[FACTOR] = scale, factor


@kernel
def _start_cell(job: DenseJob, node: int, pairs: Floats, parents: Floats) -> bool:
    """Do step (a), and the splits with one folded word. Return False if there is no derivation."""
    cell, scales = job.nodes + node * NODE_COLUMNS, job.scales + SCALE_COLUMNS * node
    score, width = span_score(job, cell), job.cell_row
    count = 0 if score == -math.inf else gather_children(job, cell)
    if score == -math.inf or job.split_scale == -math.inf:
        scales[SCALE] = -math.inf
        return False
    scales[SCALE] = job.split_scale + (0.0 * score if IS_MAX else score)  # Keeps NaN.
    if IS_DUAL:
        scales[SCALE_SLOPE] = job.scale_slope + span_step(job, cell)
    size, row = (job.word_size, job.word_row) if cell[LEVEL] == 1 else (job.cell_size, width)
    product(job, pairs, row, job.lefts, 1, row, job.rights, size, count, row, row, False)
    clear(job, parents, width)
    for side in range(2 * job.folds_words):
        word, split = folded_word(job, cell, side), side * (cell[SPLITS] - 1)
        if word >= 0:
            sibling = job.values + offset_of(job, job.runs[cell[RIGHT - side] + split])
            weight, slope = job.split_weights[split], job.split_slopes[split]
            set_scaled(job, job.temp_row, sibling, width, weight, slope)
            matrix = job.word_matrices + (2 * word + side) * job.cell_matrix
            product(job, parents, width, job.temp_row, 0, 1, matrix, 1, size, width, width, True)
    return True


@kernel
def _fill_cells(job: DenseJob, position: int, end: int, word_word: bool) -> None:
    """Fill the cells from `position` to `end` of ORDER. They have one level, so none needs another.

    With `word_word`, every cell consists of two folded words.
    """
    size, row = (job.word_size, job.word_row) if word_word else (job.cell_size, job.cell_row)
    rules, step = job.blocks, job.cell_matrix
    if word_word:
        rules, step = rules + job.word_word, job.word_matrix
    tile, pairs, width = job.tile_parents, job.tile_pairs, job.cell_row
    while position < end and not is_stopped(job.stop):
        count, tiles = 0, (end - position + TILE - 1) // TILE
        most = (end - position + tiles - 1) // tiles  # A last tile of few cells would be slow.
        for ahead in range(position, position + most):
            prefetch_children(job, job.nodes[ahead * NODE_COLUMNS + ORDER], job.values)
        while position < end and count < most:
            node, position = job.nodes[position * NODE_COLUMNS + ORDER], position + 1
            if _start_cell(job, node, pairs + count * step, tile + count * width):
                job.tile_nodes[count], count = node, count + 1
        product(job, tile, width, pairs, step, 1, rules, count, size * row, width, width, True)
        for slot in range(count):
            _finish_cell(job, job.tile_nodes[slot], tile + slot * width)


@kernel
def read_dual_word(job: DenseJob, word: Ints) -> float:
    """Do `read_word` into `temp_row`, with its tangents."""
    if IS_DUAL:
        steps, count = job.temp_row + job.twin, job.emitters
        clear(job, job.temp_row, job.word_row)
        add_row(steps, job.term_steps + word[LEFT] * count, count if word[LEFT] >= 0 else 0)
        if job.labels > 1:
            add_row(steps, job.span_steps + ((word[SPAN] + 1) * job.labels - count), count)
    return read_word(job, word, job.temp_row)


@kernel
def _fill_word(job: DenseJob, node: int) -> None:
    """Write the row and the scale of a word, by equation (1)."""
    word, scales = job.nodes + node * NODE_COLUMNS, job.scales + SCALE_COLUMNS * node
    logs, count, vector = job.temp_row, job.emitters, job.values + node * job.word_row
    score = read_dual_word(job, word)
    if IS_MAX:
        for symbol in range(count):
            logs[symbol] += score
    largest = row_max(logs, count)
    clear(job, vector, job.word_row)
    emitters = vector + (job.word_size - count)
    exponentiate(job, emitters, count, logs, logs + job.twin, count, largest)
    scales[SCALE] = score + largest
    if IS_MAX:
        scales[SCALE] = 0.0 if abs(largest) < math.inf else largest
    if IS_DUAL:
        scales[SCALE_SLOPE] = span_step(job, word) + centre_of(job, largest)


@kernel
def inside_pass(job: DenseJob) -> None:
    """Fill `values` and `scales` for the current group: the words, and then the cells by level."""
    team, first = job.team, job.word_count
    while take_share(job, team, job.word_count):
        for node in range(team[FIRST], team[END]):
            _fill_word(job, node)
        if job.folds_words:
            fold_words(job, team[FIRST], team[END])
    while first < job.node_count:
        level, end = level_at(job, first), first + 1
        while end < job.node_count and level_at(job, end) == level:
            end += 1
        word_word = job.folds_words != 0 and level == 1
        while take_share(job, team, end - first):
            _fill_cells(job, first + team[FIRST], first + team[END], word_word)
        first = end
