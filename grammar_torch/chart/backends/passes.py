"""The passes that queries ask for. Each chooses a back end, and checks its answer."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from grammar_torch.chart.backends import extremes
from grammar_torch.chart.backends.derivatives import differentiable_inside, differentiable_surprise
from grammar_torch.chart.backends.protocol import Backend, Estimate, Query, Viterbi
from grammar_torch.chart.backends.selection import choose
from grammar_torch.chart.backends.torch_path import DEFINITION, chart_over
from grammar_torch.chart.definition.layout import Layout
from grammar_torch.chart.inputs.forest import AnyForest, Forest
from grammar_torch.chart.inputs.gradients import wants_graph
from grammar_torch.chart.inputs.weights import SpanChart, Weights
from grammar_torch.chart.numerics.retry import Attempt, Sentences, retry_underflow
from grammar_torch.chart.semirings import Boolean
from grammar_torch.runtime.devices import widening_floats
from grammar_torch.runtime.synchronisation import deferred_checks

# Accept a log weight if its underflow upper bound exceeds it by at most this many epsilons.
_TOLERANCE = 16

BackendSelector = Callable[[Query, AnyForest, Weights], tuple[Backend, Any]]


def log_partition(
    forest: AnyForest,
    weights: Weights,
    query: Query = Query.LOG_PARTITION,
    choose: BackendSelector = choose,
) -> Tensor:
    """Return log Z `[B]`, with derivatives of any order.

    The first attempt takes the weights as they are. The sentences that it fails on, by underflow or
    by extreme scores, are redone in the widest float, and then if need be in true log space.

    Args:
        forest: The sentences.
        weights: Their log weights.
        query: `Query.SECOND_ORDER` if log Z is sure to be differentiated twice.
        choose: Chooses the back end of each attempt.
    """

    def run(forest: AnyForest, weights: Weights) -> tuple[Estimate[Tensor], Callable[[], Tensor]]:
        backend, plan = choose(query, forest, weights)
        definition = partial(log_partition, forest, choose=_choose_definition)
        inside = differentiable_inside(backend, plan, forest, weights, definition)
        selector = _choose_definition if backend is DEFINITION else choose
        return inside, partial(_underflowed, selector, forest, weights, inside)

    def as_given(_: Sentences) -> Attempt[Tensor]:
        inside, underflowed = run(forest, weights)
        log_z = inside.value.detach()
        is_suspect = may_be_extreme = extremes.may_be_extreme(weights, log_z, inside.peaks)
        if inside.upper_bound:
            is_suspect = may_be_extreme | inside.is_suspect

        def find_failures() -> Tensor:
            if deferred_checks() or may_be_extreme:
                return underflowed() | extremes.is_extreme(forest, weights, log_z)
            return underflowed()

        return Attempt(inside.value, is_suspect, find_failures)

    def centred(sentences: Sentences) -> tuple[AnyForest, Weights, Tensor]:
        few, scores = (forest, weights) if sentences is None else forest.select(weights, sentences)
        return few, *extremes.centred(few, scores)

    def widened(sentences: Sentences) -> Attempt[Tensor]:
        few, scores, offset = centred(sentences)
        inside, underflowed = run(few, scores)
        log_z = extremes.guard_gradient(inside.value) + offset
        return Attempt(log_z, inside.is_suspect, underflowed)

    def in_log_space(sentences: Sentences) -> Tensor:
        few, scores, offset = centred(sentences)
        log_z = DEFINITION.exact_inside(DEFINITION.prepare(query, few, scores), scores)
        return extremes.guard_gradient(log_z) + offset

    return retry_underflow([as_given, widened], in_log_space).to(weights.terms.dtype)


def surprise(
    forest: Forest, weights: Weights, values: Weights | None, by_definition: Callable[..., Tensor]
) -> tuple[Tensor, Tensor] | None:
    """Return `differentiable_surprise` and a detached log Z, by a back end's tangent passes.

    The result is None if no back end has them, or if underflow or an extreme score calls for the
    care that `log_partition` takes.
    """
    backend, plan = choose(Query.SECOND_ORDER, forest, weights)
    if backend.is_differentiable or deferred_checks() or torch.jit.is_tracing():
        return None
    with torch.no_grad():
        inside = backend.inside(plan, weights, True)
    if extremes.may_be_extreme(weights, log_z := inside.value, inside.peaks) and (
        (log_z.isnan() | extremes.is_extreme(forest, weights, log_z)).any()
    ):
        return None
    if inside.is_suspect and _underflowed(choose, forest, weights, inside).any():
        return None
    found = differentiable_surprise(backend, plan, forest, weights, inside, values, by_definition)
    return found, inside.value


def log_chart(forest: Forest, weights: Weights) -> SpanChart:
    """Return the log inside chart in the widest float, with a graph if the weights have one.

    Every entry must be right, however little it adds to Z, so any underflow redoes the whole batch.
    """

    def attempt(dtype: torch.dtype, _: Sentences) -> Attempt[SpanChart]:
        scores = weights.to(dtype)
        selector = _choose_definition if wants_graph(weights) else choose
        backend, plan = selector(Query.LOG_CHART, forest, scores)
        chart = backend.log_chart(plan, scores)
        return Attempt(
            chart.value, chart.is_suspect, lambda: _any_underflowed(forest, scores, chart)
        )

    return retry_underflow(
        [partial(attempt, dtype) for dtype in widening_floats(weights.terms)],
        lambda _: DEFINITION.exact_chart(Layout.of(forest, weights.rules), weights),
    )


def viterbi(forest: Forest, weights: Weights, count: int) -> Viterbi:
    """Return the `count` best derivations of each sentence, for weights that have no graph."""
    backend, plan = choose(Query.VITERBI if count == 1 else Query.K_BEST, forest, weights)
    if backend is DEFINITION and (rules := weights.rules.as_products()) is not weights.rules:
        return viterbi(forest, weights._replace(rules=rules), count)  # No back end takes factors.
    return backend.viterbi(plan, weights, count)


def _choose_definition(query: Query, forest: AnyForest, weights: Weights) -> tuple[Backend, Any]:
    return DEFINITION, DEFINITION.prepare(query, forest, weights)


def _exceeds(estimate: Estimate[Any], logs: Tensor, weights: Weights) -> Tensor:
    """Flag those of the estimate's `logs` that are visibly below their upper bound."""
    if estimate.upper_bound is None:
        return torch.zeros_like(logs, dtype=torch.bool)
    return estimate.upper_bound() - logs > _TOLERANCE * torch.finfo(weights.terms.dtype).eps


