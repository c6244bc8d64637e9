"""The back end of the compiled CPU kernels, for span-only, dense and sparse rules."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from grammar_torch.chart.backends.cpu.kernel_calls import Operands, operator
from grammar_torch.chart.backends.protocol import Backend, Estimate, Gradients, Query, Viterbi
from grammar_torch.chart.inputs.forest import AnyForest, Forest
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.rules import DenseRules, SpanRules, SparseRules
from grammar_torch.chart.schedule.budgets import CHART_HINT
from grammar_torch.kernels.cpu.cache import available
from grammar_torch.kernels.cpu.jobs import NODE_COLUMNS, Variant
from grammar_torch.kernels.cpu.plan import GRAPH, Outline, Work, make_plan
from grammar_torch.runtime.devices import HOST
from grammar_torch.runtime.limits import require_bytes

_KIND_OF_RULES = {DenseRules: "dense", SparseRules: "sparse"}
_QUERIES = Query.LOG_PARTITION, Query.VITERBI, Query.DERIVABLE
# With more nonterminals the sums are large matrix products, which torch runs as fast.
_MOST_DENSE_NONTERMINALS = 128
# Sentences that share their rules are filled together up to this many tokens, for fuller tiles.
_GROUP_TOKENS = 32
# Each thread copies the rule tensor, so cap the total number of elements.
_MOST_COPIED_RULES = 2**27


class _KernelPlan(NamedTuple):
    kind: str
    constants: tuple[Any, ...]  # The `Operands` that follow the weights.
    rule_order: Tensor | None  # For sparse rules: the order that groups them by pair.

    def operands(self, weights: Weights) -> Operands:
        terms, rules, root, spans = weights.to(torch.float64) if self.kind == "sparse" else weights
        scores = rules.tensors[0] if self.rule_order is None else rules.tensors[0][self.rule_order]
        return Operands(terms.flatten(0, -2), scores, root, spans, *self.constants)


class NumbaBackend(Backend):
    name = "numba"
    takes_corpus_forests = True

    def serves(self, query: Query, weights: Weights) -> bool:
        terms, rules, _, spans = weights
        if type(rules) is SpanRules and (spans is None or spans.shape[-1] != rules.symbols):
            return False
        fits_int32 = spans is None or spans.shape[:3].numel() < 2**31
        is_known = query in _QUERIES and type(rules) in _KIND_OF_RULES
        return is_known and terms.is_cpu and terms.numel() > 0 and fits_int32

    def is_preferred(self, query: Query, weights: Weights) -> bool:
        is_dense_sum = query == Query.LOG_PARTITION and type(weights.rules) is DenseRules
        return not is_dense_sum or weights.rules.nonterminals <= _MOST_DENSE_NONTERMINALS

    def prepare(self, query: Query, forest: AnyForest, weights: Weights) -> _KernelPlan | None:
        rules, kind = weights.rules, _KIND_OF_RULES[type(weights.rules)]
        dtype = "float64" if kind == "sparse" else str(weights.terms.dtype).removeprefix("torch.")
        variant = Variant(kind, dtype, query != Query.LOG_PARTITION)
        if not (available(variant) if kind == "spans" else available(GRAPH, variant)):
            return None
        mask = forest.mask if isinstance(forest, Forest) else None
        order, *index = _sparse_index(rules) if isinstance(rules, SparseRules) else [None] * 5
        return _KernelPlan(
            kind, (mask, _thread_plan(kind, forest, rules.tensors[0]), *index), order
        )

    def inside(self, plan: _KernelPlan, weights: Weights, for_backward: bool) -> Estimate[Tensor]:
        operands = plan.operands(weights)
        log_z, upper_bound, *chart = operator(plan.kind, "inside")(*operands, for_backward)
        saved = *operands[:4], *chart
        if plan.kind == "spans":  # That kernel cannot underflow, and reports its peaks instead.
            return Estimate(log_z, saved=saved, peaks=upper_bound)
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
        outside = operator(plan.kind, "outside")
        found = list(outside(*operands, inside.value, *chart, grad_output, [*wanted, False][:4]))
        if wanted[1] and plan.rule_order is not None:
            found[1] = found[1].index_select(0, plan.rule_order.argsort())
        return [
            gradient.view_as(like).to(like.dtype) if want else None
            for gradient, like, want in zip(found, weights.tensors, wanted, strict=False)
        ]

    def viterbi(self, plan: _KernelPlan, weights: Weights, count: int) -> Viterbi:
        nodes, scores, peaks = operator(plan.kind, "best")(*plan.operands(weights), True)
        return Viterbi(nodes[None], scores, peaks if plan.kind == "spans" else None)

    def derivable(self, plan: _KernelPlan, weights: Weights) -> Tensor:
        return operator(plan.kind, "best")(*plan.operands(weights), False)[1] != -torch.inf


def _sparse_index(rules: SparseRules) -> list[Tensor]:
    """Return the order that groups the rules by pair, and then the sparse `Operands`."""

    def firsts(groups: Tensor, count: int) -> Tensor:
        return torch.nn.functional.pad(groups.bincount(minlength=count).cumsum(0), (1, 0)).int()

    order, pairs = rules.pair_of_rule.argsort(stable=True), rules.pairs.T
    by_left, by_pair = firsts(pairs[:, 0], rules.symbols), firsts(rules.pair_of_rule, len(pairs))
    return [order, by_left, pairs.int(), by_pair, rules.parents[order].int()]


def _thread_plan(kind: str, forest: AnyForest, rules: Tensor) -> Tensor:
    """Divide the sentences among torch's threads. The result is cached in the forest."""
    copies = max(1, _MOST_COPIED_RULES // max(1, rules.shape[-3:].numel()))
    group_tokens: float = _GROUP_TOKENS if kind == "dense" and rules.ndim == 3 else 1
    if not isinstance(forest, Forest) and forest.shares_subtrees:
        group_tokens = math.inf  # Only the sentences of one group share their subtrees.
    key = min(torch.get_num_threads(), copies), group_tokens, kind != "spans"
    if key not in forest.plans:
        lengths = list(forest.host_lengths)
        if isinstance(forest, Forest):
            outline = Outline.padded(lengths, forest.brackets, forest.padded_length)
            work = Work.of(lengths, forest.brackets)
        else:
            packed, tokens = forest.brackets, forest.tokens.numpy()
            brackets = packed.counts.tolist(), packed.spans
            outline = Outline.of_corpus(lengths, *brackets, tokens, forest.shares_subtrees)
            work = Work.of_corpus(outline, packed.cells, packed.splits)
        nodes = sum(work.nodes)
        require_bytes(
            4 * (NODE_COLUMNS + 2) * nodes, HOST, f"A chart of {nodes:,} spans", CHART_HINT
        )
        forest.plans[key] = torch.from_numpy(make_plan(outline, work, *key).array)
    return forest.plans[key]
