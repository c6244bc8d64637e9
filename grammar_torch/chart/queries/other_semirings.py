"""A caller's semiring on our recurrence: a `Semiring` of ours, or one of torch-struct's classes."""

import copy
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from grammar_torch.chart.backends import passes
from grammar_torch.chart.definition.cells import Chart
from grammar_torch.chart.definition.inside import inside
from grammar_torch.chart.inputs.forest import Forest, Weights
from grammar_torch.chart.rules import DenseRules, SpanRules
from grammar_torch.chart.semirings import Log, Max, Semiring
from grammar_torch.errors import ChartError
from grammar_torch.runtime.devices import widest_float
from grammar_torch.runtime.nesting import map_tensors

# A plain logsumexp turns -inf into NaN gradients. In float64 this stands for it and still leaves
# real scores their decimals; sentences that it would hide as merely unlikely are found separately.
_STAND_IN_FOR_ZERO = -1e9


def total_under(semiring: Any) -> Callable[[Forest, Weights], Tensor]:
    """The function that gives each sentence's sum over its derivations in `semiring`."""
    if inspect.isclass(semiring) and issubclass(semiring, Semiring):
        try:
            semiring = semiring()
        except TypeError as error:
            raise ChartError(f"semiring {semiring.__name__} cannot be made: {error}.") from error
    if type(semiring) is Log:
        return passes.log_partition
    if type(semiring) is Max:
        semiring = _DifferentiableMax()
    if isinstance(semiring, Semiring):
        return functools.partial(_own_total, semiring)
    if not all(hasattr(semiring, name) for name in ("convert", "unconvert", "mul", "sum")):
        raise ChartError(
            f"semiring is {semiring!r}: expected a chart.semirings.Semiring, or one of "
            "torch-struct's classes."
        )
    if (temperature := _gumbel_temperature(semiring)) is not None:
        return total_under(GumbelCRF(temperature))
    return _TorchStructSemiring(semiring).total


def _own_total(semiring: Semiring, forest: Forest, weights: Weights) -> Tensor:
    nothing, floor = semiring.zero, -torch.inf
    if nothing == -torch.inf:
        semiring = copy.copy(semiring)
        semiring.zero = floor = _STAND_IN_FOR_ZERO
    total = _total(semiring, forest, weights, floor)
    return total.where(_is_possible(forest, weights), nothing).to(weights.terms.dtype)


def _total(semiring: Semiring, forest: Forest, weights: Weights, floor: float) -> Tensor:
    """The sum as a value of `semiring`, from log weights that are raised to `floor`."""
    schedule, rules = forest.schedule, weights.rules
    # Factors and lists hide sums of their own, which the semiring must not take over.
    rules = rules if isinstance(rules, SpanRules) else DenseRules(rules.to_dense())
    scores = forest.arrange(weights._replace(rules=rules))
    scores = scores.to(widest_float(weights.terms.device))
    scores = map_tensors(lambda tensor: tensor.clamp_min(floor), scores)
    word = semiring.lift(scores.words[schedule.first_words])
    whole = semiring.pad(word, rules.symbols - word.shape[-1], 0)
    if schedule.blocks:
        phrase = inside(Chart(semiring, schedule, scores)).values(schedule.root_cells)
        phrase = semiring.pad(phrase, 0, rules.symbols - phrase.shape[-1])
        whole = phrase.where(schedule.lengths[:, None] > 1, whole)
    root = semiring.lift(scores.root.expand(len(forest.lengths), -1))
    return semiring.matmul(whole.unsqueeze(-2), root.unsqueeze(-1))[..., 0, 0]


@torch.no_grad()
def _is_possible(forest: Forest, weights: Weights) -> Tensor:
    return passes.log_partition(forest, weights) != -torch.inf


class _Summing(Semiring):
    """A semiring that is given by its sum over a last axis."""

    def sum(self, values: Tensor) -> Tensor:
        raise NotImplementedError

    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        return self.sum(torch.stack([a, b], -1))

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        return self.sum(self.times(a.unsqueeze(-2), b.mT.unsqueeze(-3)))


