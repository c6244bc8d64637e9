"""Outside scores `∂Z / ∂I`, by autograd with the gradients themselves kept as logarithms.

An ordinary gradient of log Z is a marginal. It cannot tell the outside score of a symbol whose
inside score is zero, nor of one so unlikely that its marginal underflows.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from grammar_torch.chart.definition.cells import CellScores, Chart
from grammar_torch.chart.definition.inside import inside
from grammar_torch.chart.inputs.forest import Forest, Weights
from grammar_torch.chart.inputs.gradients import recording, usable
from grammar_torch.chart.schedule.blocks import Schedule
from grammar_torch.chart.semirings import Log, Semiring, in_log_space
from grammar_torch.runtime.devices import widest_float

Transpose = Callable[[Tensor], tuple[Tensor, ...]]


def log_outside(forest: Forest, weights: Weights) -> Tensor:
    """`[B, n+1, n+1, S]`, -inf at spans that are not valid."""
    widest, forest = widest_float(weights.terms.device), forest.full()
    with recording():
        scores = forest.arrange(weights.map(lambda part: usable(part.detach()).to(widest)))
        words, cells = in_log_space(lambda log: _log_gradients(log, forest.schedule, scores))
    rows, row_of_span = forest.by_span(words, cells, weights.rules.symbols)
    outside = rows[row_of_span].masked_fill(~forest.allowed.unsqueeze(-1), -torch.inf)
    return outside.to(weights.terms.dtype)


def _log_gradients(
    log: Log, schedule: Schedule, scores: CellScores
) -> tuple[Tensor, Tensor | None]:
    words = scores.words.detach().requires_grad_()

    def from_root(width: int, cells: Tensor) -> Tensor:
        size = cells.shape[-1]
        root = scores.root[..., -size:] if width == 1 else scores.root[..., :size]
        seeds = torch.full_like(cells, -torch.inf)
        seeds[:, 0] = root.where(schedule.lengths[:, None] == width, -torch.inf)
        return seeds

    if not schedule.blocks:
        return from_root(1, words), None
    chart = inside(Chart(_LogGradients(log), schedule, scores._replace(words=words)))
    by_width = [words, *chart.blocks]
    outsides = [from_root(width, cells) for width, cells in enumerate(by_width, start=1)]

    def add_to_outside(level: int, from_parents: Tensor) -> Tensor:
        outsides[level] = torch.logaddexp(outsides[level], from_parents)
        return outsides[level]

    for level, cells in enumerate(by_width[:-1]):
        cells.register_hook(functools.partial(add_to_outside, level))
    by_width[-1].backward(outsides[-1])
    return outsides[0], torch.cat(outsides[1:], -2)


class _Linear(torch.autograd.Function):
    """An operation given with its transpose in log space."""

    @staticmethod
    def forward(
        ctx: Any, operation: Callable[..., Tensor], transpose: Transpose, *inputs: Tensor
    ) -> Tensor:
        ctx.transpose = transpose
        return operation(*inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *ctx.transpose(gradient)


class _LogGradients(Semiring):
    """The log semiring, for passes that use each value once: autograd cannot add up logarithms."""

    log_gradients = True

    def __init__(self, log: Log) -> None:
        self.log = log

    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        return _Linear.apply(self.log.plus, lambda above: (above, above), a, b)

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return self._product(torch.add, a, b, lambda above: above + b, lambda above: above + a)

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        matmul = self.log.matmul
        return self._product(
            matmul, a, b, lambda above: matmul(above, b.mT), lambda above: matmul(a.mT, above)
        )

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        return _Linear.apply(
            self.log.dot,
            lambda above: (above.unsqueeze(-2) + right, above.unsqueeze(-2) + left),
            left,
            right,
        )

    def select(self, values: Tensor, index: Tensor) -> Tensor:
        return _Linear.apply(
            lambda _: self.log.select(values, index),
            lambda above: (self.log.collect(above, index, values.shape[-1]),),
            values,
        )

    def collect(self, values: Tensor, index: Tensor, size: int) -> Tensor:
        return _Linear.apply(
            lambda _: self.log.collect(values, index, size),
            lambda above: (self.log.select(above, index),),
            values,
        )

    def _product(
        self,
        operation: Callable[[Tensor, Tensor], Tensor],
        a: Tensor,
        b: Tensor,
        for_a: Callable[[Tensor], Tensor],
        for_b: Callable[[Tensor], Tensor],
    ) -> Tensor:
        def transpose(above: Tensor) -> tuple[Any, ...]:
            return for_a(above) if a.requires_grad else None, for_b(
                above
            ) if b.requires_grad else None

        return _Linear.apply(operation, transpose, a, b)
