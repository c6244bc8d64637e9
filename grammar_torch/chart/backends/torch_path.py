"""The definition as a back end. It serves every query and derivative, on every device."""

from collections.abc import Callable

import torch
from torch import Tensor

from grammar_torch.chart.backends.protocol import Backend, Estimate, Query, Viterbi
from grammar_torch.chart.definition.backtrace import Best, Random, backtrace
from grammar_torch.chart.definition.cells import Chart
from grammar_torch.chart.definition.inside import inside, root_cells
from grammar_torch.chart.definition.layout import CorpusLayout, Layout
from grammar_torch.chart.definition.scaled import ScaledChart, UpperBoundChart
from grammar_torch.chart.definition.span_chart import SpanOnlyChart
from grammar_torch.chart.definition.span_viterbi import best_span_tree
from grammar_torch.chart.inputs.forest import AnyForest, Forest
from grammar_torch.chart.inputs.weights import SpanChart, Weights
from grammar_torch.chart.numerics import log_math
from grammar_torch.chart.rules import SpanRules
from grammar_torch.chart.schedule.blocks import Schedule
from grammar_torch.chart.semirings import Boolean, Log, Max, Semiring, in_log_space
from grammar_torch.runtime.devices import widest_float

AnyLayout = Layout | CorpusLayout


class TorchBackend(Backend):
    """Sums run on scaled real numbers, except in the two `exact` passes, which end every retry."""

    name = "torch"
    takes_corpus_forests = is_differentiable = True

    def serves(self, query: Query, weights: Weights) -> bool:
        return True

    def prepare(self, query: Query, forest: AnyForest, weights: Weights) -> AnyLayout:
        if isinstance(forest, Forest):
            return Layout.of(forest, weights.rules)
        return CorpusLayout.of(forest, weights.rules.symbols, weights.terms.device)

    def inside(self, plan: AnyLayout, weights: Weights, for_backward: bool) -> Estimate[Tensor]:
        if _is_always_exact(plan, weights):
            return Estimate(self.exact_inside(plan, weights))
        schedule, scores = plan.schedule, plan.arrange(weights)
        chart = inside(ScaledChart(schedule, scores))

        def upper_bound() -> Tensor:
            return _log_z(schedule, scores, inside(UpperBoundChart(schedule, scores)))

        return Estimate(_log_z(schedule, scores, chart), chart.may_have_underflowed(), upper_bound)

    def exact_inside(self, plan: AnyLayout, weights: Weights) -> Tensor:
        """Return log Z `[B]`, computed in true log space."""
        schedule, scores = plan.schedule, plan.arrange(weights)
        if schedule.blocks:
            return _log_z(schedule, scores, _log_space_chart(schedule, scores))
        # Single words use no rule. The empty sum gives the rules a gradient of zero, and not None.
        unused = sum(tensor[:0].sum() for tensor in scores.rules.tensors)
        return (_log_z(schedule, scores, None) + unused).to(widest_float(weights.terms.device))

    def viterbi(self, plan: Layout, weights: Weights, count: int) -> Viterbi:
        if count == 1 and isinstance(weights.rules, SpanRules) and plan.schedule.blocks:
            nodes, scores = best_span_tree(plan, weights)
            return Viterbi(nodes.unsqueeze(0), scores)
        forest, chart = plan.forest, chart_over(Max(), plan, weights)
        nodes = backtrace(Max(), forest, chart, weights, Best(count))
        return Viterbi(nodes, chart.best_at_root(forest.lengths, weights.root))

    def sample(
        self, plan: Layout, weights: Weights, chart: Callable[[], SpanChart], noise: Tensor
    ) -> Viterbi:
        forest, filled, wide = plan.forest, chart(), weights.to(noise.dtype)
        nodes = in_log_space(lambda log: backtrace(log, forest, filled, wide, Random(noise)))
        return Viterbi(nodes, filled.best_at_root(forest.lengths, wide.root))

    def derivable(self, plan: AnyLayout, weights: Weights) -> Tensor:
        schedule, scores = plan.schedule, plan.arrange(weights)
        chart = inside(Chart(Boolean(), schedule, scores)) if schedule.blocks else None
        whole = root_cells(Boolean(), schedule, scores, chart)
        return ((whole > 0) & (scores.root > -torch.inf)).any(-1)

    def log_chart(self, plan: Layout, weights: Weights) -> Estimate[SpanChart]:
        if _is_always_exact(plan, weights):
            return Estimate(self.exact_chart(plan, weights))
        chart = inside(ScaledChart(plan.schedule, plan.arrange(weights)))
        return Estimate(
            _by_span(plan, weights, chart.values),
            chart.may_have_underflowed(),
            lambda: _by_span(plan, weights, chart.upper_bounds).rows,
        )

    def exact_chart(self, plan: Layout, weights: Weights) -> SpanChart:
        """Return the log inside chart, computed in true log space."""
        schedule, scores = plan.schedule, plan.arrange(weights)
        return _by_span(plan, weights, lambda: _log_space_chart(schedule, scores).values())


DEFINITION = TorchBackend()


def chart_over(semiring: Semiring, layout: Layout, weights: Weights) -> SpanChart:
    """Fill a chart over `Max`, `Real` or `Boolean`, and return it as log weights."""
    cells, words = None, layout.forest.words(weights)
    if layout.schedule.blocks:
        cells = inside(Chart(semiring, layout.schedule, layout.arrange(weights))).values()
        cells = log_math.log(cells) if semiring.zero == 0 else cells
    return layout.by_span(words, cells, weights.rules.symbols)


def _is_always_exact(plan: AnyLayout, weights: Weights) -> bool:
    """Return whether there are no rules to multiply by, so that true log space is the fastest."""
    return isinstance(weights.rules, SpanRules) or not plan.schedule.blocks


def _log_space_chart(schedule: Schedule, scores: Weights) -> Chart:
    if isinstance(scores.rules, SpanRules):
        return SpanOnlyChart(schedule, scores).filled_by(inside)
    return inside(Chart(Log(), schedule, scores.to(widest_float(scores.terms.device))))


def _log_z(schedule: Schedule, scores: Weights, chart: Chart | None) -> Tensor:
    return log_math.logsumexp(root_cells(Log(), schedule, scores, chart) + scores.root, -1)


def _by_span(layout: Layout, weights: Weights, cells: Callable[[], Tensor]) -> SpanChart:
    words = layout.forest.words(weights).to(widest_float(weights.terms.device))
    return layout.by_span(words, cells() if layout.schedule.blocks else None, weights.rules.symbols)
