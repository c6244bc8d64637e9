"""A table of rules: each group's chart, and from its top cells log Z, gradients or best trees."""

import math

from grammar_torch.kernels.cpu.jobs import (
    BATCH_INDEX,
    END_SENTENCE,
    FIRST_SAVED,
    FIRST_SENTENCE,
    GROUP_COLUMNS,
    LEFT,
    LENGTH,
    NODE_COLUMNS,
    RIGHT,
    ROOT,
    SENTENCE_COLUMNS,
    SPLITS,
    WIDTH,
    DenseJob,
    Doubles,
    Ints,
)
from grammar_torch.kernels.cpu.source.dense_inside import fill_chart, offset_of
from grammar_torch.kernels.cpu.source.dense_rules import (
    lay_out_backward,
    lay_out_forward,
    write_counts,
)
from grammar_torch.kernels.cpu.source.language import IS_MAX, given, kernel
from grammar_torch.kernels.cpu.source.nodes import (
    credit_lone_word,
    enter,
    grow_tree,
    read_lone_word,
)
from grammar_torch.kernels.cpu.source.rows import LANES, fill, place_of_largest, sum_of_logs
from grammar_torch.kernels.cpu.source.vectors import filled, largest, load_first, maximum

if not IS_MAX:
    from grammar_torch.kernels.cpu.source.dense_outside import empty_chart


@kernel
def _root_logs(job: DenseJob, sentence: Ints) -> float:
    """Put the log weight of each start symbol in `split_weights`, and return their sum's."""
    values, logs = job.values + offset_of(job, sentence[ROOT]), job.split_weights
    root, top = job.root + sentence[BATCH_INDEX] * job.root_stride, -math.inf
    for symbol in range(job.nonterminals):
        logs[symbol] = root[symbol]
        if root[symbol] != -math.inf:
            logs[symbol] += values[symbol] if IS_MAX else math.log(float(values[symbol]))
        if logs[symbol] > top or logs[symbol] != logs[symbol]:
            top = logs[symbol]
    if IS_MAX or top == -math.inf:
        return top
    total = 0.0
    for symbol in range(job.nonterminals):
        logs[symbol] = 0.0 if logs[symbol] == -math.inf else math.exp(logs[symbol] - top)
        total += logs[symbol]
    for symbol in range(job.nonterminals):
        logs[symbol] /= total
    return top + math.log(total)


@kernel
def _write_totals(job: DenseJob, group: Ints, totals: Doubles) -> None:
    for index in range(group[FIRST_SENTENCE], group[END_SENTENCE]):
        sentence = job.sentences + index * SENTENCE_COLUMNS
        scale = job.scales[2 * sentence[ROOT]]
        if sentence[LENGTH] == 1:
            totals[index] = read_lone_word(job, sentence) + sum_of_logs(job.temp_row, job.emitters)
        elif scale == -math.inf:
            totals[index] = scale
        else:  # A tree has one rule fewer than it has words.
            totals[index] = (
                _root_logs(job, sentence) + scale + (sentence[LENGTH] - 1) * job.rule_scale
            )


