"""What the chart asks of any kind of rules."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, Self

import torch
from torch import Tensor

from grammar_torch.chart.rules.algebra import RuleAlgebra
from grammar_torch.chart.schedule.blocks import Schedule
from grammar_torch.chart.semirings import Semiring
from grammar_torch.errors import ChartError
from grammar_torch.runtime.nesting import TensorHolder


class Rules(TensorHolder, ABC):
    """Log weights of the rules `p → q r`, where p is one of the first N of S symbols."""

    axes: ClassVar[int]
    """The number of axes of each tensor. A tensor that is given per sentence has one more, B."""

    least_rounding: ClassVar[float] = 0.0
    """The relative error of a sum over one symbol's rules, if that exceeds float64's own."""

    nonterminals: int
    symbols: int

    @property
    @abstractmethod
    def tensors(self) -> tuple[Tensor, ...]:
        """The tensors that hold the log weights."""

    @abstractmethod
    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        """Return rules of the same structure that hold `tensors` instead."""

    @abstractmethod
    def algebra(self, semiring: Semiring) -> RuleAlgebra:
        """Return the sums over these rules, whose tensors must be values of `semiring`."""

    def inside_algebra(self, semiring: Semiring, schedule: Schedule, emitters: int) -> RuleAlgebra:
        """Return the fastest `algebra` for an inside pass in which T = `emitters`."""
        return self.algebra(semiring)

    @abstractmethod
    def to_dense(self) -> Tensor:
        """Return the log weight of every rule, as `[N, S, S]` or `[B, N, S, S]`."""

    @abstractmethod
    def score(self, parent: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """Return the log weights `[B, K]` of the rules with these symbols, each `[B, K]`."""

    @property
    @abstractmethod
    def stored_width(self) -> int:
        """How many numbers a cell takes in one of the chart's tables."""

    @property
    def per_sentence(self) -> bool:
        """Whether any tensor has a batch axis."""
        return any(tensor.ndim > self.axes for tensor in self.tensors)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """Return rules of the same structure, with `function` applied to each tensor."""
        return self.with_tensors([function(tensor) for tensor in self.tensors])

    @property
    def is_products(self) -> bool:
        """Whether each rule's weight is a product of entries of `tensors`, with no sum."""
        return True

    def as_products(self) -> "Rules":
        """Return equal rules whose weights hide no sum over ranks, as Viterbi and entropy need."""
        return self

    def lines_up_with(self, other: "Rules") -> bool:
        """Return whether each entry of these tensors scores the same rules as in `other`."""
        return type(self) is type(other) and len(self.tensors) == len(other.tensors)

    def aligned(self) -> "Rules":
        """Pad N to a multiple of the vector width, with unused symbols first, if that is faster."""
        return self


def pick(tensor: Tensor, axes: int, *index: Tensor) -> Tensor:
    """Return `tensor[index]` for indices `[B, K]`, or `tensor[b][index]` if it has a batch axis.

    `axes` is the number of axes that the tensor has without a batch axis.
    """
    if tensor.ndim == axes:
        return tensor[index]
    return tensor[(torch.arange(len(tensor), device=tensor.device)[:, None], *index)]


def require_scores(name: str, value: object, layout: str, *ndims: int, axes: int) -> None:
    """Raise `ChartError` unless an argument is a floating-point tensor of the right rank.

    Args:
        name: The argument's name, for the message.
        value: The argument.
        layout: Its expected shape, for the message.
        ndims: The numbers of axes that it may have.
        axes: How many of its last axes must not be empty.
    """
    if not isinstance(value, Tensor):
        raise ChartError(f"{name} is a {type(value).__name__}: expected a tensor {layout}.")
    if value.is_nested or value.layout != torch.strided:
        raise ChartError(f"{name} is sparse or nested: expected a plain, padded tensor {layout}.")
    if not value.is_floating_point() or value.element_size() < 2:
        raise ChartError(f"{name} is {value.dtype}: expected floating-point log weights.")
    if value.ndim not in ndims or 0 in value.shape[value.ndim - axes :]:
        raise ChartError(f"{name} has shape {list(value.shape)}: expected {layout}.")