class _DifferentiableMax(_Summing):
    """Its gradient is one best derivation, even among ties."""

    def sum(self, values: Tensor) -> Tensor:
        return values.max(-1).values


class GumbelCRF(_Summing):
    """Sums as the log semiring does. Its gradient is a sample, with a relaxed gradient in turn.

    This is torch-struct's straight-through estimator, with noise of its own for every summand.
    """

    def __init__(self, temperature: float) -> None:
        if not 0 < temperature < math.inf:
            raise ChartError(f"temperature is {temperature!r}: expected a number above zero.")
        self.temperature = temperature

    def sum(self, values: Tensor) -> Tensor:
        return _GumbelSum.apply(values, self.temperature)


class _GumbelSum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, temperature: float) -> Tensor:
        ctx.temperature, ctx.has_drawn = temperature, False
        ctx.save_for_backward(values)
        return values.logsumexp(-1)

    @staticmethod
    def backward(ctx: Any, above: Tensor) -> tuple[Tensor, None]:
        (values,) = ctx.saved_tensors
        if ctx.has_drawn:  # The sample's own gradient passes through the sums as they are.
            return above.unsqueeze(-1) * values.softmax(-1), None
        ctx.has_drawn = True
        noisy = (values - torch.empty_like(values).exponential_().log_()) / ctx.temperature
        chosen = torch.zeros_like(values).scatter_(-1, noisy.argmax(-1, keepdim=True), 1.0)
        soft = noisy.softmax(-1)
        return above.unsqueeze(-1) * chosen * (1 + (soft - soft.detach())), None


def _gumbel_temperature(semiring: Any) -> float | None:
    """That of torch-struct's Gumbel classes, which would give every sentence the same noise."""
    if getattr(semiring, "__name__", "") not in ("_GumbelCRFSemiring", "_GumbelMaxSemiring"):
        return None
    (function,) = inspect.getclosurevars(semiring.sum).nonlocals.values()
    return inspect.getclosurevars(function.backward).nonlocals["temp"]


class _TorchStructSemiring(_Summing):
    """Values have a leading axis, of the size that the class asks for."""

    def __init__(self, semiring: Any) -> None:
        if getattr(semiring, "__name__", "") in ("KLDivergenceSemiring", "CrossEntropySemiring"):
            raise ChartError(
                f"semiring {semiring.__name__} compares two distributions: use "
                "torch.distributions.kl_divergence(p, q) or p.cross_entropy(q)."
            )
        self.theirs = semiring
        holds_logs = semiring.size() > 1 or semiring.zero != 0
        self.floor = _STAND_IN_FOR_ZERO if holds_logs else -torch.inf

    def lift(self, log_weights: Tensor) -> Tensor:
        return self.theirs.convert(log_weights.exp() if self.floor == -torch.inf else log_weights)

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        axes = max(a.ndim, b.ndim)
        a, b = (part.unflatten(0, (-1, *[1] * (axes - part.ndim))) for part in (a, b))
        return self.theirs.mul(*(part.contiguous() for part in torch.broadcast_tensors(a, b)))

    def sum(self, values: Tensor) -> Tensor:
        return self.theirs.sum(values, dim=-1)

    def pad(self, values: Tensor, before: int, after: int) -> Tensor:
        def zeros(count: int) -> Tensor:
            return self.lift(values.new_full((*values.shape[1:-1], count), self.floor))

        return torch.cat([zeros(before), values, zeros(after)], -1) if before or after else values

    def total(self, forest: Forest, weights: Weights) -> Tensor:
        """The semiring's sum over each sentence's derivations, `[B]`."""
        total = self.theirs.unconvert(_total(self, forest, weights, self.floor))
        nothing = 0.0 if self.theirs.zero == 0 else -torch.inf
        return total.where(_is_possible(forest, weights), nothing).to(weights.terms.dtype)
