"""The brackets of a whole corpus as arrays: checked, measured and cut into batches by NumPy."""

from array import array
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, pairwise
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from grammar_torch.chart.schedule.brackets import Brackets, Span, nested_spans

# The temporaries of this many sentences stay in a CPU's cache.
_SENTENCES_AT_ONCE = 2048
# The base of a polynomial hash modulo 2⁶⁴. It is odd, so it has an inverse.
_BASE = 0x9E3779B97F4A7C15


@dataclass(frozen=True, eq=False)
class PackedSpans(Sequence[list[Span]]):
    """The lists that `nested_spans` gives, with the size of each sentence's chart."""

    spans: np.ndarray  # [brackets, 2]: those of all the sentences, end to end
    counts: np.ndarray  # [B]: the number of brackets of each sentence
    cells: np.ndarray  # [B]: like `splits`, counted before any subtrees are shared
    splits: np.ndarray  # [B]

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return list(self)[index]
        first = self.counts[:index].sum()
        return [(i, j) for i, j in self.spans[first : first + self.counts[index]].tolist()]

    def __iter__(self) -> Iterator[list[Span]]:
        for first, end in pairwise(offsets(self.counts).tolist()):
            yield list(zip(*self.spans[first:end].T.tolist(), strict=True))

    def take(self, sentences: np.ndarray, firsts: np.ndarray | None = None) -> "PackedSpans":
        """Return the brackets of `sentences`. `firsts` is `offsets(self.counts)`, if at hand."""
        spans = take_rows(self.spans, offsets(self.counts) if firsts is None else firsts, sentences)
        sizes = self.counts, self.cells, self.splits
        return PackedSpans(spans, *(each[sentences] for each in sizes))


class Subtrees(NamedTuple):
    """Every bracket of a corpus in preorder, where each sentence is a bracket too."""

    children: np.ndarray  # How many words and brackets each one holds directly.
    hashes: np.ndarray  # Equal subtrees have equal hashes.


def offsets(counts: np.ndarray) -> np.ndarray:
    """Return `[len(counts) + 1]`: where rows of these sizes start, and where the last one ends."""
    return np.concatenate([np.zeros(1, counts.dtype), counts.cumsum()])


