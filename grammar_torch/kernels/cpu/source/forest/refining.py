"""The fine pass: inside-outside over the subcategories of a forest's items.

Each item has a scale of its own. Within it, a possible subcategory that is under `_FLOOR` times
the largest is rounded up, so Z is never too low. If what was added has any posterior to speak of,
the sentence is marked as doubtful, and adds no counts.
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
    RefiningJob,
)
from grammar_torch.kernels.cpu.jobs import Floats, Ints
from grammar_torch.kernels.cpu.source.language import given, is_stopped, kernel
from grammar_torch.kernels.cpu.source.rows import VECTOR_WIDTH, fill, row_max
from grammar_torch.kernels.cpu.source.vectors import (
    broadcast,
    greater,
    load,
    load_first,
    reduce_sum,
    store,
    where_nonzero,
)

_FLOOR, _NEGLIGIBLE, _TINY = 1e-60, 1e-15, 1e-300


@kernel
def _item(job: RefiningJob, edge: Ints, which: int) -> int:
    """Return the index in `nodes` of the PARENT, LEFT_CHILD or RIGHT_CHILD of an edge."""
    start = edge[SPLIT] if which == RIGHT_CHILD else edge[START]
    end = edge[SPLIT] if which == LEFT_CHILD else edge[END]
    return (start * job.n_fenceposts + end) * job.symbols + job.rules[3 * edge[RULE] + which]


@kernel
def _node(job: RefiningJob, edge: Ints, which: int) -> int:
    return 0 if job.rules[3 * edge[RULE] + which] < 0 else job.nodes[_item(job, edge, which)]


@kernel
def _size(job: RefiningJob, edge: Ints, which: int) -> int:
    return job.sizes[job.rules[3 * edge[RULE] + which] + 1]


@kernel
def _width(job: RefiningJob, edge: Ints) -> int:
    return job.padded_sizes[job.rules[3 * edge[RULE] + PARENT]]


@kernel
def _emission(job: RefiningJob, sentence: int, edge: Ints) -> int:
    """Return the index in `emissions` of a word's edge."""
    token = job.tokens[sentence * (job.n_fenceposts - 1) + edge[START]]
    return token * job.emitters + job.offsets[edge[RULE]]


@kernel
def _weigh_edge(job: RefiningJob, sentence: int, edge: Ints, left: int, right: int) -> None:
    """Set `temp_row[a]` to Σ_b,c weights[b, c, a] · inside[left, b] · inside[right, c]."""
    width, target = _width(job, edge), job.temp_row
    if left == 0:
        emissions, size = job.emissions + _emission(job, sentence, edge), _size(job, edge, PARENT)
        for a in range(0, width, VECTOR_WIDTH):
            store(target + a, load_first(emissions + a, size - a, 0.0))
        return
    lefts, rights = job.inside + left * job.row, job.inside + right * job.row
    n_left, n_right = _size(job, edge, LEFT_CHILD), _size(job, edge, RIGHT_CHILD)
    for a in range(0, width, VECTOR_WIDTH):
        weights, total = job.weights + (job.offsets[edge[RULE]] + a), broadcast(target, 0.0)
        for b in range(n_left):
            part = broadcast(target, 0.0)
            for c in range(n_right):
                part = part + load(weights + (b * n_right + c) * width) * rights[c]
            total = total + part * lefts[b]
        store(target + a, total)


@kernel
def _add_to_node(job: RefiningJob, node: int, width: int, scale: float) -> None:
    """Add `temp_row`, whose log scale is `scale`, to a node's inside scores."""
    row, factor = job.inside + node * job.row, math.exp(-abs(scale - job.scales[node]))
    old, new = (factor, 1.0) if scale > job.scales[node] else (1.0, factor)
    job.scales[node] = max(scale, job.scales[node])
    for a in range(0, width, VECTOR_WIDTH):
        before, added = load(row + a), load(job.temp_row + a)
        store(row + a, where_nonzero(before + added, greater(before * old + added * new, _TINY)))


@kernel
def _normalise(job: RefiningJob, node: int) -> None:
    row = job.inside + node * job.row
    largest = row_max(row, job.row)
    job.scales[node] += math.log(largest)
    for a in range(0, job.row, VECTOR_WIDTH):
        scores = load(row + a)
        store(row + a, where_nonzero(scores, greater(scores * (1 / largest), _FLOOR)))


@kernel
def _inside(job: RefiningJob, sentence: int) -> int:
    """Give each item that has a derivation a node, and return the last node."""
    node, is_open = 0, False
    for at in range(job.first_edge[sentence + 1] - 1, job.first_edge[sentence] - 1, -1):
        if is_stopped(job.stop):
            break
        edge = job.edges + at * EDGE_COLUMNS
        item = _item(job, edge, PARENT)
        if is_open and job.nodes[item] != node:
            _normalise(job, node)
            is_open = False
        left, right = _node(job, edge, LEFT_CHILD), _node(job, edge, RIGHT_CHILD)
        if left < 0 or right < 0:
            continue
        _weigh_edge(job, sentence, edge, left, right)
        if row_max(job.temp_row, _width(job, edge)) == 0:
            continue
        if not is_open:
            node, is_open = node + 1, True
            job.nodes[item], job.scales[node] = node, -math.inf
            fill(job.inside + node * job.row, job.row, 0.0)
            fill(job.outside + node * job.row, job.row, 0.0)
        _add_to_node(job, node, _width(job, edge), job.scales[left] + job.scales[right])
    if is_open:
        _normalise(job, node)
    return node


