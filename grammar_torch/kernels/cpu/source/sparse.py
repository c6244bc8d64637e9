"""The sparse kernel: log Z, its gradients, or Viterbi trees, for a list of rules.

`sparse_inside.py` fills the chart. The outside pass has the steps of `dense/outside.py`, over the
entries that exist. It fills the chart again first, because the number of entries is not known in
advance, and a saved chart would need room for every symbol at every node.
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
from grammar_torch.kernels.cpu.source.language import IS_MAX, given, is_stopped, kernel
from grammar_torch.kernels.cpu.source.nodes import (
    add_word_marginals,
    one_word_outside,
    read_root_word,
    select_group,
    write_children,
)
from grammar_torch.kernels.cpu.source.rows import (
    argmax,
    fill,
    log_sum,
    row_max,
    to_scaled,
)
from grammar_torch.kernels.cpu.source.sparse_inside import (
    index_entries,
    inside_pass,
    label_score,
    max_label_score,
    split_scale,
    sum_pairs,
)


@kernel
def _root_scores(job: SparseJob, sentence: Ints) -> int:
    """Write log(R[p] · v[p]) for each entry of the root to `temp_row`, and return their number."""
    first, end = job.entry_ranges[2 * sentence[ROOT]], job.entry_ranges[2 * sentence[ROOT] + 1]
    root = job.root + sentence[BATCH_INDEX] * job.root_stride
    for entry in range(first, end):
        value = job.entry_values[entry]
        log_value = value if IS_MAX else math.log(value)
        job.temp_row[entry - first] = root[job.entry_symbols[entry]] + log_value
    return end - first


@kernel
def _write_log_z(job: SparseJob, group: Ints, log_z: Doubles) -> None:
    """Write the log Z of each of a group's sentences, from the filled chart, to `log_z`."""
    for index in range(group[FIRST_SENTENCE], group[END_SENTENCE]):
        sentence = job.sentences + index * SENTENCE_COLUMNS
        if sentence[LENGTH] == 1:
            log_z[index] = read_root_word(job, sentence) + log_sum(job.temp_row, job.emitters)
            continue
        # A tree of n words has n - 1 rules, each of which was divided by exp(rule_scale).
        scale = job.scales[2 * sentence[ROOT]] + (sentence[LENGTH] - 1) * job.rule_scale
        log_z[index] = scale + log_sum(job.temp_row, _root_scores(job, sentence))


@kernel
def _find_entry(job: SparseJob, node: int, symbol: int) -> int:
    """Return the index of a symbol's entry in a node, which must have one."""
    entry = job.entry_ranges[2 * node]
    while job.entry_symbols[entry] != symbol:
        entry += 1
    return entry


@kernel
def _backtrace(job: SparseJob, sentence: Ints, tree: Ints) -> None:
    """Write the Viterbi tree to `tree` `[2n-1, 3]`, following `backpointers` from the root."""
    best = job.entry_ranges[2 * sentence[ROOT]] + argmax(job.temp_row, _root_scores(job, sentence))
    tree[0], tree[1], tree[2] = 0, sentence[LENGTH], job.entry_symbols[best]
    job.tree_nodes[0] = sentence[ROOT]
    for slot in range(2 * sentence[LENGTH] - 1):
        node = job.tree_nodes[slot]
        if node >= job.word_count:
            cell = job.nodes + node * NODE_COLUMNS
            backpointer = job.backpointers + 2 * _find_entry(job, node, tree[3 * slot + 2])
            left, right = (
                job.runs[cell[LEFT] + backpointer[1]],
                job.runs[cell[RIGHT] + backpointer[1]],
            )
            width = job.nodes[left * NODE_COLUMNS + WIDTH]
            children = job.pair_symbols + 2 * backpointer[0]
            write_children(tree, slot, width, children[0], children[1])
            job.tree_nodes[slot + 1], job.tree_nodes[slot + 2 * width] = left, right


@kernel
def _parent_gradients(job: SparseJob, node: int) -> bool:
    """Differentiate step (c): replace a cell's g by d parents, and add its span marginals.

    Return whether any gradient is nonzero. Otherwise the cell can be skipped.
    """
    cell, is_nonzero = job.nodes + node * NODE_COLUMNS, False
    label_scale = max_label_score(job, node) if job.labels > 1 else 0.0
    for entry in range(job.entry_ranges[2 * node], job.entry_ranges[2 * node + 1]):
        symbol, gradient = job.entry_symbols[entry], job.entry_gradients[entry]
        if gradient == 0 or job.entry_values[entry] == 0:
            job.entry_gradients[entry] = 0.0
            continue
        if given(job.span_gradients):
            at = cell[SPAN] * job.gradient_labels + symbol % job.gradient_labels
            job.span_gradients[at] += gradient * job.entry_values[entry]
        if job.labels > 1:
            gradient *= math.exp(label_score(job, cell, symbol) - label_scale)
        job.entry_gradients[entry], is_nonzero = gradient * job.scales[2 * node + 1], True
    return is_nonzero


