"""Batches, their shards for distributed training, and the loader that orders them."""

import math
import random
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import groupby
from typing import Literal, NamedTuple

import numpy as np
import torch

from grammar_torch import chart
from grammar_torch.chart.toolkit import pad_tokens
from grammar_torch.corpus import Span
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.errors import ChartError
from grammar_torch.runtime.devices import HOST, upload

Order = Literal["input", "length", "random"]
#: The name of the extra that holds the teachers' soft brackets, in nats for each span.
TEACHER = "grammar_torch.teacher"


class Group(NamedTuple):
    """Some sentences of a `Batch`, padded on the CPU."""

    indices: list[int]  # Into `Batch.examples`.
    positions: torch.Tensor  # [B]: the same indices.
    tokens: torch.Tensor  # [B, n]
    lengths: torch.Tensor  # [B]


class Batch:
    """The sentences of one step, or one rank's shard of them, which may be empty.

    Args:
        examples: The encoded sentences.
        penalty: The cost in nats of crossing a bracket, or None if crossing is forbidden.
        n_batches: The number of batches that the corpus is split into.
        mean_size: The mean number of sentences in those batches, before sharding.
        repeats: How many times an iteration uses each batch.
    """

    def __init__(
        self,
        examples: Sequence[EncodedSentence],
        penalty: float | None = None,
        n_batches: int = 1,
        mean_size: float = 1.0,
        repeats: int = 1,
    ) -> None:
        self.examples, self.penalty = examples, penalty
        self.n_batches, self.mean_size, self.repeats = n_batches, mean_size, repeats
        self.lengths = np.array([len(example.seen.words) for example in examples], dtype=int)
        self.has_brackets = any(example.seen.brackets for example in self.examples)
        self.has_non_phrases = any(example.seen.non_phrases for example in self.examples)
        self.has_teacher = any(TEACHER in example.seen.extras for example in self.examples)
        #: Marks a validation batch that only counts towards H(W) of the training text.
        self.is_training_text = False
        self._plans: dict[tuple[int, bool, torch.device], list[chart.CorpusBatch]] = {}
        self._groups: dict[tuple[int, torch.device], list[Group]] = {}
        self._shards: dict[tuple[int, int], Batch] = {}
        self._all_examples = examples

    def shard(self, rank: int, world_size: int) -> "Batch":
        """Return the shard of `rank`. No sentence is duplicated or dropped to even out shards."""
        if world_size == 1:
            return self
        if (rank, world_size) not in self._shards:
            by_length = self.lengths.argsort(kind="stable")  # Round-robin balances the work.
            examples = [self.examples[at] for at in sorted(by_length[rank::world_size])]
            shard = Batch(examples, self.penalty, self.n_batches, self.mean_size, self.repeats)
            shard._all_examples, shard.is_training_text = self._all_examples, self.is_training_text
            self._shards[rank, world_size] = shard
        return self._shards[rank, world_size]

    def stand_in(self) -> "Batch":
        """Return one sentence of the unsharded batch, for work that an empty shard cannot do."""
        return Batch(self._all_examples[:1], self.penalty)

    @property
    def has_gold(self) -> bool:
        """Whether the unsharded batch has any gold brackets. All ranks get the same answer."""
        return any(example.original.brackets for example in self._all_examples)

    def span_scores(self, group: Sequence[int]) -> torch.Tensor:
        """Return the teachers' soft brackets for the sentences at the indices `group`.

        Returns:
            A CPU tensor `[len(group), n + 1, n + 1]`, where n is the longest length. It is 0 in the
            padding and for sentences without teacher scores.
        """
        n_fenceposts = self.lengths[group].max() + 1
        scores = np.zeros((len(group), n_fenceposts, n_fenceposts), np.float32)
        for row, at in zip(scores, group, strict=True):
            if (own := self.examples[at].seen.extras.get(TEACHER)) is not None:
                row[: len(own.values), : len(own.values)] = own.values
        return torch.from_numpy(scores)

    @cached_property
    def spans(self) -> list[list[Span]]:
        """The bracketed spans of each sentence."""
        return [example.seen.spans for example in self.examples]

    def groups(self, symbols: int, device: torch.device) -> list[Group]:
        """Return padded groups of similar length, each of which fits in the memory of `device`."""
        if (symbols, device) not in self._groups:
            indices = chart.length_batches(self.lengths.tolist(), symbols, device)
            self._groups[symbols, device] = [*map(self.group, indices)]
        return self._groups[symbols, device]

    def group(self, indices: Sequence[int]) -> Group:
        """Pad the sentences at `indices`."""
        tokens, lengths = pad_tokens([self.examples[at].token_ids for at in indices], 0, HOST)
        return Group(list(indices), torch.tensor(indices, device=HOST), tokens, lengths)

    def plans(self, symbols: int, bracketed: bool, device: torch.device) -> list[chart.CorpusBatch]:
        """Return the chart's schedules of spans and splits, cached for all iterations and restarts.

        Args:
            symbols: The number of grammar symbols, which determines how much fits in memory.
            bracketed: Whether to omit the spans that cross a bracket.
            device: Where the schedules are stored.
        """
        bracketed &= self.has_brackets
        key = (symbols, bracketed, device)
        if key not in self._plans:
            token_ids = [example.token_ids for example in self.examples]
            brackets = [example.seen.brackets for example in self.examples] if bracketed else None
            try:
                plans = chart.plan_batches(token_ids, brackets, symbols, device)
            except ChartError:  # A sentence that was built by hand may have an empty bracket.
                plans = chart.plan_batches(token_ids, brackets and self.spans, symbols, device)
            self._plans[key] = upload(plans, device)
        return self._plans[key]

    def __repr__(self) -> str:
        """Describe the unsharded batch: the cause of an error may lie in another rank's shard."""
        sources = [example.original.source or "?" for example in self._all_examples[:4]]
        more = f" and {len(self._all_examples) - 4:,} more" if len(self._all_examples) > 4 else ""
        return f"<Batch of {', '.join(sources) or 'no sentences'}{more}>"


