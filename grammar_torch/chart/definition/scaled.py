"""The log semiring at the speed of real arithmetic: each cell is a vector times a log scale.

The scales are constants to autograd. That is exact, since any scale gives the same product.
"""

import torch
from torch import Tensor

from grammar_torch.chart.definition.cell_store import Access
from grammar_torch.chart.definition.cells import Chart, cells_at
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.numerics import log_math
from grammar_torch.chart.rules import Rules
from grammar_torch.chart.schedule.blocks import Block, Schedule
from grammar_torch.chart.semirings import Real
from grammar_torch.runtime.devices import widest_float
from grammar_torch.runtime.torch_internals import where_above


class ScaledChart(Chart):
    """A chart that stores `I[p](i, k) / max_p I[p](i, k)`, and the log of that divisor.

    No factor of a product exceeds one, so each summand that underflows costs an entry less than the
    smallest normal float. An entry above `log_math.smallest_exact` is therefore right to rounding.
    """

    def __init__(self, schedule: Schedule, scores: Weights) -> None:
        self._smallest = log_math.smallest_exact(scores.terms.dtype)
        self._tiny = torch.finfo(scores.terms.dtype).tiny
        # Scales grow with the sentence, and would lose their decimals in float32.
        self._scales = scores.terms.new_empty(
            schedule.rows, 1, dtype=widest_float(scores.terms.device)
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
        # So such an entry is multiplied by zero, and the others by 1 / largest.
        inverse = largest.reciprocal_().expand_as(parents)
        self._store(block, parents, where_above(inverse, parents.detach(), self._tiny))

    def values(self, index: tuple[Tensor, ...] = ()) -> Tensor:
        """Return the cells at `index`, or all of them, as log weights in the widest float."""
        return self._as_logs(cells_at(self.cells, index), index)

    def upper_bounds(self) -> Tensor:
        """Return `values()`, with each entry that may have underflowed raised to the threshold."""
        return self._as_logs(self.cells.detach().clamp_min(self._smallest), ())

    def may_have_underflowed(self) -> Tensor:
        """Return whether any cell that has children holds an entry below the threshold."""
        has_children = torch.cat(self._block_scales, -2) > -torch.inf
        least = self.cells.detach()[..., self._unused :].amin(-1, keepdim=True)
        return ((least < self._smallest) & has_children).any()

    def _as_logs(self, cells: Tensor, index: tuple[Tensor, ...]) -> Tensor:
        scales = torch.cat(self._block_scales, -2) - self._rule_scale
        return log_math.log(cells[..., self._unused :].to(scales.dtype)) + cells_at(scales, index)

    def _lift(self, scores: Weights) -> tuple[Tensor, Rules, Tensor | None]:
        rules = scores.rules
        factors, scales = zip(
            *[log_math.scaled(tensor, rules.axes) for tensor in rules.tensors], strict=True
        )
        self._rule_scale = self._scales.new_zeros(())
        for scale in scales:
            shape = (-1, 1, 1) if scale.ndim > rules.axes else ()
            self._rule_scale = self._rule_scale + log_math.shift(scale).view(shape).to(self._scales)
        aligned = rules.with_tensors(factors).aligned()
        self._unused = aligned.nonterminals - rules.nonterminals

        # A tree has one rule fewer than it has words. So the rules' scale is added to each word's,
        # and subtracted once when a cell is read out.
        words, word_scale = log_math.scaled(scores.terms, 1)
        self.schedule.words.peek(self._scales).copy_(word_scale).add_(self._rule_scale)

        spans = scores.spans
        spans, span_scale = (None, None) if spans is None else log_math.scaled(spans, 1)
        self._span_scales = self._by_block(span_scale)
        if spans is not None and spans.shape[-1] > 1:
            spans = self.semiring.pad(spans, self._unused, 0)
        return words, aligned, spans

    def _accesses(self, block: Block) -> list[Access]:
        """Read the children, with each split rescaled to the largest scale in its cell."""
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


class UpperBoundChart(ScaledChart):
    """Raises each entry that may have underflowed to the threshold, which bounds Z from above.

    Gradients cannot detect underflow: two underflowed cells of one tree zero each other's gradient.
    """

    def write(self, block: Block, parents: Tensor) -> None:
        super().write(block, parents.clamp_min(self._smallest))
