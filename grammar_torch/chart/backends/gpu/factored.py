"""The passes of low-rank and simple rules: two or three launches for each width, each way."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from grammar_torch.chart.backends.gpu import launching
from grammar_torch.chart.backends.gpu.grammars import (
    Chart,
    GrammarPasses,
    Rescaling,
    add_outer,
    apply_labels,
    multiply,
)
from grammar_torch.chart.backends.protocol import Gradients
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.rules import LowRankRules, Rules
from grammar_torch.kernels.gpu.factored import RANKS, factored_inside, factored_outside
from grammar_torch.kernels.gpu.trees import simple_trees


class FactoredPasses(GrammarPasses):
    """A cell is summed by rank, taken to the symbols by the head, and projected onto both sides."""

    def fill(
        self, chart: Chart, rules: Rules, rescaling: Rescaling, is_max: bool
    ) -> Sequence[Tensor | None]:
        assert isinstance(rules, LowRankRules)
        rows, cells, head, ranks = self.rows, chart.cells, rules.head, rules.rank
        both = torch.cat(torch.broadcast_tensors(rules.left, rules.right), -1)  # [S, 2R]
        of_phrases, of_words = _by_kind(both, chart)
        if is_max:
            both, of_phrases, of_words = (
                each.contiguous() for each in (both, of_phrases, of_words)
            )
        sides = cells.new_empty(rows.count, 2 * ranks)
        by_rank = cells if head is None else cells.new_empty(rows.count, ranks)
        multiply(chart.words, of_words, sides[rows.words], is_max)
        for width, own in rows.widths.items():
            arguments = *rows.at(width), *rescaling, sides, by_rank, ranks
            launching.launch(factored_inside, (own.stop - own.start,), *arguments, MAX=is_max)
            if head is not None:
                multiply(by_rank[own], head.mT, cells[own])
            apply_labels(chart, own, is_max)
            multiply(cells[own], of_phrases, sides[own], is_max)
        return both, sides, head, by_rank

    def pull_back(
        self, chart: Chart, kept: Sequence[Any], rules: Rules, for_cells: Tensor, wants_rules: bool
    ) -> tuple[Tensor, Gradients]:
        (both, sides, head, by_rank), rows, labels = kept, self.rows, chart.labels
        (of_phrases, of_words), ranks = _by_kind(both, chart), by_rank.shape[-1]
        for_sides = torch.empty_like(sides)
        for_unlabelled = for_cells if labels is None else torch.empty_like(for_cells)
        for_by_rank = for_unlabelled if head is None else torch.empty_like(by_rank)
        tables = chart.scales, chart.divisors, sides, for_by_rank, for_sides

        def collect(width: int, own: slice) -> Tensor:
            grid = own.stop - own.start, launching.tiles(ranks, RANKS)
            launching.launch(factored_outside, grid, *rows.at(width), *tables, ranks)
            return for_sides[own]

        for width, own in reversed(rows.widths.items()):
            multiply(collect(width, own), of_phrases.mT, for_cells[own], adds=True)
            if labels is not None:
                torch.mul(for_cells[own], labels[own], out=for_unlabelled[own])
            if head is not None:
                multiply(for_unlabelled[own], head, for_by_rank[own])
        for_words = multiply(collect(1, rows.words), of_words.mT, torch.empty_like(chart.words))
        if not wants_rules:
            return for_words, [None] * len(rules.tensors)

        def over_phrases(a: Tensor, b: Tensor, out: Tensor) -> Tensor:
            chosen = rows.phrases if out.ndim == 2 else rows.by_sentence.flatten()
            return add_outer(a[chosen], b[chosen], out)

        for_both = torch.zeros_like(both)
        for_phrases, for_emitters = _by_kind(for_both, chart)
        over_phrases(chart.cells, for_sides, for_phrases)
        add_outer(chart.words, for_sides[rows.words], for_emitters)
        found = list(for_both.mul_(both).chunk(2, -1))
        if head is not None:
            found.insert(
                0, over_phrases(for_unlabelled, by_rank, torch.zeros_like(head)).mul_(head)
            )
        pairs = zip(found, rules.tensors, strict=True)
        return for_words, [gradient.sum_to_size(tensor.shape) for gradient, tensor in pairs]

    def trace(self, arguments: Sequence[Any], kept: Sequence[Any], rules: Rules) -> None:
        both, sides, *_ = kept
        launching.launch(simple_trees, (self.rows.batch,), *arguments, both, both.ndim - 2, sides)

    def numbers(self, weights: Weights) -> int:
        rules = weights.rules
        by_row = 6 * rules.stored_width + 4 * rules.nonterminals
        return self.rows.count * by_row + 3 * sum(tensor.numel() for tensor in rules.tensors)

    def gain(self, rules: Rules) -> int:
        # Between two checks, each child is summed over its ranks and then over its symbols.
        assert isinstance(rules, LowRankRules)
        return max(rules.symbols, 0 if rules.head is None else rules.nonterminals * rules.rank) ** 2


def _by_kind(factor: Tensor, chart: Chart) -> tuple[Tensor, Tensor]:
    """Return views of a factor's rows for the symbols of phrases, and for those of words."""
    return factor[..., : chart.cells.shape[-1], :], factor[..., -chart.words.shape[-1] :, :]
