"""The back end of the compiled CPU kernels for a span CRF.

Its passes are operators in `torch.ops.grammar_torch`, so that profilers see them, and so that a
vectorised Jacobian can loop over them. None of them records a graph.
"""

import functools
from collections.abc import Callable, Sequence
from itertools import accumulate, chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from grammar_torch.chart.backends.cpu.batch_calls import count_threads, launch_on_batch
from grammar_torch.chart.backends.cpu.descent import descend, descent_kernel
from grammar_torch.chart.backends.cpu.tensors import PRECISIONS, doubles, large_empty, require_room
from grammar_torch.chart.backends.protocol import Backend, Estimate, Gradients, Query, Viterbi
from grammar_torch.chart.inputs.forest import AnyForest, Forest
from grammar_torch.chart.inputs.weights import SpanChart, Weights
from grammar_torch.chart.rules import SpanRules
from grammar_torch.chart.schedule.budgets import CHART_HINT
from grammar_torch.kernels.cpu.cache import available
from grammar_torch.kernels.cpu.jobs import ROW_BYTES, Variant
from grammar_torch.kernels.cpu.plan import Work
from grammar_torch.runtime.devices import HOST
from grammar_torch.runtime.limits import require_bytes

_MAX_QUERIES = Query.VITERBI, Query.K_BEST, Query.DERIVABLE
_SUM_TABLES = ["exponents", "mantissas", "split_sums", "split_exponents", "gradients"]
_TABLES = {  # The scratch tables of each kernel, by its module and whether it maximises.
    ("spans.passes", True): ["exponents"],
    ("spans.passes", False): _SUM_TABLES,
    ("spans.tangents", False): [*_SUM_TABLES, "tangents", "split_tangents", "gradient_tangents"],
}
# Up to this many tokens, counting what the brackets leave takes longer than it saves.
_SHORT = 128


class _Plan(NamedTuple):
    """The arguments that follow the weights in every operator."""

    mask: Tensor | None
    lengths: Tensor
    brackets: Tensor | None  # As `SpanJob` has them.
    runs: int  # The entries of a scratch table: c² for each bracket or sentence of c children.


class SpanBackend(Backend):
    name = "numba"

    def serves(self, query: Query, weights: Weights) -> bool:
        terms, rules, _, spans = weights
        if type(rules) is not SpanRules or spans is None or spans.shape[-1] != rules.symbols:
            return False
        return query is not Query.LOG_CHART and terms.is_cpu and terms.numel() > 0

    def prepare(self, query: Query, forest: AnyForest, weights: Weights) -> _Plan | None:
        assert isinstance(forest, Forest)
        precision, is_max = PRECISIONS[weights.terms.dtype], query in _MAX_QUERIES
        kernels = [Variant("spans.passes", precision, is_max)]
        if query is Query.SECOND_ORDER:
            kernels.append(Variant("spans.tangents", precision))
        elif query is Query.K_BEST or query is Query.SAMPLE:
            kernels.append(descent_kernel(weights, is_max))
        if not available(*kernels):
            return None
        if not any(forest.brackets):
            return _Plan(forest.mask, forest.lengths, None, forest.padded_length**2)
        if "spans" not in forest.plans:
            forest.plans["spans"] = _bracketed_plan(forest)
        return forest.plans["spans"]

    def inside(self, plan: _Plan, weights: Weights, for_backward: bool) -> Estimate[Tensor]:
        terms, _, root, spans = weights
        log_z, peaks, *saved = _OPERATORS.span_crf_inside.default(
            terms, root, spans, *plan, for_backward
        )
        return Estimate(log_z, False, None, tuple(saved), peaks)

    def outside(
        self,
        plan: _Plan,
        weights: Weights,
        inside: Estimate[Tensor],
        grad_output: Tensor,
        wanted: Sequence[bool],
    ) -> Gradients:
        (terms, _, root, spans), (marginals, label_sums) = weights, inside.saved
        assert marginals is not None
        if root.shape[-1] > 1:
            given = terms, root, spans, *plan, marginals, label_sums, grad_output
            return _shared_out(_OPERATORS.span_crf_outside.default(*given), plan, root, wanted)
        require_room(marginals.nbytes)
        # Without a derivation the gradient is zero, even if `grad_output` is not finite.
        factors = grad_output.to(marginals.dtype).masked_fill(inside.value.isneginf(), 0)
        return _shared_out(marginals * factors.view(-1, 1, 1, 1), plan, root, wanted)

    def tangent(
        self, plan: _Plan, weights: Weights, inside: Estimate[Tensor], direction: Gradients
    ) -> Estimate[Tensor]:
        return Estimate(_along(plan, weights, inside, direction, None)[0])

    def tangent_outside(
        self,
        plan: _Plan,
        weights: Weights,
        inside: Estimate[Tensor],
        direction: Gradients,
        tangent: Estimate[Tensor],
        grad_output: Tensor,
        wanted: Sequence[bool],
    ) -> Gradients:
        by_span = _along(plan, weights, inside, direction, grad_output)[1]
        return _shared_out(by_span, plan, weights.root, wanted)

    def viterbi(self, plan: _Plan, weights: Weights, count: int) -> Viterbi:
        if count > 1:
            return _descended(plan, weights, count, None)
        terms, _, root, spans = weights
        scores, peaks, nodes = _OPERATORS.span_crf_best.default(terms, root, spans, *plan)
        return Viterbi(nodes, scores, peaks)

    def derivable(self, plan: _Plan, weights: Weights) -> Tensor:
        return self.viterbi(plan, weights, 1).scores != -torch.inf

    def sample(
        self, plan: _Plan, weights: Weights, chart: Callable[[], SpanChart], noise: Tensor
    ) -> Viterbi:
        return _descended(plan, weights, noise.shape[-1], noise)


