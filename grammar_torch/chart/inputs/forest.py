"""A *forest* is the set of derivations that some sentences may have, without their weights."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.schedule.blocks import Schedule
from grammar_torch.chart.schedule.brackets import Span, reaches, span_mask, within_reach
from grammar_torch.chart.schedule.packed import PackedSpans, offsets, take_rows


@dataclass(frozen=True)
class Forest:
    """A padded batch of B sentences, and the spans that their derivations may use."""

    host_lengths: list[int]
    lengths: Tensor  # [B], on the device of the weights
    padded_length: int
    brackets: list[list[Span]]  # As `nested_spans` gives them.
    mask: Tensor | None = None  # [B, n+1, n+1], True where a span is allowed

    @cached_property
    def plans(self) -> dict[Hashable, Any]:
        """Where a back end may cache what it has prepared for this forest."""
        return {}

    @property
    def chart_shape(self) -> tuple[int, int, int]:
        return len(self.host_lengths), self.padded_length + 1, self.padded_length + 1

    @cached_property
    @torch.inference_mode(False)  # Autograd cannot save tensors made in inference mode.
    def allowed(self) -> Tensor:
        """`[B, n+1, n+1]`: True at the spans that the lengths, the brackets and the mask allow."""
        return self.unmasked if self.mask is None else self.unmasked & self.mask

    @cached_property
    @torch.inference_mode(False)
    def unmasked(self) -> Tensor:
        """`allowed`, were there no mask. The host does not wait for the device."""
        if not any(self.brackets):
            return span_mask(self.lengths, self.padded_length)
        reach = torch.from_numpy(reaches(self.brackets, self.host_lengths, self.padded_length))
        reach = reach.to(self.lengths.device, non_blocking=self.lengths.is_cuda)
        return within_reach(reach, torch.arange(self.padded_length + 1, device=reach.device))

    @cached_property
    @torch.inference_mode(False)
    def is_word(self) -> Tensor:
        """`[B, n]`: True at the tokens that are neither padding nor forbidden by the mask."""
        real = torch.arange(self.padded_length, device=self.lengths.device) < self.lengths[:, None]
        return real if self.mask is None else real & self.mask.diagonal(1, 1, 2)

    def words(self, weights: Weights) -> Tensor:
        """Return the cells of width one, `[B, n, T]`: terms plus span scores, -inf in padding."""
        words = weights.terms
        if weights.spans is not None:
            words = words + weights.spans.diagonal(1, 1, 2).mT[..., -words.shape[-1] :]
        return words.masked_fill(~self.is_word.unsqueeze(-1), -torch.inf)

    def without_padding(self, weights: Weights) -> Weights:
        """Put -inf at the terms and span scores that no derivation uses. They may hold anything."""
        terms, rules, root, spans = weights
        if spans is not None:
            is_used = self.allowed.unsqueeze(-1)
            if spans.shape[-1] > min(rules.nonterminals, terms.shape[-1]):
                symbol = torch.arange(rules.symbols, device=spans.device)
                is_word = torch.ones_like(is_used[0, 1:, 0, 0]).diag(1).unsqueeze(-1)
                emits = symbol >= rules.symbols - terms.shape[-1]
                is_used = is_used & emits.where(is_word, symbol < rules.nonterminals)
            spans = spans.where(is_used, -torch.inf)
        return Weights(terms.where(self.is_word.unsqueeze(-1), -torch.inf), rules, root, spans)

    def sum_over_tokens(self, values: Tensor) -> Tensor:
        """Sum one value for each row of `Weights.terms` over each sentence, and return `[B]`."""
        return values.sum(1)

    def holds_nan(self, weights: Weights) -> Tensor:
        """Return `[B]`: whether a weight of the sentence, outside its padding, is NaN."""
        found = self.words(weights).isnan().any((1, 2)) | weights.root.isnan().any(-1)
        for tensor in weights.rules.tensors:
            found |= tensor.isnan().flatten(-weights.rules.axes).any(-1)
        if weights.spans is not None:
            found |= (weights.spans.isnan().any(-1) & self.allowed).any((1, 2))
        return found

    def select(self, weights: Weights, sentences: Tensor) -> tuple["Forest", Weights]:
        """Return the forest and weights of the sentences at the ascending indices `sentences`."""
        chosen, (terms, rules, root, spans) = sentences.tolist(), weights
        lengths, brackets = _take(self.host_lengths, chosen), _take(self.brackets, chosen)
        mask, spans = (None if part is None else part[sentences] for part in (self.mask, spans))
        rules = rules.map(lambda part: part[sentences] if part.ndim > weights.rules.axes else part)
        return (
            Forest(lengths, self.lengths[sentences], self.padded_length, brackets, mask),
            Weights(terms[sentences], rules, root[sentences] if root.ndim > 1 else root, spans),
        )


@dataclass(frozen=True)
class CorpusForest:
    """Unpadded sentences under one grammar, whose `Weights.terms` is one table `[V, T]`."""

    host_lengths: list[int]
    tokens: Tensor  # The ids of all sentences, end to end, on the host. No symbol emits -1.
    brackets: PackedSpans
    shares_subtrees: bool  # Whether equal subtrees are worth finding, to compute each only once.
    plans: dict[Hashable, Any] = field(default_factory=dict)  # As for `Forest`.
    #: Returns the definition's schedule and the token of each of its words, if a batch keeps them.
    scheduled: Callable[[], tuple[Schedule, Tensor]] | None = None

    @property
    def lengths(self) -> Tensor:
        return self.tokens.new_tensor(self.host_lengths)

    def without_padding(self, weights: Weights) -> Weights:
        return weights

    def sum_over_tokens(self, values: Tensor) -> Tensor:
        by_token = values.cpu()[self.tokens]
        return torch.segment_reduce(by_token, "sum", lengths=self.lengths).to(values.device)

    def select(self, weights: Weights, sentences: Tensor) -> tuple["CorpusForest", Weights]:
        chosen, all_lengths = np.array(sentences.tolist(), int), np.array(self.host_lengths)
        tokens = take_rows(self.tokens.cpu().numpy(), offsets(all_lengths), chosen)
        lengths, brackets = all_lengths[chosen].tolist(), self.brackets.take(chosen)
        return CorpusForest(
            lengths, torch.from_numpy(tokens), brackets, self.shares_subtrees
        ), weights


AnyForest = Forest | CorpusForest


def _take(items: Sequence[Any], indices: Sequence[int]) -> list[Any]:
    return [items[index] for index in indices]
