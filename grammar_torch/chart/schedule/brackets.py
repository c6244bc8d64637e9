"""Brackets as the chart takes them: checked lists of spans, masks, and crossing counts."""

import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from grammar_torch.errors import ChartError
from grammar_torch.runtime.eager import eager

Span = tuple[int, int]
Brackets = Sequence[Iterable[Any] | None]
ListedBrackets = list[list[tuple[Any, ...]]]
Lengths = Tensor | Sequence[int]


@eager
def bracket_mask(brackets: Brackets, lengths: Lengths, padded_length: int | None = None) -> Tensor:
    """Return a mask `[B, n+1, n+1]` of the spans `(i, j)` that cross no bracket.

    Args:
        brackets: A list of `(i, j)` for each sentence. They must not cross each other.
        lengths: `[B]`. The mask is on their device, and is False past the end of a sentence.
        padded_length: n. The default is the longest length.

    >>> bracket_mask([[(0, 2)]], [3])[0].nonzero().tolist()
    [[0, 1], [0, 2], [0, 3], [1, 2], [2, 3]]
    """
    sizes = as_lengths(lengths)
    crossings = crossing_counts(nested_spans(brackets, sizes.tolist()), sizes, padded_length)
    return (crossings == 0) & span_mask(sizes, crossings.shape[-1] - 1)


@eager
def crossing_counts(
    brackets: Brackets, lengths: Lengths, padded_length: int | None = None
) -> Tensor:
    """Return how many brackets each span crosses, as floats `[B, n+1, n+1]`.

    The arguments are those of `bracket_mask`, but these brackets may cross each other.
    `span_scores = -penalty * crossing_counts(...)` makes brackets soft.
    """
    sizes = as_lengths(lengths)
    listed = sizes.tolist()
    if min(listed, default=0) < 0:
        raise ChartError(f"lengths holds {min(listed)}: expected numbers of tokens.")
    needed = max(listed, default=0)
    longest = needed if padded_length is None else padded_length
    if longest < needed:
        raise ChartError(f"padded_length is {longest}: expected at least {needed}.")
    spans = _checked_spans(brackets, listed)
    places = [(sentence, i, j) for sentence, row in enumerate(spans) for i, j in row]
    marks = torch.zeros(len(listed), longest + 1, longest + 1, device=sizes.device)
    index = torch.tensor(places, dtype=torch.long, device=sizes.device).view(-1, 3)
    marks[index[:, 0], index[:, 1], index[:, 2]] = 1
    # Brackets (k, l) with k < i < l < j, and by mirroring those with i < k < j < l.
    return _entering(marks) + _entering(marks.flip(1, 2).mT).flip(1, 2).mT


def _entering(marks: Tensor) -> Tensor:
    open_before = (marks.cumsum(1) - marks).triu(1)  # [B, i, l]: brackets (k, l) with k < i < l
    return open_before.cumsum(2) - open_before


def reaches(nested: Sequence[Sequence[Span]], lengths: Sequence[int], longest: int) -> np.ndarray:
    """Return `[B, n+1, 2]`: the innermost bracket around each fencepost, or else its sentence.

    `nested` is as `nested_spans` gives it. No span that touches the fencepost can reach further.
    """
    reach = np.zeros((len(nested), longest + 1, 2), np.int32)
    for row, spans, length in zip(reach, nested, lengths, strict=True):
        row[:, 1] = length
        for i, j in spans:
            row[i + 1 : j] = i, j
    return reach


def within_reach(reach: Any, fenceposts: Any) -> Any:
    """Return the `bracket_mask` of some `reaches`. Both arguments are arrays, or both tensors."""
    starts, ends = fenceposts[:, None], fenceposts
    return (starts < ends) & (ends <= reach[:, :, None, 1]) & (starts >= reach[:, None, :, 0])