def _bracketed_plan(forest: Forest) -> _Plan:
    offsets = accumulate(map(len, forest.brackets), initial=0)
    edges = chain.from_iterable(chain.from_iterable(forest.brackets))
    brackets = torch.from_numpy(np.fromiter(chain(offsets, edges), np.int32))
    runs = forest.padded_length**2
    if forest.padded_length > _SHORT:
        runs = max(Work.of(forest.host_lengths, forest.brackets).runs)
    return _Plan(forest.mask, forest.lengths, brackets, runs)


def _shared_out(by_span: Tensor, plan: _Plan, root: Tensor, wanted: Sequence[bool]) -> Gradients:
    """Return all the gradients. A term or a root weight has that of the span that it adds to."""
    by_term = by_span.diagonal(1, 1, 2).mT.clone() if wanted[0] else None
    by_root = None
    if wanted[2]:
        by_root = by_span[torch.arange(len(by_span), device=HOST), 0, plan.lengths]
        by_root = by_root.sum_to_size(root.shape)
    return [by_term, by_span.new_empty(0) if wanted[1] else None, by_root, by_span]


def _along(
    plan: _Plan,
    weights: Weights,
    inside: Estimate[Tensor],
    direction: Gradients,
    grad_output: Tensor | None,
) -> tuple[Tensor, Tensor]:
    (terms, _, root, spans), (term_steps, _, root_steps, span_steps) = weights, direction
    given = inside.saved[1], term_steps, root_steps, span_steps, grad_output
    return _OPERATORS.span_crf_tangent.default(terms, root, spans, *plan, *given)


def _descended(plan: _Plan, weights: Weights, count: int, noise: Tensor | None) -> Viterbi:
    terms, _, root, spans = weights
    assert spans is not None
    chart = large_empty(doubles(0), *spans.shape[:3])
    log_z, peaks = _forward(noise is None, (terms, root, spans, *plan), {"chart": chart})
    return Viterbi(descend(plan.lengths, weights, chart, count, noise), log_z, peaks)


def _inside(*given: Any) -> tuple[Tensor, ...]:
    """Return log Z and the highest scores, and then the marginals and label sums for backward."""
    *operands, for_backward = given
    spans = operands[2]
    batch, side, _, labels = spans.shape
    rows, outputs = batch * for_backward, {}
    marginals = large_empty(spans, rows, side, side, 1)
    label_sums = large_empty(spans, rows * (labels > 1), side, side, 2)
    if for_backward:
        outputs = {"marginals": marginals, "label_sums": label_sums if labels > 1 else None}
    return *_forward(False, operands, outputs), marginals, label_sums


def _best(*operands: Any) -> tuple[Tensor, ...]:
    batch, longest, _ = operands[0].shape
    trees = operands[4].new_empty(1, batch, 2 * longest - 1, 3)
    return *_forward(True, operands, {"trees": trees}), trees


