"""The order of the inside pass: which spans exist, and how each one splits."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from grammar_torch.chart.schedule.rows import Rows, Strided


class Block(NamedTuple):
    """`parents [..., cells]`, whose children `[..., cells, splits]` are in earlier blocks."""

    parents: Strided
    left: Rows
    right: Rows


class Places(NamedTuple):
    """The span of each cell, as an index into a chart `[B, n+1, n+1]`."""

    sentence: Tensor
    start: Tensor
    end: Tensor


@dataclass(frozen=True)
class Schedule:
    """Blocks of cells over a table of `rows` rows, the first of them written at `words`.

    The cells are those of two or more tokens, counted in block order. `root_cells` and
    `first_words` index, for each sentence, its whole-sentence cell and its first word; a
    sentence of one token has only the latter. `places` is absent where sentences share cells.
    """

    rows: int
    words: Strided
    blocks: Sequence[Block]
    lengths: Tensor
    root_cells: tuple[Tensor, ...]
    first_words: tuple[Tensor, ...]
    places: Places | None
    cells: int
    splits: int

    @property
    def is_full(self) -> bool:
        """Whether every span is here, with the sentences along an axis of their own."""
        return len(self.words.shape) == 2


def count_cells(length: int) -> int:
    """The spans of two or more tokens in an unbracketed sentence."""
    return length * (length - 1) // 2


def count_splits(length: int) -> int:
    """The split points of all those spans."""
    return (length + 1) * length * (length - 1) // 6


@functools.lru_cache(maxsize=256)
def _by_width(batch: int, posts: int) -> tuple[Strided, tuple[Block, ...]]:
    """The words and the blocks of a table laid out `[B, n+1, n+1]`."""
    strides = (posts * posts, posts + 1)

    def spans_of(width: int) -> Strided:
        return Strided((batch, posts - width), strides, width)

    def block(width: int) -> Block:
        shape = (batch, posts - width, width - 1)
        left = Strided(shape, (*strides, 1), 1)  # (i, j) as j moves right
        right = Strided(shape, (*strides, posts), posts + width)  # (j, k) as j moves right
        return Block(spans_of(width), left, right)

    return spans_of(1), tuple(map(block, range(2, posts)))


def full_schedule(lengths: Tensor, longest: int) -> Schedule:
    """Every span of a padded batch, width by width."""
    batch, posts, device = len(lengths), longest + 1, lengths.device
    words, blocks = _by_width(batch, posts)
    # The upper triangle, row by row, lists the spans from the narrowest width to the widest.
    above_two, column = torch.triu_indices(longest - 1, longest - 1, device=device)
    start = column - above_two
    sentence = torch.arange(batch, device=device)
    narrower_widths = (lengths - 2).clamp_min(0)
    root_cell = narrower_widths * (2 * longest - 1 - narrower_widths) // 2
    return Schedule(
        rows=batch * posts * posts,
        words=words,
        blocks=blocks,
        lengths=lengths,
        root_cells=(sentence, root_cell),
        first_words=(sentence, torch.zeros_like(sentence)),
        places=Places(sentence[:, None], start, column + 2),
        cells=batch * count_cells(longest),
        splits=batch * count_splits(longest),
    )
