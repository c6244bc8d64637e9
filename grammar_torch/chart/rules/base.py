"""What the chart asks of any kind of rules."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from grammar_torch.chart.schedule.blocks import Block, Schedule
from grammar_torch.chart.schedule.rows import Rows
from grammar_torch.chart.semirings import Semiring
from grammar_torch.errors import ChartError
from grammar_torch.runtime.nesting import TensorHolder


class Read(NamedTuple):
    """Children to fetch. One side of every split names its `splits`, and carries their scale."""

    table: int
    rows: Rows
    splits: slice | None = None


class Combiner(ABC):
    """Rules made ready for one inside pass, their tensors already values of its semiring."""

    phrase_tables: ClassVar[int]
    """How many of the tables hold phrases. Any later ones are just what `store_words` gives."""

    stores_phrases_as_given = False
    """Whether `store_phrases` only appends the number 0 to them, so that a write can skip it."""

    @abstractmethod
    def store_words(self, words: Tensor) -> Sequence[Tensor]:
        """From `[..., T]`, what each table holds of a word."""

    @abstractmethod
    def store_phrases(self, phrases: Tensor) -> Sequence[Tensor]:
        """From `[..., N]`, what each table holds of a phrase."""

    def reads(self, block: Block) -> Sequence[Read]:
        """The children that `combine` needs: left from the first table, right from the last."""
        return [Read(0, block.left, slice(None)), Read(self.phrase_tables - 1, block.right)]

    @abstractmethod
    def combine(self, *children: Tensor) -> Tensor:
        """Sum over splits and rules, giving parents `[..., cells, N]`."""


class Rules(TensorHolder, ABC):
    """Log weights of the rules `p → q r`, where p is one of the first N of S symbols."""

    axes: ClassVar[int]
    """The axes of each tensor when the sentences share it. Per-sentence ones have B before them."""

    nonterminals: int
    symbols: int

    @property
    @abstractmethod
    def tensors(self) -> tuple[Tensor, ...]:
        """The log weights."""

    @abstractmethod
    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        """The same structure around other tensors."""

    @abstractmethod
    def combiner(self, semiring: Semiring, schedule: Schedule, emitters: int) -> Combiner:
        """Prepare for a pass in which the last `emitters` symbols emit words."""

    @abstractmethod
    def to_dense(self) -> Tensor:
        """`[N, S, S]` or `[B, N, S, S]`."""

    @abstractmethod
    def score(self, parent: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """The log weights of the rules named by three tensors of symbols `[B, K]`."""

    @abstractmethod
    def given_sibling(
        self, semiring: Semiring, parent: Tensor, sibling: Tensor, sibling_is_left: bool
    ) -> Tensor:
        """The log weight of each symbol as a child of `parent [B, K]` beside a `sibling`.

        Both the sibling and the result are `[B, K, splits, S]`.
        """

    @property
    @abstractmethod
    def stored_width(self) -> int:
        """How many numbers a cell takes in a table."""

    @property
    def per_sentence(self) -> bool:
        return any(tensor.ndim > self.axes for tensor in self.tensors)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return self.with_tensors([function(tensor) for tensor in self.tensors])

    def as_products(self) -> "Rules":
        """Equal rules, each a single product of entries, as a maximum or an entropy needs."""
        return self

    def lines_up_with(self, other: "Rules") -> bool:
        """Whether the entries of both mean the same, one for one."""
        return type(self) is type(other) and len(self.tensors) == len(other.tensors)

    def aligned(self) -> "Rules":
        """Equal rules in real arithmetic, with idle symbols put first where that runs faster."""
        return self


def pick(tensor: Tensor, axes: int, *index: Tensor) -> Tensor:
    """`tensor[index]` for indices `[B, K]`, each sentence in its own tensor if it has one."""
    if tensor.ndim == axes:
        return tensor[index]
    return tensor[(torch.arange(len(tensor), device=tensor.device)[:, None], *index)]


def require_scores(name: str, value: object, layout: str, *ndims: int) -> Tensor:
    """Check that an argument is a floating-point tensor with one of the numbers of axes."""
    if not isinstance(value, Tensor):
        raise ChartError(f"{name} is a {type(value).__name__}: expected a tensor {layout}.")
    if not value.is_floating_point():
        raise ChartError(f"{name} is {value.dtype}: expected floating-point log weights.")
    if value.ndim not in ndims or 0 in value.shape[-min(ndims) :]:
        raise ChartError(f"{name} has shape {list(value.shape)}: expected {layout}.")
    return value
