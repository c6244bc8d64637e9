"""Batches, and the loader that deals each one out among the processes."""

import random
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import Literal, NamedTuple

import numpy as np
import torch
import torch.distributed as distributed

from grammar_torch import chart
from grammar_torch.corpus import Sentence

Order = Literal["input", "length", "random"]


class Example(NamedTuple):
    """A sentence as it was read, as the grammar sees it, and as numbers."""

    original: Sentence
    seen: Sentence  # Preprocessed, with the brackets that training obeys.
    token_ids: list[int]


class Batch:
    """This process's share of the sentences of one step. It may be empty.

    `penalty` is the cost of crossing a bracket, or None where that is forbidden. The whole corpus
    has `steps` batches, of `mean_size` sentences each when all processes' shares are added up.
    """

    def __init__(
        self,
        examples: Sequence[Example],
        penalty: float | None = None,
        steps: int = 1,
        mean_size: float = 1.0,
    ) -> None:
        self.examples, self.penalty = examples, penalty
        self.steps, self.mean_size = steps, mean_size
        self.lengths = np.array([len(example.seen) for example in examples], dtype=int)
        self.has_brackets = any(example.seen.brackets for example in self.examples)
        self._plans: dict[tuple[int, bool, torch.device], list[chart.CorpusBatch]] = {}

    def plans(self, symbols: int, bracketed: bool, device: torch.device) -> list[chart.CorpusBatch]:
        """The schedule of spans and splits. It is built once, and serves every pass and restart."""
        bracketed &= self.has_brackets
        key = (symbols, bracketed, device)
        if key not in self._plans:
            token_ids = [example.token_ids for example in self.examples]
            brackets = [example.seen.spans for example in self.examples] if bracketed else None
            plans = chart.plan_batches(token_ids, brackets, symbols)
            self._plans[key] = [plan.to(device) for plan in plans]
        return self._plans[key]

    def __repr__(self) -> str:
        sources = [example.original.source or "?" for example in self.examples[:4]]
        more = f" and {len(self.examples) - 4:,} more" if len(self.examples) > 4 else ""
        return f"<Batch of {', '.join(sources) or 'no sentences'}{more}>"


class Loader:
    """The batches of a pass. Every process takes the same steps, each with a part of the batch.

    So no sentence is padded in or dropped, unequal shares cannot hang, and the number of
    processes changes nothing but rounding. Not being a DataLoader, it gets no DistributedSampler.

    Args:
        order: "length" puts sentences of similar length together, so that little is padding.
        position: Gives the pass to deal and how many of its steps are done. With it, each pass
            takes the batches in a seeded order of its own.
        length_limit: Gives the greatest sentence length of a pass.
    """

    def __init__(
        self,
        examples: Sequence[Example],
        order: Order,
        *,
        batch_tokens: int | None = None,
        batch_size: int | None = None,
        penalty: float | None = None,
        seed: int = 0,
        position: Callable[[], tuple[int, int]] | None = None,
        length_limit: Callable[[int], int] | None = None,
    ) -> None:
        self.order, self.penalty, self.seed = order, penalty, seed
        self.position, self.length_limit = position, length_limit
        ordered = list(examples)
        if order != "input" and (batch_tokens or batch_size or length_limit):
            random.Random(seed).shuffle(ordered)
            if order == "length":
                ordered.sort(key=_length)
        # Under a curriculum no batch may straddle a limit, so each holds one length only.
        runs = [list(run) for _, run in groupby(ordered, _length)] if length_limit else [ordered]
        self.groups = [group for run in runs for group in _cut(run, batch_tokens, batch_size)]
        self.longest = [max(map(_length, group)) for group in self.groups]
        self.mean_size = len(ordered) / max(1, len(self.groups))
        self._batches: dict[tuple[int, int, int], Batch] = {}

    def __len__(self) -> int:
        if self.length_limit or (self.position and self.position()[1]):
            raise TypeError("the passes differ in length")  # Lightning then reads to the end.
        return len(self.groups)

    def __iter__(self) -> Iterator[Batch]:
        numbers = list(range(len(self.groups)))
        if self.position and len(numbers) > 1:
            iteration, done = self.position()
            if self.length_limit:
                limit = max(self.length_limit(iteration), min(self.longest))
                numbers = [number for number in numbers if self.longest[number] <= limit]
            random.Random(f"{self.seed} {iteration}").shuffle(numbers)
            numbers = numbers[done:]
        return map(self._share, numbers)

    def _share(self, number: int) -> Batch:
        rank, size = process_rank()
        if (number, rank, size) not in self._batches:
            group = self.groups[number]
            if size > 1 and self.order != "input":
                group = sorted(group, key=_length)  # Dealt in this order, the work is even.
            self._batches[number, rank, size] = Batch(
                group[rank::size], self.penalty, len(self.groups), self.mean_size
            )
        return self._batches[number, rank, size]


def process_rank() -> tuple[int, int]:
    """This process's rank, and the number of processes."""
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank(), distributed.get_world_size()
    return 0, 1


def _length(example: Example) -> int:
    return len(example.token_ids)


def _cut(examples: list[Example], tokens: int | None, size: int | None) -> list[list[Example]]:
    """Consecutive groups within both budgets. A sentence longer than `tokens` goes alone."""
    groups: list[list[Example]] = []
    used = 0
    for example in examples:
        used += _length(example)
        if not groups or (tokens and used > tokens) or len(groups[-1]) == size:
            groups.append([])
            used = _length(example)
        groups[-1].append(example)
    return groups
