"""The back end of the compiled CPU kernels, for dense and sparse rules."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from grammar_torch.chart.backends.cpu.grammar_call import Operands, variant_of
from grammar_torch.chart.backends.cpu.kernel_calls import operator
from grammar_torch.chart.backends.protocol import Backend, Estimate, Gradients, Query, Viterbi
from grammar_torch.chart.inputs.forest import AnyForest, Forest
from grammar_torch.chart.inputs.weights import SpanChart, Weights
from grammar_torch.chart.rules import DenseRules, SparseRules
from grammar_torch.chart.rules.dense import folding_pays
from grammar_torch.chart.schedule.budgets import CHART_HINT
from grammar_torch.kernels.cpu.cache import available
from grammar_torch.kernels.cpu.jobs import NODE_COLUMNS
from grammar_torch.kernels.cpu.plan import GRAPH, Outline, Work, make_plan
from grammar_torch.kernels.cpu.workspace import GrammarShape, Mode, dense_work
from grammar_torch.runtime.devices import HOST
from grammar_torch.runtime.limits import require_bytes
from grammar_torch.runtime.torch_internals import expand_sums_gradient, gradient_may_be_seen

_KIND_OF_RULES = {DenseRules: "dense", SparseRules: "sparse"}
_QUERIES = Query.LOG_PARTITION, Query.VITERBI, Query.DERIVABLE
_DENSE_QUERIES = *_QUERIES, Query.SECOND_ORDER, Query.LOG_CHART
_MAXIMA = Query.VITERBI, Query.DERIVABLE
# With more nonterminals the sums are large matrix products, which torch runs as fast.
_MOST_DENSE_NONTERMINALS = 128
# Sentences that share their rules are filled together up to this many tokens, for fuller tiles.
_GROUP_TOKENS = 32
# Each thread has its own copy of the rule counts, so cap the total number of elements.
_MOST_COPIED_RULES = 2**27
# A team's threads meet after each level, so each needs this much `dense_work` in an average level.
_LEAST_SHARE = 200_000
# Those meetings make a team about this much slower than threads with sentences of their own.
_TEAM_COST = 1.15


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
        # Along a direction, even sentences with one table may have rules of their own.
        is_expanded = _is_one_table(scores) and query != Query.SECOND_ORDER
        threads = _thread_plan(kind, forest, weights, scores.ndim == 3 or is_expanded)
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
        rows, row_of_span, underflows = chart(False)
        is_suspect = bool(underflows.any())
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
    return [
        gradient.view_as(like).to(like.dtype) if want else None
        for gradient, like, want in zip(found, weights.tensors, wanted, strict=False)
    ]


def _sparse_index(rules: SparseRules) -> list[Tensor]:
    """Return the order that groups the rules by pair, and then the sparse `Operands`."""

    def firsts(groups: Tensor, count: int) -> Tensor:
        return torch.nn.functional.pad(groups.bincount(minlength=count).cumsum(0), (1, 0)).int()

    order, pairs = rules.pair_of_rule.argsort(stable=True), rules.pairs.T
    by_left, by_pair = firsts(pairs[:, 0], rules.symbols), firsts(rules.pair_of_rule, len(pairs))
    return [order, by_left, pairs.int(), by_pair, rules.parents[order].int()]


def _thread_plan(
    kind: str, forest: AnyForest, weights: Weights, shares_rules: bool
) -> tuple[Tensor, int, int]:
    """Divide the work among torch's threads, and return the `Operands` from `plan` to `splits`.

    The result is cached in the forest.
    """
    terms, rules = weights.terms, weights.rules
    copies = max(1, _MOST_COPIED_RULES // max(1, rules.tensors[0].shape[-3:].numel()))
    threads = min(torch.get_num_threads(), copies)
    group_tokens: float = _GROUP_TOKENS if kind == "dense" and shares_rules else 1
    if not isinstance(forest, Forest) and forest.shares_subtrees:
        group_tokens = math.inf  # Only the sentences of one group share their subtrees.
    sizes = rules.nonterminals, rules.symbols, terms.shape[-1]
    if (key := (kind, threads, group_tokens, sizes)) in forest.plans:
        return forest.plans[key]
    lengths = list(forest.host_lengths)
    if isinstance(forest, Forest):
        outline = Outline.padded(lengths, forest.brackets, forest.padded_length)
        work = Work.of(lengths, forest.brackets)
    else:
        packed, tokens = forest.brackets, forest.tokens.numpy()
        brackets = packed.counts.tolist(), packed.spans
        outline = Outline.of_corpus(lengths, *brackets, tokens, forest.shares_subtrees)
        work = Work.of_corpus(outline, packed.cells, packed.splits)
    nodes, splits = sum(work.nodes), sum(work.splits)
    require_bytes(4 * (NODE_COLUMNS + 2) * nodes, HOST, f"A chart of {nodes:,} spans", CHART_HINT)
    team = 1
    if kind == "dense" and threads > 1 and group_tokens < math.inf:
        shape = GrammarShape(*sizes, 4, folding_pays(*sizes[:2]))
        its_splits, its_nodes, length = max(zip(work.splits, work.nodes, lengths, strict=True))
        most = dense_work(shape, its_nodes, its_splits, 0, 0)
        limit = min(most // (length * _LEAST_SHARE), its_nodes // length)
        share = most / dense_work(shape, nodes, splits, 0, 0)
        team = _team_size(threads, limit, len(lengths), share)
    plan = make_plan(outline, work, threads // team, group_tokens, with_nodes=True)
    return forest.plans.setdefault(key, (torch.from_numpy(plan.array), team, splits))


def _team_size(threads: int, limit: int, sentences: int, largest_share: float) -> int:
    """Return how many threads, up to `limit`, should fill each chart so that all finish soonest."""

    def time(size: int) -> float:
        busiest_team = max(largest_share, math.ceil(sentences / (threads // size)) / sentences)
        return busiest_team / size * (_TEAM_COST if size > 1 else 1)

    return min(range(1, min(threads, limit) + 1), key=time, default=1)
