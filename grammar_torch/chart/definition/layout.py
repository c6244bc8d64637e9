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
        key = Layout, None if full else (rules.symbols, rules.per_sentence)
        if key not in forest.plans:
            with torch.inference_mode(False):  # Autograd cannot save tensors made in that mode.
                listed = None if full else _listed_schedule(forest, rules)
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
            words = torch.nn.functional.pad(words, (0, 0, 0, 1), value=-torch.inf)
            words = words if schedule.by_sentence else words.flatten(0, 1)
        if weights.spans is not None:
            spans = self.at_cells(weights.spans)[..., : weights.rules.nonterminals]
        scores_padding = schedule.by_sentence and spans is not None
        if forest.mask is not None or scores_padding or (schedule.is_full and any(forest.brackets)):
            valid = self.at_cells(forest.allowed.unsqueeze(-1))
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
        shape = (batch, len(cells) // batch) if self.schedule.by_sentence else (len(cells),)
        row_of_span[self.schedule.places] = numbers[word_count:-1].view(shape)
        return SpanChart(rows, row_of_span)

    def at_cells(self, chart: Tensor) -> Tensor:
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


def _listed_schedule(forest: Forest, rules: Rules) -> Schedule | None:
    """List the allowed spans, if brackets or short sentences save enough work to pay for that."""
    lengths, longest, device = forest.host_lengths, forest.padded_length, forest.lengths.device
    all_cells, all_splits = (len(lengths) * count(longest) for count in (count_cells, count_splits))

    def pays(work: BracketTrees | Schedule) -> bool:
        return 2 * work.cells < all_cells and 4 * work.splits < all_splits

    if not any(forest.brackets) and (
        rules.per_sentence  # Short sentences would be padded again.
        or isinstance(lengths, UnreadLengths)
        or 2 * sum(map(count_cells, lengths)) >= all_cells
    ):
        return None
    stride = longest + 1  # A padding word follows each sentence, and the schedule reads the last.
    trees = BracketTrees(len(lengths) * stride - 1)
    for sentence, length in enumerate(lengths):
        trees.add(range(sentence * stride, sentence * stride + length), forest.brackets[sentence])
    if not pays(trees):
        return None
    require_bytes(32 * trees.splits, device, "Listing the splits", CHART_HINT)
    if not rules.per_sentence:
        return upload(Listing.of(trees, rules.symbols, device).schedule(HOST, stride), device)
    padded = Listing.of(trees, None).by_sentence().schedule(HOST, stride)
    return upload(padded, device) if pays(padded) else None
