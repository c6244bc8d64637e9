"""A whole inside or outside pass in one launch, with the kernel's own matrix products.

Under a grammar of a few hundred symbols, a level's products are too short to repay a return to
Python and a call of BLAS. So each thread takes *groups* of sentences through all their levels.
"""

from grammar_torch.kernels.cpu.factored_jobs import (
    BAND,
    GATHER,
    GATHER_BAND,
    JOIN,
    JOIN_BAND,
    PANEL_ROWS,
    STRIP_BYTES,
    LevelJob,
)
from grammar_torch.kernels.cpu.jobs import Floats, Ints
from grammar_torch.kernels.cpu.source.factored.inside import finish, join
from grammar_torch.kernels.cpu.source.factored.outside import gather, unfinish
from grammar_torch.kernels.cpu.source.language import claim, given, is_stopped, kernel
from grammar_torch.kernels.cpu.source.products import multiply
from grammar_torch.kernels.cpu.source.rows import VECTOR_WIDTH
from grammar_torch.kernels.cpu.source.vectors import VECTOR_BYTES, load, store_first

_STRIP = STRIP_BYTES // VECTOR_BYTES * VECTOR_WIDTH


@kernel
def _times(
    job: LevelJob, c: Floats, a: Floats, b: Floats, rows: int, inner: int, columns: int
) -> None:
    """Set `c [rows, columns]` to `a [rows, inner]` times `b`, which is packed in strips."""
    whole = columns - columns % _STRIP
    for at in range(0, whole, _STRIP):
        multiply(c + at, columns, a, inner, 1, b + at * inner, rows, inner, _STRIP, _STRIP, False)
    rest, strip = columns - whole, b + whole * inner
    padded = rest + -rest % VECTOR_WIDTH
    for first in range(0, rows if rest else 0, PANEL_ROWS):
        count, block = min(PANEL_ROWS, rows - first), a + first * inner
        multiply(job.panel, _STRIP, block, inner, 1, strip, count, inner, padded, _STRIP, False)
        for row in range(count):
            target = c + ((first + row) * columns + whole)
            for at in range(0, rest, VECTOR_WIDTH):
                store_first(target + at, rest - at, load(job.panel + (row * _STRIP + at)))


@kernel
def _start_band(job: LevelJob, cuts: Ints, low: int, high: int, step: int) -> None:
    """Run JOIN_BAND or GATHER_BAND on a group's nodes in the levels from `low` to `high`."""
    levels, job.step = job.level_count, step
    job.band_first, job.band_end = job.cuts[low], job.cuts[job.group_count * levels + high - 1]
    first = end = job.band_first
    for level in range(low, high):
        first += cuts[level] - job.cuts[level]
        end += cuts[levels + level] - job.cuts[level]
    for at in range(first, end):
        if step == JOIN_BAND:
            join(job, job.band_order[at])
        else:
            gather(job, job.band_order[at])


@kernel
def _up(job: LevelJob, first: int, end: int) -> None:
    """Complete some cells of one level, and compute their `children`."""
    size, rank, cell, job.step = job.nonterminals, job.rank, first - job.word_count, JOIN
    rows = job.cells + cell * size
    for node in range(first, end):
        join(job, node)
    if given(job.joined):
        _times(job, rows, job.joined + cell * rank, job.packed_head, end - first, rank, size)
        for node in range(first, end):
            finish(job, node, rows + (node - first) * size)
    _times(
        job, job.children + 2 * first * rank, rows, job.packed_sides, end - first, size, 2 * rank
    )


@kernel
def _down(job: LevelJob, first: int, end: int) -> None:
    """Complete the `child_gradients` of some cells of one level, and take them back to `joined`."""
    size, rank, cell, job.step = job.nonterminals, job.rank, first - job.word_count, GATHER
    rows, sums = job.parent_gradients + cell * size, job.child_gradients + 2 * first * rank
    for node in range(first, end):
        gather(job, node)
    _times(job, rows, sums, job.packed_sides, end - first, 2 * rank, size)
    for node in range(first, end):
        unfinish(job, node, rows + (node - first) * size)
    if given(job.joined):
        target = job.joined_gradients + cell * rank
        _times(job, target, rows, job.packed_head, end - first, size, rank)


@kernel
def sweep(job: LevelJob, is_up: bool) -> None:
    """Claim groups, and run the inside pass on their cells, or the outside pass on their nodes."""
    levels, group = job.level_count, claim(job.next_group)
    bands = (levels + BAND - 2) // BAND
    while group < job.group_count:
        cuts = job.cuts + group * levels
        for turn in range(bands):
            low = 1 + BAND * (turn if is_up else bands - 1 - turn)
            high = min(low + BAND, levels)
            _start_band(job, cuts, low, high, JOIN_BAND if is_up else GATHER_BAND)
            for at in range(high - low):
                if is_stopped(job.stop):
                    return
                if is_up:
                    _up(job, cuts[low + at], cuts[levels + low + at])
                else:
                    _down(job, cuts[high - 1 - at], cuts[levels + high - 1 - at])
        if not is_up:
            _start_band(job, cuts, 0, 1, GATHER_BAND)
        group = claim(job.next_group)
