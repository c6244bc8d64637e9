"""The rules of a span CRF, in which only spans have scores (Stern, Andreas and Klein 2017)."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from grammar_torch.chart.rules.algebra import Read, Role, RuleAlgebra
from grammar_torch.chart.rules.base import Rules
from grammar_torch.chart.rules.low_rank import LowRankAlgebra
from grammar_torch.chart.schedule.blocks import Block
from grammar_torch.chart.schedule.rows import Strided, Window
from grammar_torch.chart.semirings import Log, Max, Semiring


class SpanRules(Rules):
    """Any of the `labels` rewrites to any two, at a weight of one.

    There are no weights to learn. The one tensor is empty, and carries a dtype and a device.
    """

    axes = 1

    def __init__(self, labels: int, like: Tensor) -> None:
        self.nonterminals = self.symbols = labels
        self.empty = like if like.shape == (0,) else like.new_empty(0)

    def __repr__(self) -> str:
        return f"SpanRules(labels={self.symbols})"

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return (self.empty,)

    def with_tensors(self, tensors: Sequence[Tensor]) -> "SpanRules":
        return SpanRules(self.symbols, *tensors)

    @property
    def stored_width(self) -> int:
        return 1

    def algebra(self, semiring: Semiring) -> RuleAlgebra:
        return _SpanAlgebra(semiring, self)

    def to_dense(self) -> Tensor:
        return self.empty.new_zeros(self.symbols, self.symbols, self.symbols)

    def score(self, parent: Tensor, left: Tensor, right: Tensor) -> Tensor:
        return torch.zeros_like(parent, dtype=self.empty.dtype)


class _SpanAlgebra(LowRankAlgebra):
    """Rank one, with factors of all ones. So a cell is stored as one number, its labels' sum."""

    phrase_tables = 1

    def __init__(self, semiring: Semiring, rules: SpanRules) -> None:
        ones = semiring.lift(rules.empty.new_zeros(rules.symbols, 1)) if rules.symbols > 1 else None
        super().__init__(semiring, rules, [ones] * 3)

    def reads(self, block: Block) -> Sequence[Read]:
        # These two semirings save no child for backward, so a view of the table will do.
        if isinstance(self.semiring, Log | Max) and isinstance(block.left, Strided):
            return _windows(block)
        return super().reads(block)

    def _as_children(self, values: Tensor, first: int) -> Sequence[Tensor]:
        return [self.project(Role.LEFT, values)]


@functools.lru_cache(maxsize=2**12)
def _windows(block: Block) -> Sequence[Read]:
    return [Read(0, Window._make(side)) for side in (block.left, block.right)]
