"""Search one split of a cell: exclude children by upper bounds, and offer the pairs that remain.

With x[q] and y[r] the weighted rows of `left` and `right` for the two children, a candidate for
parent p is Σ_k head[p, k] · x[q, k] · y[r, k]. The *rivals* are the children not excluded. Their
*envelope* is the largest of their rows at each rank, so it bounds any of them in that sum. The
bounds are tried from the cheapest to the tightest:

    split    both envelopes, for each parent. This closes the parents that the split cannot help.
    peaks    a pair's largest rule, against the lowest open parent. This is tight in a flat grammar.
    reach    one child and the other's envelope, under the largest head / best of the open parents
    parents  one child and the other's envelope, for each parent. This is tight in a peaked grammar.
"""

import math

import numpy as np

from grammar_torch.kernels.cpu.factored_jobs import PAIR_TILE, PrunedJob
from grammar_torch.kernels.cpu.jobs import Floats
from grammar_torch.kernels.cpu.source.factored.pairs import (
    KNOWN_PER_UNKNOWN,
    factor_of,
    first_symbol,
    offer,
    settle,
    sum_over_ranks,
    weights_of,
    write_tile,
)
from grammar_torch.kernels.cpu.source.language import PRECISION, is_stopped, kernel
from grammar_torch.kernels.cpu.source.rows import VECTOR_WIDTH, fill, row_max
from grammar_torch.kernels.cpu.source.vectors import (
    broadcast,
    greater,
    load,
    load_first,
    reduce_max,
    reduce_sum,
    store,
)

# A bound within rounding of the best weight is a tie. Otherwise equal rules would all be tried.
_SLACK = 1 + 8 * float(np.finfo(PRECISION).eps)
# A row of a product by the head takes as long as the cheap bounds of about this many children.
_CHILDREN_PER_ROW = 6


@kernel
def size_of(job: PrunedJob, node: int) -> int:
    """Return the number of places in a node's rows."""
    return job.emitters if node < job.length else job.nonterminals


@kernel
def raise_to(target: Floats, row: Floats, weight: float, count: int) -> None:
    """Raise `target[:count]` to weight · row, wherever that is larger."""
    for at in range(0, count, VECTOR_WIDTH):
        store(target + at, greater(load(target + at), load(row + at) * weight))


@kernel
def _set_bars(job: PrunedJob, split: int) -> float:
    """Write `bars`, and return the lowest. It is inf if the split can improve no parent."""
    bounds, lowest = job.split_bounds + split * job.parent_row, math.inf
    for parent in range(job.parent_row):
        bar = job.best[parent] * _SLACK
        bar = bar if bounds[parent] > bar else math.inf
        job.bars[parent], lowest = bar, min(lowest, bar)
    return lowest


@kernel
def _list_by_peaks(job: PrunedJob, split: int, lowest: float) -> None:
    """List as `rivals` the children in any pair whose peak could pass the `lowest` bar."""
    left, right = job.splits[3 * split], job.splits[3 * split + 1]
    lefts, rights, size = weights_of(job, left, 0), weights_of(job, right, 1), size_of(job, right)
    peaks = job.peaks + (first_symbol(job, left) * job.symbols + first_symbol(job, right))
    bar, count, by_right = lowest / job.split_weights[split], 0, job.probe
    fill(by_right, job.child_row, 0.0)
    for place in range(size_of(job, left)):
        if lefts[place] > bar:  # No peak exceeds 1.
            row, largest = peaks + place * job.symbols, broadcast(peaks, 0.0)
            for at in range(0, size, VECTOR_WIDTH):
                bounds = load_first(row + at, size - at, 0.0) * load(rights + at) * lefts[place]
                store(by_right + at, greater(load(by_right + at), bounds))
                largest = greater(largest, bounds)
            job.rivals[count] = place
            count += reduce_max(largest) > bar
    job.rival_counts[0], count = count, 0
    for place in range(size):
        job.rivals[job.child_row + count] = place
        count += by_right[place] > bar
    job.rival_counts[1] = count