def span_mask(lengths: Tensor, longest: int) -> Tensor:
    """Return a mask `[B, n+1, n+1]` that is True where `i < j <= length`."""
    fenceposts = torch.arange(longest + 1, device=lengths.device)
    return (fenceposts[:, None] < fenceposts) & (fenceposts <= lengths[:, None, None])


def listed_lengths(lengths: Lengths) -> list[int]:
    """Check `lengths [B]`, and return them as a list of ints."""
    if isinstance(lengths, Tensor | np.ndarray):
        listed = lengths.tolist()
        if lengths.ndim == 1 and all(type(length) is int for length in listed):
            return listed
        shape = list(lengths.shape)
        raise ChartError(f"lengths is {lengths.dtype} of shape {shape}: expected integers [B].")
    if isinstance(lengths, list | tuple) and all(type(length) is int for length in lengths):
        return list(lengths)
    try:
        sizes = torch.tensor(lengths, device="cpu")
    except (RuntimeError, TypeError, ValueError) as error:
        raise ChartError(f"lengths is {lengths!r}: expected integers [B].") from error
    return listed_lengths(sizes)


def as_lengths(lengths: Lengths) -> Tensor:
    """Check `lengths`, and return them as a long tensor `[B]`."""
    listed = listed_lengths(lengths)
    if isinstance(lengths, Tensor):
        return lengths.long()
    return torch.tensor(listed, dtype=torch.long, device="cpu")


def listed_brackets(brackets: Brackets, sentences: int) -> ListedBrackets:
    """Return a list of `(i, j, ...)` for each sentence, without a tensor's padding of -1."""
    rows: Any = brackets
    if isinstance(brackets, Tensor | np.ndarray) and brackets.ndim:
        rows = brackets.tolist() * (sentences if len(brackets) == 1 else 1)
    try:
        rows = list(rows)
    except TypeError as error:
        raise ChartError(
            f"brackets is {brackets!r}: expected one list of (i, j) for each sentence."
        ) from error
    if len(rows) != sentences:
        raise ChartError(
            f"brackets has {len(rows)} entries: expected one list of (i, j) for each of the "
            f"{sentences} sentences."
        )
    listed = []
    for sentence, row in enumerate(rows):
        given = row.tolist() if isinstance(row, Tensor | np.ndarray) else () if row is None else row
        try:
            items = [(operator.index(i), operator.index(j), *rest) for i, j, *rest in given]
        except (TypeError, ValueError) as error:
            raise ChartError(
                f"brackets[{sentence}] is {row!r}: expected a list of integer pairs (i, j)."
            ) from error
        listed.append([item for item in items if item[0] != -1 or item[1] != -1])
    return listed


def nested_spans(brackets: Brackets, lengths: Sequence[int]) -> list[list[Span]]:
    """Return each sentence's distinct brackets in preorder, except words and whole sentences."""
    nested = _checked_spans(brackets, lengths)
    for sentence, spans in enumerate(nested):
        enclosing: list[Span] = []
        for span in spans:
            while enclosing and enclosing[-1][1] <= span[0]:
                enclosing.pop()
            if enclosing and enclosing[-1][1] < span[1]:
                raise ChartError(
                    f"brackets[{sentence}]: {enclosing[-1]} and {span} cross. Expected brackets "
                    "that nest; to allow conflicts, use crossing_counts as span_scores."
                )
            enclosing.append(span)
    return nested


def _checked_spans(brackets: Brackets, lengths: Sequence[int]) -> list[list[Span]]:
    checked = []
    rows = listed_brackets(brackets, len(lengths))
    for sentence, (row, length) in enumerate(zip(rows, lengths, strict=True)):
        spans = {item[:2] for item in row}
        for i, j in spans:
            if not 0 <= i < j <= length:
                raise ChartError(
                    f"brackets[{sentence}] holds {(i, j)}: expected 0 <= i < j <= {length}, "
                    "the length of that sentence."
                )
        useful = [(i, j) for i, j in spans if 1 < j - i < length]
        checked.append(sorted(useful, key=lambda span: (span[0], -span[1])))
    return checked
