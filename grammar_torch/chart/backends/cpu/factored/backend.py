"""Which queries the kernels for low-rank rules serve, and which part answers each."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from grammar_torch.chart.backends.cpu.backend import NumbaBackend
from grammar_torch.chart.backends.cpu.factored import max_plus, pruned, sums
from grammar_torch.chart.backends.cpu.factored.levels import Levels, variant_of
from grammar_torch.chart.backends.protocol import Backend, Estimate, Gradients, Query, Viterbi
from grammar_torch.chart.backends.torch_path import DEFINITION
from grammar_torch.chart.definition.layout import Layout
from grammar_torch.chart.inputs.forest import Forest
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.rules import LowRankRules
from grammar_torch.kernels.cpu.cache import available

# The kernels scan a table of all spans. Very long sentences are sure to be bracketed, and then the
# definition's list of the allowed spans is faster, unless a large grammar outweighs the scan.
_LONGEST, _MOST_SPANS = 128, 2**24


class FactoredBackend(Backend):
    """Log Z, its gradients and Viterbi trees, for `LowRankRules` that all the sentences share."""

    name = "numba"

    def serves(self, query: Query, weights: Weights) -> bool:
        terms, rules, *_ = weights
        return (
            type(rules) is LowRankRules
            and query in (Query.LOG_PARTITION, Query.VITERBI)
            and terms.is_cpu
            and not rules.per_sentence
            and 0 < len(terms) * (terms.shape[1] + 1) ** 2 < 2**31
            and rules.symbols**2 < 2**31
            and not torch.jit.is_tracing()
        )

    def is_preferred(self, query: Query, weights: Weights) -> bool:
        (batch, longest, _), rules = weights.terms.shape, weights.rules
        if query == Query.VITERBI and len(rules.tensors) == 3:
            return True
        per_cell = rules.nonterminals * rules.stored_width
        return longest <= max(_LONGEST, per_cell // 256) and batch * longest**2 <= _MOST_SPANS

    def prepare(self, query: Query, forest: Any, weights: Weights) -> Any:
        if query == Query.VITERBI and len(weights.rules.tensors) == 3:
            return forest if available(variant_of("pruned", weights.terms.dtype)) else None
        variant = variant_of("levels", weights.terms.dtype, query == Query.VITERBI)
        return Levels.of(forest, variant) if available(variant) else None

    def inside(self, plan: Levels, weights: Weights, for_backward: bool) -> Estimate[Tensor]:
        return sums.inside(plan, weights)

    def outside(
        self,
        plan: Levels,
        weights: Weights,
        inside: Estimate[Tensor],
        grad_output: Tensor,
        wanted: Sequence[bool],
    ) -> Gradients:
        return sums.outside(plan, weights, inside.saved, grad_output, wanted)

    def viterbi(self, plan: Any, weights: Weights, count: int) -> Viterbi:
        if isinstance(plan, Levels):
            return max_plus.viterbi(plan, weights)
        kept = cast(LowRankRules, weights.rules)._kept_expansion
        if kept and kept.spent >= 1:
            return _with_table(plan, weights)
        found, left, spent = pruned.search(plan, weights, kept.spent if kept else 0.0)
        if kept:
            kept.spent = 1.0 if len(left) else spent
        nodes, scores = found.nodes, found.scores
        # The search gives some weight even to a sentence that has no derivation.
        if len(unsure := (scores.isfinite() & (nodes[0, :, 0, 0] < 0)).nonzero()[:, 0]):
            few, theirs = plan.select(weights, unsure)
            scores[unsure] = -torch.inf
            unsure = unsure[DEFINITION.derivable(Layout.of(few, theirs.rules), theirs)]
        for sentences, parse in (unsure, self._in_wider_range), (left, _with_table):
            if len(sentences):
                again = parse(*plan.select(weights, sentences))
                nodes[:, sentences, : again.nodes.shape[2]] = again.nodes
                scores[sentences] = again.scores.double()
        return found

    def _in_wider_range(self, forest: Forest, weights: Weights) -> Viterbi:
        """Search again in float64, or as a last resort in log space, which needs the table."""
        if weights.terms.dtype != torch.float64 and available(variant_of("pruned", torch.float64)):
            return self.viterbi(forest, weights.to(torch.float64), 1)
        return _with_table(forest, weights)


def _with_table(forest: Forest, weights: Weights) -> Viterbi:
    """Multiply the rules out, and run CKY in log space."""
    weights = weights._replace(rules=weights.rules.as_products())
    dense = NumbaBackend()
    if dense.serves(Query.VITERBI, weights) and (
        plan := dense.prepare(Query.VITERBI, forest, weights)
    ):
        return dense.viterbi(plan, weights, 1)
    return DEFINITION.viterbi(Layout.of(forest, weights.rules), weights, 1)
