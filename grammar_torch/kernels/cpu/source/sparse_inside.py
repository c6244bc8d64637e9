"""The inside pass for a list of rules. A cell holds only the symbols that have a derivation.

Its values are scaled as in `dense_inside`. Work goes only to the pairs of children that are there.
"""

import math

import numpy as np

from grammar_torch.kernels.cpu.jobs import LEFT, NODE_COLUMNS, RIGHT, SPAN, SPLITS, Ints, SparseJob
from grammar_torch.kernels.cpu.source.language import IS_MAX, kernel
from grammar_torch.kernels.cpu.source.nodes import read_word, span_score
from grammar_torch.kernels.cpu.source.rows import ZERO, lift

_TINY, _EPSILON = float(np.finfo(float).tiny), float(np.finfo(float).eps)


@kernel
def index_entries(job: SparseJob, node: int, on: bool) -> None:
    """Make `entry_of_symbol` that of a node, or clear it again."""
    for entry in range(job.entry_ranges[2 * node], job.entry_ranges[2 * node + 1]):
        job.entry_of_symbol[job.entry_symbols[entry]] = entry if on else -1


@kernel
def split_scale(job: SparseJob, cell: Ints, split: int) -> float:
    return (
        job.scales[2 * job.runs[cell[LEFT] + split]] + job.scales[2 * job.runs[cell[RIGHT] + split]]
    )


@kernel
def sum_pairs(job: SparseJob, cell: Ints) -> float:
    """Sum each pair of children over the splits, list those that were met, and return the scale."""
    top, met = -math.inf, 0
    for split in range(cell[SPLITS]):
        scale = split_scale(job, cell, split)
        if scale > top or scale != scale:
            top = scale
    values, entry_of_symbol, pair_symbols = job.entry_values, job.entry_of_symbol, job.pair_symbols
    for split in range(cell[SPLITS]):
        scale = split_scale(job, cell, split)
        if scale == -math.inf:
            continue
        left, right = job.runs[cell[LEFT] + split], job.runs[cell[RIGHT] + split]
        weight = 0.0 if IS_MAX else math.exp(scale - top)
        index_entries(job, right, True)
        for entry in range(job.entry_ranges[2 * left], job.entry_ranges[2 * left + 1]):
            symbol = job.entry_symbols[entry]
            own = values[entry] if IS_MAX else values[entry] * weight
            for pair in range(job.first_pair[symbol], job.first_pair[symbol + 1]):
                other = entry_of_symbol[pair_symbols[2 * pair + 1]]
                if other < 0:
                    continue
                if job.pair_splits[pair] < 0:
                    job.seen_pairs[met], met = pair, met + 1
                    job.pair_sums[pair], job.pair_splits[pair] = ZERO, split
                if not IS_MAX:
                    job.pair_sums[pair] += own * values[other]
                elif own + values[other] > job.pair_sums[pair]:
                    job.pair_sums[pair], job.pair_splits[pair] = own + values[other], split
        index_entries(job, right, False)
    job.seen_count = met
    return top


@kernel
def label_score(job: SparseJob, cell: Ints, symbol: int) -> float:
    return job.span_scores[cell[SPAN] * job.labels + symbol] if job.labels > 1 else 0.0


@kernel
def largest_label(job: SparseJob, node: int) -> float:
    cell, top = job.nodes + node * NODE_COLUMNS, -math.inf
    for entry in range(job.entry_ranges[2 * node], job.entry_ranges[2 * node + 1]):
        score = label_score(job, cell, job.entry_symbols[entry])
        if score > top or score != score:
            top = score
    return top


@kernel
def _apply_rules(job: SparseJob, cell: Ints) -> None:
    for met in range(job.seen_count):
        pair = job.seen_pairs[met]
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
    """Apply the span's scores, account for underflow, and bring the largest entry to 1."""
    cell, first, end = job.nodes + node * NODE_COLUMNS, job.entry_ranges[2 * node], job.entry_count
    label_scale = largest_label(job, node) if job.labels > 1 else 0.0
    lost, top = 8 * _TINY * job.rule_count * cell[SPLITS], ZERO
    for entry in range(first, end):
        value, label = job.entry_values[entry], label_score(job, cell, job.entry_symbols[entry])
        if IS_MAX:
            value += label + score
        else:
            value *= math.exp(label - label_scale) if job.labels > 1 else 1.0
            if value * _EPSILON < lost:
                job.saw_underflow = 1
                value += lost * job.rounds_up
        job.entry_values[entry] = value
        if value > top or value != value:
            top = value
    if top == ZERO:
        job.scales[2 * node] = -math.inf
    elif IS_MAX:
        job.scales[2 * node] = scale + 0.0 * top  # It only tells of NaN.
    else:
        job.scales[2 * node], job.scales[2 * node + 1] = (
            scale + score + label_scale + math.log(top),
            1 / top,
        )
        for entry in range(first, end):
            job.entry_values[entry] /= top


@kernel
def _fill_word(job: SparseJob, node: int) -> None:
    score, first = read_word(job, job.nodes + node * NODE_COLUMNS, job.temp_row), job.entry_count
    for emitter in range(job.emitters):
        if job.temp_row[emitter] != -math.inf:
            job.entry_symbols[job.entry_count] = job.symbols - job.emitters + emitter
            job.entry_values[job.entry_count] = job.temp_row[emitter] + score
            job.entry_count += 1
    job.scales[2 * node] = lift(
        job.entry_values + first, job.entry_values + first, job.entry_count - first
    )


@kernel
def fill_chart(job: SparseJob) -> None:
    job.entry_count = 0
    for node in range(job.node_count):  # Each comes after its children.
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
