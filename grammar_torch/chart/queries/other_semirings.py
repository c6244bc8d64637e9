"""A caller's semiring on our recurrence: a `Semiring` of ours, or one of torch-struct's classes."""

import copy
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from grammar_torch.chart.backends import extremes, passes
from grammar_torch.chart.definition.cells import Chart
from grammar_torch.chart.definition.inside import inside, root_cells
from grammar_torch.chart.definition.layout import Layout
from grammar_torch.chart.inputs.forest import Forest
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.rules import DenseRules, SpanRules
from grammar_torch.chart.semirings import Log, Max, Semiring
from grammar_torch.errors import ChartError, ExtremeScoreError
from grammar_torch.runtime.devices import widest_float
from grammar_torch.runtime.synchronisation import must_raise

# A plain logsumexp turns -inf into NaN gradients, so this stands for -inf. In float64 it leaves
# real scores their decimals. A separate pass finds the sentences that have no derivation.
_STAND_IN_FOR_ZERO = -1e9


def total_under(semiring: Any) -> Callable[[Forest, Weights], Tensor]:
    """Return the function that sums each sentence's derivations in `semiring`."""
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
    return total.where(_is_possible(forest, weights, floor), nothing).to(weights.terms.dtype)


def _total(semiring: Semiring, forest: Forest, weights: Weights, floor: float) -> Tensor:
    """Return the sum as a value of `semiring`, from log weights that are clamped at `floor`."""
    # Expand low-rank and sparse rules, because their inner sums are not the semiring's.
    rules = weights.rules
    rules = rules if isinstance(rules, SpanRules) else DenseRules(rules.to_dense())
    layout, widest = Layout.of(forest, rules), widest_float(weights.terms.device)
    scores = layout.arrange(weights._replace(rules=rules).to(widest))
    schedule, scores = layout.schedule, scores.map(lambda tensor: tensor.clamp_min(floor))
    chart = inside(Chart(semiring, schedule, scores)) if schedule.blocks else None
    whole = root_cells(semiring, schedule, scores, chart)
    root = semiring.lift(scores.root.expand(len(forest.lengths), -1))
    return semiring.matmul(whole.unsqueeze(-2), root.unsqueeze(-1))[..., 0, 0]


@torch.no_grad()
def _is_possible(forest: Forest, weights: Weights, floor: float) -> Tensor:
    """Return `[B]`: whether a sentence has a derivation. Refuse scores that could reach `floor`."""
    # The parts of a derivation, fewer than 4n, must not make up for one that weighs `floor`.
    extremes.require_bounded(forest, weights, -floor / (16 * forest.padded_length))
    log_z = passes.log_partition(forest, weights)
    if must_raise(log_z.nan_to_num(neginf=0.0) < floor / 2):
        raise ExtremeScoreError(
            f"A sentence has a log Z below {floor / 2:.0e}, which this semiring cannot tell from "
            "-inf. Write a mask as -inf, and leave padding out with `lengths`."
        )
    return log_z != -torch.inf


class _Summing(Semiring):
    """A semiring that is defined by its sum over the last axis."""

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
    """The log semiring, with a gradient that is a sample, and a relaxed gradient of that sample.

    This is the straight-through Gumbel-CRF of Fu et al. (2020), as torch-struct has it, but with
    independent noise for every summand.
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
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor, None]:
        (values,) = ctx.saved_tensors
        if ctx.has_drawn:  # A second backward differentiates the sample, through a plain softmax.
            return grad_output.unsqueeze(-1) * values.softmax(-1), None
        ctx.has_drawn = True
        noisy = (values - torch.empty_like(values).exponential_().log_()) / ctx.temperature
        chosen = torch.zeros_like(values).scatter_(-1, noisy.argmax(-1, keepdim=True), 1.0)
        soft = noisy.softmax(-1)
        return grad_output.unsqueeze(-1) * chosen * (1 + (soft - soft.detach())), None


def _gumbel_temperature(semiring: Any) -> float | None:
    """Read the temperature of torch-struct's Gumbel classes, which would share their noise."""
    if getattr(semiring, "__name__", "") not in ("_GumbelCRFSemiring", "_GumbelMaxSemiring"):
        return None
    (function,) = inspect.getclosurevars(semiring.sum).nonlocals.values()
    return inspect.getclosurevars(function.backward).nonlocals["temp"]


class _TorchStructSemiring(_Summing):
    """One of torch-struct's classes. Its values have a leading axis of length `size()`."""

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
        """Return the semiring's sum over each sentence's derivations, `[B]`."""
        total = self.theirs.unconvert(_total(self, forest, weights, self.floor))
        nothing = 0.0 if self.theirs.zero == 0 else -torch.inf
        return total.where(_is_possible(forest, weights, self.floor), nothing).to(
            weights.terms.dtype
        )
