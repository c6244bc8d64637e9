"""The passes of a grammar, but for what depends on the kind of its rules.

As in `definition/scaled.py`, a cell is a vector of real numbers and a log scale, so that
`torch.matmul` can apply the rules. A max pass keeps log weights in the same tables.

With shared rules, padding and the spans that cross a bracket get no program and no cell. With rules
for each sentence they keep their cells, and skip only their splits. Labelled span scores cost one
or two more launches for each width, each way.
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


class PulledBack(NamedTuple):
    """Here and in the kernels, `for_x` is the gradient of `x`."""

    for_words: Tensor
    cells: Tensor  # By symbol if there are labelled span scores, and otherwise perhaps by rank.
    for_cells: Tensor
    for_rules: Gradients | None = None  # These are for the log weights.


class _Filled(NamedTuple):
    chart: Chart
    kept: Sequence[Tensor | None]  # What `fill` returned.
    whole: Tensor  # [B, N]: the cell of each sentence, or zeros for a single word.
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
        self, chart: Chart, kept: Sequence[Any], rules: Rules, seeds: Tensor, wants_rules: bool
    ) -> PulledBack:
        """Run `fill` backwards from `seeds [B, N]`, the gradient of the whole sentences' cells."""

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
        chart, kept, whole, at_root, underflows = self._filled(weights)

        def upper_bound() -> Tensor:
            with torch.no_grad():
                return self._filled(weights, is_bound=True).at_root.logsumexp(-1)

        saved = at_root, whole, *chart, *kept
        return Estimate(at_root.logsumexp(-1), underflows.any(), upper_bound, saved)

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
        (at_root, whole), chart, kept = saved[:2], Chart(*saved[2:7]), saved[7:]
        for_root = at_root.softmax(-1).mul_(grad_output[:, None])
        for_root = for_root.masked_fill_(inside.value[:, None].isneginf(), 0).to(terms.dtype)
        seeds = (for_root[:, : rules.nonterminals] / whole).masked_fill_(whole == 0, 0)
        pulled = self.pull_back(chart, kept, rules, seeds, any(wanted[1 : 1 + len(rules.tensors)]))
        for_terms = pulled.for_words.mul_(chart.words).view(terms.shape)
        for_terms[:, 0].addcmul_(for_root[:, -terms.shape[-1] :], rows.is_one_word)
        for_rules = pulled.for_rules or [None] * len(rules.tensors)
        found = [for_terms, *for_rules, for_root.sum_to_size(root.shape)]
        if spans is not None:
            found.append(self._for_spans(spans, for_terms, pulled) if wanted[-1] else None)
        return found

    def viterbi(self, weights: Weights) -> Viterbi:
        (chart, kept, _, at_root, _), rules = self._filled(weights, is_max=True), weights.rules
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
        log_words = self.forest.words(weights)
        words, word_scales = _scaled(log_words.flatten(0, 1).contiguous(), 1, is_max)
        scaled_rules, labels, biases = self._scaled_phrases(rules, spans, is_max)
        cells, scales = terms.new_empty(rows.count, rules.nonterminals), torch.empty_like(biases)
        scales[rows.words] = word_scales[:, 0]
        chart = Chart(words, cells, labels, scales, torch.empty_like(biases))

        limits, dtype = torch.finfo(terms.dtype), terms.dtype
        threshold = max(log_math.smallest_exact(dtype), self.gain(rules) * limits.tiny / limits.eps)
        underflows = torch.zeros_like(rows.is_forbidden)
        checks = underflows, terms.new_full((1,), threshold), int(is_bound)
        rescaling = Rescaling(biases, scales, chart.divisors, *checks)
        kept = self.fill(chart, scaled_rules, rescaling, is_max)

        whole = logs = cells[rows.roots].masked_fill_(rows.is_one_word, 0)
        scale = scales[rows.roots, None].masked_fill_(rows.is_one_word, -torch.inf)
        if not is_max:  # No kernel has checked these cells since their last product.
            # Their flags take the place of the first words', which no kernel sets.
            is_low = whole.amin(-1, keepdim=True) < threshold
            torch.logical_and(is_low, scale > -torch.inf, out=underflows[: rows.batch, None])
            logs = (whole.clamp_min(threshold) if is_bound else whole).double().log()
        phrase = pad(logs + scale, (0, rules.symbols - rules.nonterminals), value=-torch.inf)
        word = pad(log_words[:, 0], (rules.symbols - terms.shape[-1], 0), value=-torch.inf)
        return _Filled(chart, kept, whole, word.where(rows.is_one_word, phrase) + root, underflows)

    def _scaled_phrases(
        self, rules: Rules, spans: Tensor | None, is_max: bool
    ) -> tuple[Rules, Tensor | None, Tensor]:
        """Scale the rules and any labelled span scores. Their log scales make each row's bias."""
        rows, labels, factors = self.rows, None, []
        biases = rows.spans.new_zeros(rows.count, dtype=torch.float64)
        if spans is not None:
            own = spans[..., : rules.nonterminals].flatten(0, 2)[rows.spans]
            if own.shape[-1] > 1:
                own.masked_fill_(rows.is_forbidden[:, None], -torch.inf)
                labels, own = _scaled(own, 1, is_max)
            biases.copy_(own[:, 0])
        for tensor in rules.tensors:
            factor, largest = _scaled(tensor, rules.axes, is_max)
            factors.append(factor)
            largest = largest.flatten()
            biases += largest[rows.spans // rows.side**2] if len(largest) > 1 else largest
        biases.masked_fill_(rows.is_forbidden, -torch.inf)
        return rules.with_tensors(factors), labels, biases

    def _for_spans(self, spans: Tensor, for_terms: Tensor, pulled: PulledBack) -> Tensor:
        phrases = self.rows.phrases
        for_phrases = pulled.for_cells[phrases] * pulled.cells[phrases]
        if spans.shape[-1] == 1:
            for_phrases, for_terms = for_phrases.sum(-1, True), for_terms.sum(-1, True)
        found = spans.new_zeros(spans.shape)
        found.flatten(0, 2)[self.rows.spans[phrases], : for_phrases.shape[-1]] = for_phrases
        found.diagonal(1, 1, 2).mT[..., -for_terms.shape[-1] :] = for_terms
        return found


def multiply(
    a: Tensor, b: Tensor, out: Tensor | None = None, is_max: bool = False, adds: bool = False
) -> Tensor:
    """Write `a @ b` to `out`, or add it. If `b` has a batch axis, the others' rows split among it.

    Under `is_max` all three must be contiguous.
    """
    batch = len(b) if b.ndim == 3 else 1
    rows, (inner, columns) = len(a) // batch, b.shape[-2:]
    out = a.new_empty(len(a), columns) if out is None else out
    if is_max:
        tiles = launching.tiles(rows, PRODUCT_ROWS) * launching.tiles(columns, PRODUCT_COLUMNS)
        launching.launch(max_product, (batch * tiles,), a, b, out, rows, inner, columns, int(adds))
    elif b.ndim == 2:
        out.addmm_(a, b, beta=int(adds))
    else:
        out.view(batch, rows, columns).baddbmm_(a.view(batch, rows, inner), b, beta=int(adds))
    return out


def outer(a: Tensor, b: Tensor, out: Tensor, adds: bool = True) -> Tensor:
    """Add `aᵀ b` to `out`, or write it. If `out` has a batch axis, the rows split among it."""
    if out.ndim == 2:
        return out.addmm_(a.T, b, beta=int(adds))
    a, b = (each.view(len(out), len(each) // len(out), each.shape[-1]) for each in (a, b))
    return out.baddbmm_(a.mT, b, beta=int(adds))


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
