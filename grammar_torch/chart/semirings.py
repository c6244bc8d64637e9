"""The arithmetic that the inside pass is written over."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from grammar_torch.chart.numerics import log_math, products
from grammar_torch.runtime.synchronisation import deferred_checks

Result = TypeVar("Result")


class Semiring(ABC):
    """Sums and products of tensors. Axes count from the end, so values may add leading ones."""

    zero = -torch.inf
    log_gradients = False

    def lift(self, log_weights: Tensor) -> Tensor:
        """Log weights as values of this semiring."""
        return log_weights

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return a + b

    @abstractmethod
    def plus(self, a: Tensor, b: Tensor) -> Tensor: ...

    @abstractmethod
    def matmul(self, a: Tensor, b: Tensor) -> Tensor: ...

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        """`Σ_j left[..., j, r] · right[..., j, r]`."""
        return self.matmul(left.mT.unsqueeze(-2), right.mT.unsqueeze(-1)).flatten(-3)

    def contract(self, left: Tensor, right: Tensor, rules: Tensor, *folded: Tensor) -> Tensor:
        """`Σ_q,r rules[(q, r), p] · Σ_j left[..., j, q] · right[..., j, r]`.

        Summing over the splits j first means that spans × splits × rules is never built. `folded`
        adds the splits that have one child in the rules already: the other children `[..., 1, K]`,
        and what remains of the rules, `[K, p]` in any last two axes.
        """
        parts = []
        if folded:
            children, rest = folded
            rest = rest.reshape(*children.shape[:-2], children.shape[-1], -1)
            parts.append(self.matmul(children, rest).squeeze(-2))
        if left.shape[-2]:
            parts.append(self.matmul(self.matmul(left.mT, right).flatten(-2), rules))
        return functools.reduce(self.plus, parts)

    def select(self, values: Tensor, index: Tensor) -> Tensor:
        """`values[..., index]`."""
        return values.gather(-1, index.expand(*values.shape[:-1], -1))

    def collect(self, values: Tensor, index: Tensor, size: int) -> Tensor:
        """The transpose of `select`: sum `values[..., k]` into place `index[k]` of `size`."""
        raise NotImplementedError(f"{type(self).__name__} does not take SparseRules")

    def pad(self, values: Tensor, before: int, after: int) -> Tensor:
        """Add zeros to both ends of the last axis."""
        if not before and not after:
            return values
        return torch.nn.functional.pad(values, (before, after), value=self.zero)


def _scatter(values: Tensor, index: Tensor, size: int, start: float, reduce: str) -> Tensor:
    totals = values.new_full((*values.shape[:-1], size), start)
    return totals.scatter_reduce(-1, index.expand_as(values), values, reduce)


class Real(Semiring):
    """Plain sums and products, which run at the speed of a matrix multiply but can underflow."""

    zero = 0.0

    def lift(self, log_weights: Tensor) -> Tensor:
        return log_weights.exp()

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return a * b

    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        return a + b

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        return products.matmul(a, b)

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        return (left * right).sum(-2)

    def contract(self, left: Tensor, right: Tensor, rules: Tensor, *folded: Tensor) -> Tensor:
        return products.contract(left, right, rules, *folded)

    def collect(self, values: Tensor, index: Tensor, size: int) -> Tensor:
        return _scatter(values, index, size, 0.0, "sum")


class Boolean(Real):
    """Above zero where there is a derivation. Each sum over splits is capped, so none overflows."""

    def lift(self, log_weights: Tensor) -> Tensor:
        return (log_weights > -torch.inf).to(log_weights.dtype)

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        return super().matmul(a, b).sign()

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        return super().dot(left, right).sign()

    def contract(self, left: Tensor, right: Tensor, rules: Tensor, *folded: Tensor) -> Tensor:
        return super().contract(left, right, rules, *folded).sign()


class Max(Semiring):
    """The log weight of the best derivation. It has no gradients: `descend` finds the tree."""

    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.maximum(a, b)

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        return log_math.max_matmul(a, b)

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        return (left + right).amax(-2)

    def collect(self, values: Tensor, index: Tensor, size: int) -> Tensor:
        return _scatter(values, index, size, self.zero, "amax")


class Log(Semiring):
    """True log space: exact at any range, at the price of an `exp` for every summand."""

    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        return log_math.logsumexp(torch.stack([a, b]), 0)

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        return log_math.log_matmul(a, b)

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        return log_math.log_sum(-2, left.dtype, left, right)

    def collect(self, values: Tensor, index: Tensor, size: int) -> Tensor:
        largest = log_math.shift(Max().collect(values.detach(), index, size))
        shares = (values - self.select(largest, index)).exp()
        return log_math.log(Real().collect(shares, index, size)) + largest


class _ShiftedLog(Log):
    """Log space by way of real matrix products, noting on the device whether any underflowed."""

    def __init__(self) -> None:
        self.underflowed: Tensor | bool = False

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        a_shift = log_math.shift(a.amax(-1, keepdim=True))
        b_shift = log_math.shift(b.amax(-2, keepdim=True))
        product = (a - a_shift).exp() @ (b - b_shift).exp()
        has_summands = (a > self.zero).float() @ (b > self.zero).float() > 0
        too_small = product < log_math.smallest_exact(product.dtype)
        self.underflowed = (too_small & has_summands).any() | self.underflowed
        return product.log() + a_shift + b_shift


def in_log_space(work: Callable[[Log], Result]) -> Result:
    """Run `work` with the quickest log arithmetic that is exact for it. It gets no gradients."""
    shifted, deferred = _ShiftedLog(), deferred_checks()
    if deferred and deferred.exact:
        return work(Log())
    result = work(shifted)
    if deferred and isinstance(shifted.underflowed, Tensor):
        deferred.note(shifted.underflowed)
        return result
    return work(Log()) if shifted.underflowed else result
