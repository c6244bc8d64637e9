"""List the valid spans and splits of bracketed sentences, so that work falls as brackets rise.

The valid spans within a bracket are the *runs* of its consecutive children, so a full binary
bracketing takes linear time (Pereira and Schabes 1992). Runs of equal children have equal inside
scores under one grammar, so each distinct run becomes one cell.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np
import torch

from grammar_torch.chart.schedule.blocks import Block, Places, Schedule
from grammar_torch.chart.schedule.brackets import Span
from grammar_torch.chart.schedule.rows import Listed, Strided
from grammar_torch.runtime.devices import HOST
from grammar_torch.runtime.limits import numbers_at_once

# One more block costs about as much as this many padded splits.
_PADDING_WORTH_A_BLOCK = 3000
# Pairs of child symbols that a block may hold and still stay in a CPU's cache.
_PAIRS_PER_BLOCK = 2**20


class BracketTrees:
    """Sentences as trees of brackets, with equal subtrees stored once.

    Nodes below `words` are word ids, node `words` is the padding word that no symbol emits, and
    later nodes are brackets. A node's *level* is the length of the longest chain of cells below it,
    so cells of one level can be computed together.
    """

    def __init__(self, words: int) -> None:
        self.words = words
        self.brackets: dict[tuple[int, ...], int] = {}
        self.levels = [0] * (words + 1)
        self.first_words = list(range(words + 1))
        self.last_words = list(range(words + 1))
        self.roots: list[int] = []
        self.lengths: list[int] = []
        self.cells = self.splits = 0  # Upper bounds: different brackets may share runs too.

    def add(self, words: Sequence[int], spans: Sequence[Span]) -> None:
        """Add a sentence of word ids, with the spans that `nested_spans` gives."""
        nodes, ends = list(words), list(range(1, len(words) + 1))
        for start, end in chain(reversed(spans), [(0, len(words))]):
            children, position = [], start
            while position < end:
                children.append(nodes[position])
                position = ends[position]
            nodes[start], ends[start] = self._node(tuple(children)), end
        self.roots.append(nodes[0])
        self.lengths.append(len(words))

    def _node(self, children: tuple[int, ...]) -> int:
        count = len(children)
        node = children[0] if count == 1 else self.brackets.get(children)
        if node is None:
            node = self.brackets[children] = len(self.levels)
            self.levels.append(max(map(self.levels.__getitem__, children)) + count - 1)
            self.first_words.append(self.first_words[children[0]])
            self.last_words.append(self.last_words[children[-1]])
            self.cells += count * (count - 1) // 2
            self.splits += (count + 1) * count * (count - 1) // 6
        return node


class _Runs:
    """The distinct runs of two or more children, each by its first `position` and its `size`."""

    def __init__(self, trees: BracketTrees) -> None:
        counts = np.fromiter(map(len, trees.brackets), np.int64, len(trees.brackets))
        self.children = np.fromiter(chain.from_iterable(trees.brackets), np.int64, counts.sum())
        ends, nodes = counts.cumsum(), len(trees.levels)
        remaining = ends.repeat(counts) - np.arange(len(self.children))
        self._offsets = remaining.cumsum() - remaining
        self._ids = np.empty(remaining.sum(), np.int64)

        child_levels = np.array(trees.levels)[self.children]
        positions, ids, highest = np.arange(len(self.children)), self.children, child_levels
        found = [np.empty((3, 0), np.int64)]
        next_id = trees.words + 1
        for size in range(2, counts.max(initial=0) + 1):
            fits = remaining[positions] >= size
            positions = positions[fits]
            last = positions + size - 1
            highest = np.maximum(highest[fits], child_levels[last])
            keys = ids[fits] * nodes + self.children[last]
            _, first, ids = np.unique(keys, return_index=True, return_inverse=True)
            self._ids[self._offsets[positions] + size - 1] = ids + next_id
            next_id += len(first)
            sizes = np.full_like(first, size)
            found.append(np.stack([positions[first], sizes, highest[first] + size - 1]))
        self.position, self.size, self.level = np.concatenate(found, axis=1)

        self.id_of_node = np.concatenate(
            [np.arange(trees.words + 1), self.id(ends - counts, counts)]
        )
        self._ids[self._offsets] = self.id_of_node[self.children]

    def id(self, position: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Return the ids of runs. Words keep theirs, and longer runs follow in listed order."""
        return self._ids[self._offsets[position] + size - 1]


