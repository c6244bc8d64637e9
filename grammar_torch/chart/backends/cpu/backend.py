"""The back end of the compiled CPU kernels, for dense and sparse rules."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from grammar_torch.chart.backends.cpu.grammar_call import Operands, variant_of
from grammar_torch.chart.backends.cpu.kernel_calls import operator
from grammar_torch.chart.backends.cpu.thread_plans import thread_plan
from grammar_torch.chart.backends.protocol import Backend, Estimate, Gradients, Query, Viterbi
from grammar_torch.chart.inputs.forest import AnyForest, Forest
from grammar_torch.chart.inputs.weights import SpanChart, Weights
from grammar_torch.chart.rules import DenseRules, SparseRules
from grammar_torch.kernels.cpu.cache import available
from grammar_torch.kernels.cpu.plan import GRAPH
from grammar_torch.kernels.cpu.workspace import Mode
from grammar_torch.runtime.devices import HOST
from grammar_torch.runtime.torch_internals import expand_sums_gradient, gradient_may_be_seen

_KIND_OF_RULES = {DenseRules: "dense", SparseRules: "sparse"}
_QUERIES = Query.LOG_PARTITION, Query.VITERBI, Query.DERIVABLE
_DENSE_QUERIES = *_QUERIES, Query.SECOND_ORDER, Query.LOG_CHART
_MAXIMA = Query.VITERBI, Query.DERIVABLE
# With more nonterminals the sums are large matrix products, which torch runs as fast.
_MOST_DENSE_NONTERMINALS = 128


class _KernelPlan(NamedTuple):
    kind: str
    constants: tuple[Any, ...]  # The `Operands` that follow the weights.
    rule_order: Tensor | None  # For sparse rules: the order that groups them by pair.
    # The rules as they were given, if `expand` made their batch axis and will sum their gradient.
    expanded: Tensor | None

    def operands(self, weights: Weights, may_share: bool = True) -> Operands:
        terms, rules, root, spans = weights.to(torch.float64) if self.kind == "sparse" else weights
        scores = rules.tensors[0] if self.rule_order is None else rules.tensors[0][self.rule_order]
        scores = scores[0] if may_share and _is_one_table(scores) else scores
        return Operands(terms.flatten(0, -2), scores, root, spans, *self.constants)


class NumbaBackend(Backend):
    name = "numba"
    takes_corpus_forests = True

    def serves(self, query: Query, weights: Weights) -> bool:
        terms, rules, _, spans = weights
        fits_int32 = spans is None or spans.shape[:3].numel() < 2**31
        queries = _DENSE_QUERIES if type(rules) is DenseRules else _QUERIES
        is_known = query in queries and type(rules) in _KIND_OF_RULES
        return is_known and terms.is_cpu and terms.numel() > 0 and fits_int32

    def is_preferred(self, query: Query, weights: Weights) -> bool:
        is_dense_sum = query not in _MAXIMA and type(weights.rules) is DenseRules
        return not is_dense_sum or weights.rules.nonterminals <= _MOST_DENSE_NONTERMINALS

    def prepare(self, query: Query, forest: AnyForest, weights: Weights) -> _KernelPlan | None:
        rules, kind = weights.rules, _KIND_OF_RULES[type(weights.rules)]
        dtype, scores = torch.float64 if kind == "sparse" else weights.terms.dtype, rules.tensors[0]
        variants = [variant_of(kind, dtype, Mode(is_max=query in _MAXIMA))]
        if query == Query.SECOND_ORDER:
            variants.append(variant_of(kind, dtype, Mode(is_dual=True)))
        if not available(GRAPH, *variants):
            return None
        mask = forest.mask if isinstance(forest, Forest) else None
        order, *index = _sparse_index(rules) if isinstance(rules, SparseRules) else [None] * 5
        # In a tangent pass, each sentence may move the shared table in a direction of its own.
        is_expanded = _is_one_table(scores) and query != Query.SECOND_ORDER
        threads = thread_plan(kind, forest, weights, scores.ndim == 3 or is_expanded)
        constants = mask, *threads, not isinstance(forest, Forest), *index
        is_summed = is_expanded and expand_sums_gradient(scores)
        return _KernelPlan(kind, constants, order, scores if is_summed else None)

    def inside(self, plan: _KernelPlan, weights: Weights, for_backward: bool) -> Estimate[Tensor]:
        operands = plan.operands(weights)
        log_z, upper_bound, *chart = operator(plan.kind, "inside")(*operands)
        saved = *operands[:4], *chart
        is_suspect = not torch.equal(upper_bound, log_z)
        return Estimate(log_z, is_suspect, lambda: upper_bound, saved)

    def outside(
        self,
        plan: _KernelPlan,
        weights: Weights,
        inside: Estimate[Tensor],
        grad_output: Tensor,
        wanted: Sequence[bool],
    ) -> Gradients:
        operands, chart = (*inside.saved[:4], *plan.constants), inside.saved[4:]
        rules = weights.rules.tensors[0]
        # If only the backward of `expand` sees the sentences' gradients, any with that sum will do.
        needs_only_sum = plan.expanded is not None and not gradient_may_be_seen(plan.expanded)
        options = [*wanted, False][:4], rules.ndim == 4 and not needs_only_sum
        outside = operator(plan.kind, "outside")
        found = list(outside(*operands, inside.value, *chart, grad_output, *options))
        if wanted[1] and plan.rule_order is not None:
            found[1] = found[1].index_select(0, plan.rule_order.argsort())
        if wanted[1] and needs_only_sum:
            found[1] = found[1].div_(len(rules)).expand_as(rules)
        return _shaped_like(weights, found, wanted)

    def tangent(
        self, plan: _KernelPlan, weights: Weights, inside: Estimate[Tensor], direction: Gradients
    ) -> Estimate[Tensor]:
        pairs = zip(direction, weights.tensors, strict=True)
        are_weights = all(step is weight for step, weight in pairs)
        operands, steps = _along(plan, weights, direction)
        value, *chart = operator(plan.kind, "tangent")(*operands, *steps, are_weights)
        # Autograd may hand back other tensors than it saved, so the identity is noted now.
        return Estimate(value, saved=(*chart, torch.tensor(are_weights, device=HOST)))

    def tangent_outside(
        self,
        plan: _KernelPlan,
        weights: Weights,
        inside: Estimate[Tensor],
        direction: Gradients,
        tangent: Estimate[Tensor],
        grad_output: Tensor,
        wanted: Sequence[bool],
    ) -> Gradients:
        (operands, steps), (*chart, are_weights) = _along(plan, weights, direction), tangent.saved
        options = [*wanted, False][:4], weights.rules.per_sentence
        found = operator(plan.kind, "tangent_outside")(
            *operands, inside.value, *chart, grad_output, *options, *steps, bool(are_weights)
        )
        return _shaped_like(weights, found, wanted)

    def viterbi(self, plan: _KernelPlan, weights: Weights, count: int) -> Viterbi:
        nodes, scores = operator(plan.kind, "best")(*plan.operands(weights), True)
        return Viterbi(nodes[None], scores)

    def derivable(self, plan: _KernelPlan, weights: Weights) -> Tensor:
        return operator(plan.kind, "best")(*plan.operands(weights), False)[1] != -torch.inf

    def log_chart(self, plan: _KernelPlan, weights: Weights) -> Estimate[SpanChart]:
        chart = partial(operator(plan.kind, "chart"), *plan.operands(weights), False)
        rows, row_of_span, is_suspect = chart(False)
        return Estimate(SpanChart(rows, row_of_span), is_suspect, lambda: chart(True)[0])

    def max_chart(self, plan: _KernelPlan, weights: Weights) -> SpanChart:
        """Return the float64 chart of best log weights under dense rules, for `Query.VITERBI`."""
        return SpanChart(*operator(plan.kind, "chart")(*plan.operands(weights), True, False)[:2])


def _is_one_table(rules: Tensor) -> bool:
    """Return whether these are dense rules with a batch axis that only repeats them."""
    return rules.ndim == 4 and rules.stride(0) == 0


def _along(
    plan: _KernelPlan, weights: Weights, direction: Gradients
) -> tuple[Operands, list[Tensor | None]]:
    """Return the operands, and a step of the same shape and dtype, or None, for the first four."""
    terms, rules, root, spans = [*direction, None][:4]
    operands = plan.operands(weights, may_share=rules is None or _is_one_table(rules))
    if rules is not None and rules.ndim > operands.rules.ndim:
        rules = rules[0]
    steps = None if terms is None else terms.flatten(0, -2), rules, root, spans
    return operands, [None if step is None else step.to(weights.terms.dtype) for step in steps]


def _shaped_like(weights: Weights, found: Sequence[Tensor], wanted: Sequence[bool]) -> Gradients:
    terms = weights.terms
    found = [found[0].view(terms.shape) if wanted[0] else found[0], *found[1:]]
    if found[0].dtype != terms.dtype:  # The sparse kernel runs in float64.
        found = [gradient.to(terms.dtype) for gradient in found]
    return [gradient if want else None for gradient, want in zip(found, wanted, strict=False)]


def _sparse_index(rules: SparseRules) -> list[Tensor]:
    """Return the order that groups the rules by pair, and then the sparse `Operands`."""

    def firsts(groups: Tensor, count: int) -> Tensor:
        return torch.nn.functional.pad(groups.bincount(minlength=count).cumsum(0), (1, 0)).int()

    order, pairs = rules.pair_of_rule.argsort(stable=True), rules.pairs.T
    by_left, by_pair = firsts(pairs[:, 0], rules.symbols), firsts(rules.pair_of_rule, len(pairs))
    return [order, by_left, pairs.int(), by_pair, rules.parents[order].int()]
