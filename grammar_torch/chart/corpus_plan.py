"""A whole corpus under one shared grammar: batches planned once, and scored again and again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

import numpy as np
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
from grammar_torch.chart.schedule.brackets import Brackets, listed_brackets
from grammar_torch.chart.schedule.budgets import length_batches, require_chart
from grammar_torch.chart.schedule.listing import BracketTrees, Listing
from grammar_torch.chart.schedule.packed import Subtrees, cut_by_splits, offsets, pack, take_rows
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

    if not TYPE_CHECKING:  # A type checker would take any name for an attribute.

        def __getattr__(self, name: str) -> Any:
            """Make the definition's schedule on first use. The kernels never need it."""
            if name not in ("tokens", "schedule", "listing"):
                raise AttributeError(f"'CorpusBatch' object has no attribute {name!r}")
            vars(self).update(_scheduled(self.planner, *self._recipe, HOST))
            return vars(self)[name]

    @property
    def lengths(self) -> Tensor:
        """`[B]`: the number of tokens in each sentence."""
        if self.planner is not None and "schedule" not in vars(self):
            return self.planner.lengths.long()
        return self.schedule.lengths

    @property
    def cells(self) -> int:
        """The number of distinct spans of two or more tokens that a pass computes."""
        return self.schedule.cells

    def __len__(self) -> int:
        return len(self.sentences)

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "CorpusBatch":
        """Return the batch on `device`."""
        sentences = self.sentences.to(device)
        if sentences is self.sentences:
            return self
        tokens = self.tokens.to(device, non_blocking=non_blocking)
        if self.listing is None:
            schedule = full_schedule(self.lengths.to(device), tokens.shape[1])
        else:
            schedule = self.listing.schedule(tokens.device)
        return replace(self, sentences=sentences, tokens=tokens, schedule=schedule)

    def _layout(self) -> CorpusLayout:
        return CorpusLayout(self.schedule, self.tokens)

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
            if self.planner is None:  # A batch that was built without one cannot retry.
                return DEFINITION.exact_inside(self._layout(), weights).to(weights.terms.dtype)
            if (greatest := int(self.planner.tokens.max())) >= len(emissions):
                raise ChartError(
                    f"emissions has {len(emissions)} rows: expected one for token {greatest}."
                )
            return passes.log_partition(replace(self.planner, scheduled=self._layout), weights)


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
    lengths = np.fromiter(map(len, token_ids), np.int64, len(token_ids))
    if not lengths.all():
        raise ChartError(f"token_ids[{lengths.argmin()}] is empty: expected at least one token.")
    if not len(lengths):
        listed_brackets([] if brackets is None else brackets, 0)
        return []
    device, tokens = torch.device(device), np.fromiter(chain.from_iterable(token_ids), np.int32)
    spans, subtrees = pack([()] * len(lengths) if brackets is None else brackets, lengths, tokens)
    first_tokens, first_spans = offsets(lengths), offsets(spans.counts)

    def batch(sentences: np.ndarray, words: Tensor | None) -> CorpusBatch:
        ids = torch.from_numpy(take_rows(tokens, first_tokens, sentences))
        own = lengths[sentences].tolist(), ids, spans.take(sentences, first_spans)
        forest = CorpusForest(*own, shares_subtrees=words is not None)
        if device.type != "cpu":  # `upload` moves only the tensors that exist.
            scheduled = _scheduled(forest, words, symbols, device)
            return CorpusBatch(_on_host(sentences), **scheduled, planner=forest)
        # The constructor would ask for the schedule, which `__getattr__` makes when it is needed.
        made = object.__new__(CorpusBatch)
        vars(made).update(sentences=_on_host(sentences), planner=forest, _recipe=(words, symbols))
        return made

    is_listed = (lengths <= _LONGEST_LISTED_RAW) | (spans.counts > 0)
    listed, raw, counts = np.flatnonzero(is_listed), np.flatnonzero(~is_listed), spans.counts + 1
    words = _on_host(np.append(np.unique(tokens[is_listed.repeat(lengths)]), -1))
    is_kept = is_listed.repeat(counts)
    subtrees = Subtrees(*(part[is_kept] for part in subtrees))
    batches, first, most = [], 0, numbers_at_once(device, _LISTED_BATCH) // max(symbols, 1)
    for end, cells, splits in cut_by_splits(subtrees, counts[listed], most):
        # A listed split is two long indices, built once and then packed.
        require_chart(cells, 8 * splits, symbols, int(lengths[listed[end - 1]]), device)
        batches.append(batch(listed[first:end], words))
        first = end
    groups = length_batches(lengths[raw].tolist(), symbols, device)
    return batches + [batch(raw[group], None) for group in groups]


@torch.inference_mode(False)
def _scheduled(
    forest: CorpusForest, words: Tensor | None, symbols: int, device: torch.device
) -> dict[str, Any]:
    """Return the fields of a `CorpusBatch` that only the definition reads.

    `words` holds the sorted tokens of a listed schedule and then -1, or is None for the full one.
    """
    if words is None:
        schedule, tokens = CorpusLayout.of(forest, 1, HOST)
        return {"tokens": tokens, "schedule": schedule, "listing": None}
    trees = BracketTrees(len(words) - 1)
    word_ids = iter(words.numpy()[:-1].searchsorted(forest.tokens.numpy()).tolist())
    for length, spans in zip(forest.host_lengths, forest.brackets, strict=True):
        trees.add(list(islice(word_ids, length)), spans)
    listing = Listing.of(trees, symbols, device)
    return {"tokens": words, "schedule": listing.schedule(HOST), "listing": listing}


def _on_host(integers: np.ndarray) -> Tensor:
    return torch.tensor(integers, dtype=torch.long, device=HOST)
