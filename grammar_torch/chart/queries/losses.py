"""The losses of a span CRF against `TreeTargets`.

Given a tree, the labels of its spans are independent. So the derivations that agree with the
targets form a CRF without labels, in which a span scores the sum or the best of its allowed labels.
Only the rivals need a pass over every label of every span.
"""

import math
from collections.abc import Callable, Sequence
from numbers import Real

import torch
from torch import Tensor

from grammar_torch.chart.backends import passes
from grammar_torch.chart.backends.extremes import within_range
from grammar_torch.chart.inputs.derivations import Derivations
from grammar_torch.chart.inputs.forest import Forest
from grammar_torch.chart.inputs.targets import EMPTY, TreeTargets
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.numerics import log_math
from grammar_torch.chart.queries.decoding import span_only, weight_of
from grammar_torch.chart.queries.given_trees import log_share, restricted
from grammar_torch.chart.rules.base import pick
from grammar_torch.errors import ChartError

Loss = Callable[[Forest, Weights, TreeTargets], Tensor]


def likelihood_loss(forest: Forest, weights: Weights, targets: TreeTargets) -> Tensor:
    """Return `[B]`: log Z, less the log weight of the derivations that agree with `targets`."""
    within = restricted(forest, targets.spans)

    def loss(weights: Weights) -> tuple[Tensor, Tensor]:
        sums = log_math.logsumexp(_allowed_scores(weights, targets), -1)
        part = passes.log_partition(within, span_only(_as_chart(sums, forest, targets)[..., None]))
        whole = passes.log_partition(forest, weights)
        return 0 - log_share(part, whole), whole

    return within_range(forest, weights, loss)


def margin_loss(forest: Forest, weights: Weights, targets: TreeTargets) -> Tensor:
    """Return `[B]`: the best score, less the best among the derivations that agree."""
    within = restricted(forest, targets.spans)

    def loss(weights: Weights) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            plain = weights.map(Tensor.detach)
            rival = passes.viterbi(forest, plain, 1).nodes[0]
            trees = Derivations(torch.stack([rival, _best_agreeing(within, plain, targets)]))
            assert plain.spans is not None
            # CKY passes over a NaN. Summing the labels finds one faster than `isnan` does.
            is_nan = forest.holds_nan(span_only(plain.spans.sum(-1, keepdim=True)))
        best, agreeing = weight_of(forest, weights, trees)
        hinge = (best - agreeing).masked_fill(agreeing == -torch.inf, torch.inf).relu()
        return hinge.masked_fill(is_nan, torch.nan), best

    return within_range(forest, weights, loss)


def with_costs(weights: Weights, targets: TreeTargets, cost: float) -> Weights:
    """Add `cost` to each label that contradicts `targets`. An agreeing derivation gains nothing."""
    if not isinstance(cost, Real) or not 0 <= cost < math.inf:
        raise ChartError(f"cost is {cost!r}: expected a number of zero or more.")
    if not cost:
        return weights
    spans = weights.spans
    assert spans is not None
    # Most spans cross a bracket, and there every label but the empty one is wrong.
    crossing = cost * (torch.arange(spans.shape[-1], device=spans.device) != EMPTY).to(spans.dtype)
    correction = cost * (~targets.allowed).to(spans.dtype) - crossing
    places = targets.places.unbind(1)
    return weights._replace(spans=(spans + crossing).index_put_(places, correction, True))


def require_fit(
    targets: TreeTargets, lengths: Sequence[int], labels: int, empty_label: int | None
) -> None:
    """Raise unless `targets` are of sentences with these `lengths`, under so many `labels`."""
    if not isinstance(targets, TreeTargets):
        raise ChartError(
            f"targets is a {type(targets).__name__}: expected the result of TreeCodec.encode. "
            "For lists of spans, use log_prob or bracket_loss."
        )
    if targets._host_lengths != list(lengths):
        raise ChartError(
            f"targets has sentences of {targets._host_lengths} tokens, and the CRF of "
            f"{list(lengths)}. Encode the same sentences, and give their lengths to TreeCRF."
        )
    if (wanted := targets.allowed.shape[-1]) != labels:
        raise ChartError(
            f"span_scores has {labels} label(s), and targets has {wanted}: expected "
            "[B, n+1, n+1, len(codec.labels)]."
        )
    if empty_label not in (EMPTY, None):
        raise ChartError(f"empty_label is {empty_label}: expected {EMPTY}, as in a TreeCodec.")


def _allowed_scores(weights: Weights, targets: TreeTargets) -> Tensor:
    """Return `[R, labels]`: the scores at the targets' places, with -inf for a wrong label."""
    assert weights.spans is not None
    return weights.spans[targets.places.unbind(1)].where(targets.allowed, -torch.inf)


def _as_chart(values: Tensor, forest: Forest, targets: TreeTargets) -> Tensor:
    """Put `values [R]` at the targets' places in a chart. The brackets rule out the other spans."""
    return values.new_zeros(forest.chart_shape).index_put_(targets.places.unbind(1), values)


def _best_agreeing(within: Forest, weights: Weights, targets: TreeTargets) -> Tensor:
    """Return the nodes `[B, 2n-1, 3]` of the best derivations that agree with `targets`."""
    best = _allowed_scores(weights, targets).max(-1)
    scores, labels = (_as_chart(part, within, targets) for part in best)
    start, end, _ = passes.viterbi(within, span_only(scores[..., None]), 1).nodes[0].unbind(-1)
    return torch.stack([start, end, pick(labels, 2, start, end).masked_fill(start < 0, -1)], -1)