def _cut_into_blocks(
    levels: np.ndarray, splits: np.ndarray, most_cells: int
) -> Iterator[tuple[int, int]]:
    """Cut cells, sorted by level and then by falling splits, into blocks with little padding."""
    changes = np.flatnonzero(np.diff(levels, prepend=-1) | np.diff(splits, prepend=-1)).tolist()
    starts: list[int] = []
    for start, end in pairwise([*changes, len(levels)]):
        if (
            not starts
            or levels[start] != levels[starts[-1]]
            or (end - start) * (splits[starts[-1]] - splits[start]) > _PADDING_WORTH_A_BLOCK
        ):
            starts.append(start)
    for start, end in pairwise([*starts, len(levels)]):
        pieces = -(-(end - start) // most_cells)
        cuts = [start + (end - start) * piece // pieces for piece in range(pieces + 1)]
        yield from pairwise(cuts)


@dataclass(frozen=True)
class Listing:
    """A listed schedule on the host, packed so that it moves to a device in a few copies."""

    words: int
    shapes: list[tuple[int, ...]]  # (cells, splits) of each block, or (B, cells, splits)
    children: np.ndarray  # the left rows, then the right rows, of each block in turn
    sentences: np.ndarray  # [3, sentences]: length, root cell, first word
    edges: np.ndarray  # [2, cells] or [2, B, cells]: first word, last word

    @classmethod
    def of(cls, trees: BracketTrees, symbols: int | None, device: torch.device = HOST) -> "Listing":
        """List the cells of `trees`, in blocks sized for a grammar of `symbols` on `device`.

        With `symbols` of None, no block is cut for its size.
        """
        runs, padding = _Runs(trees), trees.words
        order = np.lexsort((-runs.size, runs.level))
        position, size = runs.position[order], runs.size[order]
        row_of_id = np.concatenate([np.arange(padding + 1), order.argsort() + padding + 1])

        shapes: list[tuple[int, ...]] = []
        children, most_cells = [np.empty(0, np.int64)], len(order)
        if symbols is not None:
            most_cells = max(numbers_at_once(device, _PAIRS_PER_BLOCK) // symbols**2, 512)
        for start, end in _cut_into_blocks(runs.level[order], size - 1, most_cells):
            first, whole = position[start:end, None], size[start:end, None]
            wanted = np.arange(1, size[start])
            split = np.minimum(wanted, whole - 1)
            for ids in runs.id(first, split), runs.id(first + split, whole - split):
                children.append(np.where(wanted < whole, row_of_id[ids], padding).ravel())
            shapes.append((end - start, len(wanted)))

        first_words, last_words = np.array(trees.first_words), np.array(trees.last_words)
        root_cells = (row_of_id[runs.id_of_node[trees.roots]] - padding - 1).clip(0)
        sentences = np.stack([np.array(trees.lengths), root_cells, first_words[trees.roots]])
        edges = first_words[runs.children[position]], last_words[runs.children[position + size - 1]]
        return cls(padding + 1, shapes, np.concatenate(children), sentences, np.stack(edges))

    def by_sentence(self) -> "Listing":
        """Give each block an axis for the sentences, so that each can have rules of its own.

        The sentences must have equal shares of the word ids, in order. Where one has fewer cells in
        a block than another, it is padded with empty spans, whose children are the padding word.
        """
        lengths, root_cells, first_words = self.sentences
        batch, padding = len(lengths), self.words - 1
        owners = self.edges[0] // (self.words // batch)
        new_row, column = np.arange(self.words + len(owners)), np.zeros(len(owners) + 1, np.int64)
        shapes: list[tuple[int, ...]] = []
        children, first, width = [self.children[:0]], 0, 0
        rest = self.children
        for cells, splits in self.shapes:
            sides, rest = np.split(rest, [2 * cells * splits])
            here = np.arange(first, first + cells)
            owner, rank = owners[here], _rank_among_equals(owners[here])
            most = int(rank.max()) + 1
            new_row[self.words + here] = self.words + batch * width + owner * most + rank
            column[here] = width + rank
            padded = np.full((2, batch, most, splits), padding)
            padded[:, owner, rank] = new_row[sides.reshape(2, cells, splits)]
            children.append(padded.ravel())
            shapes.append((batch, most, splits))
            first, width = first + cells, width + most
        edges = np.stack([first_words, first_words - 1])[..., None].repeat(width, -1)
        edges[:, owners, column[:-1]] = self.edges
        sentences = np.stack([lengths, column[root_cells], first_words])
        return Listing(self.words, shapes, np.concatenate(children), sentences, edges)

    def schedule(self, device: torch.device, stride: int | None = None) -> Schedule:
        """Unpack onto `device`. Give `stride` if the word ids are `b · stride + position`."""
        sizes = [math.prod(shape) for shape in self.shapes for _ in ("left", "right")]
        children = iter(torch.from_numpy(self.children).to(device).split(sizes))
        blocks, row = [], self.words
        for shape in self.shapes:
            left, right = Listed(shape, next(children)), Listed(shape, next(children))
            blocks.append(Block(_consecutive(shape[:-1], row), left, right))
            row += math.prod(shape[:-1])
        lengths, root_cells, first_words = torch.from_numpy(self.sentences).to(device)
        words, places = _consecutive((self.words,), 0), None
        roots: tuple[torch.Tensor, ...] = (root_cells,)
        firsts: tuple[torch.Tensor, ...] = (first_words,)
        if stride is not None:
            first, last = torch.from_numpy(self.edges).to(device)
            places = Places(first // stride, first % stride, (last + 1) % stride)
            if self.edges.ndim == 3:
                words, sentence = _consecutive((len(lengths), stride), 0), first_words // stride
                roots, firsts = (sentence, root_cells), (sentence, first_words % stride)
        return Schedule(
            rows=row,
            words=words,
            blocks=blocks,
            lengths=lengths,
            root_cells=roots,
            first_words=firsts,
            places=places,
            cells=row - self.words,
            splits=len(self.children) // 2,
        )


def _consecutive(shape: tuple[int, ...], first: int) -> Strided:
    """Return the rows from `first` on, along one axis or two."""
    return Strided(shape, (*shape[1:], 1), first)


def _rank_among_equals(values: np.ndarray) -> np.ndarray:
    """Count, for each value, the equal values before it."""
    order = values.argsort(kind="stable")
    return order.argsort() - values[order].searchsorted(values)
