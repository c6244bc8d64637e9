"""Tensors handed to the compiled kernels, and their answers as tensors. None has a graph."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from grammar_torch.chart.budgets import CHART_CURE
from grammar_torch.chart.limits import require_bytes
from grammar_torch.kernels import jobs
from grammar_torch.kernels.launch import launch, scratch_bytes
from grammar_torch.kernels.plan import Plan
from grammar_torch.kernels.workspace import WORKSPACES, Shape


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
    call = _Call(kind, operands)
    rows, row = call.plan.sizes.rows, call.workspace.saved_row
    call.require_room(rows * (row * call.shape.item + 16))
    totals, ceilings = _doubles(call.plan.count), _doubles(call.plan.count)
    values, scales = operands.words.new_empty(rows * row), _doubles(2 * rows * bool(row))
    call.run(totals=totals, ceilings=ceilings, saved_values=values, saved_scales=scales)
    return totals, ceilings, values, scales


def best(kind: str, operands: Operands, with_trees: bool) -> tuple[Tensor, Tensor]:
    """The greatest log weight `[sentences]`, and if asked the nodes of the trees that have it."""
    call = _Call(kind, operands, is_max=True)
    call.require_room(0)
    totals, count = _doubles(call.plan.count), call.plan.count
    trees = np.full((count, with_trees * (2 * call.plan.sizes.posts - 3), 3), -1, np.int32)
    call.run(totals=totals, ceilings=_doubles(count), trees=torch.from_numpy(trees))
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
    call = _Call(kind, operands, is_backward=True)
    words, rules, root, spans = operands[:4]
    lanes = call.plan.lanes
    shares = np.where(totals.detach().numpy() == -math.inf, 0.0, upstream.detach().numpy())
    # The gradient by a tiny entry is huge, and leaves room for only a modest factor.
    factor = float(np.abs(shares).max())
    factor = 2.0 ** math.frexp(factor)[1] if 16 < factor < math.inf or 0 < factor < 2**-16 else 1.0
    outputs = {
        "upstream": torch.from_numpy(shares / factor),
        "saved_values": values,
        "saved_scales": scales,
    }
    by_lane = {}
    if kind != "spans":
        outputs["root_gradients"] = root.new_zeros(call.plan.count, root.shape[-1])
        by_lane["word_gradients"] = words.new_zeros(lanes, *words.shape)  # Lanes may share words.
    if kind == "sparse" or (kind == "dense" and wanted[1]):
        if rules.ndim == 4:
            outputs["rule_gradients"] = rules.new_zeros(rules.shape)
        else:
            by_lane["rule_gradients"] = rules.new_zeros(lanes, *rules.shape)
    if spans is not None and (wanted[3] or kind == "spans"):
        outputs["span_gradients"] = spans.new_zeros(spans.shape)
    call.require_room(0)
    call.run(
        {name: part.stride(0) * part.element_size() for name, part in by_lane.items()},
        **outputs,
        **by_lane,
    )

    found = outputs | {
        name: part.sum(0) if lanes > 1 else part[0] for name, part in by_lane.items()
    }
    if kind == "spans":
        found |= _through_spans(call, found["span_gradients"], wanted)
    if wanted[2]:
        found["root_gradients"] = _by_root(call, found["root_gradients"])
    names = "word_gradients", "rule_gradients", "root_gradients", "span_gradients"
    gradients = [
        found[name] if want else words.new_empty(0)
        for name, want in zip(names, wanted, strict=True)
    ]
    return tuple(gradients if factor == 1 else [gradient * factor for gradient in gradients])


def _through_spans(call: "_Call", by_span: Tensor, wanted: list[bool]) -> dict[str, Tensor]:
    """Without rules, a word's and a root's weights are just more of their span's."""
    found = {"rule_gradients": by_span.new_empty(0)}
    if wanted[0]:
        found["word_gradients"] = by_span.diagonal(1, 1, 2).mT.flatten(0, 1).clone()
    if wanted[2]:
        found["root_gradients"] = by_span[call.column(jobs.NUMBER), 0, call.column(jobs.LENGTH)]
    return found


def _by_root(call: "_Call", by_sentence: Tensor) -> Tensor:
    root = call.operands.root
    if root.ndim == 1:
        return by_sentence.sum(0)
    return root.new_zeros(root.shape).index_copy_(0, call.column(jobs.NUMBER), by_sentence)


def _doubles(count: int) -> Tensor:
    return torch.empty(count, dtype=torch.float64, device="cpu")


class _Call:
    """One launch. It holds each tensor whose address it gives out."""

    def __init__(
        self, kind: str, operands: Operands, is_max: bool = False, is_backward: bool = False
    ) -> None:
        words, rules, root, spans, mask, _, plan = self.operands = operands
        self.plan, self.variant = Plan(plan.numpy()), variant_of(kind, words.dtype, is_max)
        symbols = root.shape[-1]
        self.shape = Shape(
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
        given = {"words": words, "rules": rules, "root": root, "spans": spans, "mask": mask}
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
            self.plan.part("sentences", jobs.SENTENCE_COLUMNS)[:, column].astype(np.int64)
        )

    def require_room(self, kept: int) -> None:
        needed = kept + self.plan.lanes * scratch_bytes(self.workspace.scratch)
        spans = max(self.plan.sizes.rows, self.plan.sizes.most_nodes)
        what = f"A chart of {spans:,} spans and {self.shape.symbols:,} symbols"
        require_bytes(needed, self.operands.words.device, what, CHART_CURE)

    def run(self, steps: dict[str, int] | None = None, **outputs: Tensor) -> None:
        tensors = self.tensors | outputs
        values = self.values | {
            name: part.data_ptr() for name, part in tensors.items() if part.numel()
        }
        launch(
            self.variant,
            self.plan.lanes,
            values,
            self.workspace.scratch,
            steps or {},
        )
