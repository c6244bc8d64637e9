"""GATHER and UNFINISH, the steps of the outside pass. `inside.py` defines the terms."""

import math

from grammar_torch.kernels.cpu.factored_jobs import GATHER_BAND, LevelJob
from grammar_torch.kernels.cpu.jobs import Floats
from grammar_torch.kernels.cpu.source.factored.split_sums import list_product, sum_products
from grammar_torch.kernels.cpu.source.language import given, kernel
from grammar_torch.kernels.cpu.source.rows import VECTOR_WIDTH, add_row, fill
from grammar_torch.kernels.cpu.source.vectors import (
    broadcast,
    load_first,
    store_first,
    where_nonzero,
)


@kernel
def _from_parent(job: LevelJob, node: int, side: int, parent: int, sibling: int) -> None:
    """Add one split's part of the gradient by a node's `children` on one side."""
    if min(parent, sibling) < 0 or (parent >= job.band_end) != (job.step == GATHER_BAND):
        return
    if min(job.scales[parent], job.scales[sibling]) == -math.inf:
        return
    cell = parent - job.word_count
    log_weight = job.scales[node] + job.scales[sibling] - job.split_scales[cell]
    list_product(job, 2 * sibling + 1 - side, cell, log_weight)


@kernel
def gather(job: LevelJob, node: int) -> None:
    """Add to a node's `child_gradients`, from some of the splits that use it."""
    if job.step == GATHER_BAND:
        fill(job.child_gradients + 2 * node * job.rank, 2 * job.rank, 0.0)
    size, span = job.n_fenceposts, job.span_of_node[node]
    sentence, start, end = span // (size * size), span // size % size, span % size
    nodes, is_used = job.node_of_span + sentence * size * size, job.scales[node] != -math.inf
    for k in range(end + 1, job.lengths[sentence] + 1 if is_used else 0):
        _from_parent(job, node, 0, nodes[start * size + k], nodes[end * size + k])
    sum_products(job, job.child_gradients + 2 * node * job.rank, job.joined_gradients)
    for k in range(start if is_used else 0):
        _from_parent(job, node, 1, nodes[k * size + end], nodes[k * size + start])
    sum_products(job, job.child_gradients + (2 * node + 1) * job.rank, job.joined_gradients)


@kernel
def unfinish(job: LevelJob, node: int, gradients: Floats) -> None:
    """Turn the `gradients` by a cell's row into its `parent_gradients`.

    Where the row is 0 no count depends on the gradient, which may have overflowed.
    """
    count, size, span = job.nonterminals, job.n_fenceposts, job.span_of_node[node]
    sentence = span // (size * size)
    if span % (size * size) == job.lengths[sentence]:
        add_row(gradients, job.root_gradients + sentence * count, count)
    norm = broadcast(gradients, job.norms[node - job.word_count])
    for at in range(0, count, VECTOR_WIDTH):
        place, rest = (node - job.word_count) * count + at, count - at
        row = load_first(job.cells + place, rest, 0.0)
        entries = where_nonzero(row, load_first(gradients + at, rest, 0.0))
        if given(job.marginals):
            store_first(job.marginals + place, rest, entries * row)
        if given(job.labels):
            entries = entries * load_first(job.labels + place, rest, 0.0)
        store_first(job.parent_gradients + place, rest, entries * norm)
