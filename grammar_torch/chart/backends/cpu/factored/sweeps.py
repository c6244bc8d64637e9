"""Take a batch through its levels: by BLAS with the kernel's steps between, or in one launch.

Under small factors, threads claim groups of sentences in one launch. Under large factors, or if
that would leave threads idle, all the threads share each level, and BLAS shares its product.

In both directions `head` is `[N, R]` or None, and `sides` is the nonterminals' rows `[N, 2R]`. The
other tensors are tables of `steps`.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from grammar_torch.chart.backends.cpu.factored.levels import Levels, Steps
from grammar_torch.chart.numerics.products import multiplier
from grammar_torch.kernels.cpu.factored_jobs import (
    FINISH,
    GATHER,
    GATHER_BAND,
    JOIN,
    JOIN_BAND,
    STRIP_BYTES,
    SWEEP_DOWN,
    SWEEP_UP,
    UNFINISH,
)

# About how many rows a node reads in these steps. It only decides how many threads to wake.
_ROWS_IN_BAND, _ROWS_IN_LEVEL = 32, 8
# In one launch every thread reads all the factors for every level, which pays up to this size.
_MOST_FACTORS = 2**20
# A level's calls of BLAS and of the kernel take as long as this many multiplications.
_COST_OF_CALLS = 2**22
# A group has about this many tokens: enough for a product's rows, and few enough for the cache.
_GROUP_TOKENS = 128
# More multiplications than this take a thread a tenth of a second.
_LONG_SWEEP = 2**33


def sweep_up(
    levels: Levels,
    steps: Steps,
    head: Any,
    sides: Tensor,
    joined: Any,
    cells: Tensor,
    children: Tensor,
) -> None:
    """Fill the cells' tables. The words' `children` must be there."""
    head = None if head is None else head.T
    if _in_one_launch(SWEEP_UP, levels, steps, head, sides):
        return
    to_parents, to_children = _multiplier(levels, head), _multiplier(levels, sides)
    size, rank, n_words = len(sides), sides.shape[1] // 2, levels.word_count
    for band in levels.bands:
        steps.start_band(JOIN_BAND, band, _ROWS_IN_BAND * rank)
        for first, end in band:
            rows = slice(first - n_words, end - n_words)
            steps.run(JOIN, first, end, _ROWS_IN_LEVEL * rank)
            if head is not None:
                steps.run(FINISH, first, end, size, to_parents(joined[rows]))
            if end < len(children):  # The last level's cells are nobody's children.
                children[first:end] = to_children(cells[rows])


def sweep_down(
    levels: Levels,
    steps: Steps,
    head: Any,
    sides: Tensor,
    by_joined: Tensor,
    by_parents: Tensor,
    by_children: Tensor,
) -> None:
    """Fill the three tables of gradients."""
    if _in_one_launch(SWEEP_DOWN, levels, steps, head, sides.T):
        return
    to_joined, to_cells = _multiplier(levels, head), _multiplier(levels, sides.T)
    size, rank, n_words = len(sides), sides.shape[1] // 2, levels.word_count
    for band in reversed(levels.bands):
        steps.start_band(GATHER_BAND, band, _ROWS_IN_BAND * rank)
        for first, end in reversed(band):
            steps.run(GATHER, first, end, _ROWS_IN_LEVEL * rank)
            steps.run(UNFINISH, first, end, size, to_cells(by_children[first:end]))
            if head is not None:
                rows = slice(first - n_words, end - n_words)
                by_joined[rows] = to_joined(by_parents[rows])
    steps.start_band(GATHER_BAND, [(0, n_words)], _ROWS_IN_BAND * rank)


def _multiplier(levels: Levels, matrix: Any) -> Any:
    """Return a function that multiplies a level's rows by `matrix`, if there is a matrix."""
    count = len(levels.firsts) - 2
    return (
        matrix if matrix is None else multiplier(matrix, levels.cell_count // max(count, 1), count)
    )


def _in_one_launch(step: int, levels: Levels, steps: Steps, head: Any, sides: Tensor) -> bool:
    """Run the pass in the kernel and return True, unless BLAS would be faster.

    BLAS shares each level among all threads. It wins under large factors, and where a few long
    sentences would leave threads idle.
    """
    factors = sides.numel() + (0 if head is None else head.numel())
    if factors > _MOST_FACTORS:
        return False
    n_levels, n_cells = len(levels.firsts) - 1, levels.cell_count
    threads = max(1, min(torch.get_num_threads(), n_cells * (factors + 2**13) // 2**20))
    cuts = _cuts(levels, threads * max(1, levels.word_count // (threads * _GROUP_TOKENS)))
    idle_cells = int(np.diff(cuts[:, 1:].sum(1)).max()) - n_cells / threads
    if idle_cells * factors > n_levels * _COST_OF_CALLS:
        return False
    steps.sweep(
        step,
        min(threads, len(cuts) - 1),
        n_cells * factors > threads * _LONG_SWEEP,
        level_count=n_levels,
        group_count=len(cuts) - 1,
        cuts=torch.from_numpy(cuts),
        next_group=sides.new_zeros(1, dtype=torch.int64),
        packed_head=None if head is None else _in_strips(head),
        packed_sides=_in_strips(sides),
    )
    return True


def _cuts(levels: Levels, groups: int) -> np.ndarray:
    """Return `LevelJob.cuts` for at most this many groups, with about equal numbers of nodes."""
    (batch, size, _), n_levels = levels.node_of_span.shape, len(levels.firsts) - 1
    sentences = levels.span_of_node.numpy() // size**2
    counts = np.bincount(sentences, minlength=batch)
    middles = counts.cumsum() - counts / 2
    starts = middles.searchsorted(np.arange(1, groups) * (len(sentences) / groups))
    keys = np.arange(n_levels).repeat(np.diff(levels.firsts)) * batch + sentences
    starts = np.unique([0, *starts, batch])
    return keys.searchsorted(starts[:, None] + np.arange(n_levels) * batch).astype(np.int32)


def _in_strips(matrix: Tensor) -> Tensor:
    """Return `[strips, rows, strip]`: the matrix cut into strips of columns, padded with zeros."""
    strip = STRIP_BYTES // matrix.element_size()
    whole, rest = divmod(matrix.shape[1], strip)
    packed = matrix.new_empty(whole + bool(rest), len(matrix), strip)
    packed[:whole] = matrix[:, : whole * strip].unflatten(1, (whole, strip)).transpose(0, 1)
    if rest:
        packed[whole, :, :rest], packed[whole, :, rest:] = matrix[:, -rest:], 0
    return packed
