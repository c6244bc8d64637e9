"""Choose a forest's schedule, and move tensors between the caller's layout and the schedule's."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from grammar_torch.chart.inputs.forest import CorpusForest, Forest
from grammar_torch.chart.inputs.weights import SpanChart, Weights
from grammar_torch.chart.rules import Rules
from grammar_torch.chart.schedule.blocks import Schedule, count_cells, count_splits, full_schedule
from grammar_torch.chart.schedule.budgets import CHART_HINT
from grammar_torch.chart.schedule.lengths import UnreadLengths
from grammar_torch.chart.schedule.listing import BracketTrees, Listing
from grammar_torch.runtime.devices import HOST, upload
from grammar_torch.runtime.limits import require_bytes


class Layout(NamedTuple):
    """A padded forest and its schedule."""

    schedule: Schedule
    forest: Forest

    @classmethod
    def of(cls, forest: Forest, rules: Rules, full: bool = False) -> "Layout":
        """Choose the cheaper schedule for `rules`, unless the `full` one is asked for."""
        # A listed schedule mixes the sentences in its blocks, so they must share their rules.
        key = Layout, None if full or rules.per_sentence else rules.symbols
        if key not in forest.plans:
            with torch.inference_mode(False):  # Autograd cannot save tensors made in that mode.
                listed = None if key[1] is None else _listed_schedule(forest, rules.symbols)
                forest.plans[key] = listed or _full_schedule(forest)
        return cls(forest.plans[key], forest)

    def arrange(self, weights: Weights) -> Weights:
        """Return the weights in the order of the schedule.

        The terms become `[*schedule.words.shape, T]`, and include the span scores of width one. The
        span scores become `[..., cells, 1 or N]`, and are -inf at the spans that are not allowed.
        """
        (schedule, forest), spans = self, None
        words = forest.words(weights)
        if not schedule.is_full:
            words = torch.nn.functional.pad(words.flatten(0, 1), (0, 0, 0, 1), value=-torch.inf)
        if weights.spans is not None:
            spans = self._at_cells(weights.spans)[..., : weights.rules.nonterminals]
        has_invalid_cells = schedule.is_full and (any(forest.brackets) or spans is not None)
        if forest.mask is not None or has_invalid_cells:
            valid = self._at_cells(forest.allowed.unsqueeze(-1))
            spans = (words.new_zeros(()) if spans is None else spans).where(valid, -torch.inf)
        return Weights(words, weights.rules, weights.root, spans)

    def by_span(self, words: Tensor, cells: Tensor | None, symbols: int) -> SpanChart:
        """Gather `words [B, n, T]` and the schedule's `cells [..., N]` into one chart."""
        batch, longest, emitters = words.shape
        device, word_count = words.device, batch * longest
        cells = words.new_empty(0, 1) if cells is None else cells.flatten(0, -2)
        rows = cells.new_full((word_count + len(cells) + 1, symbols), -torch.inf)
        rows[:word_count, -emitters:] = words.flatten(0, 1)
        rows[word_count:-1, : cells.shape[-1]] = cells

        numbers = torch.arange(len(rows), device=device)
        row_of_span = numbers.new_full(self.forest.chart_shape, len(rows) - 1)
        row_of_span.diagonal(1, 1, 2).copy_(numbers[:word_count].view(batch, longest))
        shape = (batch, len(cells) // batch) if self.schedule.is_full else (len(cells),)
        row_of_span[self.schedule.places] = numbers[word_count:-1].view(shape)
        return SpanChart(rows, row_of_span)

    def _at_cells(self, chart: Tensor) -> Tensor:
        """Return `chart[places]` through `index_select`, whose backward is many times faster."""
        assert self.schedule.places is not None
        rows = self.schedule.places.flat(chart.shape[1])
        return chart.flatten(0, 2).index_select(0, rows.flatten()).unflatten(0, rows.shape)


class CorpusLayout(NamedTuple):
    """The schedule of a `CorpusForest`, and the token of each of its words, -1 for padding."""

    schedule: Schedule
    tokens: Tensor

    @classmethod
    def of(cls, forest: CorpusForest, symbols: int, device: torch.device) -> "CorpusLayout":
        if forest.scheduled:
            return cls(*forest.scheduled())
        token_ids = [ids.tolist() for ids in forest.tokens.split(forest.host_lengths)]
        if not forest.shares_subtrees:
            tokens, lengths = pad_tokens(token_ids, -1, device)
            return cls(full_schedule(lengths, tokens.shape[1]), tokens)
        trees = BracketTrees(int(forest.tokens.max()) + 2)  # Word w stands for the token w - 1.
        for ids, brackets in zip(token_ids, forest.brackets, strict=True):
            trees.add([token + 1 for token in ids], brackets)
        tokens = torch.tensor([*range(-1, trees.words - 1), -1], device=device)
        return cls(Listing.of(trees, symbols, device).schedule(device), tokens)

    def arrange(self, weights: Weights) -> Weights:
        """Look up each of the schedule's words in the table `weights.terms`."""
        words = weights.terms.index_select(0, self.tokens.clamp_min(0).flatten())
        words = words.unflatten(0, self.tokens.shape)
        return weights._replace(terms=words.masked_fill(self.tokens.unsqueeze(-1) < 0, -torch.inf))


def pad_tokens(
    token_ids: Sequence[Sequence[int]], fill: int, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Return `tokens [B, n]`, with `fill` past the end of each sentence, and `lengths [B]`."""
    lengths = [len(ids) for ids in token_ids]
    longest = max(lengths)
    rows = [[*ids, *[fill] * (longest - len(ids))] for ids in token_ids]
    return torch.tensor(rows, device=device), torch.tensor(lengths, device=device)


def _full_schedule(forest: Forest) -> Schedule:
    cells = len(forest.host_lengths) * count_cells(forest.padded_length)
    require_bytes(32 * cells, forest.lengths.device, f"A chart of {cells:,} spans", CHART_HINT)
    return full_schedule(forest.lengths, forest.padded_length)


def _listed_schedule(forest: Forest, symbols: int) -> Schedule | None:
    """List the allowed spans, if brackets or short sentences save enough work to pay for that."""
    lengths, longest, device = forest.host_lengths, forest.padded_length, forest.lengths.device
    all_cells = len(lengths) * count_cells(longest)
    if not any(forest.brackets) and (
        isinstance(lengths, UnreadLengths) or 2 * sum(map(count_cells, lengths)) >= all_cells
    ):
        return None
    trees = BracketTrees(len(lengths) * longest)
    for sentence, length in enumerate(lengths):
        first = sentence * longest
        trees.add(range(first, first + length), forest.brackets[sentence])
    if 2 * trees.cells >= all_cells or 4 * trees.splits >= len(lengths) * count_splits(longest):
        return None
    require_bytes(32 * trees.splits, device, "Listing the splits", CHART_HINT)
    return upload(Listing.of(trees, symbols, device).schedule(HOST, longest), device)