if IS_MAX:

    @kernel
    def _choose_children(job: DenseJob, rules_of_parent: int, tree: Ints, slot: int) -> None:
        cell = job.nodes + job.tree_nodes[slot] * NODE_COLUMNS
        rules, symbols = job.rules + rules_of_parent, job.symbols
        best, chosen_left, chosen_right, chosen_q, chosen_r = (
            -math.inf,
            job.runs[cell[LEFT]],
            job.runs[cell[RIGHT]],
            0,
            0,
        )
        for k in range(cell[SPLITS]):
            left, right = job.runs[cell[LEFT] + k], job.runs[cell[RIGHT] + k]
            if job.scales[2 * left] + job.scales[2 * right] == -math.inf:
                continue
            first_q, qs = (
                (symbols - job.word_size, job.word_size)
                if left < job.word_count
                else (0, job.cell_size)
            )
            first_r, rs = (
                (symbols - job.word_size, job.word_size)
                if right < job.word_count
                else (0, job.cell_size)
            )
            lefts, rights = job.values + offset_of(job, left), job.values + offset_of(job, right)
            for q in range(qs):
                row, scores = rules + ((first_q + q) * symbols + first_r), filled(rules, -math.inf)
                for at in range(0, rs, LANES):
                    scores = maximum(
                        scores,
                        load_first(row + at, rs - at, -math.inf)
                        + load_first(rights + at, rs - at, 0.0),
                    )
                score = largest(scores) + lefts[q]
                if score > best:
                    for r in range(rs):
                        job.temp_row[r] = row[r] + rights[r]
                    best, chosen_left, chosen_right = score, left, right
                    chosen_q, chosen_r = first_q + q, first_r + place_of_largest(job.temp_row, rs)
        width = job.nodes[chosen_left * NODE_COLUMNS + WIDTH]
        grow_tree(tree, slot, width, chosen_q, chosen_r)
        job.tree_nodes[slot + 1], job.tree_nodes[slot + 2 * width] = chosen_left, chosen_right

    @kernel
    def _finish_group(job: DenseJob, group: Ints) -> None:
        """Read each sentence's best tree off the chart, from the root down."""
        for index in range(group[FIRST_SENTENCE], group[END_SENTENCE]):
            sentence = job.sentences + index * SENTENCE_COLUMNS
            if not job.log_z[index] > -math.inf or not given(job.trees):
                continue
            tree = job.trees + index * 3 * (2 * job.n_fenceposts - 3)
            tree[0], tree[1], tree[2], job.tree_nodes[0] = 0, sentence[LENGTH], 0, sentence[ROOT]
            if sentence[LENGTH] == 1:
                read_lone_word(job, sentence)
                tree[2] = job.symbols - job.emitters + place_of_largest(job.temp_row, job.emitters)
                continue
            _root_logs(job, sentence)
            for symbol in range(job.nonterminals):
                if job.split_weights[symbol] > job.split_weights[tree[2]]:
                    tree[2] = symbol
            for slot in range(2 * sentence[LENGTH] - 1):
                if job.tree_nodes[slot] >= job.word_count:
                    parent = min(tree[3 * slot + 2], job.nonterminals - 1)
                    _choose_children(
                        job,
                        sentence[BATCH_INDEX] * job.rule_stride + parent * job.symbols**2,
                        tree,
                        slot,
                    )

    @kernel
    def _differentiate(job: DenseJob, group: Ints) -> None:
        """A maximum's gradient is its tree."""

else:

    @kernel
    def _finish_group(job: DenseJob, group: Ints) -> None:
        """If anything may have underflowed, bound log Z from above by a pass that rounds it up."""
        if job.saw_underflow:
            job.values, job.scales, job.rounds_up = job.scratch_values, job.scratch_scales, 1
            fill_chart(job)
            _write_totals(job, group, job.upper_bounds)
        else:
            for index in range(group[FIRST_SENTENCE], group[END_SENTENCE]):
                job.upper_bounds[index] = job.log_z[index]

    @kernel
    def _differentiate(job: DenseJob, group: Ints) -> None:
        fill(job.gradients, offset_of(job, job.node_count), 0.0)
        for index in range(group[FIRST_SENTENCE], group[END_SENTENCE]):
            sentence, upstream = job.sentences + index * SENTENCE_COLUMNS, job.grad_output[index]
            top = offset_of(job, sentence[ROOT])
            if upstream != 0 and sentence[LENGTH] == 1:
                credit_lone_word(job, index)
            elif upstream != 0:
                _root_logs(job, sentence)
                for symbol in range(job.nonterminals):
                    marginal = upstream * job.split_weights[symbol]
                    if marginal != 0:
                        job.root_gradients[index * job.symbols + symbol] = marginal
                        job.gradients[top + symbol] += marginal / job.values[top + symbol]
        empty_chart(job)


@kernel
def run(job: DenseJob) -> None:
    first, end = job.first_groups[job.thread], job.first_groups[job.thread + 1]
    is_backward = not IS_MAX and given(job.grad_output)
    for index in range(first, end):
        group = job.groups + index * GROUP_COLUMNS
        number = job.sentences[group[FIRST_SENTENCE] * SENTENCE_COLUMNS + BATCH_INDEX]
        enter(job, group)
        job.values, job.scales = job.scratch_values, job.scratch_scales
        if given(job.saved_values):
            job.values = job.saved_values + group[FIRST_SAVED] * max(job.word_row, job.cell_row)
            job.scales = job.saved_scales + 2 * group[FIRST_SAVED]
        if is_backward:
            if job.rule_stride or index == first:
                lay_out_backward(job, number)
            _differentiate(job, group)
            if given(job.rule_gradients) and (job.rule_stride or index == end - 1):
                write_counts(job, number)
        else:
            if job.rule_stride or index == first:
                lay_out_forward(job, number)
            job.rounds_up = job.saw_underflow = 0
            fill_chart(job)
            _write_totals(job, group, job.log_z)
            _finish_group(job, group)
