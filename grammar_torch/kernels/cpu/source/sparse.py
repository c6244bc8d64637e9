"""A list of rules: each group's chart, and from its top cells log Z, gradients or best trees.

Backward fills the chart again, since one that was kept would need room for every symbol.
"""

import math

from grammar_torch.kernels.cpu.jobs import (
    BATCH_INDEX,
    END_SENTENCE,
    FIRST_SENTENCE,
    GROUP_COLUMNS,
    LEFT,
    LENGTH,
    NODE_COLUMNS,
    RIGHT,
    ROOT,
    SENTENCE_COLUMNS,
    SPAN,
    SPLITS,
    WIDTH,
    Doubles,
    Ints,
    SparseJob,
)
from grammar_torch.kernels.cpu.source.language import IS_MAX, given, kernel
from grammar_torch.kernels.cpu.source.nodes import (
    credit_lone_word,
    credit_word,
    enter,
    grow_tree,
    read_lone_word,
)
from grammar_torch.kernels.cpu.source.rows import (
    fill,
    largest_of,
    lift,
    place_of_largest,
    sum_of_logs,
)
from grammar_torch.kernels.cpu.source.sparse_inside import (
    fill_chart,
    index_entries,
    label_score,
    largest_label,
    split_scale,
    sum_pairs,
)


@kernel
def _root_logs(job: SparseJob, sentence: Ints) -> int:
    """Put the log weight of each entry of the top node as the start in `logs`, and count them."""
    first, end = job.entry_ranges[2 * sentence[ROOT]], job.entry_ranges[2 * sentence[ROOT] + 1]
    root = job.root + sentence[BATCH_INDEX] * job.root_stride
    for entry in range(first, end):
        value = job.entry_values[entry]
        job.temp_row[entry - first] = root[job.entry_symbols[entry]] + (
            value if IS_MAX else math.log(value)
        )
    return end - first


@kernel
def _write_totals(job: SparseJob, group: Ints, totals: Doubles) -> None:
    for index in range(group[FIRST_SENTENCE], group[END_SENTENCE]):
        sentence = job.sentences + index * SENTENCE_COLUMNS
        if sentence[LENGTH] == 1:
            totals[index] = read_lone_word(job, sentence) + sum_of_logs(job.temp_row, job.emitters)
            continue
        # A tree has one rule fewer than it has words.
        scale = job.scales[2 * sentence[ROOT]] + (sentence[LENGTH] - 1) * job.rule_scale
        totals[index] = scale + sum_of_logs(job.temp_row, _root_logs(job, sentence))


@kernel
def _entry(job: SparseJob, node: int, symbol: int) -> int:
    entry = job.entry_ranges[2 * node]
    while job.entry_symbols[entry] != symbol:
        entry += 1
    return entry


@kernel
def _read_tree(job: SparseJob, sentence: Ints, tree: Ints) -> None:
    best = job.entry_ranges[2 * sentence[ROOT]] + place_of_largest(
        job.temp_row, _root_logs(job, sentence)
    )
    tree[0], tree[1], tree[2] = 0, sentence[LENGTH], job.entry_symbols[best]
    job.tree_nodes[0] = sentence[ROOT]
    for slot in range(2 * sentence[LENGTH] - 1):
        node = job.tree_nodes[slot]
        if node >= job.word_count:
            cell, choice = (
                job.nodes + node * NODE_COLUMNS,
                job.backpointers + 2 * _entry(job, node, tree[3 * slot + 2]),
            )
            left, right = job.runs[cell[LEFT] + choice[1]], job.runs[cell[RIGHT] + choice[1]]
            width, children = (
                job.nodes[left * NODE_COLUMNS + WIDTH],
                job.pair_symbols + 2 * choice[0],
            )
            grow_tree(tree, slot, width, children[0], children[1])
            job.tree_nodes[slot + 1], job.tree_nodes[slot + 2 * width] = left, right


@kernel
def _undo_finish(job: SparseJob, node: int) -> bool:
    """Make a cell's gradients those by what the rules gave. Returns whether any is not zero."""
    cell, reached = job.nodes + node * NODE_COLUMNS, False
    label_scale = largest_label(job, node) if job.labels > 1 else 0.0
    for entry in range(job.entry_ranges[2 * node], job.entry_ranges[2 * node + 1]):
        symbol, gradient = job.entry_symbols[entry], job.entry_gradients[entry]
        if gradient == 0 or job.entry_values[entry] == 0:
            job.entry_gradients[entry] = 0.0
            continue
        if given(job.span_gradients):
            job.span_gradients[cell[SPAN] * job.gradient_labels + symbol % job.gradient_labels] += (
                gradient * job.entry_values[entry]
            )
        if job.labels > 1:
            gradient *= math.exp(label_score(job, cell, symbol) - label_scale)
        job.entry_gradients[entry], reached = gradient * job.scales[2 * node + 1], True
    return reached


