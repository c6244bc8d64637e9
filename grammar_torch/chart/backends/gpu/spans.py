"""The passes of a span CRF, each of which is one launch."""

from collections.abc import Sequence

import torch
from torch import Tensor

from grammar_torch.chart.backends.gpu import launching
from grammar_torch.chart.backends.protocol import Estimate, Gradients, Viterbi
from grammar_torch.chart.inputs.forest import Forest
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.schedule.budgets import CHART_HINT
from grammar_torch.kernels.gpu.spans import span_inside, span_outside
from grammar_torch.runtime.limits import require_bytes


class SpanPasses:
    def __init__(self, forest: Forest) -> None:
        self.forest = forest

    def inside(self, weights: Weights) -> Estimate[Tensor]:
        log_z, peaks, tables = self._fill(weights, None)
        return Estimate(log_z, saved=(tables,), peaks=peaks)

    def outside(
        self,
        weights: Weights,
        inside: Estimate[Tensor],
        grad_output: Tensor,
        wanted: Sequence[bool],
    ) -> Gradients:
        (tensors, sizes), lengths = self._arguments(weights), self.forest.lengths
        by_span = torch.zeros_like(tensors[2])
        marginals = by_span.new_empty(self.forest.chart_shape)
        results = grad_output.double().contiguous(), marginals, by_span
        launching.launch(span_outside, (len(lengths),), *tensors, *inside.saved, *results, *sizes)
        # A term or a root weight adds to a span's score, and shares its gradient.
        by_term = by_span.diagonal(1, 1, 2).mT.clone() if wanted[0] else None
        by_root = None
        if wanted[2]:
            by_root = by_span[torch.arange(len(lengths), device=lengths.device), 0, lengths]
            by_root = by_root.sum_to_size(weights.root.shape)
        return [by_term, by_span.new_empty(0), by_root, by_span]

    def viterbi(self, weights: Weights) -> Viterbi:
        lengths = self.forest.lengths
        nodes = lengths.new_full((1, len(lengths), 2 * self.forest.padded_length - 1, 3), -1)
        scores, peaks, _ = self._fill(weights, nodes)
        return Viterbi(nodes, scores, peaks)

    def _fill(self, weights: Weights, nodes: Tensor | None) -> tuple[Tensor, ...]:
        (batch, side, _), terms = self.forest.chart_shape, weights.terms
        what = f"A chart of {batch:,} sentence(s) of {side - 1:,} tokens"
        require_bytes(32 * batch * side**2, terms.device, what, CHART_HINT)
        tables = terms.new_empty(batch, 3, side, side, dtype=torch.float64)
        totals, peaks = tables.new_empty(batch), tables.new_empty(batch)
        tensors, sizes = self._arguments(weights)
        results = tables, totals, peaks, self.forest.lengths if nodes is None else nodes
        launching.launch(span_inside, (batch,), *tensors, *results, *sizes, MAX=nodes is not None)
        return totals, peaks, tables

    def _arguments(self, weights: Weights) -> tuple[list[Tensor], list[int]]:
        """Return the tensors that both kernels begin with, and the sizes that they end with."""
        terms, rules, root, spans = weights
        assert spans is not None
        tensors = terms, root, spans, self.forest.allowed, self.forest.lengths
        sizes = [spans.shape[1], rules.symbols, rules.symbols if root.ndim == 2 else 0]
        return [tensor.contiguous() for tensor in tensors], sizes
