"""The passes of low-rank and simple rules: two or three launches for each width, each way."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from grammar_torch.chart.backends.gpu import launching
from grammar_torch.chart.backends.gpu.grammars import (
    Chart,
    GrammarPasses,
    PulledBack,
    Rescaling,
    apply_labels,
    multiply,
    outer,
)
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.rules import LowRankRules, Rules
from grammar_torch.kernels.gpu.factored import RANKS, factored_inside, factored_outside
from grammar_torch.kernels.gpu.trees import simple_trees

# With more ranks than this for each nonterminal, the joined product costs more than it saves.
_MOST_JOINED_RANKS = 2


class FactoredPasses(GrammarPasses):
    """A cell is summed by rank, taken to the symbols by the head, and projected onto both sides.

    Unless labelled span scores come between them, the last two steps are `joined` into one product
    from ranks to ranks. Only the roots' cells are then taken to symbols.
    """

    def fill(
        self, chart: Chart, rules: Rules, rescaling: Rescaling, is_max: bool
    ) -> Sequence[Tensor | None]:
        assert isinstance(rules, LowRankRules)
        rows, cells, head, ranks = self.rows, chart.cells, rules.head, rules.rank
        both = torch.cat(torch.broadcast_tensors(rules.left, rules.right), -1).contiguous()
        of_phrases, of_words = _by_kind(both, chart)
        if is_max:
            of_phrases, of_words = of_phrases.contiguous(), of_words.contiguous()
        sides, by_rank, joined = cells.new_empty(rows.count, 2 * ranks), cells, None
        if head is not None:
            by_rank = cells.new_zeros(rows.count, ranks)
            if chart.labels is None and ranks <= _MOST_JOINED_RANKS * rules.nonterminals:
                joined = head.mT @ of_phrases
        children, factor = (cells, of_phrases) if joined is None else (by_rank, joined)

        multiply(chart.words, of_words, sides[rows.words], is_max)
        for width, own in rows.widths.items():
            arguments = *rows.at(width), *rescaling, sides, by_rank, ranks
            launching.launch(factored_inside, (own.stop - own.start,), *arguments, MAX=is_max)
            if head is not None and joined is None:
                multiply(by_rank[own], head.mT, cells[own])
            apply_labels(chart, own, is_max)
            multiply(children[own], factor, sides[own], is_max)
        if head is not None and joined is not None:
            cells[rows.roots] = multiply(by_rank[rows.roots], head.mT)
        return both, sides, head, by_rank, joined

    def pull_back(
        self, chart: Chart, kept: Sequence[Any], rules: Rules, seeds: Tensor, wants_rules: bool
    ) -> PulledBack:
        (both, sides, head, by_rank, joined), rows, labels = kept, self.rows, chart.labels
        (of_phrases, of_words), ranks = _by_kind(both, chart), by_rank.shape[-1]
        children, factor = (chart.cells, of_phrases) if joined is None else (by_rank, joined)
        for_sides, for_children = torch.empty_like(sides), torch.zeros_like(children)
        for_children[rows.roots] = seeds if joined is None else multiply(seeds, head)
        for_unlabelled = for_children if labels is None else torch.empty_like(children)
        applies_head = head is not None and joined is None
        for_by_rank = torch.empty_like(by_rank) if applies_head else for_unlabelled
        tables = chart.scales, chart.divisors, sides, for_by_rank, for_sides

        def collect(width: int, own: slice) -> Tensor:
            grid = own.stop - own.start, launching.tiles(ranks, RANKS)
            launching.launch(factored_outside, grid, *rows.at(width), *tables, ranks)
            return for_sides[own]

        for width, own in reversed(rows.widths.items()):
            multiply(collect(width, own), factor.mT, for_children[own], adds=True)
            if labels is not None:
                torch.mul(for_children[own], labels[own], out=for_unlabelled[own])
            if applies_head:
                multiply(for_unlabelled[own], head, for_by_rank[own])
        found = PulledBack(multiply(collect(1, rows.words), of_words.mT), children, for_children)
        if not wants_rules:
            return found

        def over_phrases(a: Tensor, b: Tensor, like: Tensor) -> Tensor:
            chosen = rows.phrases if like.ndim == 2 else rows.by_sentence.flatten()
            return outer(a[chosen], b[chosen], like.new_empty(like.shape), adds=False)

        for_factor, for_both = over_phrases(children, for_sides, factor), torch.zeros_like(both)
        (for_phrases, for_emitters), counts = _by_kind(for_both, chart), []
        if joined is not None:
            for_head = (of_phrases @ for_factor.mT).sum_to_size(head.shape)
            counts = [outer(seeds, by_rank[rows.roots], for_head).mul_(head)]
            for_factor = (head @ for_factor).sum_to_size(for_phrases.shape)
        elif head is not None:
            counts = [over_phrases(for_unlabelled, by_rank, head).mul_(head)]
        for_phrases.copy_(for_factor)
        outer(chart.words, for_sides[rows.words], for_emitters)
        pairs = zip([*counts, *for_both.mul_(both).chunk(2, -1)], rules.tensors, strict=True)
        return found._replace(for_rules=[part.sum_to_size(like.shape) for part, like in pairs])

    def trace(self, arguments: Sequence[Any], kept: Sequence[Any], rules: Rules) -> None:
        both, sides, *_ = kept
        launching.launch(simple_trees, (self.rows.batch,), *arguments, both, both.ndim - 2, sides)

    def numbers(self, weights: Weights) -> int:
        rules = weights.rules
        by_row = 6 * rules.stored_width + 4 * rules.nonterminals
        return self.rows.count * by_row + 4 * sum(tensor.numel() for tensor in rules.tensors)

    def gain(self, rules: Rules) -> int:
        # Between two checks, each child is summed over its ranks and then over its symbols.
        assert isinstance(rules, LowRankRules)
        return max(rules.symbols, 0 if rules.head is None else rules.nonterminals * rules.rank) ** 2


def _by_kind(factor: Tensor, chart: Chart) -> tuple[Tensor, Tensor]:
    """Return views of a factor's rows for the symbols of phrases, and for those of words."""
    return factor[..., : chart.cells.shape[-1], :], factor[..., -chart.words.shape[-1] :, :]
