"""Outside scores `∂Z / ∂I`, by autograd with the gradients themselves kept as logarithms.

An ordinary gradient of log Z is a marginal. It cannot tell the outside score of a symbol whose
inside score is zero, nor of one so unlikely that its marginal underflows.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from grammar_torch.chart.definition.cells import Chart
from grammar_torch.chart.definition.inside import inside
from grammar_torch.chart.definition.layout import Layout
from grammar_torch.chart.inputs.forest import Forest
from grammar_torch.chart.inputs.gradients import recording, saveable
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.schedule.blocks import Schedule
from grammar_torch.chart.semirings import Log, Semiring, in_log_space
from grammar_torch.runtime.devices import widest_float

Transpose = Callable[[Tensor], tuple[Tensor, ...]]


def log_outside(forest: Forest, weights: Weights) -> Tensor:
    """Return the log outside scores `[B, n+1, n+1, S]`, -inf at the spans that are not allowed."""
    widest, layout = widest_float(weights.terms.device), Layout.of(forest, weights.rules, full=True)
    with recording():
        scores = layout.arrange(weights.map(lambda part: saveable(part.detach()).to(widest)))
        words, cells = in_log_space(lambda log: _log_gradients(log, layout.schedule, scores))
    rows, row_of_span = layout.by_span(words, cells, weights.rules.symbols)
    outside = rows[row_of_span].masked_fill(~forest.allowed.unsqueeze(-1), -torch.inf)
    return outside.to(weights.terms.dtype)


def _log_gradients(log: Log, schedule: Schedule, scores: Weights) -> tuple[Tensor, Tensor | None]:
    """Return the log outside scores of the words, and of the cells if there are any."""
    words = scores.terms.detach().requires_grad_()

    def from_root(width: int, cells: Tensor) -> Tensor:
        """Return the root's weights at the spans that are whole sentences, and -inf elsewhere."""
        size = cells.shape[-1]
        root = scores.root[..., -size:] if width == 1 else scores.root[..., :size]
        seeds = torch.full_like(cells, -torch.inf)
        seeds[:, 0] = root.where(schedule.lengths[:, None] == width, -torch.inf)
        return seeds

    if not schedule.blocks:
        return from_root(1, words), None
    chart = inside(Chart(_LogGradients(log), schedule, scores._replace(terms=words)))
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
    """An operation that is linear in real numbers. Its backward is its transpose, in log space."""

    @staticmethod
    def forward(
        ctx: Any, operation: Callable[..., Tensor], transpose: Transpose, *inputs: Tensor
    ) -> Tensor:
        ctx.transpose = transpose
        return operation(*inputs)

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *ctx.transpose(grad_output)


class _LogGradients(Semiring):
    """The log semiring, whose backward carries the logarithms of gradients.

    A pass must use each value only once, since autograd would add two such gradients as numbers.
    """

    log_gradients = True

    def __init__(self, log: Log) -> None:
        self.log = log

    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        return _Linear.apply(self.log.plus, lambda grad: (grad, grad), a, b)

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return self._product(torch.add, a, b, lambda grad: grad + b, lambda grad: grad + a)

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        matmul = self.log.matmul
        return self._product(
            matmul, a, b, lambda grad: matmul(grad, b.mT), lambda grad: matmul(a.mT, grad)
        )

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        return _Linear.apply(
            self.log.dot,
            lambda grad: (grad.unsqueeze(-2) + right, grad.unsqueeze(-2) + left),
            left,
            right,
        )

    def select(self, values: Tensor, index: Tensor) -> Tensor:
        return _Linear.apply(
            lambda _: self.log.select(values, index),
            lambda grad: (self.log.collect(grad, index, values.shape[-1]),),
            values,
        )

    def collect(self, values: Tensor, index: Tensor, size: int) -> Tensor:
        return _Linear.apply(
            lambda _: self.log.collect(values, index, size),
            lambda grad: (self.log.select(grad, index),),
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
        def transpose(grad: Tensor) -> tuple[Any, ...]:
            grad_a = for_a(grad) if a.requires_grad else None
            return grad_a, for_b(grad) if b.requires_grad else None

        return _Linear.apply(operation, transpose, a, b)
