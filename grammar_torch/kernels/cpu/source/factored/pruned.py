"""CKY under low-rank rules with a head, where a rule's weight is a sum over the ranks.

A maximum cannot pass through that sum, so the best children of each parent must be searched for.
For each cell, the leading children of every split give a first candidate, and `bounds.py` then
searches the splits, the most promising first. `pairs.py` computes the rules of the few pairs of
children that no bound excludes. Every entry of the chart is exact, however weak the bounds are.

Weights are real numbers of at most 1, with a log scale for each node. An entry that would be below
the *floor*, where underflow could change it, gets the floor instead, which is an upper bound. So if
the best tree has no such entry it is right, and otherwise the caller tries a wider float.
"""

import math

import numpy as np

from grammar_torch.kernels.cpu.factored_jobs import PAIR_TILE, PrunedJob
from grammar_torch.kernels.cpu.jobs import Floats, Ints
from grammar_torch.kernels.cpu.source.factored.bounds import raise_to, search_split, size_of
from grammar_torch.kernels.cpu.source.factored.pairs import (
    factor_of,
    first_symbol,
    offer,
    settle,
    sum_over_ranks,
    weights_of,
    write_tile,
)
from grammar_torch.kernels.cpu.source.factored.trees import split_node
from grammar_torch.kernels.cpu.source.language import PRECISION, is_stopped, kernel
from grammar_torch.kernels.cpu.source.rows import fill

# Underflow takes a few of the smallest floats from a candidate for each rank.
_FLOOR_PER_RANK = 8 * float(np.finfo(PRECISION).tiny) / float(np.finfo(PRECISION).eps)


@kernel
def _store_node(job: PrunedJob, node: int) -> float:
    """Prepare a node, whose scores are in `logs`, as a child. Return NaN if any score is NaN."""
    first, size, total = first_symbol(job, node), size_of(job, node), 0.0
    for side in range(2):
        shifts, weights = (
            job.factor_scales + (side * job.symbols + first),
            weights_of(job, node, side),
        )
        scale, leader = -math.inf, 0
        for place in range(size):
            score = job.logs[place] + shifts[place]
            if not score < math.inf:
                total = math.nan
            if score > scale:
                scale, leader = score, place
        job.scales[2 * node + side], job.leaders[2 * node + side] = scale, first + leader
        envelope, factor = (
            job.envelopes + (2 * node + side) * job.rank_row,
            factor_of(job, node, side),
        )
        fill(envelope, job.rank_row, 0.0)
        fill(weights, job.child_row, 0.0)
        for place in range(size if scale > -math.inf else 0):
            weights[place] = math.exp(job.logs[place] + shifts[place] - scale)
            if weights[place] > 0:
                raise_to(envelope, factor + place * job.rank_row, weights[place], job.rank_row)
    return total


@kernel
def _list_splits(job: PrunedJob, start: int, end: int) -> float:
    """Write a cell's `splits` and their weights, and return the log scale of those."""
    size, count, largest = job.n_fenceposts, 0, -math.inf
    for middle in range(start + 1, end):
        left, right = job.node_of_span[start * size + middle], job.node_of_span[middle * size + end]
        if min(left, right) >= 0 and job.scales[2 * left] + job.scales[2 * right + 1] > -math.inf:
            split = job.splits + 3 * count
            split[0], split[1], split[2] = left, right, middle
            job.split_weights[count] = job.scales[2 * left] + job.scales[2 * right + 1]
            largest, count = max(largest, job.split_weights[count]), count + 1
    for at in range(count):
        job.split_weights[at] = math.exp(job.split_weights[at] - largest)
    job.split_count = count
    return largest


@kernel
def _search_cell(job: PrunedJob) -> None:
    """Raise `best` to the best candidates of all the `splits`."""
    count, row = job.split_count, job.parent_row
    for done in range(0, count, PAIR_TILE):
        for at in range(min(PAIR_TILE, count - done)):
            children = job.splits + 3 * (done + at)
            a = job.envelopes + 2 * children[0] * job.rank_row
            b = job.envelopes + (2 * children[1] + 1) * job.rank_row
            write_tile(job, at, a, b, job.split_weights[done + at])
        sum_over_ranks(job, job.split_bounds + done * row, min(PAIR_TILE, count - done))
    for split in range(count):
        left, right = job.splits[3 * split], job.splits[3 * split + 1]
        offer(job, split, job.leaders[2 * left], job.leaders[2 * right + 1])
    settle(job)
    gains = job.split_gains
    for split in range(count):
        gains[split] = 0.0
        for parent in range(job.nonterminals):
            gains[split] += job.split_bounds[split * row + parent] / job.best[parent]
    for _ in range(count):
        chosen = 0
        for split in range(count):
            chosen = split if gains[split] > gains[chosen] else chosen
        gains[chosen] = -1.0
        search_split(job, chosen)


