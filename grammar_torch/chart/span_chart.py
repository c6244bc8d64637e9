"""The log semiring for span scores alone, at one number a cell."""

import torch
from torch import Tensor

from grammar_torch.chart import log_math
from grammar_torch.chart.cell_store import Access
from grammar_torch.chart.cells import CellScores, Chart, cells_at
from grammar_torch.chart.rows import Listed
from grammar_torch.chart.rules import Rules, SpanRules
from grammar_torch.chart.schedule import Schedule
from grammar_torch.chart.semirings import Log


class SpanOnlyChart(Chart):
    """The labels of every span are summed out before the pass, which runs in true log space.

    With no rules to multiply by, that takes fewer operations than scaling, and cannot underflow.
    """

    def __init__(self, schedule: Schedule, scores: CellScores) -> None:
        self._labels, self._rows = scores.rules.symbols, _rows_of_cells(schedule)
        spans = scores.words.new_zeros(1) if scores.spans is None else scores.spans
        self._spans = spans.expand(*self._rows.shape, self._labels)
        self._span_totals = _over_labels(self._spans)
        super().__init__(Log(), schedule, scores)
        # Writes add up, so the span scores can all go into the table at once, ahead of the sums.
        self.tables.write(_at(self._rows), self._span_totals)

    def values(self, index: tuple[Tensor, ...] = ()) -> Tensor:
        (totals,) = self.tables.read([_at(self._rows[index])])
        if self._labels == 1:
            return totals
        span_totals = log_math.shift(cells_at(self._span_totals, index))
        return totals + (cells_at(self._spans, index) - span_totals)

    def _lift(self, scores: CellScores) -> tuple[Tensor, Rules, Tensor | None]:
        words = _over_labels(scores.words)
        return words, SpanRules(1, words), None


def _over_labels(scores: Tensor) -> Tensor:
    """In the widest float: sums grow with the sentence, and would lose their decimals."""
    return log_math.log_sum(scores, log_math.widest_float(scores.device)).unsqueeze(-1)


def _at(rows: Tensor) -> Access:
    return Access(0, Listed(rows.shape, rows.flatten()))


def _rows_of_cells(schedule: Schedule) -> Tensor:
    if not schedule.is_full:
        return torch.arange(schedule.words.shape[0], schedule.rows, device=schedule.lengths.device)
    assert schedule.places is not None
    (sentence, start, end), posts = schedule.places, schedule.words.shape[1] + 1
    return end.add(start, alpha=posts).add(sentence, alpha=posts**2)
