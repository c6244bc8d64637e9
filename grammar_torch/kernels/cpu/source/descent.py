"""The descent kernel: samples, or in the max semiring the k best trees, from a filled chart.

A tree is the series of choices that `chart/definition/backtrace.py` describes, and the chart gives
the exact log weight of every option. A sample takes one descent, and draws each choice.

The k best are enumerated lazily, as in Huang and Chiang (2005), here from the top down. An option's
*regret* is how far it is behind the best option. A candidate repeats an earlier tree up to some
choice, deviates there, and takes the best option from then on, so its regret is known before it is
built. Each descent builds the best candidate on a heap, and adds those that deviate from it once
more. So k trees take k descents.
"""

import math

from grammar_torch.kernels.cpu.jobs import Doubles
from grammar_torch.kernels.cpu.source.language import IS_MAX, claim, given, is_stopped, kernel
from grammar_torch.kernels.cpu.source.rows import FLOAT64_WIDTH
from grammar_torch.kernels.cpu.source.spans.scores import label_scores, span_index
from grammar_torch.kernels.cpu.source.vectors import (
    broadcast,
    exp,
    load_first,
    maximum,
    reduce_max,
    reduce_sum,
    store,
)
from grammar_torch.kernels.cpu.span_jobs import DescentJob, Longs

# The columns of `heap`, whose first row has the least regret.
REGRET, REGRET_BEFORE, MODEL, DEVIATION, OPTION = range(HEAP_COLUMNS := 5)
# The kinds of choice.
ROOT, SPLIT, LEFT, RIGHT = range(4)


@kernel
def _largest(logs: Doubles, count: int) -> float:
    best = broadcast(logs, -math.inf)
    for at in range(0, count, FLOAT64_WIDTH):
        best = maximum(best, load_first(logs + at, count - at, -math.inf))
    return reduce_max(best)


@kernel
def _log_dot(first: Doubles, second: Doubles, count: int) -> float:
    """Return the semiring's sum of first + second."""
    best = broadcast(first, -math.inf)
    for at in range(0, count, FLOAT64_WIDTH):
        pair = load_first(first + at, count - at, -math.inf) + load_first(
            second + at, count - at, 0.0
        )
        best = maximum(best, pair)
    largest, total = reduce_max(best), broadcast(first, 0.0)
    if IS_MAX or largest == -math.inf:
        return largest
    for at in range(0, count, FLOAT64_WIDTH):
        pair = load_first(first + at, count - at, -math.inf) + load_first(
            second + at, count - at, 0.0
        )
        total = total + exp(pair - largest)
    return largest + math.log(reduce_sum(total))


@kernel
def _cell(job: DescentJob, i: int, j: int) -> Doubles:
    """Return a grammar's log inside scores `[S]` of a span."""
    return job.chart + job.row_of_span[span_index(job, i, j)] * job.symbols


@kernel
def _beside(job: DescentJob, rules: Doubles, i: int, split: int, j: int) -> Doubles:
    """Write log Σ_r rules[q, r] · I[r](split, j) to `by_symbol`, for each possible left child q."""
    lefts, rights, size = _cell(job, i, split), _cell(job, split, j), job.symbols
    first, end = 0, size  # A cell holds only the nonterminals, and a word only the emitters.
    while first < end and rights[first] == -math.inf:
        first += 1
    while first < end and rights[end - 1] == -math.inf:
        end -= 1
    for q in range(size):
        job.by_symbol[q] = -math.inf
        if lefts[q] != -math.inf:
            job.by_symbol[q] = _log_dot(rules + (q * size + first), rights + first, end - first)
    return job.by_symbol


@kernel
def _weigh_spans(job: DescentJob, kind: int, i: int, split: int, j: int) -> None:
    options = job.options
    if kind == SPLIT:
        for k in range(i + 1, j):
            options[k - i - 1] = job.chart[span_index(job, i, k)] + job.chart[span_index(job, k, j)]
        return
    scores = label_scores(job, split if kind == RIGHT else i, split if kind == LEFT else j)
    is_dead = kind == ROOT and not job.chart[span_index(job, i, j)] > -math.inf
    for label in range(job.symbols):
        options[label] = -math.inf if is_dead else scores[label]


@kernel
def _weigh_rules(job: DescentJob, kind: int, node: Longs, split: int, left: int) -> None:
    i, j, size, options = node[0], node[1], job.symbols, job.options
    if kind == ROOT:
        for symbol in range(size):
            options[symbol] = (
                _cell(job, i, j)[symbol] + job.root[job.sentence * job.root_stride + symbol]
            )
        return
    rules = job.rules + (job.sentence * job.rule_stride + node[2] * size * size)
    if kind == SPLIT:
        for k in range(i + 1, j):
            options[k - i - 1] = _log_dot(_cell(job, i, k), _beside(job, rules, i, k, j), size)
        return
    own, others = _cell(job, split, j), rules + left * size
    if kind == LEFT:
        own, others = _cell(job, i, split), _beside(job, rules, i, split, j)
    for symbol in range(size):
        options[symbol] = own[symbol] + others[symbol]


