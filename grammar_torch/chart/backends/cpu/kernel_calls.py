"""Hand tensors to the compiled kernels as addresses, and gather their answers as tensors.

The three calls are registered as operators in `torch.ops.grammar_torch`, so that profilers see
them, and so that a vectorised Jacobian can loop over them. None of them records a graph.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from grammar_torch.chart.rules.dense import folding_pays
from grammar_torch.chart.schedule.budgets import CHART_HINT
from grammar_torch.kernels.cpu import jobs
from grammar_torch.kernels.cpu.launch import launch, scratch_bytes
from grammar_torch.kernels.cpu.plan import ThreadPlan
from grammar_torch.kernels.cpu.workspace import WORKSPACES, GrammarShape
from grammar_torch.runtime.limits import require_bytes


class Operands(NamedTuple):
    """The first arguments of every operator. The first four are `Weights.tensors`."""

    terms: Tensor  # [rows, T]
    rules: Tensor  # dense: [N, S, S] or [B, N, S, S]; sparse: [rules], by pair; spans: [0]
    root: Tensor  # [S] or [B, S]
    span_scores: Tensor | None  # [B, n+1, n+1, 1 or S]
    mask: Tensor | None  # [B, n+1, n+1]
    plan: Tensor  # The array of a `ThreadPlan`.
    # Sparse rules in compressed rows: from a left child to its pairs, and on to their rules.
    first_pair: Tensor | None = None  # [S + 1]
    pair_symbols: Tensor | None = None  # [pairs, 2]
    first_rule: Tensor | None = None  # [pairs + 1]
    parents: Tensor | None = None  # [rules]


def operator(kind: str, name: str) -> Any:
    """Return the operator `inside`, `outside` or `best` of a kind of rules."""
    return getattr(torch.ops.grammar_torch, f"{kind}_{name}").default


def _inside(kind: str, operands: Operands, for_backward: bool) -> tuple[Tensor, ...]:
    """Return log Z and its upper bound, both float64 `[B]`, and two tensors for `_outside`.

    The span kernel gives each sentence's highest span score in place of the bound.
    """
    if kind == "spans":
        # With labels, saving a second chart costs more than a second pass does.
        return _span_pass(operands, for_backward and operands.root.shape[-1] == 1)
    call = _Call(kind, operands)
    rows, row = call.plan.sizes.total_nodes, call.workspace.saved_row
    call.require_memory(rows * (row * call.shape.itemsize + 16))
    values, scales = operands.terms.new_empty(rows * row), _doubles(2 * rows * bool(row))
    return *call.forward(saved_values=values, saved_scales=scales), values, scales


def _best(kind: str, operands: Operands, with_trees: bool) -> tuple[Tensor, ...]:
    """Return the Viterbi trees' nodes if they are asked for, their scores, and `upper_bounds`."""
    call = _Call(kind, operands, is_max=True)
    call.require_memory()
    shape = call.plan.n_sentences, with_trees * (2 * call.plan.sizes.n_fenceposts - 3), 3
    trees = np.full(shape, -1, np.int32)
    totals = call.forward(trees=torch.from_numpy(trees))
    return torch.from_numpy(trees.astype(np.int64)), *totals


def _outside(kind: str, operands: Operands, *rest: Any) -> tuple[Tensor, ...]:
    """Return the gradients for the first four operands. Those that are not wanted are empty."""
    log_z, values, scales, grad_output, wanted = rest
    factors = np.where(log_z.detach().numpy() == -math.inf, 0.0, grad_output.detach().numpy())
    if kind == "spans":
        found = _span_gradients(operands, values, factors, wanted)
    else:
        call = _Call(kind, operands, is_backward=True)
        found = _rule_gradients(call, values, scales, factors, wanted)
    return tuple(operands.terms.new_empty(0) if part is None else part for part in found)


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
    call: "_Call", values: Tensor, scales: Tensor, grad_output: np.ndarray, wanted: list[bool]
) -> list[Tensor | None]:
    (terms, rules, root, spans), n_threads = call.operands[:4], call.plan.n_threads
    # The gradient by a tiny entry is huge, and a large `grad_output` would make it overflow. So the
    # kernel gets `grad_output` near 1, and a power of two is multiplied back afterwards.
    factor = float(np.abs(grad_output).max())
    factor = 2.0 ** math.frexp(factor)[1] if 16 < factor < math.inf or 0 < factor < 2**-16 else 1.0
    outputs = {"root_gradients": root.new_zeros(call.plan.n_sentences, root.shape[-1])}
    # Threads may share terms and rules, so each thread adds into a copy of its own.
    by_thread = {"term_gradients": terms.new_zeros(n_threads, *terms.shape)}
    if wanted[1] and rules.ndim == 4:
        outputs["rule_gradients"] = rules.new_zeros(rules.shape)
    elif wanted[1] or call.variant.module == "sparse":
        by_thread["rule_gradients"] = rules.new_zeros(n_threads, *rules.shape)
    if spans is not None and wanted[3]:
        outputs["span_gradients"] = spans.new_zeros(spans.shape)
    call.require_memory()
    strides = {name: part.stride(0) * part.element_size() for name, part in by_thread.items()}
    inputs = {"saved_values": values, "saved_scales": scales}
    inputs["grad_output"] = torch.from_numpy(grad_output / factor)
    call.run(strides, **inputs, **outputs, **by_thread)

    outputs |= {name: part.sum(0) if n_threads > 1 else part[0] for name, part in by_thread.items()}
    outputs["root_gradients"] = outputs["root_gradients"].sum_to_size(root.shape)
    names = "term_gradients", "rule_gradients", "root_gradients", "span_gradients"
    return [
        (outputs[name] if factor == 1 else outputs[name] * factor) if want else None
        for name, want in zip(names, wanted, strict=True)
    ]


