"""The log semiring for span scores alone, at one number a cell."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from grammar_torch.chart.definition.cell_store import Access, Tables
from grammar_torch.chart.definition.cells import CellScores, Chart, cells_at
from grammar_torch.chart.numerics import log_math
from grammar_torch.chart.rules import Rules, SpanRules
from grammar_torch.chart.schedule.blocks import Schedule
from grammar_torch.chart.schedule.rows import Listed
from grammar_torch.chart.semirings import Log
from grammar_torch.runtime.devices import widest_float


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

    def filled_by(self, inside: Callable[[Chart], Chart]) -> "SpanOnlyChart":
        """`inside(self)`, as one step for autograd, whose work for each block exceeds the sums."""
        self.tables.read([])
        empty = copy.copy(self)

        def fill(table: Tensor, semiring: Log) -> Tensor:
            chart = copy.copy(empty)
            chart.tables, chart.blocks = Tables([_private(table)]), []
            chart.rules = SpanRules(1, table).combiner(semiring, chart.schedule, 1)
            inside(chart).tables.read([])
            return chart.tables.tables[0]

        (table,) = self.tables.tables
        filled = (
            _Fill.apply(fill, self.schedule, table) if table.requires_grad else fill(table, Log())
        )
        self.tables = Tables([filled])
        return self

    def values(self, index: tuple[Tensor, ...] = ()) -> Tensor:
        (totals,) = self.tables.read([_at(self._rows[index])])
        if self._labels == 1:
            return totals
        span_totals = log_math.shift(cells_at(self._span_totals, index))
        return totals + (cells_at(self._spans, index) - span_totals)

    def _lift(self, scores: CellScores) -> tuple[Tensor, Rules, Tensor | None]:
        words = _over_labels(scores.words)
        return words, SpanRules(1, words), None


class _KeepingShares(Log):
    def __init__(self) -> None:
        self.shares: list[
            Tensor
        ] = []  # For each block: the probability of a split, given its span.

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        total, shares = log_math.sum_and_shares(-2, left.dtype, left, right)
        self.shares.append(shares)
        return total


class _Fill(torch.autograd.Function):
    """Backward hands each cell's gradient to its children, in the shares of its splits."""

    @staticmethod
    def forward(
        ctx: Any, fill: Callable[[Tensor, Log], Tensor], schedule: Schedule, table: Tensor
    ) -> Tensor:
        ctx.fill, ctx.blocks, semiring = fill, schedule.blocks, _KeepingShares()
        filled = fill(table, semiring)
        ctx.save_for_backward(table, *semiring.shares)
        return filled

    @staticmethod
    def backward(ctx: Any, above: Tensor) -> tuple[Tensor | None, ...]:
        (table, *shares), gradient = ctx.saved_tensors, _private(above)
        if torch.is_grad_enabled():  # For a higher derivative, autograd follows the pass itself.
            filled = ctx.fill(table, Log())
            return None, None, *torch.autograd.grad(filled, table, gradient, create_graph=True)
        for (parents, left, right), share in zip(ctx.blocks[::-1], shares[::-1], strict=True):
            by_split = share * parents.peek(gradient).unsqueeze(-2)
            left.add(gradient, by_split, None)
            right.add(gradient, by_split, None)
        return None, None, gradient


def _private(table: Tensor) -> Tensor:
    """A copy to write into. Unlike a clone's, its gradients of every order are copies too."""
    return table * 1


def _over_labels(scores: Tensor) -> Tensor:
    """In the widest float: sums grow with the sentence, and would lose their decimals."""
    return log_math.log_sum(-1, widest_float(scores.device), scores).unsqueeze(-1)


def _at(rows: Tensor) -> Access:
    return Access(0, Listed(rows.shape, rows.flatten()))


def _rows_of_cells(schedule: Schedule) -> Tensor:
    if not schedule.is_full:
        return torch.arange(schedule.words.shape[0], schedule.rows, device=schedule.lengths.device)
    assert schedule.places is not None
    (sentence, start, end), posts = schedule.places, schedule.words.shape[1] + 1
    return end.add(start, alpha=posts).add(sentence, alpha=posts**2)
