"""Write-once tables whose gradients cost no more than their values.

Under plain autograd, each read from a table makes a gradient as large as the whole table, so a
pass that should be linear becomes quadratic. Here each access takes the table as an input and gives
it as an output. Backward then passes one gradient buffer along that chain, last block first.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from grammar_torch.chart.schedule.rows import Rows


class Access(NamedTuple):
    """A read or a write of some `rows` of one `table`, multiplied by constant `weights`."""

    table: int
    rows: Rows
    weights: Tensor | None = None
    columns: int | None = None  # The number of leading columns to use, or None for all.

    def take(self, tables: Sequence[Tensor]) -> Tensor:
        return self.rows.take(self.within(tables), self.weights)

    def within(self, tables: Sequence[Tensor]) -> Tensor:
        table = tables[self.table]
        return table if self.columns is None else table[..., : self.columns]


class Tables:
    """Tables `[..., rows, width]`. A write adds to its rows, and is delayed until the next read."""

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
        transfer = _Transfer(self._shapes, self._writes, reads, self._log_gradients)
        outputs = _exchange(transfer, *self.tables, *self._values)
        self._writes, self._values = [], []
        self.tables = outputs[: len(self.tables)]
        return outputs[len(self.tables) :]


class _Transfer(NamedTuple):
    """Some writes and then some reads, which autograd sees as one operation."""

    shapes: tuple[torch.Size, ...]
    writes: Sequence[Access]
    reads: Sequence[Access]
    log_gradients: bool
    sums_logs: bool = False

    def transposed(self) -> "_Transfer":
        return _Transfer(self.shapes, self.reads, self.writes, False, self.log_gradients)

    def run(self, *inputs: Tensor | None) -> tuple[Tensor, ...]:
        """Take the tables and the values to write, and return the tables and the rows read.

        An input of None stands for all zeros.
        """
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
    """A read is the transpose of a write, so this one Function gives derivatives of any order."""

    @staticmethod
    def forward(ctx: Any, transfer: _Transfer, *inputs: Tensor | None) -> tuple[Tensor, ...]:
        ctx.transfer = transfer
        ctx.set_materialize_grads(False)
        return transfer.run(*inputs)

    @staticmethod
    def backward(ctx: Any, *grad_outputs: Tensor | None) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad
        if all(gradient is None for gradient in grad_outputs):
            return (None,) * len(needed)
        results = (None, *_exchange(ctx.transfer.transposed(), *grad_outputs))
        return tuple(result if need else None for result, need in zip(results, needed, strict=True))


def _exchange(transfer: _Transfer, *inputs: Tensor | None) -> tuple[Tensor, ...]:
    return _Exchange.apply(transfer, *inputs) if torch.is_grad_enabled() else transfer.run(*inputs)
