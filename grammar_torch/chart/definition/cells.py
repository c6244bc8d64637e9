"""Where the cells of an inside pass are kept between being written and being read."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from grammar_torch.chart.definition.cell_store import Access, Tables
from grammar_torch.chart.rules import Rules
from grammar_torch.chart.schedule.blocks import Block, Schedule
from grammar_torch.chart.schedule.budgets import CHART_HINT
from grammar_torch.chart.schedule.rows import Window
from grammar_torch.chart.semirings import Semiring
from grammar_torch.runtime.limits import numbers_at_once, require_memory

# Past this many numbers, and past what an accelerator can spare, backward
# reads the children again instead of keeping copies of them.
_MOST_KEPT_CHILDREN = 2**25


class CellScores(NamedTuple):
    """Log weights in the order of a schedule."""

    words: Tensor  # [*schedule.words.shape, T]
    rules: Rules
    root: Tensor  # [S] or [B, S]
    spans: Tensor | None = None  # [..., cells, 1] or [..., cells, N]; -inf where not valid

    def to(self, dtype: torch.dtype) -> "CellScores":
        spans = None if self.spans is None else self.spans.to(dtype)
        rules = self.rules.map(lambda tensor: tensor.to(dtype))
        return CellScores(self.words.to(dtype), rules, self.root.to(dtype), spans)


class Chart:
    """The cells of one pass, as values of one semiring."""

    def __init__(self, semiring: Semiring, schedule: Schedule, scores: CellScores) -> None:
        self.semiring, self.schedule = semiring, schedule
        self._require_room(scores)
        self.words, rules, spans = self._lift(scores)
        self.rules = rules.combiner(semiring, schedule, self.words.shape[-1])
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
        """The children of a block's cells at all their splits, as the rules want them."""
        accesses = self._accesses(block)
        children = self.tables.read(accesses)
        if self._rereads and children[0].requires_grad:
            with _rereading(self.tables.tables, accesses, children):
                yield children
        else:
            yield children

    def write(self, block: Block, parents: Tensor) -> None:
        self.blocks.append(parents)
        self._store(block, parents)

    @cached_property
    def cells(self) -> Tensor:
        """Every cell of a filled chart, `[..., cells, N]`."""
        return torch.cat(self.blocks, -2)

    def values(self, index: tuple[Tensor, ...] = ()) -> Tensor:
        """The cells at `index`, or all of them."""
        return cells_at(self.cells, index)

    def _lift(self, scores: CellScores) -> tuple[Tensor, Rules, Tensor | None]:
        lift = self.semiring.lift
        spans = None if scores.spans is None else lift(scores.spans)
        return lift(scores.words), scores.rules.map(lift), spans

    def _accesses(self, block: Block) -> list[Access]:
        return [Access(read.table, read.rows) for read in self.rules.reads(block)]

    def _store(self, block: Block, phrases: Tensor, weights: Tensor | None = None) -> None:
        """Keep `phrases`, times constant `weights` if there are any, for later blocks to read."""
        if self.rules.stores_phrases_as_given:
            self.tables.write(Access(0, block.parents, weights, phrases.shape[-1]), phrases)
            return
        phrases = phrases if weights is None else phrases * weights
        for table, values in enumerate(self.rules.store_phrases(phrases)):
            self.tables.write(Access(table, block.parents), values)

    def _by_block(self, cells: Tensor | None) -> Sequence[Tensor | None]:
        sizes = [block.parents.shape[-1] for block in self.schedule.blocks]
        return [None] * len(sizes) if cells is None else cells.split(sizes, -2)

    def _require_room(self, scores: CellScores) -> None:
        schedule, rules = self.schedule, scores.rules
        widest = max(torch.Size(block.left.shape).numel() for block in schedule.blocks)
        numbers = 4 * (schedule.rows + widest) * rules.stored_width
        numbers += 4 * schedule.cells * rules.nonterminals
        if torch.is_grad_enabled():
            numbers += schedule.splits
        what = f"A chart of {schedule.cells:,} spans and {rules.symbols:,} symbols"
        require_memory(numbers, scores.words, what, CHART_HINT)


def cells_at(cells: Tensor, index: tuple[Tensor, ...]) -> Tensor:
    whole: tuple[Any, ...] = (..., *index, slice(None))
    return cells[whole]


def _rereading(
    tables: Sequence[Tensor], accesses: Sequence[Access], children: Sequence[Tensor]
) -> torch.autograd.graph.saved_tensors_hooks:
    """Make autograd keep the tables, which are quadratic, in place of the cubic children."""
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
