"""The arithmetic that the inside pass is written over (Goodman 1999, "Semiring parsing")."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from grammar_torch.chart.numerics import log_math, products
from grammar_torch.chart.numerics.retry import Attempt, Result, retry_underflow
from grammar_torch.runtime.synchronisation import DeferredChecks

# Up to this many summands, an `exp` for each costs less than shifting and waiting for a check.
_FEW_SUMMANDS = 2**14


class Semiring(ABC):
    """Sums and products of tensors.

    A subclass defines `plus` and `matmul`. The other methods default to those of log weights. Axes
    are counted from the end, so a semiring may give its values extra leading axes.

    >>> import grammar_torch as gt
    >>> class Tempered(Semiring):
    ...     def plus(self, a, b):
    ...         return torch.logaddexp(2 * a, 2 * b) / 2
    ...
    ...     def matmul(self, a, b):
    ...         return torch.logsumexp(2 * (a.unsqueeze(-1) + b.unsqueeze(-3)), -2) / 2
    >>> gt.TreeCRF(torch.zeros(1, 4, 4)).with_semiring(Tempered).total  # log(2 trees) / 2
    tensor([0.3466])
    """

    zero = -torch.inf
    log_gradients = False  # Whether backward carries the logarithms of gradients.

    def lift(self, log_weights: Tensor) -> Tensor:
        """Convert log weights to values of this semiring."""
        return log_weights

    def as_constant(self, matrix: Tensor) -> Any:
        """Prepare a matrix that will be the second argument of `matmul` many times."""
        return matrix

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the elementwise product `a · b`, with broadcasting."""
        return a + b

    @abstractmethod
    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the elementwise sum of two tensors of one shape."""

    @abstractmethod
    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        """Return `Σ_k a[..., i, k] · b[..., k, j]` as `[..., i, j]`."""

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        """Return `Σ_j left[..., j, r] · right[..., j, r]` as `[..., r]`."""
        return self.matmul(left.mT.unsqueeze(-2), right.mT.unsqueeze(-1)).flatten(-3)

    def contract(self, left: Tensor, right: Tensor, rules: Tensor, *folded: Tensor) -> Tensor:
        """Return `Σ_q,r rules[(q, r), p] · Σ_j left[..., j, q] · right[..., j, r]` as `[..., p]`.

        The sum over the splits j comes first, so no tensor of spans × splits × rules is built.

        `folded` is empty, or adds the splits in which one child is a word that has already been
        multiplied into the rules. It holds the other children `[..., 1, K]`, and those products,
        whose last two axes reshape to `[K, p]`.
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
        """Return `values[..., index]`."""
        return values.gather(-1, index.expand(*values.shape[:-1], -1))

    def collect(self, values: Tensor, index: Tensor, size: int) -> Tensor:
        """Sum each `values[..., k]` into entry `index[k]` of a new last axis of length `size`."""
        raise NotImplementedError(f"{type(self).__name__} does not take SparseRules")

    def pad(self, values: Tensor, before: int, after: int) -> Tensor:
        """Pad the last axis with the semiring's zero."""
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
    """A value is positive where a derivation exists. Sums are clipped to 1, so none overflows."""

    def lift(self, log_weights: Tensor) -> Tensor:
        return (log_weights > -torch.inf).to(log_weights.dtype)

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        return super().matmul(a, b).sign()

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        return super().dot(left, right).sign()

    def contract(self, left: Tensor, right: Tensor, rules: Tensor, *folded: Tensor) -> Tensor:
        return super().contract(left, right, rules, *folded).sign()


class Max(Semiring):
    """The Viterbi semiring, which makes the inside pass CKY. A backtrace finds the best tree."""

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
        weights = (values - self.select(largest, index)).exp()
        return log_math.log(Real().collect(weights, index, size)) + largest


class _Exponentiated:
    """A matrix of log weights `[..., inner, columns]`, whose `exp` is computed at most once."""

    def __init__(self, logs: Tensor) -> None:
        self.logs = logs

    @functools.cached_property
    def shift(self) -> Tensor:
        return log_math.shift(self.logs.detach().amax(-2, keepdim=True))

    @functools.cached_property
    def weights(self) -> Tensor:
        return (self.logs - self.shift).exp()

    @functools.cached_property
    def support(self) -> Tensor:
        return (self.logs > -torch.inf).float()


class ShiftedLog(Log):
    """The log semiring by real matrix products: `log(exp(a - m) @ exp(b - m')) + m + m'`.

    A product that underflows is redone in true log space, or else recorded in `deferred`.
    """

    def __init__(self, deferred: DeferredChecks | None = None) -> None:
        self.deferred = deferred

    def as_constant(self, matrix: Tensor) -> Any:
        return _Exponentiated(matrix)

    def matmul(self, a: Tensor, b: Tensor | _Exponentiated) -> Tensor:
        logs = b if isinstance(b, Tensor) else b.logs
        is_small = not self.deferred and a.numel() * logs.shape[-1] <= _FEW_SUMMANDS
        attempts = [] if is_small else [lambda _: _shifted_matmul(a, b)]
        return retry_underflow(attempts, lambda _: log_math.log_matmul(a, logs), self.deferred)

    def contract(self, left: Tensor, right: Tensor, rules: Tensor, *folded: Tensor) -> Tensor:
        # Over the splits of a span one child grows as the other shrinks, so balance them first.
        level = right.detach().amax(-1, keepdim=True)
        return super().contract(left + level, right - log_math.shift(level), rules, *folded)


def _shifted_matmul(a: Tensor, b: Tensor | _Exponentiated) -> Attempt[Tensor]:
    if isinstance(b, Tensor):
        b = _Exponentiated(b)
    shift = log_math.shift(a.detach().amax(-1, keepdim=True))
    product = products.matmul((a - shift).exp(), b.weights)
    is_small = product < log_math.smallest_exact(product.dtype)
    return Attempt(
        log_math.log(product) + shift + b.shift,
        is_small.any(),
        lambda: (is_small & ((a > -torch.inf).float() @ b.support > 0)).any(),
    )


def in_log_space(work: Callable[[Log], Result]) -> Result:
    """Run `work` over `ShiftedLog`, and again over `Log` if any of its products underflowed.

    The check comes once, at the end, so that the host waits for the device only once.
    """

    def shifted(_: object) -> Attempt[Result]:
        checks = DeferredChecks(exact=False)
        return Attempt(work(ShiftedLog(checks)), True, checks.as_tensor)

    return retry_underflow([shifted], lambda _: work(Log()))
