"""One launch of the dense or the sparse kernel: its operands, its fields and its memory."""

import ctypes
import functools
import math
from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from grammar_torch.chart.backends.cpu.tensors import PRECISIONS, contiguous, doubles, large_empty
from grammar_torch.chart.rules.dense import folding_pays
from grammar_torch.chart.schedule.budgets import CHART_HINT
from grammar_torch.kernels.cpu import jobs
from grammar_torch.kernels.cpu.dense_job import LINE
from grammar_torch.kernels.cpu.launch import launch, reusable_memory, scratch_bytes
from grammar_torch.kernels.cpu.plan import Sizes, ThreadPlan
from grammar_torch.kernels.cpu.workspace import (
    WORKSPACES,
    GrammarShape,
    Mode,
    Workspace,
    dense_work,
)
from grammar_torch.runtime.devices import HOST
from grammar_torch.runtime.limits import require_bytes

# With this many float32 multiplications for each thread, a launch may take a tenth of a second.
_LONG_CALL = 4e9
# One step of the sparse kernel takes about as long as this many of those.
_SPARSE_STEP = 32
STEPS = "term_steps", "rule_steps", "root_steps", "span_steps"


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


def _step_unit(weights: Sequence[Tensor | None], steps: Sequence[Tensor | None]) -> float:
    """Return what to divide a direction by, so that tiny entries keep their tangents."""
    sizes = [
        float(step.where(weight > -math.inf, 0).nan_to_num_(0, 0, 0).abs_().max())
        for weight, step in zip(weights, steps, strict=True)
        if weight is not None and step is not None
    ]
    largest = max(sizes, default=0)
    return 2.0 ** max(math.frexp(largest)[1], -126) if 0 < largest < 2**-8 else 1.0


