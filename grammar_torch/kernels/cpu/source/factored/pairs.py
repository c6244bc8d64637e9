"""The rules of a pair of children, which are computed when the search first asks for them."""

from grammar_torch.kernels.cpu.factored_jobs import PAIR_TILE, PrunedJob
from grammar_torch.kernels.cpu.jobs import Floats
from grammar_torch.kernels.cpu.source.language import kernel
from grammar_torch.kernels.cpu.source.products import multiply
from grammar_torch.kernels.cpu.source.rows import VECTOR_WIDTH, row_max
from grammar_torch.kernels.cpu.source.vectors import (
    broadcast,
    greater,
    load,
    reduce_max,
    store,
)

#: Applying this many pairs whose rules are known takes as long as computing the rules of one.
KNOWN_PER_UNKNOWN = 8


@kernel
def first_symbol(job: PrunedJob, node: int) -> int:
    """Return the symbol at place 0 of a node's rows."""
    return job.symbols - job.emitters if node < job.length else 0


@kernel
def weights_of(job: PrunedJob, node: int, side: int) -> Floats:
    return job.weights + (2 * node + side) * job.child_row


@kernel
def factor_of(job: PrunedJob, node: int, side: int) -> Floats:
    """Return the row of `left` or `right` for place 0 of a node."""
    return job.factors + (side * job.symbols + first_symbol(job, node)) * job.rank_row


@kernel
def write_tile(job: PrunedJob, row: int, a: Floats, b: Floats, weight: float) -> None:
    """Set a row of `tile` to weight · a · b."""
    target = job.tile + row * job.rank_row
    for at in range(0, job.rank_row, VECTOR_WIDTH):
        store(target + at, load(a + at) * weight * load(b + at))


@kernel
def sum_over_ranks(job: PrunedJob, target: Floats, count: int) -> None:
    """Multiply `count` rows of `tile` by the head, into `target [count, parent_row]`."""
    row, rank, head = job.parent_row, job.rank_row, job.head_by_rank
    job.work += count
    if count:
        multiply(target, row, job.tile, rank, 1, head, count, rank, row, job.head_stride, False)


@kernel
def _apply(job: PrunedJob, split: int, q: int, r: int) -> None:
    """Let the children q and r of a split, whose rules are known, compete for every parent."""
    left, right, pair = job.splits[3 * split], job.splits[3 * split + 1], q * job.symbols + r
    weight = job.split_weights[split] * weights_of(job, left, 0)[q - first_symbol(job, left)]
    weight *= weights_of(job, right, 1)[r - first_symbol(job, right)]
    rules, best = job.rules + job.slot_of_pair[pair] * job.parent_row, job.best
    gain = broadcast(best, 0.0)
    job.work += 1 / KNOWN_PER_UNKNOWN
    for at in range(0, job.parent_row, VECTOR_WIDTH):
        gain = greater(gain, load(rules + at) * weight - load(best + at))
    if reduce_max(gain) > 0:
        for parent in range(job.nonterminals):
            if rules[parent] * weight > best[parent]:
                best[parent] = rules[parent] * weight
                job.chosen[2 * parent], job.chosen[2 * parent + 1] = pair, job.splits[3 * split + 2]


@kernel
def settle(job: PrunedJob) -> None:
    """Compute the rules that wait in `tile`, in one product, and apply the waiting offers."""
    first, row = job.known_slots + 1, job.parent_row
    sum_over_ranks(job, job.rules + first * row, job.used_slots - job.known_slots)
    for slot in range(first, job.used_slots + 1):
        job.peaks[job.pair_of_slot[slot]] = row_max(job.rules + slot * row, row)
    for at in range(job.waiting_count):
        pair = job.waiting[2 * at]
        _apply(job, job.waiting[2 * at + 1], pair // job.symbols, pair % job.symbols)
    job.known_slots, job.waiting_count = job.used_slots, 0


@kernel
def offer(job: PrunedJob, split: int, q: int, r: int) -> None:
    """Let the children q and r of a split compete, now or at the next `settle`."""
    pair = q * job.symbols + r
    if 0 < job.slot_of_pair[pair] <= job.known_slots:
        _apply(job, split, q, r)
        return
    if not job.slot_of_pair[pair]:
        if job.used_slots + 1 == job.slot_count:  # The table is full, and starts again.
            settle(job)
            for slot in range(1, job.slot_count):
                job.slot_of_pair[job.pair_of_slot[slot]] = 0
            job.used_slots = job.known_slots = 0
        left, right = job.factors + q * job.rank_row, job.factors + (job.symbols + r) * job.rank_row
        write_tile(job, job.used_slots - job.known_slots, left, right, 1.0)
        job.used_slots += 1
        job.slot_of_pair[pair], job.pair_of_slot[job.used_slots] = job.used_slots, pair
    job.waiting[2 * job.waiting_count], job.waiting[2 * job.waiting_count + 1] = pair, split
    job.waiting_count += 1
    if job.waiting_count == PAIR_TILE:
        settle(job)
