"""One launch of the dense or the sparse kernel: its operands, its fields and its memory."""

import ctypes
import functools
import math
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from grammar_torch.chart.rules.dense import folding_pays
from grammar_torch.chart.schedule.budgets import CHART_HINT
from grammar_torch.kernels.cpu import jobs
from grammar_torch.kernels.cpu.dense_job import LINE
from grammar_torch.kernels.cpu.launch import launch, scratch_bytes
from grammar_torch.kernels.cpu.plan import ThreadPlan
from grammar_torch.kernels.cpu.workspace import WORKSPACES, GrammarShape, Mode, dense_work
from grammar_torch.runtime.limits import require_bytes

# With this many float32 multiplications for each thread, a launch may take a tenth of a second.
_LONG_CALL = 4e9
# One step of the sparse kernel takes about as long as this many of those.
_SPARSE_STEP = 32
# Fresh memory costs page faults, so each calling thread keeps an arena up to this size for reuse.
_MAX_KEPT_BYTES = 2**28
STEPS = "term_steps", "rule_steps", "root_steps", "span_steps"

_kept = threading.local()


class Operands(NamedTuple):
    """The first arguments of every operator. The first four are `Weights.tensors`."""

    terms: Tensor  # [rows, T]
    rules: Tensor  # dense: [N, S, S] or [B, N, S, S]; sparse: [rules], by pair
    root: Tensor  # [S] or [B, S]
    span_scores: Tensor | None  # [B, n+1, n+1, 1 or S]
    mask: Tensor | None  # [B, n+1, n+1]
    plan: Tensor  # The array of a `ThreadPlan`.
    team_size: int  # How many threads work together on each of the plan's ranges of sentences.
    splits: int  # The number of splits in all the charts.
    shares_terms: bool  # Whether several tokens may have one row of `terms`.
    # Sparse rules in compressed rows: from a left child to its pairs, and on to their rules.
    first_pair: Tensor | None = None  # [S + 1]
    pair_symbols: Tensor | None = None  # [pairs, 2]
    first_rule: Tensor | None = None  # [pairs + 1]
    parents: Tensor | None = None  # [rules]


def doubles(count: int) -> Tensor:
    return torch.from_numpy(np.empty(count))


def power_of_two(near: float) -> float:
    return 2.0 ** math.frexp(near)[1]


def _step_unit(weights: Sequence[Tensor | None], steps: Sequence[Tensor | None]) -> float:
    """Return what to divide a direction by, so that tiny entries keep their tangents."""
    sizes = [
        float(step.where(weight > -math.inf, 0).nan_to_num_(0, 0, 0).abs_().max())
        for weight, step in zip(weights, steps, strict=True)
        if weight is not None and step is not None
    ]
    return max(power_of_two(max(sizes)), 2.0**-126) if 0 < max(sizes, default=0) < 2**-8 else 1.0