if IS_MAX:

    @kernel
    def _swap(job: DescentJob, a: int, b: int) -> None:
        first, second = job.heap + a * HEAP_COLUMNS, job.heap + b * HEAP_COLUMNS
        for column in range(HEAP_COLUMNS):
            first[column], second[column] = second[column], first[column]

    @kernel
    def _push(job: DescentJob, before: float, regret: float, option: int) -> None:
        """Add the candidate that takes `option` at the current choice of the current tree."""
        at, heap = job.heap_size, job.heap
        row, job.heap_size = heap + at * HEAP_COLUMNS, at + 1
        row[REGRET], row[REGRET_BEFORE] = before + regret, before
        row[MODEL], row[DEVIATION], row[OPTION] = job.tree, job.step, option
        while at and heap[at * HEAP_COLUMNS] < heap[(at - 1) // 2 * HEAP_COLUMNS]:
            _swap(job, at, (at - 1) // 2)
            at = (at - 1) // 2

    @kernel
    def _begin_tree(job: DescentJob) -> bool:
        """Take the best candidate off the heap, and return whether there was one."""
        heap, steps = job.heap, 3 * job.n_fenceposts
        if job.tree == 0:
            job.heap_size, job.deviation, job.regret = 0, -1, 0.0
            return True
        if job.heap_size == 0:
            return False
        job.regret, job.regret_before = heap[REGRET], heap[REGRET_BEFORE]
        job.model, job.deviation = int(heap[MODEL]), int(heap[DEVIATION])
        job.choices[job.tree * steps + job.deviation] = int(heap[OPTION])
        job.heap_size -= 1
        _swap(job, 0, job.heap_size)
        at, child = 0, 1
        while child < job.heap_size:
            if child + 1 < job.heap_size:
                child += heap[(child + 1) * HEAP_COLUMNS] < heap[child * HEAP_COLUMNS]
            if heap[at * HEAP_COLUMNS] <= heap[child * HEAP_COLUMNS]:
                break
            _swap(job, at, child)
            at, child = child, 2 * child + 1
        return True

    @kernel
    def _next_best(job: DescentJob, count: int, after: int) -> int:
        """Return the option that ranks just after `after`, or first if that is -1. Ties go left."""
        options, best, found = job.options, -math.inf, -1
        limit = math.inf if after < 0 else options[after]
        for at in range(count):
            if options[at] > best and (
                options[at] < limit or (options[at] == limit and at > after)
            ):
                best, found = options[at], at
        return found

    @kernel
    def _repeated(job: DescentJob) -> int:
        """Return the model's option if the tree is still repeating that, and otherwise -1."""
        if job.step >= job.deviation:
            return -1
        option = job.choices[job.model * 3 * job.n_fenceposts + job.step]
        job.choices[job.tree * 3 * job.n_fenceposts + job.step] = option
        return option

    @kernel
    def _pick(job: DescentJob, count: int, largest: float) -> int:
        taken, before = (
            job.choices + (job.tree * 3 * job.n_fenceposts + job.step),
            job.regret_before,
        )
        if job.step > job.deviation:
            taken[0], before = _next_best(job, count, -1), job.regret
        following = _next_best(job, count, taken[0])
        if following >= 0:
            _push(job, before, largest - job.options[following], following)
        return taken[0]

else:

    @kernel
    def _begin_tree(job: DescentJob) -> bool:
        return True

    @kernel
    def _repeated(job: DescentJob) -> int:
        return -1

    @kernel
    def _pick(job: DescentJob, count: int, largest: float) -> int:
        """Draw an option by the inverse of the cumulative weights, as the definition does."""
        options, total = job.options, 0.0
        for at in range(0, count, FLOAT64_WIDTH):
            store(options + at, exp(load_first(options + at, count - at, -math.inf) - largest))
        for at in range(count):
            total += options[at]
            options[at] = total
        uniform = job.noise[(job.step * job.sentences + job.sentence) * job.count + job.tree]
        option = 0
        while options[option] < (1 - uniform) * total:
            option += 1
        return option


@kernel
def _choose(job: DescentJob, kind: int, node: Longs, split: int, left: int) -> int:
    """Make the next choice, for the constituent `node`. Return -1 if no option is possible."""
    option = _repeated(job)
    if option < 0:
        if given(job.rules):
            _weigh_rules(job, kind, node, split, left)
        else:
            _weigh_spans(job, kind, node[0], split, node[1])
        count = node[1] - node[0] - 1 if kind == SPLIT else job.symbols
        largest = _largest(job.options, count)
        if abs(largest) < math.inf:
            option = _pick(job, count, largest)
    job.step += 1
    return option


@kernel
def _descend(job: DescentJob, tree: Longs) -> bool:
    """Write one tree in preorder, and return whether the chart has it."""
    job.step, tree[0], tree[1] = 0, 0, job.length
    tree[2] = _choose(job, ROOT, tree, 0, 0)
    for slot in range(2 * job.length - 1):
        node = tree + 3 * slot
        i, j, left, right = node[0], node[1], 0, 0
        if node[2] < 0:
            return False
        if j - i > 1:
            split = i + 1 + _choose(job, SPLIT, node, 0, 0)
            if split > i and job.symbols > 1:
                left = _choose(job, LEFT, node, split, 0)
                right = _choose(job, RIGHT, node, split, left) if left >= 0 else -1
            if split == i:
                return False
            node[3], node[4], node[5] = i, split, left
            second = node + 6 * (split - i)
            second[0], second[1], second[2] = split, j, right
    return True


@kernel
def run(job: DescentJob) -> None:
    """Write `count` trees of each sentence to `trees`, or as many as it has."""
    size = 3 * (2 * job.n_fenceposts - 3)
    job.sentence = claim(job.claimed)
    while job.sentence < job.sentences:
        job.length, job.tree = job.lengths[job.sentence], 0
        while job.tree < job.count and not is_stopped(job.stop) and _begin_tree(job):
            tree = job.trees + (job.tree * job.sentences + job.sentence) * size
            if not _descend(job, tree):
                for at in range(size):
                    tree[at] = -1
                break
            job.tree += 1
        job.sentence = claim(job.claimed)
