"""Differentiable samples by perturb-and-parse (Corro and Titov 2019; Paulus et al. 2020)."""

import math
from functools import partial
from numbers import Real

import torch
from torch import Tensor

from grammar_torch.chart.backends import passes
from grammar_torch.chart.inputs.forest import Forest
from grammar_torch.chart.inputs.gradients import total_and_gradients, wants_graph
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.queries import decoding
from grammar_torch.chart.queries.given_trees import straight_through
from grammar_torch.errors import ChartError


def relaxed_sample(
    forest: Forest,
    weights: Weights,
    temperature: float | Tensor,
    hard: bool,
    generator: torch.Generator | None,
) -> Tensor:
    """Return `[B, n+1, n+1, S]`: one draw for each sentence, as `rsample` describes it."""
    is_tensor = isinstance(temperature, Tensor) and temperature.numel() == 1
    if not (is_tensor or isinstance(temperature, Real)) or not 0 < temperature < math.inf:
        raise ChartError(f"temperature is {temperature!r}: expected a number above zero.")
    spans = weights.with_span_axis(weights.rules.symbols).spans
    assert spans is not None
    noise = spans.new_empty(spans.shape).exponential_(generator=generator)
    noisy = weights._replace(spans=spans - noise.clamp_min_(torch.finfo(noise.dtype).tiny).log_())
    tempered = _tempered(noisy, temperature)
    if not hard:
        return _marginals(forest, tempered)
    best = decoding.best(forest, noisy.map(Tensor.detach), 1)[0]
    if not wants_graph(tempered):
        return best.to_chart(spans.shape[-1]).to(spans.dtype)
    return straight_through(best, _marginals(forest, tempered))


def _tempered(weights: Weights, temperature: float | Tensor) -> Weights:
    if not isinstance(temperature, Tensor) and temperature == 1:
        return weights
    divisor = torch.as_tensor(temperature, dtype=weights.terms.dtype).reshape(())

    def divided(scores: Tensor) -> Tensor:
        # An infinite score would give NaN as the gradient of a learned temperature.
        is_finite = scores.isfinite()
        return (scores.where(is_finite, 0) / divisor).where(is_finite, scores)

    # A low-rank rule is a sum, so dividing its factors would not divide its score.
    products = weights._replace(rules=weights.rules.as_products())
    return products.map(divided if divisor.requires_grad else lambda scores: scores / divisor)


def _marginals(forest: Forest, weights: Weights) -> Tensor:
    log_z = partial(passes.log_partition, forest)
    return total_and_gradients(log_z, weights, slice(-1, None))[1][0]
