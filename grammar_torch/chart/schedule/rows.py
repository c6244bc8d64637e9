"""Two ways to name rows of a table `[..., rows, width]`: by strides, or by a list.

Both have the same methods. `peek` gives the rows, as a view if it can. `take` gives a copy of them,
and `add` adds into them, each multiplied by `weights` if there are any.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor


class Strided(NamedTuple):
    """Distinct rows at `offset + Σ index · stride`. They can be viewed without a copy."""

    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int

    def peek(self, table: Tensor) -> Tensor:
        return table.as_strided(*_layout(self, table.shape, table.stride()))

    def take(self, table: Tensor, weights: Tensor | None) -> Tensor:
        rows = self.peek(table)
        if weights is None:
            return rows.clone(memory_format=torch.contiguous_format)
        return rows * weights

    def add(self, table: Tensor, values: Tensor, weights: Tensor | None) -> None:
        if weights is None:
            self.peek(table).add_(values)
        else:
            self.peek(table).addcmul_(values, weights)

    def narrow(self, start: int, length: int) -> "Strided":
        """Return a slice of the last axis, as `Tensor.narrow` does."""
        offset = self.offset + start * self.strides[-1]
        return Strided((*self.shape[:-1], length), self.strides, offset)


@functools.lru_cache(maxsize=2**14)  # For a small block, strides cost more than arithmetic.
def _layout(
    rows: Strided, shape: torch.Size, strides: tuple[int, ...]
) -> tuple[tuple[int, ...], tuple[int, ...], int]:
    *leading, row, column = strides
    by_row = [stride * row for stride in rows.strides]
    return (*shape[:-2], *rows.shape, shape[-1]), (*leading, *by_row, column), rows.offset * row


class Window(Strided):
    """Rows that `take` need not copy: their table is final, or backward does not save them."""

    def take(self, table: Tensor, weights: Tensor | None) -> Tensor:
        return self.peek(table) if weights is None else super().take(table, weights)


class Listed(NamedTuple):
    """Any rows, repeats allowed, as a `flat` index to be laid out in `shape`."""

    shape: tuple[int, ...]
    flat: Tensor

    def peek(self, table: Tensor) -> Tensor:
        return table.index_select(-2, self.flat).unflatten(-2, self.shape)

    def take(self, table: Tensor, weights: Tensor | None) -> Tensor:
        rows = table.new_empty(*table.shape[:-2], *self.shape, table.shape[-1])
        torch.index_select(table, -2, self.flat, out=self._flatten(rows))
        return rows if weights is None else rows.mul_(weights)

    def add(self, table: Tensor, values: Tensor, weights: Tensor | None) -> None:
        values = values if weights is None else values * weights
        table.index_add_(-2, self.flat, self._flatten(values).contiguous())

    def _flatten(self, rows: Tensor) -> Tensor:
        return rows.flatten(-1 - len(self.shape), -2)


Rows = Strided | Listed
