"""The best tree of a span CRF, in a few operations for each block.

No label affects another, so CKY needs only each span's best score, and can afford to keep its best
split. That saves the backtrace from choosing at one node after another. Among equals it takes the
first split and the first label, as the backtrace does.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from grammar_torch.chart.definition.layout import Layout
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.rules.base import pick
from grammar_torch.chart.schedule.blocks import Schedule
from grammar_torch.chart.schedule.budgets import CHART_HINT
from grammar_torch.runtime.limits import require_memory


def best_span_tree(layout: Layout, weights: Weights) -> tuple[Tensor, Tensor]:
    """Return the nodes `[B, 2n-1, 3]` of each sentence's best tree, and its log weight `[B]`.

    The schedule must have at least one block.
    """
    (schedule, forest), spans = layout, weights.with_span_axis(1).spans
    assert spans is not None
    numbers = schedule.cells * (spans.shape[-1] + 24) + 4 * spans[..., 0].numel()
    require_memory(numbers, spans, f"A chart of {schedule.cells:,} spans", CHART_HINT)
    words, rows = forest.words(weights), schedule.rows_of_cells()
    best_words = words.amax(-1, keepdim=True)
    table = _table_of_scores(layout, weights._replace(terms=best_words, spans=spans), rows)
    splits = []
    for parents, left, right in schedule.blocks:
        best, split = (left.peek(table) + right.peek(table)).max(-2)
        parents.peek(table).add_(best)
        splits.append(split)

    # A sentence of one token has no cell, so it starts from its word's score and a spare row.
    is_phrase, roots = forest.lengths > 1, rows[schedule.root_cells]
    total = table[roots, 0].where(is_phrase, best_words[:, 0, 0])
    is_node, children = forest.is_word.diag_embed(1), _children(schedule, splits, rows)
    is_node[schedule.places] = _below(schedule, children, roots.where(is_phrase, len(table)))[rows]
    start, end, is_padding = _in_preorder(is_node)

    as_word = pick(words, 2, start.clamp_max(words.shape[1] - 1))
    by_label = as_word.where((end - start == 1).unsqueeze(-1), pick(spans, 3, start, end))
    by_label[:, 0] += weights.root
    scores, labels = by_label.max(-1)
    total = scores.masked_fill(is_padding, 0).sum(-1).where(total > -torch.inf, total)
    is_absent = is_padding | ~(total > -torch.inf).unsqueeze(-1)
    return torch.stack([start, end, labels], -1).masked_fill(is_absent.unsqueeze(-1), -1), total


def _table_of_scores(layout: Layout, weights: Weights, rows: Tensor) -> Tensor:
    """Return a table `[rows, 1]` of each span's own best score. `terms` is that of the words."""
    assert weights.spans is not None
    words, _, _, validity = layout.arrange(weights._replace(spans=None))
    cells = layout.at_cells(weights.spans).amax(-1, keepdim=True)
    cells = cells if validity is None else cells.where(validity == 0, -torch.inf)
    table = words.new_empty(layout.schedule.rows, 1)
    layout.schedule.words.peek(table).copy_(words)
    return table.index_copy_(0, rows.flatten(), cells.flatten(0, -2))


def _children(schedule: Schedule, splits: Sequence[Tensor], rows: Tensor) -> Sequence[Tensor]:
    """Return, for each block, the rows `[..., cells, 2]` of the children at its `splits`."""
    if not schedule.is_full:
        numbers = torch.arange(schedule.rows, device=rows.device).unsqueeze(-1)
        return [
            torch.cat([side.peek(numbers)[..., 0].gather(-1, split) for side in sides], -1)
            for (_, *sides), split in zip(schedule.blocks, splits, strict=True)
        ]
    assert schedule.places is not None
    (_, start, end), width = schedule.places, torch.cat(list(splits), -2)[..., 0] + 1
    left, right = rows + (start - end) + width, rows.add(width, alpha=schedule.words.shape[1] + 1)
    return torch.stack([left, right], -1).split([split.shape[-2] for split in splits], -2)


def _below(schedule: Schedule, children: Sequence[Tensor], roots: Tensor) -> Tensor:
    """Flag the rows of the trees under `roots`. A spare last row takes the writes of the others."""
    spare = roots.new_full((), schedule.rows)
    reached = roots.new_zeros(schedule.rows + 1, 1, dtype=torch.bool).index_fill_(0, roots, True)
    for block, pair in zip(schedule.blocks[::-1], children[::-1], strict=True):
        reached.index_fill_(0, pair.where(block.parents.peek(reached), spare).flatten(), True)
    return reached[:, 0]


def _in_preorder(is_node: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """List the flagged spans by rising start and falling end, and say which slots are padding."""
    size = is_node.shape[-1]
    counts = is_node.flip(-1).flatten(1).cumsum(-1)
    slots = torch.arange(1, 2 * size - 2, device=counts.device).repeat(len(counts), 1)
    place = torch.searchsorted(counts, slots).clamp_max_(size**2 - 1)
    return place // size, size - 1 - place % size, slots > counts[:, -1:]