def take_rows(values: np.ndarray, firsts: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return `values[firsts[row] : firsts[row + 1]]` for each of `rows`, end to end."""
    runs = np.flatnonzero(np.diff(rows, prepend=-2) != 1)  # Consecutive rows are one slice.
    starts, ends = firsts[rows[runs]], firsts[rows[np.roll(runs, -1) - 1] + 1]
    slices = map(slice, starts.tolist(), ends.tolist())
    return np.concatenate([values[:0], *map(values.__getitem__, slices)])


def pack(
    brackets: Brackets, lengths: np.ndarray, tokens: np.ndarray
) -> tuple[PackedSpans, Subtrees]:
    """Check and pack the `brackets` of sentences whose `tokens` lie end to end."""
    is_plain = isinstance(brackets, list | tuple) and len(brackets) == len(lengths)
    if is_plain and set(map(type, brackets)) <= {list, tuple}:
        with suppress(TypeError, ValueError, LookupError, OverflowError):
            return _pack(brackets, lengths, tokens)
    # `nested_spans` takes every other form of brackets, and says what is wrong with bad ones.
    return _pack(nested_spans(brackets, lengths.tolist()), lengths, tokens)


def cut_by_splits(
    subtrees: Subtrees, counts: np.ndarray, most: int
) -> Iterator[tuple[int, int, int]]:
    """Cut sentences into batches. One ends once its distinct subtrees have over `most` splits.

    `counts` holds each sentence's number of subtrees. Each batch is yielded as the index after its
    last sentence, its cells and its splits. Two subtrees with one hash can only move a cut.
    """
    firsts, first, window = offsets(counts), 0, max(most, 1)
    while first < len(counts):
        # Look at a window of sentences, and widen it until it holds the cut.
        end = min(int(firsts.searchsorted(firsts[first] + window)), len(counts))
        within = slice(firsts[first], firsts[end])
        children = subtrees.children[within] * _is_first(subtrees.hashes[within])
        cells, splits = _sizes(children, firsts[first:end] - firsts[first])
        size = int(splits.cumsum().searchsorted(most, "right")) + 1
        if size > end - first and end < len(counts):
            window *= 2
            continue
        end = min(first + size, end)
        yield end, int(cells[:size].sum()), int(splits[:size].sum())
        first, window = end, (firsts[end] - firsts[first]) * 9 // 8


def _is_first(values: np.ndarray) -> np.ndarray:
    """Flag the first occurrence of each value."""
    order, is_first = values.argsort(), np.zeros(len(values), bool)
    is_first[np.minimum.reduceat(order, np.flatnonzero(_changes(values[order])))] = True
    return is_first


def _changes(values: np.ndarray) -> np.ndarray:
    return np.concatenate([[True], values[1:] != values[:-1]])


def _sizes(children: np.ndarray, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each sentence's cells and splits, given the index of its first subtree."""
    count = children.astype(np.int64)
    cells = count * (count - 1) // 2
    return np.add.reduceat(cells, roots), np.add.reduceat(cells * (count + 1) // 3, roots)


def _pack(brackets: Any, lengths: np.ndarray, tokens: np.ndarray) -> tuple[PackedSpans, Subtrees]:
    firsts, parts = offsets(lengths), []
    for first in range(0, len(lengths), _SENTENCES_AT_ONCE):
        end = min(first + _SENTENCES_AT_ONCE, len(lengths))
        own_tokens = tokens[firsts[first] : firsts[end]]
        parts.append(_pack_part(brackets[first:end], lengths[first:end], own_tokens))
    *packed, children, hashes = map(np.concatenate, zip(*parts, strict=True))
    return PackedSpans(*packed), Subtrees(children, hashes)


def _pack_part(brackets: Any, lengths: np.ndarray, tokens: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the fields of `PackedSpans` and of `Subtrees`. Bad brackets raise `ValueError`."""
    firsts = offsets(lengths)
    start, end = _in_preorder(brackets, firsts)
    started = offsets(np.bincount(start, minlength=len(tokens)))  # Before each fencepost.
    roots = started[firsts[:-1]]
    children, counts = _count_children(start, end), np.diff(started[firsts]) - 1
    spans = np.delete(np.stack([start, end], 1), roots, 0) - firsts[:-1].repeat(counts)[:, None]

    # A subtree is a range of tokens and a range of brackets, so its hash is a difference of sums.
    powers, inverses = (
        np.full(len(tokens), base, np.uint64).cumprod() for base in (_BASE, pow(_BASE, -1, 2**64))
    )
    of_tokens = offsets(_scrambled(2 * tokens.astype(np.int64)) * powers)
    of_brackets = offsets(_scrambled(2 * (end - start) + 1) * powers[start])
    sums = of_tokens[end] - of_tokens[start] + of_brackets[started[end]] - of_brackets[:-1]
    packed = spans.astype(np.int32), counts, *_sizes(children, roots)
    return *packed, children, sums * inverses[start]


def _in_preorder(brackets: Any, firsts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct sentences and brackets of several tokens, as fenceposts of the corpus."""
    flat, counts = list(chain.from_iterable(brackets)), list(map(len, brackets))
    # Unlike NumPy, `array` refuses a float where it expects an integer.
    i, j = (np.asarray(array("q", list(map(itemgetter(side), flat)))) for side in (0, 1))
    if not ((i >= 0) & (i < j) & (j <= np.diff(firsts).repeat(counts))).all():
        raise ValueError("A bracket does not fit its sentence.")
    shift, is_wide = firsts[:-1].repeat(counts), j - i > 1
    start = np.concatenate([firsts[:-1], (i + shift)[is_wide]])
    end = np.concatenate([firsts[1:], (j + shift)[is_wide]])
    keys = np.sort((start << 32) - end, kind="stable")
    keys = keys[_changes(keys)]
    return (keys >> 32) + 1, -keys & (2**32 - 1)


def _count_children(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Count the children of brackets in preorder. A parent is the last bracket one level up."""
    count = len(start)
    depth = np.arange(count) - np.bincount(end).cumsum()[start]
    by_depth = np.sort(depth * count + np.arange(count))
    order, roots = by_depth % count, by_depth.searchsorted(count)
    child, parent = order[roots:], order[by_depth.searchsorted(by_depth[roots:] - count) - 1]
    if (end[child] > end[parent]).any():
        raise ValueError("Two brackets cross.")
    width = end - start
    return (width - np.bincount(parent, width[child] - 1, count)).astype(np.int32)


def _scrambled(values: np.ndarray) -> np.ndarray:
    mixed = values.view(np.uint64) * np.uint64(_BASE)
    return (mixed ^ (mixed >> np.uint64(32))) * np.uint64(_BASE)
