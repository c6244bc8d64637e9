"""The coarse pass: fill a chart, and descend from its goal along the edges that are probable.

A *tile* is a run of cells of one width, with one cell in each lane of a vector. A rule is applied
to a whole tile at once, without a branch.
"""

import math

from grammar_torch.kernels.cpu.forest_jobs import (
    EDGE_COLUMNS,
    END,
    LEFT_CHILD,
    PARENT,
    RIGHT_CHILD,
    RULE,
    SPLIT,
    START,
    ListingJob,
)
from grammar_torch.kernels.cpu.jobs import Floats
from grammar_torch.kernels.cpu.source.language import is_stopped, kernel
from grammar_torch.kernels.cpu.source.rows import VECTOR_WIDTH, fill
from grammar_torch.kernels.cpu.source.vectors import (
    broadcast,
    divide,
    exp,
    greater,
    load,
    load_first,
    reduce_sum,
    safe_shift,
    store,
    store_first,
    where_nonzero,
)

# Smaller numbers are rounded up to this, so underflow never removes a derivation. That can only
# change which edges are listed, since the forest is weighed afresh.
_FLOOR = 1e-60


@kernel
def _index(job: ListingJob, symbol: int, width: int, start: int) -> int:
    return (symbol * job.n_fenceposts + width) * job.n_fenceposts + start


@kernel
def _open_tile(job: ListingJob, width: int, start: int) -> None:
    """Make a tile the current one: choose its scales, and find its cells' factors and words."""
    side, lanes = job.n_fenceposts, min(VECTOR_WIDTH, job.length + 1 - width - start)
    job.width, job.start, job.lanes = width, start, lanes
    scale = broadcast(job.scales, 0.0 if width == 1 else -math.inf)
    for left in range(1, width):
        lefts = load_first(job.scales + (left * side + start), lanes, -math.inf)
        rights = load_first(job.scales + ((width - left) * side + start + left), lanes, -math.inf)
        store(job.split_weights + left * VECTOR_WIDTH, lefts + rights)
        scale = greater(lefts + rights, scale)
    store(job.tile_scales, scale)
    for left in range(1, width):
        weights = job.split_weights + left * VECTOR_WIDTH
        store(weights, greater(exp(load(weights) - safe_shift(scale)), _FLOOR))
    for lane in range(lanes):
        first = start + lane
        kind = job.kinds[(job.sentence * side + first) * side + first + width]
        job.is_allowed[lane] = 1.0 if kind >= 0 else 0.0
        if width == 1 or (kind >= 0 and kind != job.lane_kinds[lane]):
            job.lane_kinds[lane] = kind
            factors = job.factors + kind * job.rule_count
            emissions = job.emissions + job.tokens[job.sentence * (side - 1) + first] * job.emitters
            for rule in range(job.rule_count):
                is_word = job.first_word_rule <= rule < job.first_unary_rule
                weight = emissions[job.offsets[rule]] if is_word else job.weights[rule]
                job.lane_weights[rule * VECTOR_WIDTH + lane] = weight * factors[rule]


@kernel
def _sum_children(job: ListingJob, rule: int, cells: Floats, stride: int) -> None:
    """Set `children` to the tile's score for a rule's right side, summed over its splits.

    `cells` has the tile's own items, `stride` apart.
    """
    left, right = job.rules[3 * rule + LEFT_CHILD], job.rules[3 * rule + RIGHT_CHILD]
    total, width, lanes = broadcast(cells, 0.0), job.width, job.lanes
    if right >= 0:
        for k in range(max(1, width - job.widest[right]), min(width - 1, job.widest[left]) + 1):
            lefts = load_first(job.inside + _index(job, left, k, job.start), lanes, 0.0)
            rights = load_first(
                job.inside + _index(job, right, width - k, job.start + k), lanes, 0.0
            )
            total = total + lefts * rights * load(job.split_weights + k * VECTOR_WIDTH)
    elif left >= 0:
        total = load_first(cells + left * stride, lanes, 0.0)
    elif width == 1:
        total = total + 1.0
    store(job.children, total)


@kernel
def _fill_tile(job: ListingJob) -> None:
    fill(job.tile, job.symbols * VECTOR_WIDTH, 0.0)
    for rule in range(job.rule_count):
        if not job.repeats_children[rule]:
            _sum_children(job, rule, job.tile, VECTOR_WIDTH)
        parent = job.tile + job.rules[3 * rule + PARENT] * VECTOR_WIDTH
        weights = load(job.lane_weights + rule * VECTOR_WIDTH)
        store(parent, load(parent) + weights * load(job.children))
    largest, is_allowed = broadcast(job.tile, 0.0), load_first(job.is_allowed, job.lanes, 0.0)
    for symbol in range(job.symbols):
        largest = greater(load(job.tile + symbol * VECTOR_WIDTH), largest)
    store(job.children, where_nonzero(is_allowed, largest))
    for lane in range(job.lanes):
        scale = job.tile_scales[lane] + math.log(job.children[lane])
        job.scales[job.width * job.n_fenceposts + job.start + lane] = scale
    inverse = divide(is_allowed, largest)
    for symbol in range(job.symbols):
        scores = where_nonzero(is_allowed, load(job.tile + symbol * VECTOR_WIDTH))
        at = _index(job, symbol, job.width, job.start)
        store_first(
            job.inside + at, job.lanes, where_nonzero(scores, greater(scores * inverse, _FLOOR))
        )
        store_first(job.flows + at, job.lanes, 0.0)
        if reduce_sum(scores) > 0:
            job.widest[symbol] = job.width


