"""Hand tensors to the compiled kernels as addresses, and gather their answers as tensors.

The calls are registered as operators in `torch.ops.grammar_torch`, so that profilers see
them, and so that a vectorised Jacobian can loop over them. None of them records a graph.
"""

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
_GRADIENTS = "term_gradients", "rule_gradients", "root_gradients", "span_gradients"
_STEPS = "term_steps", "rule_steps", "root_steps", "span_steps"

_kept = threading.local()


class Operands(NamedTuple):
    """The first arguments of every operator. The first four are `Weights.tensors`."""

    terms: Tensor  # [rows, T]
    rules: Tensor  # dense: [N, S, S] or [B, N, S, S]; sparse: [rules], by pair; spans: [0]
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


def operator(kind: str, name: str) -> Any:
    """Return one of the operators that the end of this file registers for a kind of rules."""
    return getattr(torch.ops.grammar_torch, f"{kind}_{name}").default


def _inside(kind: str, operands: Operands, for_backward: bool) -> tuple[Tensor, ...]:
    """Return log Z and its upper bound, both float64 `[B]`, and two tensors for `_outside`.

    The span kernel gives each sentence's highest span score in place of the bound.
    """
    if kind == "spans":
        # With labels, saving a second chart costs more than a second pass does.
        return _span_pass(operands, for_backward and operands.root.shape[-1] == 1)
    call = _Call(kind, operands)
    chart = call.new_chart()
    return *call.forward(**chart), *chart.values()


def _best(kind: str, operands: Operands, with_trees: bool) -> tuple[Tensor, ...]:
    """Return the Viterbi trees' nodes if they are asked for, their scores, and `upper_bounds`."""
    call = _Call(kind, operands, is_max=True)
    call.require_memory()
    shape = call.plan.n_sentences, with_trees * (2 * call.plan.sizes.n_fenceposts - 3), 3
    trees = np.full(shape, -1, np.int32)
    totals = call.forward(trees=torch.from_numpy(trees))
    return torch.from_numpy(trees.astype(np.int64)), *totals


def _chart(kind: str, operands: Operands, is_max: bool, rounds_up: bool) -> tuple[Tensor, ...]:
    """Return the two tensors of a float64 `SpanChart`, and a flag for underflow in each group.

    With `rounds_up` the rows are an upper bound on the true ones, and otherwise a lower bound.
    """
    call = _Call(kind, operands, is_max)
    sizes, symbols = call.plan.sizes, call.shape.symbols
    nodes, fenceposts = sizes.total_nodes, sizes.n_fenceposts
    shape = call.plan.n_sentences, fenceposts, fenceposts
    call.require_memory(8 * nodes * symbols + 12 * math.prod(shape))
    rows = torch.from_numpy(np.full((nodes + 1, symbols), -np.inf))
    places = torch.from_numpy(np.full(shape, nodes, np.int32))
    call.values["rounds_up"] = rounds_up
    call.run(log_z=_doubles(shape[0]), chart_rows=rows, row_of_span=places)
    return rows, places.long(), torch.from_numpy(call.underflows)


def _outside(kind: str, operands: Operands, *rest: Any) -> tuple[Tensor, ...]:
    """Return the gradients for the first four operands. Those that are not wanted are empty.

    With `by_sentence`, each sentence has rule gradients of its own, even if the rules are shared.
    """
    log_z, values, scales, grad_output, wanted, by_sentence, *direction = rest
    factors = np.where(log_z.detach().numpy() == -math.inf, 0.0, grad_output.detach().numpy())
    if kind == "spans":
        found = _span_gradients(operands, values, factors, wanted)
    else:
        call = _Call(kind, operands, is_backward=True, direction=direction)
        call.tensors |= {"saved_values": values, "saved_scales": scales}
        found = _rule_gradients(call, factors, wanted, by_sentence)
    return tuple(operands.terms.new_empty(0) if part is None else part for part in found)


def _tangent(kind: str, operands: Operands, *direction: Any) -> tuple[Tensor, ...]:
    """Return the tangent of log Z, float64 `[B]`, and two tensors for `_tangent_outside`.

    `direction` is a step or None for each weight, and then whether the steps are the weights.
    """
    call = _Call(kind, operands, direction=direction)
    tangents, chart = _doubles(call.plan.n_sentences), call.new_chart()
    call.run(log_z=tangents, **chart)
    return tangents if call.step_unit == 1 else tangents * call.step_unit, *chart.values()


def _tangent_outside(kind: str, operands: Operands, *rest: Any) -> tuple[Tensor, ...]:
    """Return the tangents of `_outside`, for the chart and the direction of `_tangent`."""
    return _outside(kind, operands, *rest)


def _span_pass(operands: Operands, with_marginals: bool) -> tuple[Tensor, ...]:
    """Span scores are per sentence, so forward can compute the marginals. Backward scales them."""
    call = _Call("spans", operands, is_backward=with_marginals)
    call.require_memory()
    spans = call.tensors["span_scores"]
    marginals = spans.new_zeros(spans.shape if with_marginals else 0)
    return *call.forward(span_gradients=marginals), marginals, _doubles(0)


def _span_gradients(
    operands: Operands, marginals: Tensor, grad_output: np.ndarray, wanted: list[bool]
) -> list[Tensor | None]:
    """Without rules, a term or a root weight adds to a span's score, and shares its gradient."""
    factors = torch.from_numpy(grad_output[:, None, None, None]).to(marginals.dtype)
    if marginals.numel():
        by_span = marginals * factors
    else:
        by_span = _span_pass(operands, with_marginals=True)[2].mul_(factors)
    by_term = by_span.diagonal(1, 1, 2).mT.flatten(0, 1).clone() if wanted[0] else None
    by_root = None
    if wanted[2]:
        sentences = ThreadPlan(operands.plan.numpy()).table("sentences", jobs.SENTENCE_COLUMNS)
        by_root = by_span[range(len(by_span)), 0, sentences[:, jobs.LENGTH].tolist()]
        by_root = by_root.sum_to_size(operands.root.shape)
    return [by_term, None, by_root, by_span if wanted[3] else None]


