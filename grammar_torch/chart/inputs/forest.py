"""The derivations of a padded batch, and the log weights on their parts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from grammar_torch.chart.definition import inside
from grammar_torch.chart.definition.cells import CellScores
from grammar_torch.chart.rules import Rules
from grammar_torch.chart.schedule.blocks import Schedule, count_cells, count_splits, full_schedule
from grammar_torch.chart.schedule.brackets import Span, bracket_mask, span_mask
from grammar_torch.chart.schedule.budgets import CHART_HINT
from grammar_torch.chart.schedule.lengths import UnreadLengths
from grammar_torch.chart.schedule.listing import BracketTrees, Listing
from grammar_torch.runtime.devices import HOST, upload
from grammar_torch.runtime.limits import require_bytes


class Weights(NamedTuple):
    """Log weights as the caller laid them out."""

    terms: Tensor  # [B, n, T]
    rules: Rules
    root: Tensor  # [S] or [B, S]
    spans: Tensor | None  # [B, n+1, n+1, 1] or [B, n+1, n+1, S]

    @property
    def tensors(self) -> list[Tensor]:
        spans = [] if self.spans is None else [self.spans]
        return [self.terms, *self.rules.tensors, self.root, *spans]

    def with_tensors(self, tensors: Sequence[Tensor]) -> "Weights":
        root = 1 + len(self.rules.tensors)
        rules, spans = self.rules.with_tensors(tensors[1:root]), tensors[root + 1 :]
        return Weights(tensors[0], rules, tensors[root], spans[0] if spans else None)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Weights":
        return self.with_tensors([function(tensor) for tensor in self.tensors])

    def with_span_axis(self, size: int) -> "Weights":
        """With span scores, zero if there were none, whose last axis is at least `size`."""
        batch, longest, _ = self.terms.shape
        spans = self.terms.new_zeros(1) if self.spans is None else self.spans
        shape = (batch, longest + 1, longest + 1, max(size, spans.shape[-1]))
        return self._replace(spans=spans.expand(shape))


class SpanChart(NamedTuple):
    """Log weights by span, stored once for each span that the schedule has."""

    rows: Tensor  # [rows, S]
    row_of_span: Tensor  # [B, n+1, n+1]


@dataclass(frozen=True)
class Forest:
    """Which spans the sentences of a batch may use, and the order to compute them in."""

    host_lengths: list[int]
    lengths: Tensor
    padded_length: int
    brackets: list[list[Span]]
    mask: Tensor | None
    symbols: int
    may_list: bool
    """Listed cells mix the sentences, which rules given per sentence do not allow."""

    @property
    def chart_shape(self) -> tuple[int, int, int]:
        return len(self.host_lengths), self.padded_length + 1, self.padded_length + 1

    def full(self) -> "Forest":
        return replace(self, may_list=False)

    @cached_property
    @torch.inference_mode(False)
    def schedule(self) -> Schedule:
        """The listed schedule where brackets or short sentences save enough work to pay for it."""
        device, longest = self.lengths.device, self.padded_length
        all_cells = len(self.host_lengths) * count_cells(longest)
        is_unread = isinstance(self.host_lengths, UnreadLengths)
        unpadded_cells = all_cells if is_unread else sum(map(count_cells, self.host_lengths))
        if self.may_list and (any(self.brackets) or 2 * unpadded_cells < all_cells):
            trees = BracketTrees(len(self.host_lengths) * longest)
            for sentence, length in enumerate(self.host_lengths):
                first = sentence * longest
                trees.add(range(first, first + length), self.brackets[sentence])
            all_splits = len(self.host_lengths) * count_splits(longest)
            if 2 * trees.cells < all_cells and 4 * trees.splits < all_splits:
                require_bytes(32 * trees.splits, device, "Listing the splits", CHART_HINT)
                listing = Listing.of(trees, self.symbols, device)
                return upload(listing.schedule(HOST, longest), device)
        require_bytes(32 * all_cells, device, f"A chart of {all_cells:,} spans", CHART_HINT)
        return full_schedule(self.lengths, longest)

    @cached_property
    @torch.inference_mode(False)
    def allowed(self) -> Tensor:
        """`[B, n+1, n+1]`: the spans within each sentence that brackets and mask leave."""
        if any(self.brackets):
            allowed = bracket_mask(self.brackets, self.lengths, self.padded_length)
        else:
            allowed = span_mask(self.lengths, self.padded_length)
        return allowed if self.mask is None else allowed & self.mask

    @cached_property
    @torch.inference_mode(False)
    def is_word(self) -> Tensor:
        """`[B, n]`: not padding, and not forbidden by the mask."""
        real = torch.arange(self.padded_length, device=self.lengths.device) < self.lengths[:, None]
        return real if self.mask is None else real & self.mask.diagonal(1, 1, 2)

    def words(self, weights: Weights) -> Tensor:
        """`[B, n, T]`, with their span scores, and -inf in place of whatever the padding held."""
        words = weights.terms
        if weights.spans is not None:
            words = words + weights.spans.diagonal(1, 1, 2).mT[..., -words.shape[-1] :]
        return words.masked_fill(~self.is_word.unsqueeze(-1), -torch.inf)

    def holds_nan(self, weights: Weights) -> Tensor:
        """`[B]`: whether a weight of the sentence, outside its padding, is NaN."""
        found = self.words(weights).isnan().any((1, 2)) | weights.root.isnan().any(-1)
        for tensor in weights.rules.tensors:
            found |= tensor.isnan().flatten(-weights.rules.axes).any(-1)
        if weights.spans is not None:
            found |= (weights.spans.isnan().any(-1) & self.allowed).any((1, 2))
        return found

    def arrange(self, weights: Weights) -> CellScores:
        """The weights in the order of the schedule."""
        schedule, words = self.schedule, self.words(weights)
        if not schedule.is_full:
            words = torch.nn.functional.pad(words.flatten(0, 1), (0, 0, 0, 1), value=-torch.inf)
        spans = None
        if weights.spans is not None:
            spans = self._at_cells(weights.spans)[..., : weights.rules.nonterminals]
        lists_invalid_spans = schedule.is_full and (any(self.brackets) or spans is not None)
        if self.mask is not None or lists_invalid_spans:
            valid = self._at_cells(self.allowed.unsqueeze(-1))
            spans = (words.new_zeros(()) if spans is None else spans).where(valid, -torch.inf)
        return CellScores(words, weights.rules, weights.root, spans)

    def _at_cells(self, chart: Tensor) -> Tensor:
        """`chart[places]`, by way of `index_select`, whose gradient is many times faster."""
        assert self.schedule.places is not None
        (sentence, start, end), posts = self.schedule.places, self.padded_length + 1
        rows = (sentence * posts + start) * posts + end
        return chart.flatten(0, 2).index_select(0, rows.flatten()).unflatten(0, rows.shape)

    def log_partition(self, weights: Weights) -> Tensor:
        return inside.log_partition(self.schedule, self.arrange(weights))

    def by_span(self, words: Tensor, cells: Tensor | None, symbols: int) -> SpanChart:
        """Lay out `words [B, n, T]` and the schedule's `cells [..., N]`, with -inf elsewhere."""
        batch, longest, emitters = words.shape
        device, word_count = words.device, batch * longest
        cells = words.new_empty(0, 1) if cells is None else cells.flatten(0, -2)
        rows = cells.new_full((word_count + len(cells) + 1, symbols), -torch.inf)
        rows[:word_count, -emitters:] = words.flatten(0, 1)
        rows[word_count:-1, : cells.shape[-1]] = cells

        numbers = torch.arange(len(rows), device=device)
        row_of_span = numbers.new_full((batch, longest + 1, longest + 1), len(rows) - 1)
        row_of_span.diagonal(1, 1, 2).copy_(numbers[:word_count].view(batch, longest))
        shape = (batch, len(cells) // batch) if self.schedule.is_full else (len(cells),)
        row_of_span[self.schedule.places] = numbers[word_count:-1].view(shape)
        return SpanChart(rows, row_of_span)
