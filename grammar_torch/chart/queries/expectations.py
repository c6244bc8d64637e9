"""Entropy and cross-entropy, from expected counts (Li and Eisner 2009).

H(p, q) = -E_p log q(derivation) = log Z_q - Σ_parts count_p(part) · log weight_q(part)
"""

from functools import partial

import torch
from torch import Tensor

from grammar_torch.chart.backends.extremes import within_range
from grammar_torch.chart.backends.passes import log_partition, surprise
from grammar_torch.chart.backends.protocol import Query
from grammar_torch.chart.inputs.forest import Forest
from grammar_torch.chart.inputs.gradients import is_differentiated, probe, recording, saveable
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.rules import DenseRules
from grammar_torch.runtime.devices import widening_floats, widest_float


def entropy(forest: Forest, weights: Weights) -> Tensor:
    """Return H(p, p) in nats, `[B]`, in the widest float, since its two terms nearly cancel."""
    dtypes = widening_floats(weights.terms)
    for dtype in dtypes if weights.rules.is_products else dtypes[-1:]:
        scores = weights if dtype == weights.terms.dtype else weights.to(dtype)
        if not scores.rules.is_products:
            scores = scores._replace(rules=scores.rules.as_products())
        if found := surprise(forest, scores, None, partial(_entropy_by_autograd, forest)):
            return found[0]
    return _entropy_by_autograd(forest, weights)


def _entropy_by_autograd(forest: Forest, weights: Weights) -> Tensor:
    def of(p: Weights) -> tuple[Tensor, Tensor]:
        p = p._replace(rules=p.rules.as_products())
        # A part that scores so low has a count of zero, but could overflow the second derivatives.
        values = _as_values(forest, p).map(lambda part: part.clamp_min(-1e30))
        log_z, expected = _expectation_by_autograd(forest, p, values)
        return (log_z - expected).masked_fill(log_z == -torch.inf, 0.0), log_z

    return within_range(forest, weights.to(widest_float(weights.terms.device)), of)


def cross_entropy(forest: Forest, p: Weights, other_forest: Forest, q: Weights) -> Tensor:
    """Return H(p, q) in nats, `[B]`, in the widest float.

    It is zero where p has no derivation, and infinite where q forbids one of p's derivations.
    """

    def against(q: Weights) -> tuple[Tensor, Tensor]:
        def of(p: Weights) -> tuple[Tensor, Tensor]:
            p, theirs = _lined_up(p, q)
            p = _with_restrictions(forest, p, theirs)
            theirs = _with_restrictions(other_forest, theirs, p)
            log_z, expected = _expectation(forest, p, _as_values(forest, theirs))
            is_infinite = _uses_forbidden_parts(forest, p, theirs)
            result = (log_z_of_q - expected).masked_fill(is_infinite, torch.inf)
            return result.masked_fill(log_z == -torch.inf, 0.0), log_z

        log_z_of_q = log_partition(other_forest, q, Query.SECOND_ORDER)
        return within_range(forest, p.to(widest), of), log_z_of_q

    widest = widest_float(p.terms.device)
    return within_range(other_forest, q.to(widest), against)


def uniform(weights: Weights) -> Weights:
    """Return log weights under which every possible derivation has a weight of one."""
    widest = widest_float(weights.terms.device)
    return weights.map(lambda part: (part.detach() != -torch.inf).to(widest).log())


def _as_values(forest: Forest, weights: Weights) -> Weights:
    """Replace -inf and the padding by 0. Their counts are zero, and 0 · inf would be NaN."""
    return forest.without_padding(weights).map(lambda part: part.where(part != -torch.inf, 0))


def _expectation(forest: Forest, weights: Weights, values: Weights) -> tuple[Tensor, Tensor]:
    """Return log Z, and each sentence's expected sum of `values` over the parts of a derivation."""

    def negated(weights: Weights, values: Weights) -> Tensor:
        return -_expectation_by_autograd(forest, weights, values)[1]

    pairs = zip(weights.tensors, values.tensors, strict=True)
    has_same_shapes = all(ours.shape == theirs.shape for ours, theirs in pairs)
    if has_same_shapes and (found := surprise(forest, weights, values, negated)):
        return found[1], -found[0]
    return _expectation_by_autograd(forest, weights, values)


def _expectation_by_autograd(
    forest: Forest, weights: Weights, values: Weights
) -> tuple[Tensor, Tensor]:
    """Compute `_expectation` by differentiating log Z twice.

    Autograd sums the counts of shared rules over the batch. They are linear in each sentence's
    `grad_output`, so a second derivative, by `grad_output`, separates the sentences again.
    """
    differentiable = is_differentiated(weights, values)
    with recording():
        weights, values = (
            each.map(lambda part: saveable(part if differentiable else part.detach()))
            for each in (weights, values)
        )
        probes = weights.map(probe)
        log_z = log_partition(forest, probes, Query.SECOND_ORDER)
        grad_output = torch.ones_like(log_z, requires_grad=True)
        counts = torch.autograd.grad(
            log_z, probes.tensors, grad_output, create_graph=True, materialize_grads=True
        )
        totals = [(n * value).sum() for n, value in zip(counts, values.tensors, strict=True)]
        (expected,) = torch.autograd.grad(
            torch.stack(totals).sum(), grad_output, create_graph=differentiable
        )
    return log_z if differentiable else log_z.detach(), expected


def _uses_forbidden_parts(forest: Forest, p: Weights, q: Weights) -> Tensor:
    """Return `[B]`: whether some derivation of p has a part that weighs -inf under q.

    The parts are counted under uniform weights, where no count is so small that it rounds to zero.
    """
    p = uniform(p)
    forbidden = q.map(lambda part: (part == -torch.inf).to(p.terms.dtype))
    pairs = zip(forest.without_padding(p).tensors, forbidden.tensors, strict=True)
    if not torch.stack([((ours == 0) * theirs).any() for ours, theirs in pairs]).any():
        return torch.zeros_like(forest.lengths, dtype=torch.bool)
    return _expectation(forest, p, forbidden)[1] > 0


def _lined_up(p: Weights, q: Weights) -> tuple[Weights, Weights]:
    """Give p and q rules of one kind, and give p a batch axis wherever q has one."""
    ours, theirs = p.rules.as_products(), q.rules.as_products()
    if not ours.lines_up_with(theirs):
        ours, theirs = DenseRules(ours.to_dense()), DenseRules(theirs.to_dense())
    pairs = zip(ours.tensors, theirs.tensors, strict=True)
    ours = ours.with_tensors([torch.broadcast_tensors(*pair)[0] for pair in pairs])
    root = torch.broadcast_tensors(p.root, q.root)[0]
    return p._replace(rules=ours, root=root), q._replace(rules=theirs)


def _with_restrictions(forest: Forest, weights: Weights, other: Weights) -> Weights:
    """Write the brackets and the mask into the span scores, with as many labels as `other` has."""
    spans = weights.with_span_axis(1 if other.spans is None else other.spans.shape[-1]).spans
    assert spans is not None
    return weights._replace(spans=spans.where(forest.allowed.unsqueeze(-1), -torch.inf))
