"""The chart of one inside pass. A *cell* holds the weight of each symbol over one span."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from grammar_torch.chart.definition.cell_store import Access, Tables
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.rules import Rules
from grammar_torch.chart.schedule.blocks import Block, Schedule
from grammar_torch.chart.schedule.budgets import CHART_HINT
from grammar_torch.chart.schedule.rows import Window
from grammar_torch.chart.semirings import Semiring
from grammar_torch.runtime.limits import numbers_at_once, require_memory

# If the children at all splits hold more numbers than this, and more than an accelerator can spare,
# backward reads them from the tables again instead of saving copies of them.
_MOST_KEPT_CHILDREN = 2**25


class Chart:
    """The cells of one pass, as values of one semiring. `scores` follow the schedule's order."""

    def __init__(self, semiring: Semiring, schedule: Schedule, scores: Weights) -> None:
        self.semiring, self.schedule = semiring, schedule
        self._require_memory(scores)
        self.words, rules, spans = self._lift(scores)
        self.rules = rules.inside_algebra(semiring, schedule, self.words.shape[-1])
        self.span_scores = self._by_block(spans)
        self.blocks: list[Tensor] = []

        stored = self.rules.store_words(self.words)
        leading = self.words.shape[: -1 - len(schedule.words.shape)]
        shared, own = stored[: self.rules.phrase_tables], stored[self.rules.phrase_tables :]
        self.tables = Tables(
            [words.new_zeros(*leading, schedule.rows, words.shape[-1]) for words in shared]
            + [words.flatten(-3, -2).contiguous() for words in own],
            semiring.log_gradients,
        )
        for table, words in enumerate(shared):
            self.tables.write(Access(table, schedule.words), words)
        children = schedule.splits * stored[0].shape[-1]
        self._rereads = children > _MOST_KEPT_CHILDREN and children > numbers_at_once(
            self.words.device, _MOST_KEPT_CHILDREN
        )

    @contextmanager
    def children(self, block: Block) -> Iterator[Sequence[Tensor]]:
        """Read the children of a block's cells at all their splits, for `rules.combine`."""
        accesses = self._accesses(block)
        children = self.tables.read(accesses)
        if self._rereads and children[0].requires_grad:
            with _rereading(self.tables.tables, accesses, children):
                yield children
        else:
            yield children

    def write(self, block: Block, parents: Tensor) -> None:
        """Record the cells `[..., cells, N]` of a block."""
        self.blocks.append(parents)
        self._store(block, parents)

    @cached_property
    def cells(self) -> Tensor:
        """Every cell of a filled chart, `[..., cells, N]`."""
        return torch.cat(self.blocks, -2)

    def values(self, index: tuple[Tensor, ...] = ()) -> Tensor:
        """Return the cells at `index`, or all of them."""
        return cells_at(self.cells, index)

    def _lift(self, scores: Weights) -> tuple[Tensor, Rules, Tensor | None]:
        """Convert the words, the rules and the span scores to values of the semiring."""
        lift = self.semiring.lift
        spans = None if scores.spans is None else lift(scores.spans)
        return lift(scores.terms), scores.rules.map(lift), spans

    def _accesses(self, block: Block) -> list[Access]:
        return [Access(read.table, read.rows) for read in self.rules.reads(block)]

    def _store(self, block: Block, phrases: Tensor, weights: Tensor | None = None) -> None:
        """Store `phrases`, times constant `weights` if there are any, for later blocks to read."""
        if self.rules.stores_phrases_as_given:
            self.tables.write(Access(0, block.parents, weights, phrases.shape[-1]), phrases)
            return
        phrases = phrases if weights is None else phrases * weights
        for table, values in enumerate(self.rules.store_phrases(phrases)):
            self.tables.write(Access(table, block.parents), values)

    def _by_block(self, cells: Tensor | None) -> Sequence[Tensor | None]:
        sizes = [block.parents.shape[-1] for block in self.schedule.blocks]
        return [None] * len(sizes) if cells is None else cells.split(sizes, -2)

    def _require_memory(self, scores: Weights) -> None:
        schedule, rules = self.schedule, scores.rules
        widest = max(torch.Size(block.left.shape).numel() for block in schedule.blocks)
        numbers = 4 * (schedule.rows + widest) * rules.stored_width
        numbers += 4 * schedule.cells * rules.nonterminals
        if torch.is_grad_enabled():
            numbers += schedule.splits
        what = f"A chart of {schedule.cells:,} spans and {rules.symbols:,} symbols"
        require_memory(numbers, scores.terms, what, CHART_HINT)


def cells_at(cells: Tensor, index: tuple[Tensor, ...]) -> Tensor:
    whole: tuple[Any, ...] = (..., *index, slice(None))
    return cells[whole]


def _rereading(
    tables: Sequence[Tensor], accesses: Sequence[Access], children: Sequence[Tensor]
) -> torch.autograd.graph.saved_tensors_hooks:
    """Make autograd save the tables, of O(n²) numbers, in place of the children, of O(n³)."""
    values = [table.detach() for table in tables]
    access_by_address = {
        child.untyped_storage().data_ptr(): access
        for child, access in zip(children, accesses, strict=True)
        if child.numel() and not isinstance(access.rows, Window)
    }

    def pack(tensor: Tensor) -> Any:
        access = access_by_address.get(tensor.untyped_storage().data_ptr())
        if access is None:
            return tensor.detach()
        return access, (tensor.shape, tensor.stride(), tensor.storage_offset())

    def unpack(packed: Any) -> Tensor:
        if isinstance(packed, Tensor):
            return packed
        access, layout = packed
        return access.take(values).as_strided(*layout)

    return torch.autograd.graph.saved_tensors_hooks(pack, unpack)