class Loader:
    """An iterable over the batches of an iteration. Each rank gets every batch and takes its shard.

    All ranks therefore make the same number of steps and cannot deadlock, and the world size
    affects only rounding. It is not a DataLoader, so Lightning adds no DistributedSampler.

    Args:
        examples: The encoded sentences.
        order: "input" keeps their order, "random" shuffles them, and "length" groups similar
            lengths to reduce padding.
        batch_tokens: The maximum number of tokens in a batch.
        batch_size: The maximum number of sentences in a batch.
        min_batches: A corpus with fewer batches is repeated within each iteration.
        penalty: The cost of crossing a bracket, as in `Batch`.
        seed: Seeds the shuffling of sentences and of batches.
        position: Returns the current iteration and its number of completed steps. If given, batches
            are reshuffled for each iteration, and the completed ones are skipped.
        length_limit: Maps an iteration to its maximum sentence length, for a curriculum.
    """

    def __init__(
        self,
        examples: Sequence[EncodedSentence],
        order: Order,
        *,
        batch_tokens: int | None = None,
        batch_size: int | None = None,
        min_batches: int = 1,
        penalty: float | None = None,
        seed: int = 0,
        position: Callable[[], tuple[int, int]] | None = None,
        length_limit: Callable[[int], int] | None = None,
    ) -> None:
        self.seed, self.position, self.length_limit = seed, position, length_limit
        ordered = list(examples)
        if order != "input" and (batch_tokens or batch_size or length_limit):
            random.Random(seed).shuffle(ordered)
            if order == "length":
                ordered.sort(key=_length)
        # With a curriculum each batch has a single length, so that none straddles a limit.
        runs = [list(run) for _, run in groupby(ordered, _length)] if length_limit else [ordered]
        groups = [group for run in runs for group in _pack(run, batch_tokens, batch_size)]
        repeats = math.ceil(min_batches / max(1, len(groups)))
        self.batches = [
            Batch(group, penalty, len(groups), len(ordered) / len(groups), repeats)
            for group in groups
        ] * repeats

    def __len__(self) -> int:
        if self.length_limit or (self.position and self.position()[1]):
            raise TypeError("the passes differ in length")  # Lightning iterates to the end.
        return len(self.batches)

    def __iter__(self) -> Iterator[Batch]:
        batches = list(self.batches)
        if self.position and len(batches) > 1:
            iteration, done = self.position()
            if self.length_limit:
                shortest = min(batch.lengths.max() for batch in batches)
                limit = max(self.length_limit(iteration), shortest)
                batches = [batch for batch in batches if batch.lengths.max() <= limit]
            random.Random(f"{self.seed} {iteration}").shuffle(batches)
            batches = batches[done:]
        return iter(batches)


def _length(example: EncodedSentence) -> int:
    return len(example.token_ids)


def _pack(
    examples: list[EncodedSentence], tokens: int | None, size: int | None
) -> list[list[EncodedSentence]]:
    """Split `examples` into consecutive groups of at most `tokens` tokens and `size` sentences.

    A sentence longer than `tokens` forms a group of its own.
    """
    if not (tokens or size):
        return [examples] if examples else []
    groups: list[list[EncodedSentence]] = []
    used = 0
    for example in examples:
        used += _length(example)
        if not groups or (tokens and used > tokens) or len(groups[-1]) == size:
            groups.append([])
            used = _length(example)
        groups[-1].append(example)
    return groups
