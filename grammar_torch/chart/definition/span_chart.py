"""The inside pass of a span CRF in the log semiring, with one number in each cell."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from grammar_torch.chart.definition.cell_store import Access, Tables
from grammar_torch.chart.definition.cells import Chart, cells_at
from grammar_torch.chart.inputs.weights import Weights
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

    def __init__(self, schedule: Schedule, scores: Weights) -> None:
        self._labels, self._rows = scores.rules.symbols, schedule.rows_of_cells()
        spans = scores.terms.new_zeros(1) if scores.spans is None else scores.spans
        self._spans = spans.expand(*self._rows.shape, self._labels)
        self._span_totals = _over_labels(self._spans)
        super().__init__(Log(), schedule, scores)
        # A write adds to its row, so all the span scores can be written now, before the pass.
        self.tables.write(_at(self._rows), self._span_totals)

    def filled_by(self, inside: Callable[[Chart], Chart]) -> "SpanOnlyChart":
        """Run `inside(self)` as one autograd node. A node for each block would be slower."""
        self.tables.read([])
        empty = copy.copy(self)

        def fill(table: Tensor, semiring: Log) -> Tensor:
            chart = copy.copy(empty)
            chart.tables, chart.blocks = Tables([_writable_copy(table)]), []
            chart.rules = SpanRules(1, table).algebra(semiring)
            inside(chart).tables.read([])
            return chart.tables.tables[0]

        (table,) = self.tables.tables
        run = _Fill.apply if table.requires_grad else lambda *_: fill(table, Log())
        self.tables = Tables([run(fill, self.schedule, table)])
        return self

    def values(self, index: tuple[Tensor, ...] = ()) -> Tensor:
        (totals,) = self.tables.read([_at(self._rows[index])])
        if self._labels == 1:
            return totals
        span_totals = log_math.shift(cells_at(self._span_totals, index))
        return totals + (cells_at(self._spans, index) - span_totals)

    def _lift(self, scores: Weights) -> tuple[Tensor, Rules, Tensor | None]:
        words = _over_labels(scores.terms)
        return words, SpanRules(1, words), None


class _SavingLog(Log):
    """Saves, for each block, the probability of each split given its span."""

    def __init__(self) -> None:
        self.softmaxes: list[Tensor] = []

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        total, softmax = log_math.log_sum_and_softmax(-2, left.dtype, left, right)
        self.softmaxes.append(softmax)
        return total


class _Fill(torch.autograd.Function):
    """Backward is the outside pass: each split gets its span's gradient times its probability."""

    @staticmethod
    def forward(
        ctx: Any, fill: Callable[[Tensor, Log], Tensor], schedule: Schedule, table: Tensor
    ) -> Tensor:
        ctx.fill, ctx.blocks, semiring = fill, schedule.blocks, _SavingLog()
        filled = fill(table, semiring)
        ctx.save_for_backward(table, *semiring.softmaxes)
        return filled

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        (table, *softmaxes), gradient = ctx.saved_tensors, _writable_copy(grad_output)
        if torch.is_grad_enabled():  # For a higher derivative, autograd follows the pass itself.
            filled = ctx.fill(table, Log())
            return None, None, *torch.autograd.grad(filled, table, gradient, create_graph=True)
        for (parents, left, right), softmax in zip(ctx.blocks[::-1], softmaxes[::-1], strict=True):
            by_split = softmax * parents.peek(gradient).unsqueeze(-2)
            left.add(gradient, by_split, None)
            right.add(gradient, by_split, None)
        return None, None, gradient


def _writable_copy(table: Tensor) -> Tensor:
    """Return a copy to write into. The backward of `clone` would alias its gradient too."""
    return table * 1


def _over_labels(scores: Tensor) -> Tensor:
    """Sum out the labels, in the widest float, because the scores grow with the sentence."""
    return log_math.log_sum(-1, widest_float(scores.device), scores).unsqueeze(-1)


def _at(rows: Tensor) -> Access:
    return Access(0, Listed(rows.shape, rows.flatten()))
