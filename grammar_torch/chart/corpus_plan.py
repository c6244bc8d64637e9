"""A whole corpus under one shared grammar: batches planned once, and scored again and again."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from grammar_torch.chart.backends import passes
from grammar_torch.chart.backends.torch_path import DEFINITION
from grammar_torch.chart.definition.layout import CorpusLayout
from grammar_torch.chart.inputs.arguments import checked_grammar
from grammar_torch.chart.inputs.forest import CorpusForest
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.interop.transforms import opaque
from grammar_torch.chart.rules import Rules
from grammar_torch.chart.schedule.blocks import Schedule, full_schedule
from grammar_torch.chart.schedule.brackets import Brackets, Span, nested_spans
from grammar_torch.chart.schedule.budgets import length_batches, require_chart
from grammar_torch.chart.schedule.listing import BracketTrees, Listing
from grammar_torch.errors import ChartError
from grammar_torch.runtime.devices import HOST, plain_arithmetic
from grammar_torch.runtime.limits import numbers_at_once

# The limit on splits × symbols in one batch on a CPU.
_LISTED_BATCH = 2**24
# Short unbracketed sentences share many n-grams. Longer ones are faster on the full schedule.
_LONGEST_LISTED_RAW = 16


@dataclass(frozen=True)
class CorpusBatch:
    """Some sentences of a corpus, with the schedule of their inside pass. See `plan_batches`."""

    sentences: Tensor  # [B]: their indices in the corpus.
    tokens: Tensor  # The token of each of the schedule's words, or -1 for padding.
    schedule: Schedule
    listing: Listing | None
    planner: CorpusForest | None = None  # The same sentences, as any back end takes them.

    @property
    def lengths(self) -> Tensor:
        """`[B]`: the number of tokens in each sentence."""
        return self.schedule.lengths

    @property
    def cells(self) -> int:
        """The number of distinct spans of two or more tokens that a pass computes."""
        return self.schedule.cells

    def __len__(self) -> int:
        return len(self.sentences)

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "CorpusBatch":
        """Return the batch on `device`."""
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
        """Return log Z of each sentence. Its gradients are the expected counts of the arguments.

        Args:
            emissions: `[V, T]`, the log weight of each token under each symbol that emits. A token
                id of -1 is emitted by none.
            rules: `[N, S, S]`, `LowRankRules` or `SparseRules`, shared by all the sentences.
            root: `[N]` or `[S]`.
        """
        with plain_arithmetic(emissions.device):
            weights = Weights(*checked_grammar(emissions, rules, root, sentences=None))
            layout = CorpusLayout(self.schedule, self.tokens)
            if self.planner is None:  # A batch that was built without one cannot retry.
                return DEFINITION.exact_inside(layout, weights).to(weights.terms.dtype)
            if (greatest := int(self.planner.tokens.max())) >= len(emissions):
                raise ChartError(
                    f"emissions has {len(emissions)} rows: expected one for token {greatest}."
                )
            return passes.log_partition(replace(self.planner, scheduled=layout), weights)


@torch.inference_mode(False)
def plan_batches(
    token_ids: Sequence[Sequence[int]],
    brackets: Brackets | None,
    symbols: int,
    device: torch.device | str = "cpu",
) -> list[CorpusBatch]:
    """Cut a corpus into batches of bounded memory. Equal subtrees in a batch are computed once.

    Args:
        token_ids: The tokens of each sentence, as rows of the emissions that will score them.
        brackets: For each sentence, the spans that no constituent may cross; or None.
        symbols: S, the number of symbols in the grammar.
        device: The device that the batches are sized for. They stay on the CPU until moved.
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


def _full_batch(sentences: list[int], token_ids: Sequence[Sequence[int]]) -> CorpusBatch:
    forest = CorpusForest.of([token_ids[k] for k in sentences], [[]] * len(sentences), False)
    schedule, tokens = CorpusLayout.of(forest, 1, HOST)
    return CorpusBatch(_on_host(sentences), tokens, schedule, None, forest)


def _listed_batches(
    sentences: list[int],
    token_ids: Sequence[Sequence[int]],
    spans: Sequence[list[Span]],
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
            ids, brackets = [token_ids[k] for k in chosen], [spans[k] for k in chosen]
            batch = _on_host(chosen), _on_host([*tokens, -1]), listing.schedule(HOST)
            yield CorpusBatch(*batch, listing, CorpusForest.of(ids, brackets, shares_subtrees=True))
            trees, first = BracketTrees(len(tokens)), count


def _on_host(integers: Sequence[int]) -> Tensor:
    return torch.tensor(integers, dtype=torch.long, device=HOST)