@kernel
def _dot(first: Floats, second: Floats, width: int) -> float:
    total = broadcast(first, 0.0)
    for a in range(0, width, VECTOR_WIDTH):
        total = total + load(first + a) * load(second + a)
    return reduce_sum(total)


@kernel
def _pass_down(job: RefiningJob, edge: Ints, which: int, above: Floats, factor: float) -> float:
    """Add an edge's share to the outside scores of one child, and return the edge's posterior."""
    other, width = LEFT_CHILD + RIGHT_CHILD - which, _width(job, edge)
    child, n_other = _node(job, edge, which) * job.row, _size(job, edge, other)
    sibling, left_step = job.inside + _node(job, edge, other) * job.row, width
    left_step *= _size(job, edge, RIGHT_CHILD)
    step, other_step = (left_step, width) if which == LEFT_CHILD else (width, left_step)
    posterior = 0.0
    for b in range(_size(job, edge, which)):
        if job.inside[child + b] == 0:  # Nothing bounds its outside score, or depends on that.
            continue
        weights, total = job.weights + (job.offsets[edge[RULE]] + b * step), broadcast(above, 0.0)
        for a in range(0, width, VECTOR_WIDTH):
            part = broadcast(above, 0.0)
            for c in range(n_other):
                part = part + load(weights + (c * other_step + a)) * sibling[c]
            total = total + part * load(above + a)
        share = reduce_sum(total) * factor
        job.outside[child + b] += share
        posterior += share * job.inside[child + b]
    return posterior


@kernel
def _count(job: RefiningJob, sentence: int, edge: Ints, above: Floats, factor: float) -> None:
    width, left, right = (
        _width(job, edge),
        _node(job, edge, LEFT_CHILD),
        _node(job, edge, RIGHT_CHILD),
    )
    if left == 0:
        first = _emission(job, sentence, edge)
        for a in range(_size(job, edge, PARENT)):
            job.emission_counts[first + a] += above[a] * factor * job.emissions[first + a]
        return
    counts, n_right = job.weight_counts + job.offsets[edge[RULE]], _size(job, edge, RIGHT_CHILD)
    for a in range(0, width, VECTOR_WIDTH):
        for b in range(_size(job, edge, LEFT_CHILD)):
            outer = load(above + a) * (factor * job.inside[left * job.row + b])
            for c in range(n_right):
                target = counts + ((b * n_right + c) * width + a)
                store(target, load(target) + outer * job.inside[right * job.row + c])


@kernel
def _outside(job: RefiningJob, sentence: int, is_counting: bool) -> None:
    """Fill `outside` and `posteriors`, or else, once they are filled, add up the counts."""
    node, is_probable = -1, False
    for at in range(job.first_edge[sentence], job.first_edge[sentence + 1]):
        if is_stopped(job.stop):
            return
        edge = job.edges + at * EDGE_COLUMNS
        parent = _node(job, edge, PARENT)
        if parent < 0:
            continue
        above, width = job.outside + parent * job.row, _width(job, edge)
        if parent != node:
            node = parent
            is_probable = _dot(above, job.inside + node * job.row, width) > job.threshold
            if row_max(above, width) * _FLOOR > _NEGLIGIBLE:
                job.is_doubtful[sentence] = 1
                return
        if not is_probable:
            continue
        left, right = _node(job, edge, LEFT_CHILD), _node(job, edge, RIGHT_CHILD)
        if left < 0 or right < 0:
            continue
        # Only an edge that has no derivation can have so large a factor.
        factor = math.exp(min(job.scales[left] + job.scales[right] - job.scales[parent], 700.0))
        if is_counting:
            if job.posteriors[at] > job.threshold:
                _count(job, sentence, edge, above, factor)
        elif left == 0:
            _weigh_edge(job, sentence, edge, left, right)
            job.posteriors[at] = _dot(above, job.temp_row, width) * factor
        else:
            job.posteriors[at] = _pass_down(job, edge, LEFT_CHILD, above, factor)
            if right > 0:
                _pass_down(job, edge, RIGHT_CHILD, above, factor)


@kernel
def run(job: RefiningJob) -> None:
    for item in range(job.n_fenceposts * job.n_fenceposts * job.symbols):
        job.nodes[item] = -1
    job.inside[0], job.scales[0] = 1.0, 0.0
    for sentence in range(job.sentences):
        if sentence % job.n_threads != job.thread:
            continue
        last = _inside(job, sentence)
        job.log_z[sentence] = -math.inf
        if job.nodes[(job.lengths[sentence] + 1) * job.symbols - 1] == last:
            job.log_z[sentence], job.outside[last * job.row] = job.scales[last], 1.0
            _outside(job, sentence, False)
            if given(job.weight_counts) and not job.is_doubtful[sentence]:
                _outside(job, sentence, True)
        for at in range(job.first_edge[sentence], job.first_edge[sentence + 1]):
            job.nodes[_item(job, job.edges + at * EDGE_COLUMNS, PARENT)] = -1
