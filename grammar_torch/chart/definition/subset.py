"""Some sentences of a batch, as a batch of their own."""

from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from grammar_torch.chart.definition.cells import CellScores
from grammar_torch.chart.schedule.blocks import Block, Schedule, full_schedule
from grammar_torch.chart.schedule.rows import Listed, Strided


def subset(schedule: Schedule, scores: CellScores, chosen: Tensor) -> tuple[Schedule, CellScores]:
    """The schedule and scores of the sentences numbered `chosen`, in ascending order."""
    if len(chosen) == len(schedule.lengths):
        return schedule, scores
    words, rules, root, spans = scores
    rules = rules.map(lambda tensor: tensor[chosen] if tensor.ndim > scores.rules.axes else tensor)
    root = root[chosen] if root.ndim > 1 else root
    if schedule.is_full:
        part, cells = full_schedule(schedule.lengths[chosen], words.shape[1]), chosen
        words = words[chosen]
    else:
        part, cells = _beneath_roots(schedule, chosen)
    return part, CellScores(words, rules, root, None if spans is None else spans[cells])


def _beneath_roots(schedule: Schedule, chosen: Tensor) -> tuple[Schedule, Tensor]:
    """A listed schedule cut down to the cells that those sentences read, and their old numbers."""
    device, (words,) = chosen.device, schedule.words.shape
    sides = [cast(Listed, side).flat for block in schedule.blocks for side in block[1:]]
    roots, *children = np.split(
        torch.cat([schedule.root_cells[0][chosen] + words, *sides]).cpu().numpy(),
        np.cumsum([len(chosen), *map(len, sides)])[:-1],
    )
    needed = np.zeros(schedule.rows, bool)
    needed[:words] = needed[roots] = True
    kept: list[np.ndarray] = []  # [2, cells, splits] for each block that is left, the last first
    for block, left, right in zip(
        schedule.blocks[::-1], children[-2::-2], children[::-2], strict=True
    ):
        first, (cells, splits) = block.parents.offset, block.left.shape
        rows = np.stack([left, right]).reshape(2, cells, splits)[:, needed[first : first + cells]]
        if rows.size:
            needed[rows] = True
            kept.append(rows)

    new_row = needed.cumsum() - 1
    parts = [needed[words:].nonzero()[0], new_row[roots] - words]
    parts += [new_row[side].ravel() for rows in reversed(kept) for side in rows]
    old_cells, root_cells, *flat = (
        torch.from_numpy(np.concatenate(parts)).to(device).split([*map(len, parts)])
    )
    blocks, row = [], words
    for rows, lefts, rights in zip(reversed(kept), flat[::2], flat[1::2], strict=True):
        shape = rows.shape[1:]
        blocks.append(
            Block(Strided(shape[:1], (1,), row), Listed(shape, lefts), Listed(shape, rights))
        )
        row += shape[0]
    part = replace(
        schedule,
        rows=row,
        blocks=blocks,
        lengths=schedule.lengths[chosen],
        root_cells=(root_cells,),
        first_words=(schedule.first_words[0][chosen],),
        places=None,
        cells=row - words,
        splits=sum(rows[0].size for rows in kept),
    )
    return part, old_cells