def _rule_gradients(
    call: "_Call", grad_output: np.ndarray, wanted: list[bool], by_sentence: bool
) -> list[Tensor | None]:
    (terms, rules, root, spans), batch = call.operands[:4], call.plan.n_sentences
    # The gradient by a tiny entry is huge, and a large `grad_output` would make it overflow. So the
    # kernel gets `grad_output` near 1, and a power of two is multiplied back afterwards.
    unit = float(np.abs(grad_output).max())
    unit = _power_of_two(unit) if 16 < unit < math.inf or 0 < unit < 2**-16 else 1.0
    call.require_memory(by_sentence * wanted[1] * batch * rules.shape[-3:].numel() * rules.itemsize)
    # Where threads could add to the same entry, each has a copy of its own.
    copies = call.n_threads if call.operands.shares_terms else 1
    outputs = {"term_gradients": terms.new_zeros(copies, *terms.shape)}
    outputs["root_gradients"] = root.new_zeros(batch, root.shape[-1])
    term_stride = terms.numel() * (copies > 1)
    if call.kind == "sparse":
        outputs["rule_gradients"] = rules.new_zeros(call.n_threads, len(rules))
        call.strides = {"term_gradients": 8 * term_stride, "rule_gradients": 8 * len(rules)}
    else:
        call.tensors["all_term_gradients"] = outputs["term_gradients"]
        call.values["term_stride"] = term_stride
        if wanted[1]:
            table = rules.shape[-3:]
            outputs["rule_gradients"] = rules.new_empty((batch, *table) if by_sentence else table)
            call.values["count_stride"] = table.numel() * by_sentence
    if spans is not None and wanted[3]:
        outputs["span_gradients"] = spans.new_zeros(spans.shape)
    call.run(grad_output=torch.from_numpy(grad_output / unit), **outputs)

    for name in _GRADIENTS[: 2 if call.kind == "sparse" else 1]:
        outputs[name] = outputs[name].sum(0) if len(outputs[name]) > 1 else outputs[name][0]
    if root.ndim == 1:
        outputs["root_gradients"] = outputs["root_gradients"].sum(0)
    unit *= call.step_unit
    return [
        (outputs[name] if unit == 1 else outputs[name] * unit) if want else None
        for name, want in zip(_GRADIENTS, wanted, strict=True)
    ]


def _doubles(count: int) -> Tensor:
    return torch.from_numpy(np.empty(count))


def _power_of_two(near: float) -> float:
    return 2.0 ** math.frexp(near)[1]


def _step_unit(weights: Sequence[Tensor | None], steps: Sequence[Tensor | None]) -> float:
    """Return what to divide a direction by, so that tiny entries keep their tangents."""
    sizes = [
        float(step.where(weight > -math.inf, 0).nan_to_num_(0, 0, 0).abs_().max())
        for weight, step in zip(weights, steps, strict=True)
        if weight is not None and step is not None
    ]
    return max(_power_of_two(max(sizes)), 2.0**-126) if 0 < max(sizes, default=0) < 2**-8 else 1.0


class _Call:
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
        if kind != "spans" and spans is not None and is_one_number and not spans[0, 0, 0, 0]:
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
        for name, weight, step in zip(_STEPS, weights, steps, strict=True):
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
        return {"saved_values": values, "saved_scales": _doubles(2 * rows * bool(row))}

    def forward(self, **outputs: Tensor) -> tuple[Tensor, Tensor]:
        """Run an inside or a Viterbi kernel, and return its `log_z` and `upper_bounds`."""
        log_z, upper_bounds = _doubles(self.plan.n_sentences), _doubles(self.plan.n_sentences)
        self.run(log_z=log_z, upper_bounds=upper_bounds, **outputs)
        return log_z, upper_bounds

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


def _register(kind: str, call: Any, arguments: str, n_results: int) -> None:
    types = {int: "int", bool: "bool"}
    fields = Operands.__annotations__
    operands = ", ".join(f"{types.get(kind, 'Tensor?')} {name}" for name, kind in fields.items())
    name, results, count = kind + call.__name__, ", ".join(["Tensor"] * n_results), len(fields)
    _library.define(f"{name}({operands}, {arguments}) -> ({results})")
    _library.impl(name, lambda *given: call(kind, Operands(*given[:count]), *given[count:]), "CPU")


_library = torch.library.Library("grammar_torch", "FRAGMENT")
_FROM_FORWARD = "Tensor log_z, Tensor values, Tensor scales"
_BACKWARD = f"{_FROM_FORWARD}, Tensor grad_output, bool[] wanted, bool by_sentence"
_DIRECTION = "".join(f"Tensor? {name}, " for name in _STEPS) + "bool are_weights"
for _kind in WORKSPACES:
    _register(_kind, _inside, "bool for_backward", 4)
    _register(_kind, _outside, _BACKWARD, 4)
    _register(_kind, _best, "bool with_trees", 3)
_register("dense", _chart, "bool is_max, bool rounds_up", 3)
_register("dense", _tangent, _DIRECTION, 3)
_register("dense", _tangent_outside, f"{_BACKWARD}, {_DIRECTION}", 4)
