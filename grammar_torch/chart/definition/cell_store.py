"""Write-once tables whose gradients cost no more than their values.

Under plain autograd, each read from a table makes a gradient as large as the whole table, so a
pass that should be linear becomes quadratic. Here the table is handed from each access to the
next. Backward then hands a single gradient buffer down the same chain, last block first.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from grammar_torch.chart.schedule.rows import Rows


class Access(NamedTuple):
    """Some `rows` of one `table`, scaled on the way in or out by constant `weights`."""

    table: int
    rows: Rows
    weights: Tensor | None = None
    columns: int | None = None  # The first so many, where not all.

    def take(self, tables: Sequence[Tensor]) -> Tensor:
        return self.rows.take(self.within(tables), self.weights)

    def within(self, tables: Sequence[Tensor]) -> Tensor:
        table = tables[self.table]
        return table if self.columns is None else table[..., : self.columns]


class Tables:
    """Tables `[..., rows, width]`. A write adds to its rows, and waits for the next read."""

    def __init__(self, tables: Sequence[Tensor], log_gradients: bool = False) -> None:
        self.tables = tuple(tables)
        self._shapes = tuple(table.shape for table in tables)
        self._log_gradients = log_gradients
        self._writes: list[Access] = []
        self._values: list[Tensor] = []

    def write(self, access: Access, values: Tensor) -> None:
        self._writes.append(access)
        self._values.append(values)

    def read(self, reads: Sequence[Access]) -> tuple[Tensor, ...]:
        plan = _Plan(self._shapes, self._writes, reads, self._log_gradients)
        outputs = _exchange(plan, *self.tables, *self._values)
        self._writes, self._values = [], []
        self.tables = outputs[: len(self.tables)]
        return outputs[len(self.tables) :]


class _Plan(NamedTuple):
    shapes: tuple[torch.Size, ...]
    writes: Sequence[Access]
    reads: Sequence[Access]
    log_gradients: bool
    sums_logs: bool = False

    def transposed(self) -> "_Plan":
        return _Plan(self.shapes, self.reads, self.writes, False, self.log_gradients)

    def run(self, *inputs: Tensor | None) -> tuple[Tensor, ...]:
        """Add values into the tables, then copy rows out. `None` stands for all zeros."""
        like = next(tensor for tensor in inputs if tensor is not None)
        zero = -torch.inf if self.sums_logs else 0.0
        tables = [
            like.new_full(shape, zero) if table is None else table.detach()
            for shape, table in zip(self.shapes, inputs, strict=False)
        ]
        for write, values in zip(self.writes, inputs[len(tables) :], strict=True):
            if values is None:
                continue
            if self.sums_logs:
                target = write.rows.peek(write.within(tables))
                target.copy_(torch.logaddexp(target, values))
            else:
                write.rows.add(write.within(tables), values, write.weights)
        return (*tables, *[read.take(tables) for read in self.reads])


class _Exchange(torch.autograd.Function):
    """Writing and reading are each other's transpose, so one function serves every order."""

    @staticmethod
    def forward(ctx: Any, plan: _Plan, *inputs: Tensor | None) -> tuple[Tensor, ...]:
        ctx.plan = plan
        ctx.set_materialize_grads(False)
        return plan.run(*inputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad
        if all(gradient is None for gradient in gradients):
            return (None,) * len(needed)
        results = (None, *_exchange(ctx.plan.transposed(), *gradients))
        return tuple(result if need else None for result, need in zip(results, needed, strict=True))


def _exchange(plan: _Plan, *inputs: Tensor | None) -> tuple[Tensor, ...]:
    return _Exchange.apply(plan, *inputs) if torch.is_grad_enabled() else plan.run(*inputs)
