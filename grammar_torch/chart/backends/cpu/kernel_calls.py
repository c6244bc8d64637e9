"""Tensors handed to the compiled kernels, and their answers as tensors. None has a graph."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from grammar_torch.chart.schedule.budgets import CHART_HINT
from grammar_torch.kernels.cpu import jobs
from grammar_torch.kernels.cpu.launch import launch, scratch_bytes
from grammar_torch.kernels.cpu.plan import ThreadPlan
from grammar_torch.kernels.cpu.workspace import WORKSPACES, GrammarShape
from grammar_torch.runtime.limits import require_bytes


class Operands(NamedTuple):
    """The arguments of every operator. The first four have gradients, and one dtype."""

    words: Tensor  # [rows, T]
    rules: Tensor  # dense: [N, S, S] or [B, N, S, S]; sparse: [rules], by pair; spans: [0]
    root: Tensor  # [S] or [B, S]
    spans: Tensor | None  # [B, n+1, n+1, 1 or S]
    mask: Tensor | None  # [B, n+1, n+1]
    sparse: Tensor | None  # the parts of a `SparseIndex`, end to end
    plan: Tensor


class SparseIndex(NamedTuple):
    first_pair: Tensor  # [S + 1]: the pairs of children, by left child
    pair_symbols: Tensor  # [2 × pairs]
    first_rule: Tensor  # [pairs + 1]: the rules, by pair
    parents: Tensor  # [rules]

    @classmethod
    def of(cls, operands: Operands) -> "SparseIndex":
        assert operands.sparse is not None
        symbols, rules = operands.root.shape[-1], len(operands.rules)
        pairs = (len(operands.sparse) - symbols - rules - 2) // 3
        return cls(*operands.sparse.split([symbols + 1, 2 * pairs, pairs + 1, rules]))


def variant_of(kind: str, dtype: torch.dtype, is_max: bool) -> jobs.Variant:
    return jobs.Variant(kind, str(dtype).removeprefix("torch."), is_max)


def inside(kind: str, operands: Operands) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """log Z and its ceiling, both float64 `[sentences]`, and the chart that `outside` needs."""
    if kind == "spans":
        # With labels, keeping a second chart costs more than a second pass does.
        is_wanted = any(part is not None and part.requires_grad for part in operands[:4])
        return _span_pass(operands, is_wanted and operands.root.shape[-1] == 1)
    call = _Call(kind, operands)
    rows, row = call.plan.sizes.total_nodes, call.workspace.saved_row
    call.require_room(rows * (row * call.shape.itemsize + 16))
    totals, ceilings = _doubles(call.plan.n_sentences), _doubles(call.plan.n_sentences)
    values, scales = operands.words.new_empty(rows * row), _doubles(2 * rows * bool(row))
    call.run(log_z=totals, upper_bounds=ceilings, saved_values=values, saved_scales=scales)
    return totals, ceilings, values, scales


def best(kind: str, operands: Operands, with_trees: bool) -> tuple[Tensor, Tensor]:
    """The greatest log weight `[sentences]`, and if asked the nodes of the trees that have it."""
    call = _Call(kind, operands, is_max=True)
    call.require_room(0)
    totals, count = _doubles(call.plan.n_sentences), call.plan.n_sentences
    trees = np.full((count, with_trees * (2 * call.plan.sizes.n_fenceposts - 3), 3), -1, np.int32)
    call.run(log_z=totals, upper_bounds=_doubles(count), trees=torch.from_numpy(trees))
    return totals, torch.from_numpy(trees.astype(np.int64))


def outside(
    kind: str,
    operands: Operands,
    totals: Tensor,
    values: Tensor,
    scales: Tensor,
    upstream: Tensor,
    wanted: list[bool],
) -> tuple[Tensor, ...]:
    """The gradients of `totals · upstream` by the first four operands; empty where not `wanted`."""
    shares = np.where(totals.detach().numpy() == -math.inf, 0.0, upstream.detach().numpy())
    if kind == "spans":
        found = _span_gradients(operands, values, shares, wanted)
    else:
        found = _rule_gradients(
            _Call(kind, operands, is_backward=True), values, scales, shares, wanted
        )
    return tuple(operands.words.new_empty(0) if part is None else part for part in found)


def _span_pass(operands: Operands, with_marginals: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """No weight is shared, so marginals can be had before the gradients that will scale them."""
    call = _Call("spans", operands, is_backward=with_marginals)
    call.require_room(0)
    totals, ceilings, spans = (
        _doubles(call.plan.n_sentences),
        _doubles(call.plan.n_sentences),
        call.tensors["span_scores"],
    )
    marginals = spans.new_zeros(spans.shape if with_marginals else 0)
    call.run(log_z=totals, upper_bounds=ceilings, span_gradients=marginals)
    return totals, ceilings, marginals, _doubles(0)


def _span_gradients(
    operands: Operands, marginals: Tensor, shares: np.ndarray, wanted: list[bool]
) -> list[Tensor | None]:
    """Without rules, a word's and a root's weights are just more of their span's."""
    factors = torch.from_numpy(shares[:, None, None, None]).to(marginals.dtype)
    if marginals.numel():
        by_span = marginals * factors
    else:
        by_span = _span_pass(operands, with_marginals=True)[2].mul_(factors)
    by_word = by_span.diagonal(1, 1, 2).mT.flatten(0, 1).clone() if wanted[0] else None
    by_root = None
    if wanted[2]:
        call = _Call("spans", operands)
        by_root = _by_root(
            call, by_span[call.column(jobs.BATCH_INDEX), 0, call.column(jobs.LENGTH)]
        )
    return [by_word, None, by_root, by_span if wanted[3] else None]


