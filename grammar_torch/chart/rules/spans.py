"""The rules of a chart that is scored by its spans alone."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from grammar_torch.chart.rules.base import Combiner, Read, Rules
from grammar_torch.chart.schedule.blocks import Block, Schedule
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

    def combiner(self, semiring: Semiring, schedule: Schedule, emitters: int) -> Combiner:
        return _SpanCombiner(semiring, self)

    def to_dense(self) -> Tensor:
        return self.empty.new_zeros(self.symbols, self.symbols, self.symbols)

    def score(self, parent: Tensor, left: Tensor, right: Tensor) -> Tensor:
        return torch.zeros_like(parent, dtype=self.empty.dtype)

    def given_sibling(
        self, semiring: Semiring, parent: Tensor, sibling: Tensor, sibling_is_left: bool
    ) -> Tensor:
        return semiring.matmul(sibling, sibling.new_zeros(self.symbols, 1)).expand_as(sibling)


class _SpanCombiner(Combiner):
    """No parent cares for a child's label, so a cell is stored as one number: their sum."""

    phrase_tables = 1

    def __init__(self, semiring: Semiring, rules: SpanRules) -> None:
        self.semiring, self.ones = semiring, None
        self.keeps_no_children = isinstance(semiring, Log | Max)
        if rules.symbols > 1:
            self.ones = semiring.lift(rules.empty.new_zeros(rules.symbols, 1))

    def store_words(self, words: Tensor) -> Sequence[Tensor]:
        return self.store_phrases(words)

    def store_phrases(self, phrases: Tensor) -> Sequence[Tensor]:
        return [phrases if self.ones is None else self.semiring.matmul(phrases, self.ones)]

    def reads(self, block: Block) -> Sequence[Read]:
        if self.keeps_no_children and isinstance(block.left, Strided):
            return _windows(block)
        return super().reads(block)

    def combine(self, *children: Tensor) -> Tensor:
        total = self.semiring.dot(*children)
        return total if self.ones is None else self.semiring.matmul(total, self.ones.mT)


@functools.lru_cache(maxsize=2**12)
def _windows(block: Block) -> Sequence[Read]:
    return [Read(0, Window._make(side)) for side in (block.left, block.right)]