def _doubles(count: int) -> Tensor:
    return torch.empty(count, dtype=torch.float64, device="cpu")


class _Call:
    """One launch of a kernel. It keeps alive each tensor whose address it gives out."""

    def __init__(
        self, kind: str, operands: Operands, is_max: bool = False, is_backward: bool = False
    ) -> None:
        terms, rules, root, spans, _, plan, *_ = self.operands = operands
        self.plan, symbols = ThreadPlan(plan.numpy()), root.shape[-1]
        self.variant = jobs.Variant(kind, str(terms.dtype).removeprefix("torch."), is_max)
        nonterminals = rules.shape[-3] if kind == "dense" else symbols
        sizes = nonterminals, symbols, terms.shape[-1], terms.element_size()
        self.shape = GrammarShape(*sizes, folding_pays(nonterminals, symbols))
        gradient_labels = 0 if spans is None else spans.shape[-1]
        is_one_number = spans is not None and not any(spans.stride())
        if kind != "spans" and spans is not None and is_one_number and not spans[0, 0, 0, 0]:
            spans = None  # One expanded zero, there only to have the marginals as its gradient.
        given = operands._asdict() | {"span_scores": spans, "plan": None}
        self.tensors = {name: part.contiguous() for name, part in given.items() if part is not None}
        if operands.pair_symbols is not None:
            self.shape = self.shape._replace(rules=len(rules), pairs=len(operands.pair_symbols))
        self.workspace = WORKSPACES[kind](self.plan.sizes, self.shape, is_max, is_backward)
        self.values = self.plan.fields() | self.workspace.values
        self.values.update(
            nonterminals=nonterminals,
            symbols=symbols,
            emitters=self.shape.emitters,
            rule_stride=rules.shape[1:].numel() if rules.ndim == 4 else 0,
            root_stride=symbols if root.ndim == 2 else 0,
            gradient_labels=gradient_labels,
            labels=0 if spans is None else spans.shape[-1],
        )

    def require_memory(self, saved_bytes: int = 0) -> None:
        needed = saved_bytes + self.plan.n_threads * scratch_bytes(self.workspace.scratch)
        spans = max(self.plan.sizes.total_nodes, self.plan.sizes.max_nodes)
        what = f"A chart of {spans:,} spans and {self.shape.symbols:,} symbols"
        require_bytes(needed, self.operands.terms.device, what, CHART_HINT)

    def forward(self, **outputs: Tensor) -> tuple[Tensor, Tensor]:
        """Run an inside or a Viterbi kernel, and return its `log_z` and `upper_bounds`."""
        log_z, upper_bounds = _doubles(self.plan.n_sentences), _doubles(self.plan.n_sentences)
        self.run({}, log_z=log_z, upper_bounds=upper_bounds, **outputs)
        return log_z, upper_bounds

    def run(self, strides: dict[str, int], **outputs: Tensor) -> None:
        tensors = self.tensors | outputs
        addresses = {name: part.data_ptr() for name, part in tensors.items() if part.numel()}
        values, scratch = self.values | addresses, self.workspace.scratch
        launch(self.variant, self.plan.n_threads, values, scratch, strides)


def _register(kind: str, call: Any, arguments: str, n_results: int) -> None:
    operands = ", ".join(f"Tensor? {name}" for name in Operands._fields)
    name, results, count = (
        kind + call.__name__,
        ", ".join(["Tensor"] * n_results),
        len(Operands._fields),
    )
    _library.define(f"{name}({operands}, {arguments}) -> ({results})")
    _library.impl(name, lambda *given: call(kind, Operands(*given[:count]), *given[count:]), "CPU")


_library = torch.library.Library("grammar_torch", "FRAGMENT")
_FROM_INSIDE = "Tensor log_z, Tensor values, Tensor scales"
for _kind in WORKSPACES:
    _register(_kind, _inside, "bool for_backward", 4)
    _register(_kind, _outside, f"{_FROM_INSIDE}, Tensor grad_output, bool[] wanted", 4)
    _register(_kind, _best, "bool with_trees", 3)
