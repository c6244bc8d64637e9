"""The log semiring at the speed of real arithmetic: each cell is a vector times a log scale.

The scales are constants to autograd. That is exact, since any scale gives the same product.
"""

import torch
from torch import Tensor

from grammar_torch.chart.definition.cell_store import Access
from grammar_torch.chart.definition.cells import CellScores, Chart, cells_at
from grammar_torch.chart.numerics import log_math
from grammar_torch.chart.rules import Rules
from grammar_torch.chart.schedule.blocks import Block, Schedule
from grammar_torch.chart.semirings import Real
from grammar_torch.runtime.devices import widest_float


class ScaledChart(Chart):
    """No factor exceeds one, so underflow can cost an entry no more than a few least floats.

    An entry that comes out above `smallest_exact` is therefore right to rounding.
    """

    def __init__(self, schedule: Schedule, scores: CellScores) -> None:
        self._smallest = log_math.smallest_exact(scores.words.dtype)
        self._tiny = torch.finfo(scores.words.dtype).tiny
        # Scales grow with the sentence, and would lose their decimals in float32.
        self._scales = scores.words.new_empty(
            schedule.rows, 1, dtype=widest_float(scores.words.device)
        )
        self._block_scales: list[Tensor] = []
        super().__init__(Real(), schedule, scores)

    def write(self, block: Block, parents: Tensor) -> None:
        scale, span_scale = self._block_scales[-1], self._span_scales[len(self.blocks)]
        if span_scale is not None:
            scale += span_scale
        largest = parents.detach().amax(-1, keepdim=True)
        torch.add(scale, largest.log(), out=block.parents.peek(self._scales))
        self.blocks.append(parents)
        # The gradient of an entry that is zero affects no count, but left alone it can overflow.
        # So it gets a weight of zero: this is `where(parents > tiny, 1 / largest, 0)` in two steps.
        inverse = largest.reciprocal_().expand_as(parents)
        weights = torch.ops.aten.threshold_backward.default(inverse, parents.detach(), self._tiny)
        self._store(block, parents, weights)

    def values(self, index: tuple[Tensor, ...] = ()) -> Tensor:
        """The cells at `index`, or all of them, as log weights in the widest float."""
        scales = torch.cat(self._block_scales, -2) - self._rule_scale
        weights = cells_at(self.cells, index)[..., self._idle :].to(scales.dtype)
        return log_math.log(weights) + cells_at(scales, index)

    def may_have_underflowed(self) -> Tensor:
        """Whether a cell that has children holds an entry so small that it could be wrong."""
        has_children = torch.cat(self._block_scales, -2) > -torch.inf
        least = self.cells.detach()[..., self._idle :].amin(-1, keepdim=True)
        return ((least < self._smallest) & has_children).any()

    def underflowed(self, derivable: Tensor) -> Tensor:
        """Whether such an entry is `derivable [..., cells, N]`, and so not a true zero."""
        return ((self.cells.detach()[..., self._idle :] < self._smallest) & derivable).any()

    def _lift(self, scores: CellScores) -> tuple[Tensor, Rules, Tensor | None]:
        rules = scores.rules
        factors, scales = zip(
            *[log_math.scaled(tensor, rules.axes) for tensor in rules.tensors], strict=True
        )
        self._rule_scale = self._scales.new_zeros(())
        for scale in scales:
            per_sentence = scale.ndim > rules.axes
            self._rule_scale = self._rule_scale + log_math.shift(scale).view(
                (-1, 1, 1) if per_sentence else ()
            ).to(self._scales.dtype)
        aligned = rules.with_tensors(factors).aligned()
        self._idle = aligned.nonterminals - rules.nonterminals

        # A tree has one rule fewer than it has words, so the words can carry the rules' scale.
        words, word_scale = log_math.scaled(scores.words, 1)
        self.schedule.words.peek(self._scales).copy_(word_scale).add_(self._rule_scale)

        spans, span_scale = (
            (None, None) if scores.spans is None else log_math.scaled(scores.spans, 1)
        )
        self._span_scales = self._by_block(span_scale)
        if spans is not None and spans.shape[-1] > 1:
            spans = self.semiring.pad(spans, self._idle, 0)
        return words, aligned, spans

    def _accesses(self, block: Block) -> list[Access]:
        """Read the children with every split brought to the scale of the cell's largest."""
        by_split = block.left.peek(self._scales) + block.right.peek(self._scales)
        if block.left.shape[-1] == 1:
            self._block_scales.append(by_split.squeeze(-2))
            return super()._accesses(block)
        largest = by_split.amax(-2, keepdim=True)
        self._block_scales.append(largest.squeeze(-2))
        weights = torch.empty_like(by_split, dtype=self.words.dtype)
        torch.sub(by_split, log_math.shift(largest), out=weights).exp_()
        return [
            Access(table, rows, None if splits is None else weights[..., splits, :])
            for table, rows, splits in self.rules.reads(block)
        ]


class CeilingChart(ScaledChart):
    """Upper bounds: each entry small enough to be wrong is raised to the most that it could be.

    The gradients of the first pass would not do as a test: two losses can hide each other's.
    """

    def write(self, block: Block, parents: Tensor) -> None:
        super().write(block, parents.clamp_min(self._smallest))