class GrammarCall:
    """One launch of a kernel. It keeps alive each tensor whose address it gives out."""

    def __init__(
        self,
        kind: str,
        operands: Operands,
        is_max: bool = False,
        is_backward: bool = False,
        direction: Sequence[Any] = (),
    ) -> None:
        terms, rules, root, spans, _, plan, team_size, *_ = self.operands = operands
        self.kind, self.plan, symbols = kind, ThreadPlan(plan.numpy()), root.shape[-1]
        self.n_threads = self.plan.n_threads * team_size
        self.mode = Mode(is_max, is_backward, bool(direction), rules.ndim == 4, team_size)
        nonterminals = rules.shape[-3] if kind == "dense" else symbols
        sizes = nonterminals, symbols, terms.shape[-1], terms.itemsize
        self.shape = GrammarShape(*sizes, folding_pays(nonterminals, symbols))
        gradient_labels = 0 if spans is None else spans.shape[-1]
        is_one_number = spans is not None and not any(spans.stride()) and not direction
        if spans is not None and is_one_number and not spans[0, 0, 0, 0]:
            spans = None  # One expanded zero, there only to have the marginals as its gradient.
        given = operands._asdict() | {"span_scores": spans, "plan": None}
        self.tensors = {name: x.contiguous() for name, x in given.items() if isinstance(x, Tensor)}
        if operands.pair_symbols is not None:
            self.shape = self.shape._replace(rules=len(rules), pairs=len(operands.pair_symbols))
        self.workspace = WORKSPACES[kind](self.plan.sizes, self.shape, self.mode)
        self.values, self.strides = self.plan.fields() | self.workspace.values, dict[str, int]()
        self.values.update(
            nonterminals=nonterminals,
            symbols=symbols,
            emitters=self.shape.emitters,
            rule_stride=rules.shape[1:].numel() if rules.ndim == 4 else 0,
            root_stride=symbols if root.ndim == 2 else 0,
            gradient_labels=gradient_labels,
            labels=0 if spans is None else spans.shape[-1],
        )
        self.step_unit = 1.0
        if direction:
            self._set_direction(direction[:4], direction[4])

    def _set_direction(self, steps: Sequence[Tensor | None], are_weights: bool) -> None:
        weights = self.operands[:4]
        if not are_weights and weights[0].dtype == torch.float32:
            self.step_unit = _step_unit(weights, steps)
        for name, weight, step in zip(STEPS, weights, steps, strict=True):
            if weight is not None:
                step = weight.new_zeros(weight.shape) if step is None else step.contiguous()
                self.tensors[name] = step if self.step_unit == 1 else step / self.step_unit
        saved_twin = self.plan.sizes.total_nodes * self.workspace.saved_row
        self.values.update(centres=are_weights, saved_twin=saved_twin)

    def require_memory(self, output_bytes: int = 0) -> None:
        scratch = self.n_threads * scratch_bytes(self.workspace.scratch) + self.workspace.arena.size
        spans = max(self.plan.sizes.total_nodes, self.plan.sizes.max_nodes)
        what = f"A chart of {spans:,} spans and {self.shape.symbols:,} symbols"
        require_bytes(output_bytes + scratch, self.operands.terms.device, what, CHART_HINT)

    def new_chart(self) -> dict[str, Tensor]:
        """Return the tensors in which a forward pass saves its chart."""
        rows, row = self.plan.sizes.total_nodes * (1 + self.mode.is_dual), self.workspace.saved_row
        self.require_memory(rows * (row * self.shape.itemsize + 16))
        values = self.operands.terms.new_empty(rows * row)
        return {"saved_values": values, "saved_scales": doubles(2 * rows * bool(row))}

    def run(self, **outputs: Tensor) -> None:
        tensors, threads, arena = self.tensors | outputs, self.n_threads, self.workspace.arena
        values = self.values | {name: x.data_ptr() for name, x in tensors.items() if x.numel()}
        if self.kind == "dense":
            memory, start = _arena(arena.size)  # noqa: RUF059 (It must outlive the launch.)
            values |= {name: start + offset for name, offset in arena.offsets.items()}
            groups = self.plan.sizes.groups // jobs.GROUP_COLUMNS
            counters = np.zeros(groups + LINE * (2 + 3 * threads), np.int32)
            self.underflows, first = counters[:groups], counters.ctypes.data
            values.update(underflows=first, boards=first + 4 * (groups + LINE), yield_core=_yield())
        variant = variant_of(self.kind, self.operands.terms.dtype, self.mode)
        strides = self.strides | arena.strides
        launch(variant, threads, values, self.workspace.scratch, strides, self._is_long())

    def _is_long(self) -> bool:
        shape, nodes, splits = self.shape, self.plan.sizes.total_nodes, self.operands.splits
        work = _SPARSE_STEP * (nodes * shape.rules + splits * (shape.pairs + 8))
        if self.kind == "dense":
            tables = self.plan.n_sentences if self.mode.has_own_rules else 1
            work = dense_work(shape, nodes, splits, self.plan.sizes.tokens, tables)
        passes = 3 ** (self.mode.is_backward + self.mode.is_dual)
        return work * passes > _LONG_CALL * self.n_threads


def variant_of(kind: str, dtype: torch.dtype, mode: Mode) -> jobs.Variant:
    """Return the kernel that runs a pass."""
    module = kind if kind != "dense" else "dense.tangents" if mode.is_dual else "dense.passes"
    return jobs.Variant(module, "float32" if dtype == torch.float32 else "float64", mode.is_max)


def _arena(size: int) -> tuple[np.ndarray, int]:
    """Return at least `size` uninitialised bytes, and their aligned address."""
    kept = getattr(_kept, "arena", None)
    if kept is None or len(kept[0]) < size + jobs.ROW_BYTES:
        memory = np.empty(size + jobs.ROW_BYTES, np.uint8)
        kept = memory, -(-memory.ctypes.data // jobs.ROW_BYTES) * jobs.ROW_BYTES
        if size <= _MAX_KEPT_BYTES:
            _kept.arena = kept
    return kept


@functools.cache
def _yield() -> int:
    """Return the address of the C function that lets another thread have this core, or 0."""
    try:
        return ctypes.cast(ctypes.CDLL(None).sched_yield, ctypes.c_void_p).value or 0
    except (AttributeError, OSError, TypeError):
        return 0
