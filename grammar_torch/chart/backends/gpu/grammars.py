"""The passes of a grammar, but for what depends on the kind of its rules.

As in `definition/scaled.py`, a cell is a vector of real numbers and a log scale, so that
`torch.matmul` can apply the rules. A max pass keeps log weights in the same tables.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from grammar_torch.chart.backends.gpu import launching
from grammar_torch.chart.backends.gpu.rows import SpanRows
from grammar_torch.chart.backends.protocol import Estimate, Gradients, Viterbi
from grammar_torch.chart.inputs.forest import Forest
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.numerics import log_math
from grammar_torch.chart.rules import Rules
from grammar_torch.chart.schedule.budgets import CHART_HINT
from grammar_torch.kernels.gpu.cells import PRODUCT_COLUMNS, PRODUCT_ROWS, max_product
from grammar_torch.runtime.limits import require_memory


class Chart(NamedTuple):
    """The tables of one pass. `kernels/gpu/cells.py` describes the scales and divisors."""

    words: Tensor  # [B · n, T]
    cells: Tensor  # [rows, N]. The rows of words are not used.
    labels: Tensor | None  # [rows, N]: what labelled span scores multiply each cell by.
    scales: Tensor
    divisors: Tensor


class Rescaling(NamedTuple):
    """The arguments of `rescale` in `kernels/gpu/cells.py`."""

    biases: Tensor
    scales: Tensor
    divisors: Tensor
    underflows: Tensor
    threshold: Tensor
    is_bound: int


class _Filled(NamedTuple):
    chart: Chart
    kept: Sequence[Tensor | None]  # What `fill` returned.
    at_root: Tensor  # [B, S]: the log weight of each sentence under each root symbol.
    underflows: Tensor


class GrammarPasses(ABC):
    def __init__(self, forest: Forest, rules: Rules) -> None:
        self.forest, self.rows = forest, SpanRows.of(forest, rules.per_sentence)

    @abstractmethod
    def fill(
        self, chart: Chart, rules: Rules, rescaling: Rescaling, is_max: bool
    ) -> Sequence[Tensor | None]:
        """Fill the chart's phrases under scaled `rules`, and return what later passes need."""

    @abstractmethod
    def pull_back(
        self, chart: Chart, kept: Sequence[Any], rules: Rules, for_cells: Tensor, wants_rules: bool
    ) -> tuple[Tensor, Gradients]:
        """Complete `for_cells`, the gradient of the cells, which begins with that of the roots.

        Returns:
            The gradient of `chart.words`, and those of the rules' log weights if they are wanted.
        """

    @abstractmethod
    def trace(self, arguments: Sequence[Any], kept: Sequence[Any], rules: Rules) -> None:
        """Launch a kernel of `kernels/gpu/trees.py`, whose first `arguments` are given."""

    @abstractmethod
    def numbers(self, weights: Weights) -> int:
        """Estimate how many numbers the forward and backward passes hold at once."""

    @abstractmethod
    def gain(self, rules: Rules) -> int:
        """Bound the factor by which sums can magnify a loss to underflow before it is checked."""

    def inside(self, weights: Weights) -> Estimate[Tensor]:
        chart, kept, at_root, underflows = self._filled(weights)

        def upper_bound() -> Tensor:
            with torch.no_grad():
                return self._filled(weights, is_bound=True).at_root.logsumexp(-1)

        return Estimate(
            at_root.logsumexp(-1), underflows.any(), upper_bound, (at_root, *chart, *kept)
        )

    def outside(
        self,
        weights: Weights,
        inside: Estimate[Tensor],
        grad_output: Tensor,
        wanted: Sequence[bool],
    ) -> Gradients:
        """Run the inside pass backwards.

        No gradient can overflow. Each is at most 1 / threshold, or else the upper bound has
        rejected its sentence, whose `grad_output` is then zero.
        """
        (terms, rules, root, spans), rows = weights, self.rows
        saved: Sequence[Any] = inside.saved
        at_root, chart, kept = saved[0], Chart(*saved[1:6]), saved[6:]
        log_z, is_phrase = inside.value[:, None], self.forest.lengths[:, None] > 1
        for_root = (at_root.softmax(-1) * grad_output[:, None]).masked_fill_(log_z == -torch.inf, 0)
        for_root = for_root.to(terms.dtype)

        whole, for_cells = chart.cells[rows.roots], torch.zeros_like(chart.cells)
        seeds = (for_root[:, : rules.nonterminals] / whole).where(is_phrase & (whole != 0), 0)
        for_cells.index_copy_(0, rows.roots, seeds)
        wants_rules = any(wanted[1 : 1 + len(rules.tensors)])
        for_words, for_rules = self.pull_back(chart, kept, rules, for_cells, wants_rules)
        for_terms = (for_words * chart.words).view(terms.shape)
        for_terms[:, 0] += for_root[:, -terms.shape[-1] :].masked_fill(is_phrase, 0)
        found = [for_terms, *for_rules, for_root.sum_to_size(root.shape)]
        if spans is not None:
            found.append(
                self._for_spans(spans, for_terms, chart, for_cells) if wanted[-1] else None
            )
        return found

    def viterbi(self, weights: Weights) -> Viterbi:
        (chart, kept, at_root, _), rules = self._filled(weights, is_max=True), weights.rules
        lengths, rows = self.forest.lengths, self.rows
        scores, symbols = at_root.max(-1)
        scores.masked_fill_(self.forest.holds_nan(weights), torch.nan)  # A GPU's max skips a NaN.
        nodes = lengths.new_full((rows.batch, 2 * rows.side - 3, 3), -1)
        roots = torch.stack([torch.zeros_like(lengths), lengths, symbols], -1)
        nodes[:, 0] = roots.where(scores[:, None] > -torch.inf, -1)
        tables = nodes, rows.row_of_span, rows.side, chart.scales, chart.words, chart.cells
        self.trace((*tables, chart.words.shape[-1], rules.nonterminals, rules.symbols), kept, rules)
        return Viterbi(nodes[None], scores)

    def _filled(self, weights: Weights, is_max: bool = False, is_bound: bool = False) -> _Filled:
        (terms, rules, root, spans), rows = weights, self.rows
        what = f"A chart of {rows.count:,} spans and {rules.symbols:,} symbols"
        require_memory(self.numbers(weights), terms, what, CHART_HINT)
        scales, divisors, biases = (
            terms.new_empty(rows.count, dtype=torch.float64) for _ in range(3)
        )
        log_words = self.forest.words(weights)
        words, largest = _scaled(log_words.flatten(0, 1).contiguous(), 1, is_max)
        scales[rows.words] = largest[:, 0]

        labels = None
        if spans is None:
            biases.zero_().masked_fill_(~rows.is_allowed, -torch.inf)
        else:
            own = spans[..., : rules.nonterminals].flatten(0, 2)[rows.spans]
            own.masked_fill_(~rows.is_allowed[:, None], -torch.inf)
            if own.shape[-1] > 1:
                labels, own = _scaled(own, 1, is_max)
            biases.copy_(own[:, 0])
        factors = []
        for tensor in rules.tensors:
            factor, largest = _scaled(tensor, rules.axes, is_max)
            factors.append(factor)
            largest = largest.flatten()
            biases += largest[rows.spans // rows.side**2] if len(largest) > 1 else largest

        limits = torch.finfo(terms.dtype)
        threshold = max(
            log_math.smallest_exact(terms.dtype), self.gain(rules) * limits.tiny / limits.eps
        )
        underflows = torch.zeros_like(rows.is_allowed)
        checks = underflows, terms.new_full((1,), threshold), int(is_bound)
        chart = Chart(
            words, terms.new_empty(rows.count, rules.nonterminals), labels, scales, divisors
        )
        kept = self.fill(
            chart, rules.with_tensors(factors), Rescaling(biases, scales, divisors, *checks), is_max
        )

        whole, scale = chart.cells[rows.roots].double(), scales[rows.roots, None]
        is_phrase = self.forest.lengths[:, None] > 1
        if not is_max:  # No kernel has checked these cells since their last product.
            is_low = (whole < threshold) & is_phrase & (scale > -torch.inf)
            underflows = torch.cat([underflows, is_low.flatten()])
            whole = (whole.clamp_min(threshold) if is_bound else whole).log()
        phrase = pad(whole + scale, (0, rules.symbols - rules.nonterminals), value=-torch.inf)
        word = pad(log_words[:, 0], (rules.symbols - terms.shape[-1], 0), value=-torch.inf)
        return _Filled(chart, kept, phrase.where(is_phrase, word) + root, underflows)

    def _for_spans(
        self, spans: Tensor, for_terms: Tensor, chart: Chart, for_cells: Tensor
    ) -> Tensor:
        phrases = self.rows.phrases
        for_phrases = for_cells[phrases] * chart.cells[phrases]
        if spans.shape[-1] == 1:
            for_phrases, for_terms = (
                part.sum(-1, keepdim=True) for part in (for_phrases, for_terms)
            )
        found = spans.new_zeros(spans.shape)
        found.flatten(0, 2)[:, : for_phrases.shape[-1]].index_copy_(
            0, self.rows.spans[phrases], for_phrases
        )
        found.diagonal(1, 1, 2).mT[..., -for_terms.shape[-1] :] = for_terms
        return found


def multiply(a: Tensor, b: Tensor, out: Tensor, is_max: bool = False, adds: bool = False) -> Tensor:
    """Write `a @ b` to `out`, or add it. If `b` has a batch axis, the others' rows split among it.

    Under `is_max` all three must be contiguous.
    """
    batch = len(b) if b.ndim == 3 else 1
    rows, (inner, columns) = len(a) // batch, b.shape[-2:]
    if is_max:
        grid = (
            batch * launching.tiles(rows, PRODUCT_ROWS) * launching.tiles(columns, PRODUCT_COLUMNS)
        )
        launching.launch(max_product, (grid,), a, b, out, rows, inner, columns, int(adds))
    elif b.ndim == 2:
        out.addmm_(a, b, beta=int(adds))
    else:
        out.view(batch, rows, columns).baddbmm_(a.view(batch, rows, inner), b, beta=int(adds))
    return out


def add_outer(a: Tensor, b: Tensor, out: Tensor) -> Tensor:
    """Add `aᵀ b` to `out`. If `out` has a batch axis, the rows of `a` and `b` split among it."""
    if out.ndim == 2:
        return out.addmm_(a.T, b)
    a, b = (each.view(len(out), len(each) // len(out), each.shape[-1]) for each in (a, b))
    return out.baddbmm_(a.mT, b)


def apply_labels(chart: Chart, rows: slice, is_max: bool) -> None:
    """Multiply these rows of the cells by their labelled span scores, if there are any."""
    if chart.labels is not None:
        (torch.Tensor.add_ if is_max else torch.Tensor.mul_)(chart.cells[rows], chart.labels[rows])


def _scaled(log_weights: Tensor, axes: int, is_max: bool) -> tuple[Tensor, Tensor]:
    """Return `log_math.scaled`, or under `is_max` its logarithm."""
    if not is_max:
        return log_math.scaled(log_weights, axes)
    largest = log_weights.amax(tuple(range(-axes, 0)), keepdim=True)
    return log_weights - log_math.shift(largest), largest