class _Setup(NamedTuple):
    """What all the launches of one pass on one plan have in common."""

    variant: jobs.Variant
    sizes: Sizes
    n_sentences: int
    n_threads: int
    workspace: Workspace
    values: dict[str, int]
    is_long: bool
    scratch_bytes: int
    description: str

    @classmethod
    def of(cls, kind: str, operands: Operands, mode: Mode) -> "_Setup":
        terms, rules, root = operands[:3]
        plan, symbols = ThreadPlan(operands.plan.numpy()), root.shape[-1]
        nonterminals = rules.shape[-3] if kind == "dense" else symbols
        folds, sizes = folding_pays(nonterminals, symbols), plan.sizes
        shape = GrammarShape(nonterminals, symbols, terms.shape[-1], terms.itemsize, folds)
        nodes, threads = sizes.total_nodes, plan.n_threads * mode.team_size
        if operands.pair_symbols is None:
            tables = plan.n_sentences if mode.has_own_rules else 1
            work = dense_work(shape, nodes, operands.splits, sizes.tokens, tables)
        else:
            shape = shape._replace(rules=len(rules), pairs=len(operands.pair_symbols))
            work = _SPARSE_STEP * (nodes * shape.rules + operands.splits * (shape.pairs + 8))
        workspace = WORKSPACES[kind](sizes, shape, mode)
        values = plan.fields() | workspace.values
        values.update(
            nonterminals=nonterminals,
            symbols=symbols,
            emitters=shape.emitters,
            rule_stride=rules.shape[1:].numel() * mode.has_own_rules,
            root_stride=symbols if root.ndim == 2 else 0,
        )
        return cls(
            variant_of(kind, terms.dtype, mode),
            sizes,
            plan.n_sentences,
            threads,
            workspace,
            values,
            work * 3 ** (mode.is_backward + mode.is_dual) > _LONG_CALL * threads,
            threads * scratch_bytes(workspace.scratch) + workspace.arena.size,
            f"A chart of {nodes:,} spans and {symbols:,} symbols",
        )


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
        terms, rules, root, spans, mask, plan = operands[:6]
        self.kind, self.operands, self.is_dual = kind, operands, bool(direction)
        mode = is_max, is_backward, self.is_dual, rules.ndim == 4, operands.team_size
        # Setups are cached on the plan. They hold its address, so a copied plan needs new ones.
        shapes = terms.shape[-1], rules.shape, root.shape, terms.dtype
        pairs = 0 if operands.pair_symbols is None else len(operands.pair_symbols)
        setups, key = vars(plan).setdefault("setups", {}), (plan.data_ptr(), mode, shapes, pairs)
        if (setup := setups.get(key)) is None:
            setup = setups[key] = _Setup.of(kind, operands, Mode(*mode))
        self.setup: _Setup = setup
        self.values, self.strides, self.step_unit = setup.values.copy(), dict[str, int](), 1.0
        given = {"terms": terms, "rules": rules, "root": root, "mask": mask}
        if kind == "sparse":
            given |= zip(Operands._fields[-4:], operands[-4:], strict=True)
        if spans is not None:
            self.values["gradient_labels"] = spans.shape[-1]
            # A broadcast zero adds nothing. It is there only for its gradient, the marginals.
            if direction or any(spans.stride()) or spans[0, 0, 0, 0]:
                given["span_scores"], self.values["labels"] = spans, spans.shape[-1]
        self.tensors = {name: contiguous(part) for name, part in given.items() if part is not None}
        if direction:
            self._set_direction(direction[:4], direction[4])

    def _set_direction(self, steps: Sequence[Tensor | None], are_weights: bool) -> None:
        weights = self.operands[:4]
        if not are_weights and weights[0].dtype == torch.float32:
            self.step_unit = _step_unit(weights, steps)
        for name, weight, step in zip(STEPS, weights, steps, strict=True):
            if weight is not None:
                step = contiguous(weight.new_zeros(()).expand_as(weight) if step is None else step)
                self.tensors[name] = step if self.step_unit == 1 else step / self.step_unit
        saved_twin = self.setup.sizes.total_nodes * self.setup.workspace.saved_row
        self.values.update(centres=are_weights, saved_twin=saved_twin)

    def require_memory(self, output_bytes: int = 0) -> None:
        needed = output_bytes + self.setup.scratch_bytes
        require_bytes(needed, HOST, self.setup.description, CHART_HINT)

    def new_chart(self) -> dict[str, Tensor]:
        """Return the tensors in which a forward pass saves its chart."""
        terms, row = self.operands.terms, self.setup.workspace.saved_row
        rows = self.setup.sizes.total_nodes * (1 + self.is_dual) * bool(row)
        self.require_memory(rows * (row * terms.itemsize + 16))
        return {"saved_values": large_empty(terms, rows * row), "saved_scales": doubles(2 * rows)}

    def run(self, **outputs: Tensor) -> None:
        """Launch the kernel, with these further tensors as the fields of their names."""
        setup, values = self.setup, self.values
        threads, (_, scratch, _, arena) = setup.n_threads, setup.workspace
        for name, part in (self.tensors | outputs).items():
            if part.numel():
                values[name] = part.data_ptr()
        if self.kind == "dense":
            self._arena, start = reusable_memory("arena", arena.size)
            for name, offset in arena.offsets.items():
                values[name] = start + offset
            groups = setup.sizes.groups // jobs.GROUP_COLUMNS
            # A flag of underflow for each group, a gap, and then the `boards` of the crews.
            self._counters = array("i", bytes(4 * (groups + LINE * (2 + 3 * threads))))
            first = self._counters.buffer_info()[0]
            values.update(underflows=first, boards=first + 4 * (groups + LINE), yield_core=_yield())
        strides = self.strides or arena.strides
        launch(setup.variant, threads, values, scratch, strides, setup.is_long)

    def saw_underflow(self) -> bool:
        """Return whether underflow may have changed an entry of a dense chart."""
        return any(self._counters[: self.setup.sizes.groups // jobs.GROUP_COLUMNS])


def variant_of(kind: str, dtype: torch.dtype, mode: Mode) -> jobs.Variant:
    """Return the kernel that runs a pass."""
    module = kind if kind != "dense" else "dense.tangents" if mode.is_dual else "dense.passes"
    return jobs.Variant(module, PRECISIONS[dtype], mode.is_max)


@functools.cache
def _yield() -> int:
    """Return the address of the C function that lets another thread have this core, or 0."""
    try:
        return ctypes.cast(ctypes.CDLL(None).sched_yield, ctypes.c_void_p).value or 0
    except (AttributeError, OSError, TypeError):
        return 0