@kernel
def _narrow_by_reach(job: PrunedJob, split: int, side: int) -> None:
    """Drop the rivals of one side that fail under `reach`, and write the others' envelope."""
    node, row = job.splits[3 * split + side], job.rank_row
    weights, factor = weights_of(job, node, side), factor_of(job, node, side)
    ours, theirs = job.rival_envelopes + side * row, job.rival_envelopes + (1 - side) * row
    rivals, probe, count = job.rivals + side * job.child_row, job.probe, 0
    for at in range(0, row, VECTOR_WIDTH):
        store(probe + at, load(job.reach + at) * load(theirs + at))
        store(ours + at, 0.0)
    most = row_max(probe, row)  # Each row of a factor sums to 1.
    for index in range(job.rival_counts[side]):
        place = rivals[index]
        if weights[place] * most > 1:
            total, entries = broadcast(probe, 0.0), factor + place * row
            for at in range(0, row, VECTOR_WIDTH):
                total = total + load(entries + at) * load(probe + at)
            if weights[place] * reduce_sum(total) > 1:
                raise_to(ours, entries, weights[place], row)
                rivals[count], count = place, count + 1
    job.rival_counts[side] = count


@kernel
def _narrow_both(job: PrunedJob, split: int) -> None:
    """Compute `reach` from `bars`, and narrow the two sides in turn."""
    row = job.rank_row
    fill(job.reach, row, 0.0)
    for parent in range(job.nonterminals):
        if job.bars[parent] < math.inf:
            weight = job.split_weights[split] / job.bars[parent]
            raise_to(job.reach, job.head + parent * row, weight, row)
    for turn in range(3):
        _narrow_by_reach(job, split, turn % 2)


@kernel
def _bound_by_parent(job: PrunedJob, split: int, side: int) -> None:
    """Write the `rival_bounds` of one side, and to `favourites` each parent's highest rival."""
    node, count, row = job.splits[3 * split + side], job.rival_counts[side], job.parent_row
    weights, factor = weights_of(job, node, side), factor_of(job, node, side)
    rivals, theirs = (
        job.rivals + side * job.child_row,
        job.rival_envelopes + (1 - side) * job.rank_row,
    )
    bounds = job.rival_bounds + side * job.child_row * row
    for done in range(0, count, PAIR_TILE):
        for at in range(min(PAIR_TILE, count - done)):
            place = rivals[done + at]
            weight = weights[place] * job.split_weights[split]
            write_tile(job, at, factor + place * job.rank_row, theirs, weight)
        sum_over_ranks(job, bounds + done * row, min(PAIR_TILE, count - done))
    highest, favourites = job.probe, job.favourites + side * row
    fill(highest, row, -1.0)
    for index in range(count):
        entries, gain = bounds + index * row, broadcast(bounds, 0.0)
        for at in range(0, row, VECTOR_WIDTH):
            gain = greater(gain, load(entries + at) - load(highest + at))
        for parent in range(row if reduce_max(gain) > 0 else 0):
            if entries[parent] > highest[parent]:
                highest[parent] = entries[parent]
                favourites[parent] = first_symbol(job, node) + rivals[index]


@kernel
def _passes_a_bar(job: PrunedJob, a: Floats, b: Floats) -> bool:
    """Return whether both rows of bounds exceed the bar of one parent."""
    margin = broadcast(a, 0.0)
    for at in range(0, job.parent_row, VECTOR_WIDTH):
        bars = load(job.bars + at)
        margin = greater(margin, greater(bars - load(a + at), bars - load(b + at)) * -1.0)
    return reduce_max(margin) > 0