def _rule_gradients(
    call: "_Call", values: Tensor, scales: Tensor, shares: np.ndarray, wanted: list[bool]
) -> list[Tensor | None]:
    (words, rules, root, spans), n_threads = call.operands[:4], call.plan.n_threads
    # The gradient by a tiny entry is huge, and leaves room for only a modest factor.
    factor = float(np.abs(shares).max())
    factor = 2.0 ** math.frexp(factor)[1] if 16 < factor < math.inf or 0 < factor < 2**-16 else 1.0
    outputs = {"root_gradients": root.new_zeros(call.plan.n_sentences, root.shape[-1])}
    by_thread = {
        "term_gradients": words.new_zeros(n_threads, *words.shape)
    }  # Threads may share words.
    if wanted[1] and rules.ndim == 4:
        outputs["rule_gradients"] = rules.new_zeros(rules.shape)
    elif wanted[1] or call.variant.module == "sparse":
        by_thread["rule_gradients"] = rules.new_zeros(n_threads, *rules.shape)
    if spans is not None and wanted[3]:
        outputs["span_gradients"] = spans.new_zeros(spans.shape)
    call.require_room(0)
    steps = {name: part.stride(0) * part.element_size() for name, part in by_thread.items()}
    upstream = torch.from_numpy(shares / factor)
    call.run(
        steps,
        grad_output=upstream,
        saved_values=values,
        saved_scales=scales,
        **outputs,
        **by_thread,
    )

    outputs |= {name: part.sum(0) if n_threads > 1 else part[0] for name, part in by_thread.items()}
    outputs["root_gradients"] = _by_root(call, outputs["root_gradients"])
    names = "term_gradients", "rule_gradients", "root_gradients", "span_gradients"
    return [
        (outputs[name] if factor == 1 else outputs[name] * factor) if want else None
        for name, want in zip(names, wanted, strict=True)
    ]


def _by_root(call: "_Call", by_sentence: Tensor) -> Tensor:
    root = call.operands.root
    if root.ndim == 1:
        return by_sentence.sum(0)
    return root.new_zeros(root.shape).index_copy_(0, call.column(jobs.BATCH_INDEX), by_sentence)


def _doubles(count: int) -> Tensor:
    return torch.empty(count, dtype=torch.float64, device="cpu")


class _Call:
    """One launch. It holds each tensor whose address it gives out."""

    def __init__(
        self, kind: str, operands: Operands, is_max: bool = False, is_backward: bool = False
    ) -> None:
        words, rules, root, spans, mask, _, plan = self.operands = operands
        self.plan, self.variant = ThreadPlan(plan.numpy()), variant_of(kind, words.dtype, is_max)
        symbols = root.shape[-1]
        self.shape = GrammarShape(
            rules.shape[-3] if kind == "dense" else symbols,
            symbols,
            words.shape[-1],
            words.element_size(),
        )
        gradient_labels = 0 if spans is None else spans.shape[-1]
        if (
            kind != "spans"
            and spans is not None
            and not any(spans.stride())
            and not spans[0, 0, 0, 0]
        ):
            spans = None  # One expanded zero, there only to have marginals as its gradient.
        given = {"terms": words, "rules": rules, "root": root, "span_scores": spans, "mask": mask}
        self.tensors = {name: part.contiguous() for name, part in given.items() if part is not None}
        if kind == "sparse":
            index = SparseIndex.of(operands)
            self.tensors |= index._asdict()
            self.shape = self.shape._replace(rules=len(rules), pairs=len(index.first_rule) - 1)
        self.workspace = WORKSPACES[kind](self.plan.sizes, self.shape, is_max, is_backward)
        self.values = self.plan.fields() | self.workspace.values
        self.values.update(
            nonterminals=self.shape.nonterminals,
            symbols=symbols,
            emitters=self.shape.emitters,
            rule_stride=rules.shape[1:].numel() if rules.ndim == 4 else 0,
            root_stride=symbols if root.ndim == 2 else 0,
            gradient_labels=gradient_labels,
            labels=0 if spans is None else spans.shape[-1],
        )

    def column(self, column: int) -> Tensor:
        return torch.from_numpy(
            self.plan.table("sentences", jobs.SENTENCE_COLUMNS)[:, column].astype(np.int64)
        )

    def require_room(self, kept: int) -> None:
        needed = kept + self.plan.n_threads * scratch_bytes(self.workspace.scratch)
        spans = max(self.plan.sizes.total_nodes, self.plan.sizes.max_nodes)
        what = f"A chart of {spans:,} spans and {self.shape.symbols:,} symbols"
        require_bytes(needed, self.operands.words.device, what, CHART_HINT)

    def run(self, steps: dict[str, int] | None = None, **outputs: Tensor) -> None:
        tensors = self.tensors | outputs
        values = self.values | {
            name: part.data_ptr() for name, part in tensors.items() if part.numel()
        }
        launch(
            self.variant,
            self.plan.n_threads,
            values,
            self.workspace.scratch,
            steps or {},
        )
