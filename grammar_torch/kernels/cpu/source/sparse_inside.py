"""The inside pass for a list of rules, or CKY in the max semiring. It always runs in float64.

A node stores entries only for the symbols that have a derivation, and a cell visits only the pairs
(q, r) that are the right-hand side of some rule and whose left child has an entry.

The steps (a) to (c), the scaling and the underflow upper bound are those of `dense/inside.py`, with
the number of rules in place of S². An entry that underflows to 0 stays in the list, so only symbols
that have a derivation are rounded up.
"""

import math

import numpy as np

from grammar_torch.kernels.cpu.jobs import LEFT, NODE_COLUMNS, RIGHT, SPAN, SPLITS, Ints, SparseJob
from grammar_torch.kernels.cpu.source.language import IS_MAX, is_stopped, kernel
from grammar_torch.kernels.cpu.source.nodes import read_word, span_score
from grammar_torch.kernels.cpu.source.rows import ZERO, to_scaled

_TINY, _EPSILON = float(np.finfo(float).tiny), float(np.finfo(float).eps)


@kernel
def index_entries(job: SparseJob, node: int, on: bool) -> None:
    """Point `entry_of_symbol` at a node's entries if `on`, and otherwise reset those to -1."""
    for entry in range(job.entry_ranges[2 * node], job.entry_ranges[2 * node + 1]):
        job.entry_of_symbol[job.entry_symbols[entry]] = entry if on else -1


@kernel
def split_scale(job: SparseJob, cell: Ints, split: int) -> float:
    """Return the sum of the log scales of a split's two children."""
    left, right = job.runs[cell[LEFT] + split], job.runs[cell[RIGHT] + split]
    return job.scales[2 * left] + job.scales[2 * right]


@kernel
def sum_pairs(job: SparseJob, cell: Ints) -> float:
    """Do step (a): fill a cell's `pair_sums` and `seen_pairs`, and return its largest split scale.

    In the max semiring `pair_splits` gets each pair's best split. The caller must reset
    `pair_splits` to -1 for the pairs that were seen.
    """
    largest, seen = -math.inf, 0
    for split in range(cell[SPLITS]):
        scale = split_scale(job, cell, split)
        if scale > largest or scale != scale:  # NaN propagates.
            largest = scale
    values, entry_of_symbol, pair_symbols = job.entry_values, job.entry_of_symbol, job.pair_symbols
    for split in range(cell[SPLITS]):
        scale = split_scale(job, cell, split)
        if scale == -math.inf:
            continue
        left, right = job.runs[cell[LEFT] + split], job.runs[cell[RIGHT] + split]
        weight = 0.0 if IS_MAX else math.exp(scale - largest)
        index_entries(job, right, True)
        for entry in range(job.entry_ranges[2 * left], job.entry_ranges[2 * left + 1]):
            symbol = job.entry_symbols[entry]
            left_value = values[entry] if IS_MAX else values[entry] * weight
            for pair in range(job.first_pair[symbol], job.first_pair[symbol + 1]):
                other = entry_of_symbol[pair_symbols[2 * pair + 1]]
                if other < 0:
                    continue
                if job.pair_splits[pair] < 0:
                    job.seen_pairs[seen], seen = pair, seen + 1
                    job.pair_sums[pair], job.pair_splits[pair] = ZERO, split
                if not IS_MAX:
                    job.pair_sums[pair] += left_value * values[other]
                elif left_value + values[other] > job.pair_sums[pair]:
                    job.pair_sums[pair], job.pair_splits[pair] = left_value + values[other], split
        index_entries(job, right, False)
    job.seen_count = seen
    return largest


@kernel
def label_score(job: SparseJob, cell: Ints, symbol: int) -> float:
    """Return a symbol's labelled span score at a cell, or 0 if the scores have no labels."""
    return job.span_scores[cell[SPAN] * job.labels + symbol] if job.labels > 1 else 0.0


@kernel
def max_label_score(job: SparseJob, node: int) -> float:
    """Return the largest `label_score` among a node's entries, or NaN if any is NaN."""
    cell, largest = job.nodes + node * NODE_COLUMNS, -math.inf
    for entry in range(job.entry_ranges[2 * node], job.entry_ranges[2 * node + 1]):
        score = label_score(job, cell, job.entry_symbols[entry])
        if score > largest or score != score:
            largest = score
    return largest