@kernel
def _pass_to_children(job: SparseJob, node: int) -> None:
    """Differentiate steps (b) and (a) of a cell: add to `rule_gradients` and its children's g."""
    cell, values, gradients = job.nodes + node * NODE_COLUMNS, job.entry_values, job.entry_gradients
    largest = sum_pairs(job, cell)
    index_entries(job, node, True)
    for seen in range(job.seen_count):  # Replace each pair's sum by its gradient.
        pair, d_pair = job.seen_pairs[seen], 0.0
        for rule in range(job.first_rule[pair], job.first_rule[pair + 1]):
            entry = job.entry_of_symbol[job.parents[rule]]
            if entry >= 0:
                part = gradients[entry] * job.exp_rules[rule]
                d_pair += part
                job.rule_gradients[rule] += part * job.pair_sums[pair]
        job.pair_sums[pair], job.pair_splits[pair] = d_pair, -1
    index_entries(job, node, False)
    for split in range(cell[SPLITS]):
        scale = split_scale(job, cell, split)
        if scale == -math.inf:
            continue
        left, right = job.runs[cell[LEFT] + split], job.runs[cell[RIGHT] + split]
        weight = math.exp(scale - largest)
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
def _outside_pass(job: SparseJob, group: Ints) -> None:
    """Add the gradients of Σ grad_output · log Z over a group, from its roots to its words."""
    fill(job.entry_gradients, job.entry_count, 0.0)
    for index in range(group[FIRST_SENTENCE], group[END_SENTENCE]):
        sentence = job.sentences + index * SENTENCE_COLUMNS
        if job.grad_output[index] != 0 and sentence[LENGTH] == 1:
            one_word_outside(job, index)
        elif job.grad_output[index] != 0:
            count, first = _root_scores(job, sentence), job.entry_ranges[2 * sentence[ROOT]]
            total = log_sum(job.temp_row, count)
            for k in range(count):
                marginal = job.grad_output[index] * math.exp(job.temp_row[k] - total)
                if marginal != 0:
                    symbol = job.entry_symbols[first + k]
                    job.root_gradients[index * job.symbols + symbol] = marginal
                    job.entry_gradients[first + k] += marginal / job.entry_values[first + k]
    for node in range(job.node_count - 1, job.word_count - 1, -1):
        if is_stopped(job.stop):
            return
        if job.scales[2 * node] != -math.inf and _parent_gradients(job, node):
            _pass_to_children(job, node)
    for node in range(job.word_count):
        fill(job.temp_row, job.emitters, 0.0)
        for entry in range(job.entry_ranges[2 * node], job.entry_ranges[2 * node + 1]):
            if job.entry_values[entry] != 0:
                emitter = job.entry_symbols[entry] - (job.symbols - job.emitters)
                job.temp_row[emitter] = job.entry_values[entry] * job.entry_gradients[entry]
        add_word_marginals(job, job.nodes + node * NODE_COLUMNS, job.temp_row)


@kernel
def run(job: SparseJob) -> None:
    """Fill the chart of each of this job's groups, and write log Z, gradients or Viterbi trees."""
    if IS_MAX:
        job.rule_scale = 0.0 * max(row_max(job.rules, job.rule_count), 0.0)  # NaN if any rule is.
    else:
        job.rule_scale = max(to_scaled(job.exp_rules, job.rules, job.rule_count), -1e300)
    for symbol in range(job.symbols):
        job.entry_of_symbol[symbol] = -1
    for pair in range(job.first_pair[job.symbols]):
        job.pair_splits[pair] = -1
    for group_index in range(job.first_groups[job.thread], job.first_groups[job.thread + 1]):
        group = job.groups + group_index * GROUP_COLUMNS
        select_group(job, group)
        job.rounds_up = job.saw_underflow = 0
        inside_pass(job)
        if is_stopped(job.stop):  # The chart is unfinished, and must not be read.
            return
        if IS_MAX:
            _write_log_z(job, group, job.log_z)
            for index in range(group[FIRST_SENTENCE], group[END_SENTENCE]):
                if job.log_z[index] > -math.inf and given(job.trees):
                    tree = job.trees + index * 3 * (2 * job.n_fenceposts - 3)
                    _backtrace(job, job.sentences + index * SENTENCE_COLUMNS, tree)
        elif given(job.grad_output):
            _outside_pass(job, group)
        else:
            _write_log_z(job, group, job.log_z)
            if job.saw_underflow:  # Otherwise log Z is its own upper bound.
                job.rounds_up = 1
                inside_pass(job)
                if is_stopped(job.stop):
                    return
            _write_log_z(job, group, job.upper_bounds)
