"""Inside and outside on given trees, as `chart/definition/gold_trees.py` defines them.

A row of a block is read in whole vectors, past its end. What it is multiplied by is 0 there.
"""

import math

from grammar_torch.kernels.cpu.gold_job import (
    LEFT,
    NODE_COLUMNS,
    RIGHT,
    START,
    STATES,
    STRIDE,
    GoldJob,
)
from grammar_torch.kernels.cpu.jobs import Floats, Ints
from grammar_torch.kernels.cpu.source.language import is_stopped, kernel
from grammar_torch.kernels.cpu.source.rows import VECTOR_WIDTH, fill
from grammar_torch.kernels.cpu.source.vectors import broadcast, load, load_first, reduce_sum, store


@kernel
def _states(nodes: Ints, child: int) -> int:
    return 1 if child < 0 else nodes[child * NODE_COLUMNS + STATES]


@kernel
def _row(job: GoldJob, inside: Floats, child: int) -> Floats:
    return job.one if child < 0 else inside + child * job.pitch


@kernel
def _multiply_children(job: GoldJob, nodes: Ints, node: Ints, inside: Floats) -> int:
    """Write I_q[y] · I_r[z] to `job.pairs`, and return how many there are."""
    lefts, rights = _states(nodes, node[LEFT]), _states(nodes, node[RIGHT])
    left, right = _row(job, inside, node[LEFT]), _row(job, inside, node[RIGHT])
    for y in range(lefts):
        for z in range(0, rights, VECTOR_WIDTH):
            store(job.pairs + (y * rights + z), load(right + z) * left[y])
    store(job.pairs + lefts * rights, 0.0)
    return lefts * rights


@kernel
def _inside(job: GoldJob, nodes: Ints, count: int, inside: Floats) -> float:
    """Fill the rows of `inside`, each scaled to a maximum of 1, and return the log probability."""
    log_probability, product = 0.0, 1.0
    for at in range(count):
        node, row = nodes + at * NODE_COLUMNS, inside + at * job.pitch
        block, largest = job.weights + node[START], 0.0
        fill(row, job.pitch, 0.0)
        if node[LEFT] < 0:
            for x in range(node[STATES]):
                row[x] = block[x * node[STRIDE]]
        else:
            width = _multiply_children(job, nodes, node, inside)
            for x in range(node[STATES]):
                weights, sums = block + x * node[STRIDE], broadcast(block, 0.0)
                for k in range(0, width, VECTOR_WIDTH):
                    sums = sums + load(weights + k) * load(job.pairs + k)
                row[x] = reduce_sum(sums)
        for x in range(node[STATES]):
            largest = max(largest, row[x])
        if not largest > 0:
            return -math.inf
        job.scales[at] = largest
        for x in range(0, node[STATES], VECTOR_WIDTH):
            store(row + x, load(row + x) * (1 / largest))
        if min(product, largest) < 1e-100:  # A logarithm at every node would be slow.
            log_probability, product = log_probability + math.log(product), 1.0
        product *= largest
    return log_probability + math.log(product)


@kernel
def _pass_down(job: GoldJob, nodes: Ints, node: Ints, inside: Floats, outside: Floats) -> None:
    """Set the outside weights of a node's children from `job.pair_gradients`."""
    lefts, rights = _states(nodes, node[LEFT]), _states(nodes, node[RIGHT])
    left, right = _row(job, inside, node[LEFT]), _row(job, inside, node[RIGHT])
    to_left = outside + node[LEFT] * job.pitch
    if node[RIGHT] < 0:
        for y in range(lefts):
            to_left[y] = job.pair_gradients[y]
        return
    for y in range(lefts):
        to_left[y] = 0
    for z in range(0, rights, VECTOR_WIDTH):
        sums = broadcast(left, 0.0)
        for y in range(lefts):
            gradients = load_first(job.pair_gradients + (y * rights + z), rights - z, 0.0)
            to_left[y] += reduce_sum(gradients * load(right + z))
            sums = sums + gradients * left[y]
        store(outside + (node[RIGHT] * job.pitch + z), sums)


@kernel
def _outside(job: GoldJob, nodes: Ints, count: int, inside: Floats, outside: Floats) -> None:
    """Fill the rows of `outside`, and add the gradient of the log probability to the job's."""
    outside[(count - 1) * job.pitch] = 1
    for at in range(count - 1, -1, -1):
        node, row = nodes + at * NODE_COLUMNS, outside + at * job.pitch
        block, gradients = job.weights + node[START], job.gradients + node[START]
        factor = 1 / job.scales[at]
        if node[LEFT] < 0:
            for x in range(node[STATES]):
                gradients[x * node[STRIDE]] += row[x] * factor
            continue
        for k in range(0, _multiply_children(job, nodes, node, inside), VECTOR_WIDTH):
            pairs, sums = load(job.pairs + k) * factor, broadcast(block, 0.0)
            for x in range(node[STATES]):
                place = x * node[STRIDE] + k
                sums = sums + load(block + place) * row[x]
                store(gradients + place, load(gradients + place) + pairs * row[x])
            store(job.pair_gradients + k, sums * factor)
        _pass_down(job, nodes, node, inside, outside)


@kernel
def run(job: GoldJob) -> None:
    fill(job.one, job.pitch, 0.0)
    job.one[0] = 1
    for tree in range(job.first_trees[job.thread], job.first_trees[job.thread + 1]):
        if is_stopped(job.stop):
            return
        first = job.first_nodes[tree]
        nodes, count = job.nodes + first * NODE_COLUMNS, job.first_nodes[tree + 1] - first
        corner = job.keeps_nodes * first * job.pitch
        job.log_probabilities[tree] = _inside(job, nodes, count, job.inside + corner)
        if job.log_probabilities[tree] > -math.inf:
            _outside(job, nodes, count, job.inside + corner, job.outside + corner)