@torch.no_grad()
def _underflowed(
    choose: BackendSelector, forest: AnyForest, weights: Weights, inside: Estimate[Tensor]
) -> Tensor:
    """Return `[B]`: whether underflow may have changed a sentence's Z."""
    failed = _exceeds(inside, inside.value, weights)
    # The bound gives some weight even to a sentence with no derivation, whose -inf is right.
    if not deferred_checks() and len(zeros := (failed & inside.value.isneginf()).nonzero()[:, 0]):
        few, scores = forest.select(weights, zeros)
        backend, plan = choose(Query.DERIVABLE, few, scores)
        failed[zeros] = backend.derivable(plan, scores)
    return failed


@torch.no_grad()
def _any_underflowed(forest: Forest, weights: Weights, chart: Estimate[SpanChart]) -> Tensor:
    """Return whether underflow may have changed any entry that has a derivation."""
    rows, row_of_span = chart.value
    failed = _exceeds(chart, rows, weights)
    if chart.upper_bound is None:
        return failed.any()
    support = chart_over(Boolean(), Layout.of(forest, weights.rules), weights)
    same_span = row_of_span.new_full((len(rows),), len(support.rows) - 1)
    same_span[row_of_span] = support.row_of_span
    return (failed & (support.rows > -torch.inf)[same_span]).any()