@kernel
def _apply_rules(job: SparseJob, cell: Ints) -> None:
    """Do step (b): append an entry for each parent of the `seen_pairs`, with its sum over rules.

    In the max semiring, also write each entry's `backpointers`.
    """
    for seen in range(job.seen_count):
        pair = job.seen_pairs[seen]
        children, split = job.pair_sums[pair], job.pair_splits[pair]
        job.pair_splits[pair] = -1
        for rule in range(job.first_rule[pair], job.first_rule[pair + 1]):
            parent = job.parents[rule]
            if job.rules[rule] == -math.inf:
                continue
            entry = job.entry_of_symbol[parent]
            if entry < 0:
                if label_score(job, cell, parent) == -math.inf:
                    continue
                entry = job.entry_of_symbol[parent] = job.entry_count
                job.entry_symbols[entry], job.entry_values[entry] = parent, ZERO
                job.entry_count += 1
            if not IS_MAX:
                job.entry_values[entry] += children * job.exp_rules[rule]
            elif not children + job.rules[rule] <= job.entry_values[entry]:
                job.entry_values[entry] = children + job.rules[rule]
                job.backpointers[2 * entry], job.backpointers[2 * entry + 1] = pair, split


@kernel
def _finish_cell(job: SparseJob, node: int, scale: float, score: float) -> None:
    """Do step (c): apply the span scores, check for underflow, and normalise the entries.

    `scale` is the result of `sum_pairs`, and `score` is the cell's `span_score`.
    """
    cell, first, end = job.nodes + node * NODE_COLUMNS, job.entry_ranges[2 * node], job.entry_count
    label_scale = max_label_score(job, node) if job.labels > 1 else 0.0
    max_loss, largest = 8 * _TINY * job.rule_count * cell[SPLITS], ZERO
    for entry in range(first, end):
        value, label = job.entry_values[entry], label_score(job, cell, job.entry_symbols[entry])
        if IS_MAX:
            value += label + score
        else:
            value *= math.exp(label - label_scale) if job.labels > 1 else 1.0
            if value * _EPSILON < max_loss:
                job.saw_underflow = 1
                value += max_loss * job.rounds_up
        job.entry_values[entry] = value
        if value > largest or value != value:
            largest = value
    if largest == ZERO:
        job.scales[2 * node] = -math.inf
    elif IS_MAX:
        job.scales[2 * node] = scale + 0.0 * largest  # Keeps NaN.
    else:
        job.scales[2 * node] = scale + score + label_scale + math.log(largest)
        job.scales[2 * node + 1] = 1 / largest
        for entry in range(first, end):
            job.entry_values[entry] /= largest


@kernel
def _fill_word(job: SparseJob, node: int) -> None:
    """Append an entry for each symbol that can emit a word, by equation (1), and set its scale."""
    score, first = read_word(job, job.nodes + node * NODE_COLUMNS, job.temp_row), job.entry_count
    for emitter in range(job.emitters):
        if job.temp_row[emitter] != -math.inf:
            job.entry_symbols[job.entry_count] = job.symbols - job.emitters + emitter
            job.entry_values[job.entry_count] = job.temp_row[emitter] + score
            job.entry_count += 1
    values = job.entry_values + first
    job.scales[2 * node] = to_scaled(values, values, job.entry_count - first)


@kernel
def inside_pass(job: SparseJob) -> None:
    """Fill the entries and the `scales` of every node of the current group."""
    job.entry_count = 0
    for node in range(job.node_count):  # The nodes are listed with children before parents.
        if is_stopped(job.stop):
            return
        cell = job.nodes + node * NODE_COLUMNS
        job.entry_ranges[2 * node], job.scales[2 * node] = job.entry_count, -math.inf
        if node < job.word_count:
            _fill_word(job, node)
            job.entry_ranges[2 * node + 1] = job.entry_count
            continue
        score, scale = span_score(job, cell), -math.inf
        if score != -math.inf:
            scale = sum_pairs(job, cell)
            _apply_rules(job, cell)
        job.entry_ranges[2 * node + 1] = job.entry_count
        index_entries(job, node, False)
        _finish_cell(job, node, scale, score)