@kernel
def _pass_to_children(job: SparseJob, node: int) -> None:
    cell, values, gradients = job.nodes + node * NODE_COLUMNS, job.entry_values, job.entry_gradients
    top = sum_pairs(job, cell)
    index_entries(job, node, True)
    for met in range(job.seen_count):  # Each pair's sum gives way to the gradient by it.
        pair, by_pair = job.seen_pairs[met], 0.0
        for rule in range(job.first_rule[pair], job.first_rule[pair + 1]):
            entry = job.entry_of_symbol[job.parents[rule]]
            if entry >= 0:
                through = gradients[entry] * job.exp_rules[rule]
                by_pair += through
                job.rule_gradients[rule] += through * job.pair_sums[pair]
        job.pair_sums[pair], job.pair_splits[pair] = by_pair, -1
    index_entries(job, node, False)
    for split in range(cell[SPLITS]):
        scale = split_scale(job, cell, split)
        if scale == -math.inf:
            continue
        left, right, weight = (
            job.runs[cell[LEFT] + split],
            job.runs[cell[RIGHT] + split],
            math.exp(scale - top),
        )
        index_entries(job, right, True)
        for entry in range(job.entry_ranges[2 * left], job.entry_ranges[2 * left + 1]):
            symbol = job.entry_symbols[entry]
            for pair in range(job.first_pair[symbol], job.first_pair[symbol + 1]):
                other = job.entry_of_symbol[job.pair_symbols[2 * pair + 1]]
                if other >= 0:
                    gradients[entry] += weight * job.pair_sums[pair] * values[other]
                    gradients[other] += weight * job.pair_sums[pair] * values[entry]
        index_entries(job, right, False)


@kernel
def _differentiate(job: SparseJob, group: Ints) -> None:
    fill(job.entry_gradients, job.entry_count, 0.0)
    for index in range(group[FIRST_SENTENCE], group[END_SENTENCE]):
        sentence = job.sentences + index * SENTENCE_COLUMNS
        if job.grad_output[index] != 0 and sentence[LENGTH] == 1:
            credit_lone_word(job, index)
        elif job.grad_output[index] != 0:
            count, first = _root_logs(job, sentence), job.entry_ranges[2 * sentence[ROOT]]
            total = sum_of_logs(job.temp_row, count)
            for k in range(count):
                marginal = job.grad_output[index] * math.exp(job.temp_row[k] - total)
                if marginal != 0:
                    job.root_gradients[index * job.symbols + job.entry_symbols[first + k]] = (
                        marginal
                    )
                    job.entry_gradients[first + k] += marginal / job.entry_values[first + k]
    for node in range(job.node_count - 1, job.word_count - 1, -1):
        if job.scales[2 * node] != -math.inf and _undo_finish(job, node):
            _pass_to_children(job, node)
    for node in range(job.word_count):
        fill(job.temp_row, job.emitters, 0.0)
        for entry in range(job.entry_ranges[2 * node], job.entry_ranges[2 * node + 1]):
            if job.entry_values[entry] != 0:
                emitter = job.entry_symbols[entry] - (job.symbols - job.emitters)
                job.temp_row[emitter] = job.entry_values[entry] * job.entry_gradients[entry]
        credit_word(job, job.nodes + node * NODE_COLUMNS, job.temp_row)


@kernel
def run(job: SparseJob) -> None:
    if IS_MAX:
        job.rule_scale = 0.0 * max(
            largest_of(job.rules, job.rule_count), 0.0
        )  # NaN if any rule is.
    else:
        job.rule_scale = max(lift(job.exp_rules, job.rules, job.rule_count), -1e300)
    for symbol in range(job.symbols):
        job.entry_of_symbol[symbol] = -1
    for pair in range(job.first_pair[job.symbols]):
        job.pair_splits[pair] = -1
    for number in range(job.first_groups[job.thread], job.first_groups[job.thread + 1]):
        group = job.groups + number * GROUP_COLUMNS
        enter(job, group)
        job.rounds_up = job.saw_underflow = 0
        fill_chart(job)
        if IS_MAX:
            _write_totals(job, group, job.log_z)
            for index in range(group[FIRST_SENTENCE], group[END_SENTENCE]):
                if job.log_z[index] > -math.inf and given(job.trees):
                    _read_tree(
                        job,
                        job.sentences + index * SENTENCE_COLUMNS,
                        job.trees + index * 3 * (2 * job.n_fenceposts - 3),
                    )
        elif given(job.grad_output):
            _differentiate(job, group)
        else:
            _write_totals(job, group, job.log_z)
            if job.saw_underflow:  # Bound log Z from above, by a pass that rounds up.
                job.rounds_up = 1
                fill_chart(job)
            _write_totals(job, group, job.upper_bounds)
