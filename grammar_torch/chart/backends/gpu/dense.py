"""The passes of dense rules: three launches for each width, and four on the way back."""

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
from grammar_torch.chart.rules import Rules
from grammar_torch.kernels.gpu.dense import SYMBOLS, dense_inside, dense_outside, dense_rescale
from grammar_torch.kernels.gpu.trees import dense_trees


class DensePasses(GrammarPasses):
    """The rules fall into four blocks, by whether each child is a word or a phrase."""

    def fill(
        self, chart: Chart, rules: Rules, rescaling: Rescaling, is_max: bool
    ) -> Sequence[Tensor | None]:
        rows, words, cells = self.rows, chart.words, chart.cells
        phrases, pairs_of_words, *beside_word = _blocks(rules.tensors[0], chart)
        two_phrases, two_words = (
            each.contiguous().flatten(-3, -2) for each in (phrases, pairs_of_words)
        )
        one_word = (
            torch.stack(beside_word, -3).contiguous().flatten(-3)
        )  # [word, (role, phrase, parent)]
        folded = multiply(words, one_word, is_max=is_max)
        for width, own in rows.widths.items():
            children, block = (words, two_words) if width == 2 else (cells, two_phrases)
            count, size = own.stop - own.start, children.shape[-1]
            pairs, grid = cells.new_empty(count, size**2), (count, launching.tiles(size, SYMBOLS))
            tables = rescaling.biases, chart.scales, children, folded, pairs
            launching.launch(dense_inside, grid, *rows.at(width), *tables, size, MAX=is_max)
            multiply(pairs, block, cells[own], is_max, adds=width > 2)
            arguments = *rows.at(width), *rescaling, cells, rules.nonterminals
            launching.launch(dense_rescale, (count,), *arguments, MAX=is_max)
            apply_labels(chart, own, is_max)
        return two_phrases, two_words, one_word, folded

    def pull_back(
        self, chart: Chart, kept: Sequence[Any], rules: Rules, seeds: Tensor, wants_rules: bool
    ) -> PulledBack:
        rows, words, cells = self.rows, chart.words, chart.cells
        two_phrases, two_words, one_word, folded = kept
        for_two_phrases, for_two_words, for_one_word, for_folded = map(torch.zeros_like, kept)
        as_phrases, as_words = (
            each.new_zeros(len(each), 2, each.shape[-1]) for each in (cells, words)
        )
        as_phrases[rows.roots, 0], for_cells = seeds, torch.empty_like(cells)
        of_words = words, as_words, two_words, for_two_words
        of_phrases = cells, as_phrases, two_phrases, for_two_phrases
        for width, own in reversed(rows.widths.items()):
            children, for_children, block, for_block = of_words if width == 2 else of_phrases
            count, size = own.stop - own.start, children.shape[-1]
            gradient = torch.sum(as_phrases[own], 1, out=for_cells[own])
            if chart.labels is not None:
                gradient = gradient * chart.labels[own]
            pairs = cells.new_empty(count, size**2)
            for_pairs = multiply(gradient, block.mT)
            tables = chart.scales, chart.divisors, children, folded, pairs
            gradients = gradient, for_pairs, for_children, for_folded
            grid = count, launching.tiles(size, SYMBOLS)
            launching.launch(dense_outside, grid, *rows.at(width), *tables, *gradients, size)
            if wants_rules:
                outer(pairs, gradient, for_block)
        for_words = multiply(for_folded, one_word.mT, as_words.sum(1), adds=True)
        if not wants_rules:
            return PulledBack(for_words, cells, for_cells)

        outer(words, for_folded, for_one_word).mul_(one_word)
        beside_word = for_one_word.unflatten(-1, (2, rules.nonterminals, -1)).unbind(-3)
        counts = for_two_phrases.mul_(two_phrases), for_two_words.mul_(two_words), *beside_word
        for_rules = words.new_zeros(rules.tensors[0].shape)
        for block, part in zip(_blocks(for_rules, chart), counts, strict=True):
            block += part.view(block.shape)
        return PulledBack(for_words, cells, for_cells, [for_rules])

    def trace(self, arguments: Sequence[Any], kept: Sequence[Any], rules: Rules) -> None:
        table = rules.tensors[0].contiguous()
        launching.launch(dense_trees, (self.rows.batch,), *arguments, table, table.ndim - 3)

    def numbers(self, weights: Weights) -> int:
        rules, emitters = weights.rules, weights.terms.shape[-1]
        by_word = 4 * rules.nonterminals**2 + 2 * max(rules.nonterminals, emitters) ** 2
        tables = 6 * self.rows.count * rules.nonterminals + self.rows.words.stop * by_word
        return tables + 4 * rules.tensors[0].numel()

    def gain(self, rules: Rules) -> int:
        return rules.symbols**2


def _blocks(rules: Tensor, chart: Chart) -> list[Tensor]:
    """Return views `[..., child, child, parent]` of the rules, with any word as the first child.

    The blocks are those of two phrases, two words, a word on the left, and a word on the right.
    """
    phrase, word = slice(chart.cells.shape[-1]), slice(-chart.words.shape[-1], None)
    kinds = (phrase, phrase), (word, word), (word, phrase), (phrase, word)
    *blocks, last = (rules[..., left, right].movedim(-3, -1) for left, right in kinds)
    return [*blocks, last.transpose(-3, -2)]
