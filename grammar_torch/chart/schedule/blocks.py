"""The order of the inside pass: which spans exist, and how each one splits."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from grammar_torch.chart.schedule.rows import Rows, Strided


class Block(NamedTuple):
    """Cells that are computed together, because all their children are in earlier blocks.

    Each field names rows of the chart's table: `parents` as `[..., cells]`, and the `left` and
    `right` child at each split as `[..., cells, splits]`.
    """

    parents: Strided
    left: Rows
    right: Rows


class Places(NamedTuple):
    """The span of each cell, as an index into a chart `[B, n+1, n+1]`."""

    sentence: Tensor
    start: Tensor
    end: Tensor

    def flat(self, n_fenceposts: int) -> Tensor:
        """Return one index for each cell, into a chart whose three axes are flattened."""
        in_sentence = self.end.add(self.start, alpha=n_fenceposts)
        return in_sentence.add(self.sentence, alpha=n_fenceposts**2)


@dataclass(frozen=True)
class Schedule:
    """The cells of an inside pass, in the order in which they are computed.

    A *word* is a span of one token, and a *cell* is a longer span. Cells are numbered in the order
    of their blocks. The *full* schedule has every span of a padded batch. A *listed* one has only
    the spans that the brackets allow.
    """

    rows: int  # The number of rows in the chart's table.
    words: Strided  # The rows that hold the words.
    blocks: Sequence[Block]
    lengths: Tensor
    root_cells: tuple[Tensor, ...]  # Indexes each sentence's whole span, if it has several tokens.
    first_words: tuple[Tensor, ...]  # Indexes each sentence's first word.
    places: Places | None  # None where sentences share cells.
    cells: int
    splits: int
    is_full: bool = False

    @property
    def by_sentence(self) -> bool:
        """Whether the words and the blocks have the sentences along an axis of their own."""
        return len(self.words.shape) == 2

    def rows_of_cells(self) -> Tensor:
        """Return the row that holds each cell, if the schedule is full or mixes its sentences."""
        if not self.is_full:
            return torch.arange(self.words.shape[0], self.rows, device=self.lengths.device)
        assert self.places is not None
        return self.places.flat(self.words.shape[1] + 1)


def count_cells(length: int) -> int:
    """Count the spans of two or more tokens in an unbracketed sentence."""
    return length * (length - 1) // 2


def count_splits(length: int) -> int:
    """Count the splits of all the spans of an unbracketed sentence."""
    return (length + 1) * length * (length - 1) // 6


@functools.lru_cache(maxsize=256)
def _by_width(batch: int, n_fenceposts: int) -> tuple[Strided, tuple[Block, ...]]:
    """Return the words, and one block for each width, of a table laid out as `[B, n+1, n+1]`."""
    strides = (n_fenceposts * n_fenceposts, n_fenceposts + 1)

    def spans_of(width: int) -> Strided:
        return Strided((batch, n_fenceposts - width), strides, width)

    def block(width: int) -> Block:
        shape = (batch, n_fenceposts - width, width - 1)
        left = Strided(shape, (*strides, 1), 1)  # (i, j) as j moves right
        right = Strided(
            shape, (*strides, n_fenceposts), n_fenceposts + width
        )  # (j, k) as j moves right
        return Block(spans_of(width), left, right)

    return spans_of(1), tuple(map(block, range(2, n_fenceposts)))


def full_schedule(lengths: Tensor, longest: int) -> Schedule:
    """Schedule every span of a batch that is padded to `longest` tokens, width by width."""
    batch, n_fenceposts, device = len(lengths), longest + 1, lengths.device
    words, blocks = _by_width(batch, n_fenceposts)
    # The upper triangle, row by row, lists the spans from the narrowest width to the widest.
    above_two, column = torch.triu_indices(longest - 1, longest - 1, device=device)
    start = column - above_two
    sentence = torch.arange(batch, device=device)
    narrower_widths = (lengths - 2).clamp_min(0)
    root_cell = narrower_widths * (2 * longest - 1 - narrower_widths) // 2
    return Schedule(
        rows=batch * n_fenceposts * n_fenceposts,
        words=words,
        blocks=blocks,
        lengths=lengths,
        root_cells=(sentence, root_cell),
        first_words=(sentence, torch.zeros_like(sentence)),
        places=Places(sentence[:, None], start, column + 2),
        cells=batch * count_cells(longest),
        splits=batch * count_splits(longest),
        is_full=True,
    )
