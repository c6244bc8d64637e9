"""Give each span of a batch a row in a grammar's tables, without waiting for the device."""

from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

from grammar_torch.chart.inputs.forest import Forest
from grammar_torch.chart.schedule.brackets import reaches, within_reach
from grammar_torch.chart.schedule.budgets import CHART_HINT
from grammar_torch.chart.schedule.lengths import UnreadLengths
from grammar_torch.runtime.limits import require_bytes


class SpanRows:
    """The rows in order of width, sentence and start. Every token has one, even in the padding.

    A phrase that crosses a bracket or the end of its sentence has none, and so costs nothing. But
    if the rows are `full`, every span has one, so that each width is a batch of equal matrices.

    Attributes:
        spans, row_of_span: As `kernels/gpu/cells.py` describes them.
        words, phrases: The rows of each kind.
        widths: The rows of each width from two on that has any.
        is_forbidden: `[rows]`, True where the lengths, the brackets or the mask forbid a span.
        roots: `[B]`, the row of each whole sentence.
        is_one_word: `[B, 1]`, True where that is a word's row.
    """

    def __init__(self, forest: Forest, full: bool) -> None:
        (self.batch, self.side, _), device = forest.chart_shape, forest.lengths.device
        size = self.batch * self.side**2
        require_bytes(48 * size, device, f"A chart of {size // 2:,} spans", CHART_HINT)
        fenceposts = torch.arange(self.side, device=device)
        width = fenceposts - fenceposts[:, None]
        if full or isinstance(forest.host_lengths, UnreadLengths):
            order = width.masked_fill(width < 1, self.side).expand(forest.chart_shape)
            counts = [self.batch * starts for starts in range(self.side - 2, 0, -1)]
        else:
            order, counts = width.where(forest.unmasked, self.side), list(_count_phrases(forest))
            order.diagonal(1, 1, 2).fill_(1)
        ends = list(accumulate(counts, initial=self.batch * (self.side - 1)))
        self.count, self.words, self.phrases = ends[-1], slice(0, ends[0]), slice(ends[0], ends[-1])
        levels = enumerate(pairwise(ends), 2)
        self.widths = {width: slice(first, end) for width, (first, end) in levels if first < end}

        self.spans = order.flatten().argsort(stable=True)[: self.count]
        rows = torch.arange(self.count, device=device)
        self.row_of_span = rows.new_full((size,), -1).scatter_(0, self.spans, rows)
        self.is_forbidden = ~forest.allowed.flatten()[self.spans]
        from_start = self.row_of_span.view(forest.chart_shape)[:, 0]
        self.roots = from_start.gather(1, forest.lengths[:, None])[:, 0]
        self.is_one_word = forest.lengths[:, None] == 1

    @classmethod
    def of(cls, forest: Forest, full: bool) -> "SpanRows":
        if (key := ("span rows", full)) not in forest.plans:
            with torch.inference_mode(False):
                forest.plans[key] = cls(forest, full)
        return forest.plans[key]

    def at(self, width: int) -> tuple[Tensor, Tensor, int, int, int]:
        """Return the arguments that a kernel over the spans of one width begins with."""
        first = self.widths[width].start if width > 1 else 0
        return self.spans, self.row_of_span, first, width, self.side

    @cached_property
    def by_sentence(self) -> Tensor:
        """`[B, phrases]`: the rows of each sentence's phrases, if the rows are full."""
        return (self.spans[self.phrases].argsort() + self.phrases.start).view(self.batch, -1)


def _count_phrases(forest: Forest) -> Iterator[int]:
    """Count the spans of each width from two on that the lengths and brackets allow."""
    lengths, widths = np.array(forest.host_lengths), range(2, forest.padded_length + 1)
    if not any(forest.brackets):
        return (int((lengths - width + 1).clip(0).sum()) for width in widths)
    reach = reaches(forest.brackets, forest.host_lengths, forest.padded_length)
    allowed = within_reach(reach, np.arange(forest.padded_length + 1))
    return (int(allowed.diagonal(width, 1, 2).sum()) for width in widths)