@kernel
def _add_edge(job: ListingJob, rule: int, start: int, left_width: int, posterior: float) -> None:
    """List an edge, if there is room, and pass its posterior on to its children."""
    at = job.first_edge[job.sentence] + job.edge_counts[job.sentence]
    job.edge_counts[job.sentence] += 1
    split, end = start + left_width, start + job.width
    if at < job.first_edge[job.sentence + 1]:
        edge = job.edges + at * EDGE_COLUMNS
        edge[RULE], edge[START], edge[SPLIT], edge[END] = rule, start, split, end
    left, right = job.rules[3 * rule + LEFT_CHILD], job.rules[3 * rule + RIGHT_CHILD]
    if left >= 0:
        job.flows[_index(job, left, left_width, start)] += max(posterior, _FLOOR)
    if right >= 0:
        job.flows[_index(job, right, end - split, split)] += max(posterior, _FLOOR)


@kernel
def _list_splits(job: ListingJob, rule: int, lane: int, outside: float) -> None:
    """List a binary rule's edges in one cell. `outside` turns an edge's score into a posterior."""
    left, right = job.rules[3 * rule + LEFT_CHILD], job.rules[3 * rule + RIGHT_CHILD]
    start, width = job.start + lane, job.width
    for k in range(max(1, width - job.widest[right]), min(width - 1, job.widest[left]) + 1):
        score = job.inside[_index(job, left, k, start)] * job.split_weights[k * VECTOR_WIDTH + lane]
        score *= job.inside[_index(job, right, width - k, start + k)]
        score *= job.lane_weights[rule * VECTOR_WIDTH + lane]
        if score > 0 and outside * score >= job.threshold:
            _add_edge(job, rule, start, k, outside * score)


@kernel
def _list_items(job: ListingJob, parent: int) -> None:
    """Share the posteriors of one symbol's items in the tile among their edges."""
    flows = job.flows + _index(job, parent, job.width, job.start)
    if reduce_sum(load_first(flows, job.lanes, 0.0)) == 0:
        return
    cells, total = job.inside + _index(job, 0, job.width, job.start), broadcast(flows, 0.0)
    first, last = job.first_by_parent[parent], job.first_by_parent[parent + 1]
    for at in range(first, last):
        _sum_children(job, job.by_parent[at], cells, job.n_fenceposts * job.n_fenceposts)
        scores = load(job.lane_weights + job.by_parent[at] * VECTOR_WIDTH) * load(job.children)
        store(job.rule_scores + at * VECTOR_WIDTH, scores)
        total = total + scores
    store(job.children, total)
    for lane in range(job.lanes):
        if flows[lane] == 0:
            continue
        outside = flows[lane] / job.children[lane]
        for at in range(first, last):
            score, rule = job.rule_scores[at * VECTOR_WIDTH + lane], job.by_parent[at]
            if outside * score >= job.threshold and score > 0:
                if rule < job.first_word_rule:
                    _list_splits(job, rule, lane, outside)
                else:
                    _add_edge(job, rule, job.start + lane, job.width, outside * score)


@kernel
def _parse(job: ListingJob) -> None:
    length = job.length
    for symbol in range(job.symbols):
        job.widest[symbol] = 0
    for width in range(1, length + 1):
        for start in range(0, length + 1 - width, VECTOR_WIDTH):
            if is_stopped(job.stop):
                return
            _open_tile(job, width, start)
            _fill_tile(job)
    goal = _index(job, job.symbols - 1, length, 0)
    job.log_z[job.sentence] = job.scales[length * job.n_fenceposts] + math.log(job.inside[goal])
    job.flows[goal], job.edge_counts[job.sentence] = 1.0 if job.inside[goal] > 0 else 0.0, 0
    for width in range(length, 0, -1):
        for start in range(0, length + 1 - width, VECTOR_WIDTH):
            if is_stopped(job.stop):
                return
            _open_tile(job, width, start)
            for parent in range(job.symbols - 1, -1, -1):
                _list_items(job, parent)


@kernel
def run(job: ListingJob) -> None:
    fill(job.lane_weights, job.rule_count * VECTOR_WIDTH, 0.0)
    for sentence in range(job.sentences):
        if sentence % job.n_threads == job.thread:
            job.sentence, job.length = sentence, job.lengths[sentence]
            _parse(job)
