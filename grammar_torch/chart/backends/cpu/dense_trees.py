"""The back end that descends a dense grammar's chart, for samples and the k best trees."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from grammar_torch.chart.backends.cpu.backend import NumbaBackend
from grammar_torch.chart.backends.cpu.descent import descend, descent_kernel
from grammar_torch.chart.backends.protocol import Backend, Query, Viterbi
from grammar_torch.chart.inputs.forest import AnyForest
from grammar_torch.chart.inputs.weights import SpanChart, Weights
from grammar_torch.chart.rules import DenseRules
from grammar_torch.kernels.cpu.cache import available


class _Plan(NamedTuple):
    lengths: Tensor
    for_viterbi: Any = None  # The dense kernel's own plan, for the k best.


class DenseTreesBackend(Backend):
    name = "numba"
    _dense = NumbaBackend()

    def serves(self, query: Query, weights: Weights) -> bool:
        is_known = query in (Query.SAMPLE, Query.K_BEST) and type(weights.rules) is DenseRules
        return is_known and self._dense.serves(Query.VITERBI, weights)

    def prepare(self, query: Query, forest: AnyForest, weights: Weights) -> _Plan | None:
        if not available(descent_kernel(weights, query is Query.K_BEST)):
            return None
        if query is Query.SAMPLE:
            return _Plan(forest.lengths)
        plan = self._dense.prepare(Query.VITERBI, forest, weights)
        return plan and _Plan(forest.lengths, plan)

    def viterbi(self, plan: _Plan, weights: Weights, count: int) -> Viterbi:
        chart = self._dense.max_chart(plan.for_viterbi, weights)
        nodes = descend(plan.lengths, weights, chart, count, None)
        return Viterbi(nodes, chart.best_at_root(plan.lengths, weights.root))

    def sample(
        self, plan: _Plan, weights: Weights, chart: Callable[[], SpanChart], noise: Tensor
    ) -> Viterbi:
        nodes = descend(plan.lengths, weights, filled := chart(), noise.shape[-1], noise)
        return Viterbi(nodes, filled.best_at_root(plan.lengths, weights.root))
