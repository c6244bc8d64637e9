"""Find the spans that have a cover, describe them, and take the best that do not overlap."""

from collections.abc import Callable, Iterator, Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from grammar_torch.chunking.memory import Memory
from grammar_torch.chunking.suffixes import Integers
from grammar_torch.chunking.tiles import TileCounts, TileTable, total_counts
from grammar_torch.corpus import Bracket, Sentence
from grammar_torch.errors import LimitError

Labels = Sequence[str | None]
# From the tile counts under each memory, and the tile threshold, to `[values, candidates]`.
Describe = Callable[[list[TileCounts], float], np.ndarray]

# Tables take about 100 bytes a cell, and have tokens × (the longest pattern) cells.
_BATCH_CELLS = 2**19
_MAX_CELLS = 2**24


class Candidates(NamedTuple):
    """Labelled spans, and the values that they are ranked by."""

    places: Integers  # [4, candidates]: sentence, start, end, label
    values: np.ndarray  # [values, candidates]

    def select(self, order: Integers, sentences: int, labels: Labels) -> list[list[Bracket]]:
        """Take candidates in `order`, dropping each that overlaps one already taken."""
        taken = [0] * sentences  # A bit for each token.
        chosen: list[list[Bracket]] = [[] for _ in range(sentences)]
        for sentence, start, end, label in zip(*self.places[:, order].tolist(), strict=True):
            tokens = (1 << end) - (1 << start)
            if not taken[sentence] & tokens:
                taken[sentence] |= tokens
                chosen[sentence].append(Bracket(start, end, labels[label]))
        return [sorted(brackets) for brackets in chosen]


class Evidence:
    """What each memory knows of the tiles in one batch of sentences, at any threshold."""

    def __init__(
        self, memories: Sequence[Memory], labels: Labels, batch: Sequence[Sentence], context: int
    ) -> None:
        self._tables: list[list[TileTable]] = [[] for _ in labels]
        for memory in memories:
            text, self._offsets = memory.encode(batch)
            totals = total_counts(memory, text, context)
            for tables, label in zip(self._tables, labels, strict=True):
                tables.append(TileTable(memory, label, text, totals, context))

    def counts(self, sentence: int, start: int, end: int, label: int) -> list[TileCounts]:
        """The tile counts of one span, under each memory."""
        starts = self._offsets[[sentence]] + start
        return [table.counts(starts, end - start) for table in self._tables[label]]

    def candidates(self, threshold: float, describe: Describe) -> Candidates:
        """Every span that has a cover under some memory."""
        nothing = np.zeros(0, dtype=np.int64)
        places = [np.zeros((4, 0), dtype=np.int64)]
        values = [describe([table.counts(nothing, 1) for table in self._tables[0]], threshold)]
        for label, tables in enumerate(self._tables):
            by_length = zip_longest(*(table.covered(threshold) for table in tables))
            for length, masks in enumerate(by_length, 1):
                posts = np.flatnonzero(np.any([mask for mask in masks if mask is not None], axis=0))
                if len(posts):
                    sentences = np.searchsorted(self._offsets, posts, side="right") - 1
                    starts = posts - self._offsets[sentences]
                    labels = np.full_like(starts, label)
                    places.append(np.stack([sentences, starts, starts + length, labels]))
                    values.append(describe([t.counts(posts, length) for t in tables], threshold))
        return Candidates(np.concatenate(places, axis=1), np.concatenate(values, axis=1))


def batches(sentences: Sequence[Sentence], longest_pattern: int) -> Iterator[list[Sentence]]:
    """Runs of sentences whose tile tables fit in memory."""
    batch: list[Sentence] = []
    cells = 0
    for sentence in sentences:
        needed = (len(sentence) + 3) * (longest_pattern + 8)
        if needed > _MAX_CELLS:
            raise LimitError(
                f"{sentence.source or 'A sentence'}: {len(sentence):,} tokens are too many to "
                f"search for patterns of up to {longest_pattern:,}. Split it into sentences."
            )
        if batch and cells + needed > _BATCH_CELLS:
            yield batch
            batch, cells = [], 0
        batch.append(sentence)
        cells += needed
    if batch:
        yield batch
