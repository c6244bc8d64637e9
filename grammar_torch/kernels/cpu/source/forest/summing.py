"""The inside pass over subcategories with no pruning, for exact probabilities.

Each cell has one scale. No product underflows unless one of its three factors is under `_SMALL`,
and a sentence that has such a factor is marked as doubtful.
"""

import math

from grammar_torch.kernels.cpu.forest_jobs import LEFT_CHILD, PARENT, RIGHT_CHILD, SummingJob
from grammar_torch.kernels.cpu.jobs import Floats
from grammar_torch.kernels.cpu.source.language import is_stopped, kernel
from grammar_torch.kernels.cpu.source.rows import VECTOR_WIDTH, add_row, fill, row_max
from grammar_torch.kernels.cpu.source.vectors import broadcast, load, store

_SMALL = 1e-80


@kernel
def _item(job: SummingJob, start: int, end: int, symbol: int) -> Floats:
    return job.inside + ((end * (end - 1) // 2 + start) * job.row + job.columns[symbol])


@kernel
def _apply(job: SummingJob, rule: int, start: int, end: int, children: Floats) -> None:
    """Add Σ_b,c weights[b, c, a] · children[b, c] to a rule's parent."""
    parent, right = job.rules[3 * rule + PARENT], job.rules[3 * rule + RIGHT_CHILD]
    n_left, n_right = job.sizes[job.rules[3 * rule + LEFT_CHILD] + 1], job.sizes[right + 1]
    width, stride = job.padded_sizes[parent], job.padded_sizes[right] if right >= 0 else 1
    target = _item(job, start, end, parent)
    for a in range(0, width, VECTOR_WIDTH):
        weights, total = job.weights + (job.offsets[rule] + a), load(target + a)
        for b in range(n_left):
            part = broadcast(target, 0.0)
            for c in range(n_right):
                part = part + load(weights + (b * n_right + c) * width) * children[b * stride + c]
            total = total + part
        store(target + a, total)


@kernel
def _sum_pairs(job: SummingJob, left: int, right: int, start: int, end: int) -> bool:
    """Set `pairs[b, c]` to Σ over splits of left[b] · right[c]. Return whether there is any."""
    side, stride, is_found = job.n_fenceposts, job.padded_sizes[right], False
    lefts = job.is_live_by_start + (left * side + start) * side
    rights = job.is_live_by_end + (right * side + end) * side
    for split in range(start + 1, end):
        if lefts[split] & rights[split]:
            if not is_found:
                fill(job.pairs, job.sizes[left + 1] * stride, 0.0)
            is_found, first = True, _item(job, start, split, left)
            second, weight = _item(job, split, end, right), job.split_weights[start * side + split]
            for c in range(0, stride, VECTOR_WIDTH):
                weighted = load(second + c) * weight
                for b in range(job.sizes[left + 1]):
                    target = job.pairs + (b * stride + c)
                    store(target, load(target) + weighted * first[b])
    return is_found


@kernel
def _open_cell(job: SummingJob, sentence: int, start: int, end: int) -> None:
    """Clear a cell, and choose its scale and the weights that bring its splits to that."""
    side, scale = job.n_fenceposts, 0.0 if end - start == 1 else -math.inf
    weights = job.split_weights + start * side
    fill(_item(job, start, end, 0), job.row, 0.0)
    for split in range(start + 1, end):
        weights[split] = job.scales[start * side + split] + job.scales[split * side + end]
        scale = max(scale, weights[split])
    if job.kinds[(sentence * side + start) * side + end] < 0:
        scale = -math.inf
    job.scales[start * side + end] = scale
    for split in range(start + 1, end):
        if -math.inf < weights[split] < scale + math.log(_SMALL):
            job.is_doubtful[sentence] = 1
        weights[split] = math.exp(weights[split] - scale)


@kernel
def _close_cell(job: SummingJob, sentence: int, start: int, end: int) -> None:
    """Apply the rules that have fewer than two children, and normalise."""
    side, cell = job.n_fenceposts, _item(job, start, end, 0)
    emissions = job.emissions + job.tokens[sentence * (side - 1) + start] * job.emitters
    for rule in range(job.first_word_rule, job.rule_count):
        parent, child = job.rules[3 * rule + PARENT], job.rules[3 * rule + LEFT_CHILD]
        if child >= 0:
            if row_max(cell + job.columns[child], job.sizes[child + 1]) > 0:
                _apply(job, rule, start, end, cell + job.columns[child])
        elif end - start == 1:
            add_row(
                cell + job.columns[parent], emissions + job.offsets[rule], job.sizes[parent + 1]
            )
    largest = row_max(cell, job.row)
    job.scales[start * side + end] += math.log(largest)
    inverse = 1 / largest
    for symbol in range(job.symbols):
        is_live = 0
        for at in range(job.columns[symbol], job.columns[symbol] + job.sizes[symbol + 1]):
            if cell[at] > 0:
                cell[at], is_live = cell[at] * inverse, 1
                if cell[at] < _SMALL:
                    job.is_doubtful[sentence] = 1
        job.is_live_by_start[(symbol * side + start) * side + end] = is_live
        job.is_live_by_end[(symbol * side + end) * side + start] = is_live


@kernel
def _fill_width(job: SummingJob, sentence: int, width: int) -> None:
    """Fill the cells of one width, a pair of children at a time, so its rules stay in the cache."""
    cells, first = job.lengths[sentence] + 1 - width, 0
    for start in range(cells):
        _open_cell(job, sentence, start, start + width)
    while first < job.first_word_rule and not is_stopped(job.stop):
        left, right = job.rules[3 * first + LEFT_CHILD], job.rules[3 * first + RIGHT_CHILD]
        last = first + 1
        while (
            job.rules[3 * last + LEFT_CHILD] == left and job.rules[3 * last + RIGHT_CHILD] == right
        ):
            last += 1
        for start in range(cells):
            is_allowed = job.scales[start * job.n_fenceposts + start + width] > -math.inf
            if is_allowed and _sum_pairs(job, left, right, start, start + width):
                for rule in range(first, last):
                    _apply(job, rule, start, start + width, job.pairs)
        first = last
    for start in range(cells):
        _close_cell(job, sentence, start, start + width)


@kernel
def run(job: SummingJob) -> None:
    for sentence in range(job.sentences):
        if sentence % job.n_threads != job.thread:
            continue
        length = job.lengths[sentence]
        for width in range(1, length + 1):
            if is_stopped(job.stop):
                return
            _fill_width(job, sentence, width)
        goal = _item(job, 0, length, job.symbols - 1)
        job.log_z[sentence] = job.scales[length] + math.log(goal[0])