@kernel
def _narrow_by_parent(job: PrunedJob, split: int, side: int) -> None:
    """Drop the rivals of one side whose `rival_bounds` pass no bar, and write their envelope."""
    node, row, count = job.splits[3 * split + side], job.parent_row, 0
    weights, factor = weights_of(job, node, side), factor_of(job, node, side)
    rivals, ours = job.rivals + side * job.child_row, job.rival_envelopes + side * job.rank_row
    bounds = job.rival_bounds + side * job.child_row * row
    fill(ours, job.rank_row, 0.0)
    for index in range(job.rival_counts[side]):
        entries, place = bounds + index * row, rivals[index]
        if _passes_a_bar(job, entries, entries):
            for at in range(0, row, VECTOR_WIDTH):
                store(bounds + (count * row + at), load(entries + at))
            raise_to(ours, factor + place * job.rank_row, weights[place], job.rank_row)
            rivals[count], count = place, count + 1
    job.rival_counts[side] = count


@kernel
def _try_pairs(job: PrunedJob, split: int, lowest: float, has_bounds: bool, most: int) -> int:
    """Offer the pairs of rivals that no bound excludes or, if `most` is given, only count them.

    Return how many have unknown rules. If that passes `most`, or if applying them all would take
    longer than bounding the rivals again, stop counting and return more than `most`.
    """
    left, right = job.splits[3 * split], job.splits[3 * split + 1]
    lefts, rights, others = (
        weights_of(job, left, 0),
        weights_of(job, right, 1),
        job.rivals + job.child_row,
    )
    first_q, first_r, row = first_symbol(job, left), first_symbol(job, right), job.parent_row
    bar, unknown = lowest / job.split_weights[split], 0
    spare = KNOWN_PER_UNKNOWN * (job.rival_counts[0] + job.rival_counts[1]) + job.nonterminals
    for i in range(job.rival_counts[0]):
        q, weight = first_q + job.rivals[i], float(lefts[job.rivals[i]])
        for j in range(job.rival_counts[1]):
            pair = q * job.symbols + first_r + others[j]
            if weight * rights[others[j]] * job.peaks[pair] > bar and (
                not has_bounds
                or _passes_a_bar(
                    job, job.rival_bounds + i * row, job.rival_bounds + (job.child_row + j) * row
                )
            ):
                unknown, spare = unknown + (job.slot_of_pair[pair] == 0), spare - 1
                if not most:
                    offer(job, split, q, first_r + others[j])
        if (most and (unknown > most or spare < 0)) or is_stopped(job.stop):
            return most + 1
    return unknown


@kernel
def search_split(job: PrunedJob, split: int) -> None:
    """Raise `best` to the best candidates of a split."""
    lowest = _set_bars(job, split)
    if lowest == math.inf:
        return
    _list_by_peaks(job, split, lowest)
    if not job.rival_counts[0]:
        return
    envelope = job.envelopes + (2 * job.splits[3 * split + 1] + 1) * job.rank_row
    for at in range(0, job.rank_row, VECTOR_WIDTH):
        store(job.rival_envelopes + (job.rank_row + at), load(envelope + at))
    job.work += (job.rival_counts[0] + job.rival_counts[1]) / _CHILDREN_PER_ROW
    _narrow_both(job, split)
    has_bounds, before = False, 4 * job.child_row
    while job.rival_counts[0] and job.rival_counts[1]:
        # Rules serve later cells too, and bounds do not. So what bounds have cost counts as credit.
        rows = job.rival_counts[0] + job.rival_counts[1]
        most = 2 * rows + job.credit
        unknown = _try_pairs(job, split, lowest, has_bounds, most)
        if unknown <= most or 4 * rows > 3 * before:
            job.credit = max(0, job.credit - max(0, unknown - 2 * rows))
            _try_pairs(job, split, lowest, has_bounds, 0)
            settle(job)
            return
        job.credit, has_bounds, before = job.credit + rows // 2, True, rows
        for side in range(2):
            _bound_by_parent(job, split, side)
        for parent in range(job.nonterminals):
            if job.bars[parent] < math.inf:
                offer(job, split, job.favourites[parent], job.favourites[job.parent_row + parent])
        settle(job)
        lowest = _set_bars(job, split)
        for side in range(2):
            _narrow_by_parent(job, split, side)
