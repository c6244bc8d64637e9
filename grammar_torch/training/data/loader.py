"""Batches, and the share of each that a process takes."""

import math
import random
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import Literal

import numpy as np
import torch

from grammar_torch import chart
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.runtime.devices import upload

Order = Literal["input", "length", "random"]


class Batch:
    """The sentences of one step, or one process's share of them, which may be empty.

    `penalty` is the cost of crossing a bracket, or None where that is forbidden. The whole corpus
    has `steps` batches, of `mean_size` sentences each when all processes' shares are added up, and
    a pass deals each `repeats` times.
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
        self.lengths = np.array([len(example.seen) for example in examples], dtype=int)
        self.has_brackets = any(example.seen.brackets for example in self.examples)
        self.has_teacher = any(example.span_scores is not None for example in self.examples)
        #: In validation, such a batch counts towards H(W) of the training text, and nothing else.
        self.is_training_text = False
        self._plans: dict[tuple[int, bool, torch.device], list[chart.CorpusBatch]] = {}
        self._shards: dict[tuple[int, int], Batch] = {}
        self._all_examples = examples

    def shard(self, rank: int, world_size: int) -> "Batch":
        """The part that falls to one process. No sentence is padded in or dropped."""
        if world_size == 1:
            return self
        if (rank, world_size) not in self._shards:
            by_length = self.lengths.argsort(kind="stable")  # Dealt so, the work is even.
            examples = [self.examples[at] for at in sorted(by_length[rank::world_size])]
            shard = Batch(examples, self.penalty, self.n_batches, self.mean_size, self.repeats)
            shard._all_examples, shard.is_training_text = self._all_examples, self.is_training_text
            self._shards[rank, world_size] = shard
        return self._shards[rank, world_size]

    @property
    def has_gold(self) -> bool:
        """Whether any sentence was read with brackets, in this share or in another process's."""
        return any(example.original.brackets for example in self._all_examples)

    def span_scores(self, group: Sequence[int]) -> torch.Tensor:
        """`[group, n+1, n+1]` on the CPU: the teacher's soft brackets, or 0 where it has none."""
        n_fenceposts = self.lengths[group].max() + 1
        scores = np.zeros((len(group), n_fenceposts, n_fenceposts), np.float32)
        for row, at in zip(scores, group, strict=True):
            if (own := self.examples[at].span_scores) is not None:
                row[: len(own), : len(own)] = own
        return torch.from_numpy(scores)

    def plans(self, symbols: int, bracketed: bool, device: torch.device) -> list[chart.CorpusBatch]:
        """The schedule of spans and splits. It is built once, and serves every pass and restart."""
        bracketed &= self.has_brackets
        key = (symbols, bracketed, device)
        if key not in self._plans:
            token_ids = [example.token_ids for example in self.examples]
            brackets = [example.seen.spans for example in self.examples] if bracketed else None
            plans = chart.plan_batches(token_ids, brackets, symbols, device)
            self._plans[key] = upload(plans, device)
        return self._plans[key]

    def __repr__(self) -> str:
        """Names the whole batch: a fault that one process reports may lie in another's share."""
        sources = [example.original.source or "?" for example in self._all_examples[:4]]
        more = f" and {len(self._all_examples) - 4:,} more" if len(self._all_examples) > 4 else ""
        return f"<Batch of {', '.join(sources) or 'no sentences'}{more}>"


class Loader:
    """The batches of a pass. Every process gets them all, and takes its `share` of each.

    So unequal shares cannot hang, and the number of processes changes nothing but rounding. Not
    being a DataLoader, it gets no DistributedSampler.

    Args:
        order: "length" puts sentences of similar length together, so that little is padding.
        min_batches: A corpus that has fewer is dealt several times a pass.
        position: Gives the pass to deal and how many of its steps are done. With it, each pass
            takes the batches in a seeded order of its own.
        length_limit: Gives the greatest sentence length of a pass.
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
        # Under a curriculum no batch may straddle a limit, so each holds one length only.
        runs = [list(run) for _, run in groupby(ordered, _length)] if length_limit else [ordered]
        groups = [group for run in runs for group in _pack(run, batch_tokens, batch_size)]
        repeats = math.ceil(min_batches / max(1, len(groups)))
        self.batches = [
            Batch(group, penalty, len(groups), len(ordered) / len(groups), repeats)
            for group in groups
        ] * repeats

    def __len__(self) -> int:
        if self.length_limit or (self.position and self.position()[1]):
            raise TypeError("the passes differ in length")  # Lightning then reads to the end.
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
    """Consecutive groups within both budgets. A sentence longer than `tokens` goes alone."""
    groups: list[list[EncodedSentence]] = []
    used = 0
    for example in examples:
        used += _length(example)
        if not groups or (tokens and used > tokens) or len(groups[-1]) == size:
            groups.append([])
            used = _length(example)
        groups[-1].append(example)
    return groups