@kernel
def _fill_cell(job: PrunedJob, node: int, scale: float, span_scores: Floats) -> None:
    """Write a cell's `choices`, and its scores to `logs`."""
    job.chosen = job.choices + 2 * node * job.nonterminals
    fill(job.best, job.parent_row, math.inf)
    for parent in range(job.nonterminals):
        job.logs[parent], job.chosen[2 * parent] = scale + job.head_scales[parent], -1
        if job.labels:
            job.logs[parent] += span_scores[parent if job.labels > 1 else 0]
        if job.logs[parent] > -math.inf:
            job.best[parent] = _FLOOR_PER_RANK * job.rank_row
    _search_cell(job)
    for parent in range(job.nonterminals):
        if job.logs[parent] > -math.inf:
            job.logs[parent] += math.log(float(job.best[parent]))


@kernel
def _fill_chart(job: PrunedJob, sentence: int) -> bool:
    """Fill the chart, and leave the root's scores in `logs`. Return False if it holds NaN."""
    size, node = job.n_fenceposts, 0
    for width in range(1, job.length + 1):
        for start in range(job.length - width + 1):
            span, scale = start * size + start + width, 0.0
            job.node_of_span[span], in_batch = -1, sentence * size * size + span
            if width == 1:
                words = job.words + (sentence * (size - 1) + start) * job.emitters
                for place in range(job.emitters):
                    job.logs[place] = words[place]
            else:
                is_open = job.allowed[in_batch] and not is_stopped(job.stop)
                scale = _list_splits(job, start, start + width) if is_open else -math.inf
                if scale == -math.inf:
                    continue
                _fill_cell(job, node, scale, job.span_scores + in_batch * job.labels)
            if _store_node(job, node) != 0:
                return False
            job.node_of_span[span], node = node, node + 1
    return True


@kernel
def _backtrace(job: PrunedJob, tree: Ints) -> None:
    """Complete a tree from its first row, or mark it with -1 if it has an entry at the floor."""
    for slot in range(2 * job.length - 1):
        row = tree + 3 * slot
        if row[1] - row[0] > 1:
            node = job.node_of_span[row[0] * job.n_fenceposts + row[1]]
            choice = job.choices + 2 * (node * job.nonterminals + row[2])
            if choice[0] < 0:
                tree[0] = -1
                return
            split_node(row, choice[1], choice[0] // job.symbols, choice[0] % job.symbols)


@kernel
def _parse(job: PrunedJob, sentence: int) -> float:
    """Write a sentence's tree if it has one, and return its score."""
    job.length = job.lengths[sentence]
    if not _fill_chart(job, sentence):
        return math.nan
    node, best, symbol = job.node_of_span[job.length], -math.inf, 0
    first = first_symbol(job, node)
    for place in range(size_of(job, node) if node >= 0 else 0):
        score = job.logs[place] + job.root[sentence * job.symbols + first + place]
        if score > best or score != score:
            best, symbol = score, first + place
    if best > -math.inf:
        tree = job.trees + sentence * 3 * (2 * job.n_fenceposts - 3)
        tree[0], tree[1], tree[2] = 0, job.length, symbol
        _backtrace(job, tree)
    return best


@kernel
def run(job: PrunedJob) -> None:
    """Parse this thread's sentences, until their `excess` has passed the `allowance`."""
    at, excess = job.thread, 0.0
    while at < job.sentence_count and excess <= job.allowance and not is_stopped(job.stop):
        sentence, job.work = job.order[at], 0.0
        job.scores[sentence] = _parse(job, sentence)
        job.excess[sentence] += job.work
        excess += job.excess[sentence]
        job.is_done[sentence], at = 1, at + job.threads
