"""A whole corpus under one shared grammar: batches planned once, and scored again and again."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from grammar_torch.chart.backends import passes
from grammar_torch.chart.definition import inside
from grammar_torch.chart.definition.cells import CellScores
from grammar_torch.chart.inputs.arguments import checked_grammar
from grammar_torch.chart.inputs.forest import Weights
from grammar_torch.chart.interop.transforms import opaque
from grammar_torch.chart.rules import Rules
from grammar_torch.chart.schedule.blocks import Schedule, full_schedule
from grammar_torch.chart.schedule.brackets import Brackets, nested_spans
from grammar_torch.chart.schedule.budgets import length_batches, require_chart
from grammar_torch.chart.schedule.listing import BracketTrees, Listing
from grammar_torch.errors import ChartError
from grammar_torch.kernels.cpu.plan import Outline
from grammar_torch.runtime.devices import HOST, plain_arithmetic
from grammar_torch.runtime.limits import numbers_at_once

# Numbers in the children of all the splits of one batch, on a CPU.
_LISTED_BATCH = 2**24
# Short raw sentences share many runs of words. Longer ones are quicker width by width.
_LONGEST_LISTED_RAW = 16


@dataclass(frozen=True)
class CorpusBatch:
    """Some `sentences` of a corpus, by their positions in it, with their schedule."""

    sentences: Tensor
    tokens: Tensor  # the token of each of the schedule's words, -1 for padding
    schedule: Schedule
    listing: Listing | None
    planner: passes.Planner | None = None  # The same sentences, for the kernels.

    @property
    def lengths(self) -> Tensor:
        return self.schedule.lengths

    @property
    def cells(self) -> int:
        """The distinct spans of two or more tokens that a pass computes."""
        return self.schedule.cells

    def __len__(self) -> int:
        return len(self.sentences)

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "CorpusBatch":
        tokens = self.tokens.to(device, non_blocking=non_blocking)
        if tokens is self.tokens:
            return self
        if self.listing is None:
            schedule = full_schedule(self.lengths.to(device), tokens.shape[1])
        else:
            schedule = self.listing.schedule(tokens.device)
        return replace(self, sentences=self.sentences.to(device), tokens=tokens, schedule=schedule)

    @opaque
    def log_partition(self, emissions: Tensor, rules: Tensor | Rules, root: Tensor) -> Tensor:
        """log Z of each sentence. Its gradients are the expected counts of the three arguments.

        `emissions [V, T]` scores each token under each emitting symbol. A token id of -1 is
        emitted by none.
        """
        with plain_arithmetic(emissions.device):
            emissions, checked, root = checked_grammar(emissions, rules, root, sentences=None)
            weights = Weights(emissions, checked, root, None)
            return passes.shared_log_partition(self.planner, weights, self._by_definition)

    def _by_definition(self, weights: Weights) -> Tensor:
        words = weights.terms.index_select(0, self.tokens.clamp_min(0).flatten())
        words = words.unflatten(0, self.tokens.shape)
        words = words.masked_fill(self.tokens.unsqueeze(-1) < 0, -torch.inf)
        return inside.log_partition(self.schedule, CellScores(words, weights.rules, weights.root))


@torch.inference_mode(False)
def plan_batches(
    token_ids: Sequence[Sequence[int]],
    brackets: Brackets | None,
    symbols: int,
    device: torch.device | str = "cpu",
) -> list[CorpusBatch]:
    """Cut a corpus into batches of bounded memory. Equal subtrees in a batch are computed once.

    The batches are sized for `device`, and stay on the CPU until they are moved.
    """
    lengths = [len(tokens) for tokens in token_ids]
    if 0 in lengths:
        raise ChartError(f"token_ids[{lengths.index(0)}] is empty: expected at least one token.")
    spans = nested_spans([()] * len(lengths) if brackets is None else brackets, lengths)
    raw = [k for k, length in enumerate(lengths) if length > _LONGEST_LISTED_RAW and not spans[k]]
    listed = sorted(set(range(len(lengths))) - set(raw))
    batches = list(_listed_batches(listed, token_ids, spans, symbols, torch.device(device)))
    for group in length_batches([lengths[k] for k in raw], symbols, device):
        batches.append(_full_batch([raw[k] for k in group], token_ids))
    return batches


def pad_tokens(
    token_ids: Sequence[Sequence[int]], fill: int, device: torch.device
) -> tuple[Tensor, Tensor]:
    """`tokens [B, n]`, with `fill` past each sentence's end, and `lengths [B]`."""
    lengths = [len(ids) for ids in token_ids]
    longest = max(lengths)
    rows = [[*ids, *[fill] * (longest - len(ids))] for ids in token_ids]
    return torch.tensor(rows, device=device), torch.tensor(lengths, device=device)


def _full_batch(sentences: list[int], token_ids: Sequence[Sequence[int]]) -> CorpusBatch:
    tokens, lengths = pad_tokens([token_ids[k] for k in sentences], -1, HOST)
    schedule = full_schedule(lengths, tokens.shape[1])
    outline = Outline.of_corpus(
        [token_ids[k] for k in sentences], [()] * len(sentences), share_subtrees=False
    )
    return CorpusBatch(_on_host(sentences), tokens, schedule, None, passes.Planner(outline))


def _listed_batches(
    sentences: list[int],
    token_ids: Sequence[Sequence[int]],
    spans: Sequence[Sequence[tuple[int, int]]],
    symbols: int,
    device: torch.device,
) -> Iterator[CorpusBatch]:
    budget = numbers_at_once(device, _LISTED_BATCH)
    tokens = sorted({token for k in sentences for token in token_ids[k]})
    word_of_token = {token: word for word, token in enumerate(tokens)}
    trees, first = BracketTrees(len(tokens)), 0
    for count, k in enumerate(sentences, start=1):
        trees.add([word_of_token[token] for token in token_ids[k]], spans[k])
        if count == len(sentences) or trees.splits * symbols > budget:
            # A listed split is two long indices, built once and then packed.
            require_chart(trees.cells, 8 * trees.splits, symbols, len(token_ids[k]), device)
            listing = Listing.of(trees, symbols, device)
            chosen = sentences[first:count]
            outline = Outline.of_corpus(
                [token_ids[k] for k in chosen], [spans[k] for k in chosen], share_subtrees=True
            )
            batch = _on_host(chosen), _on_host([*tokens, -1]), listing.schedule(HOST)
            yield CorpusBatch(*batch, listing, passes.Planner(outline))
            trees, first = BracketTrees(len(tokens)), count


def _on_host(integers: Sequence[int] | Sequence[Sequence[int]]) -> Tensor:
    return torch.tensor(integers, dtype=torch.long, device=HOST)