def _outside(*given: Any) -> Tensor:
    *operands, marginals, label_sums, grad_output = given
    gradients = large_empty(operands[2], *operands[2].shape)
    tensors = {"marginals": marginals, "label_sums": label_sums, "span_gradients": gradients}
    _run("spans.passes", False, operands, tensors | {"grad_output": grad_output.double()})
    return gradients


def _tangent(*given: Any) -> tuple[Tensor, Tensor]:
    """Return the derivative of log Z and, with a `grad_output`, that of its gradient."""
    *operands, label_sums, term_steps, root_steps, span_steps, grad_output = given
    spans = operands[2]
    if span_steps is not None and span_steps.stride(-1) == 0:
        span_steps = span_steps[..., :1]
    expected, gradients = doubles(len(spans)), spans.new_empty(0)
    tensors = {"term_steps": term_steps, "root_steps": root_steps, "span_steps": span_steps}
    tensors |= {"expected": expected, "label_sums": label_sums}
    if grad_output is not None:
        gradients = large_empty(spans, *spans.shape)
        tensors |= {"grad_output": grad_output.double(), "span_gradients": gradients}
    step_labels = 0 if span_steps is None else span_steps.shape[-1]
    has_sums = spans.shape[-1] > 1
    _run(
        "spans.tangents", False, operands, tensors, step_labels=step_labels, has_label_sums=has_sums
    )
    return expected, gradients


def _forward(
    is_max: bool, operands: Sequence[Any], outputs: dict[str, Any]
) -> tuple[Tensor, Tensor]:
    batch = operands[0].shape[0]
    outputs["log_z"], outputs["peaks"] = totals = doubles(batch), doubles(batch)
    _run("spans.passes", is_max, operands, outputs)
    return totals


def _run(
    module: str, is_max: bool, operands: Sequence[Any], tensors: dict[str, Any], **sizes: int
) -> None:
    terms, root, spans, mask, lengths, brackets, runs = operands
    batch, longest, labels = terms.shape
    tensors.update(
        terms=terms, root=root, span_scores=spans, mask=mask, lengths=lengths, brackets=brackets
    )
    sizes.update(sentences=batch, n_fenceposts=longest + 1, symbols=labels)
    sizes["root_stride"] = labels if root.ndim == 2 else 0
    work = batch * runs * (longest // 6 + labels)
    scratch, each = _scratch(module, is_max, longest, runs, labels)
    needed = count_threads(batch, work) * each
    require_bytes(needed, HOST, f"A chart of {longest:,} tokens", CHART_HINT)
    variant = Variant(module, PRECISIONS[terms.dtype], is_max)
    launch_on_batch(variant, work, sizes, tensors, scratch)


@functools.lru_cache(maxsize=1024)
def _scratch(module: str, is_max: bool, longest: int, runs: int, labels: int) -> tuple[Any, int]:
    """Return the bytes of each of a thread's scratch arrays, and their sum."""
    # A table has a row for each of under 2n children, with under two vectors of padding.
    scratch = dict.fromkeys(_TABLES[module, is_max], 8 * runs + 4 * longest * ROW_BYTES)
    scratch |= dict.fromkeys(["widest", "frames", "children", "tree_nodes"], 4 * 6 * longest)
    scratch |= dict.fromkeys(["temp_row", "step_row", "softmax_row"], 8 * labels)
    return scratch, sum(scratch.values())


_library = torch.library.Library("grammar_torch", "FRAGMENT")
_OPERANDS = (
    "Tensor terms, Tensor root, Tensor span_scores, Tensor? mask, Tensor lengths, "
    "Tensor? brackets, int runs"
)
_STEPS = "Tensor? term_steps, Tensor? root_steps, Tensor? span_steps"
for _function, _arguments, _results in (
    (_inside, ", bool for_backward", 4),
    (_best, "", 3),
    (_outside, ", Tensor marginals, Tensor label_sums, Tensor grad_output", 1),
    (_tangent, f", Tensor label_sums, {_STEPS}, Tensor? grad_output", 2),
):
    _name = f"span_crf{_function.__name__}"
    _library.define(f"{_name}({_OPERANDS}{_arguments}) -> ({', '.join(['Tensor'] * _results)})")
    _library.impl(_name, _function, "CPU")
_OPERATORS = torch.ops.grammar_torch
