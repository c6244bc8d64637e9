"""Entropy and cross-entropy, from expected counts."""

import torch
from torch import Tensor

from grammar_torch.chart.inputs.forest import Forest, Weights
from grammar_torch.chart.inputs.gradients import probe, recording, usable, wants_graph
from grammar_torch.chart.rules import DenseRules
from grammar_torch.runtime.devices import widest_float


def cross_entropy(forest: Forest, p: Weights, other_forest: Forest, q: Weights) -> Tensor:
    """`-E_p log q(derivation)` in nats, `[B]`, in the widest float.

    It is log Z of q less the expected weight of a derivation under q: two large numbers that
    nearly cancel. It is zero where p has no derivation, and infinite where q forbids one of p's.
    """
    widest = widest_float(p.terms.device)
    p, q = (weights.map(lambda tensor: tensor.to(widest)) for weights in (p, q))
    log_z_of_q = other_forest.log_partition(q)
    is_entropy = other_forest is forest
    p, q = _lined_up(p, q)
    if not is_entropy:
        p, q = _with_restrictions(forest, p, q), _with_restrictions(other_forest, q, p)
    if p.rules.per_sentence and forest.may_list:
        forest = forest.full()

    # No derivation that counts uses a -inf weight, or the junk in the padding.
    q = _without_padding(forest, q)
    log_z, expected = _expectation(forest, p, q.map(lambda part: part.where(part != -torch.inf, 0)))
    result = log_z_of_q - expected
    if not is_entropy:
        result = result.masked_fill(_uses_forbidden_parts(forest, p, q), torch.inf)
    return result.masked_fill(log_z == -torch.inf, 0.0)


def uniform(weights: Weights) -> Weights:
    """Weights under which every possible derivation counts as one."""
    widest = widest_float(weights.terms.device)
    return weights.map(lambda part: (part.detach() != -torch.inf).to(widest).log())


def _expectation(forest: Forest, weights: Weights, values: Weights) -> tuple[Tensor, Tensor]:
    """log Z, and each sentence's expected sum of `values` over the parts of a derivation.

    Counts of shared rules come summed over the batch. They are linear in the weight that each
    sentence's log Z is given, so a second derivative, by that weight, separates them again.
    """
    differentiable = wants_graph(weights, values)
    with recording():
        weights, values = (
            each.map(lambda part: usable(part if differentiable else part.detach()))
            for each in (weights, values)
        )
        probes = weights.map(probe)
        log_z = forest.log_partition(probes)
        shares = torch.ones_like(log_z, requires_grad=True)
        counts = torch.autograd.grad(
            log_z, probes.tensors, shares, create_graph=True, materialize_grads=True
        )
        totals = [(n * value).sum() for n, value in zip(counts, values.tensors, strict=True)]
        (expected,) = torch.autograd.grad(
            torch.stack(totals).sum(), shares, create_graph=differentiable
        )
    return log_z.detach(), expected


def _uses_forbidden_parts(forest: Forest, p: Weights, q: Weights) -> Tensor:
    """Counted under uniform weights, where no use is so unlikely that it rounds to zero."""
    p = uniform(p)
    forbidden = q.map(lambda part: (part == -torch.inf).to(p.terms.dtype))
    pairs = zip(_without_padding(forest, p, -torch.inf).tensors, forbidden.tensors, strict=True)
    if not torch.stack([((ours == 0) * theirs).any() for ours, theirs in pairs]).any():
        return torch.zeros_like(forest.lengths, dtype=torch.bool)
    return _expectation(forest, p, forbidden)[1] > 0


def _lined_up(p: Weights, q: Weights) -> tuple[Weights, Weights]:
    """Both with rules of one kind, and with p given per sentence wherever q is."""
    ours, theirs = p.rules.as_products(), q.rules.as_products()
    if not ours.lines_up_with(theirs):
        ours, theirs = DenseRules(ours.to_dense()), DenseRules(theirs.to_dense())
    pairs = zip(ours.tensors, theirs.tensors, strict=True)
    ours = ours.with_tensors([torch.broadcast_tensors(*pair)[0] for pair in pairs])
    root = torch.broadcast_tensors(p.root, q.root)[0]
    return p._replace(rules=ours, root=root), q._replace(rules=theirs)


def _with_restrictions(forest: Forest, weights: Weights, other: Weights) -> Weights:
    """With the brackets and the mask as span scores, as wide as the other's."""
    spans = weights.with_span_axis(1 if other.spans is None else other.spans.shape[-1]).spans
    assert spans is not None
    return weights._replace(spans=spans.where(forest.allowed.unsqueeze(-1), -torch.inf))


def _without_padding(forest: Forest, weights: Weights, fill: float = 0.0) -> Weights:
    terms, spans = weights.terms.where(forest.is_word.unsqueeze(-1), fill), weights.spans
    if spans is not None:
        spans = spans.where(forest.allowed.unsqueeze(-1), fill)
    return weights._replace(terms=terms, spans=spans)
