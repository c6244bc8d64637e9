"""The one place that chooses between the compiled kernels and the definition in `inside.py`.

Kernels take log Z and best trees on a CPU, for span-only, dense and sparse rules.
"""

import math
import os
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from grammar_torch.chart.backends.cpu.kernel_calls import Operands, variant_of
from grammar_torch.chart.backends.cpu.operators import by_definition, operator
from grammar_torch.chart.inputs.forest import Forest, Weights
from grammar_torch.chart.rules import DenseRules, SpanRules, SparseRules
from grammar_torch.chart.schedule.budgets import CHART_HINT
from grammar_torch.errors import ChartError
from grammar_torch.kernels.cpu.cache import available
from grammar_torch.kernels.cpu.jobs import NODE_COLUMNS
from grammar_torch.kernels.cpu.plan import GRAPH, Outline, Work, make_plan, work_of
from grammar_torch.runtime.limits import require_bytes
from grammar_torch.runtime.synchronisation import deferred_checks

#: Set to 0, this environment variable turns the kernels off.
SWITCH = "GRAMMAR_TORCH_KERNELS"

_KIND_OF_RULES = {SpanRules: "spans", DenseRules: "dense", SparseRules: "sparse"}
# Past this many, the sums are large products, which torch runs as fast and shares among threads.
_MOST_DENSE_NONTERMINALS = 128
# Sentences that share their rules are filled together up to so many tokens, for fuller tiles.
_GROUP_TOKENS = 32
# Each lane lays the rules out for itself. Their copies together stay within this many numbers.
_MOST_COPIED_RULES = 2**27
# log Z stands if its ceiling is within so many roundings of it.
_ROUNDINGS = 16
# The span kernel finds marginals as differences of logarithms, which rounding spoils past this.
_MOST_SPAN_LOG = 2.0**36


class use_kernels:
    """Turn the compiled CPU kernels on or off for the process, or with `with` for a block.

    This overrides the environment variable GRAMMAR_TORCH_KERNELS. None leaves things as they are.
    """

    _setting: bool | None = None

    def __init__(self, enabled: bool | None) -> None:
        self._before = use_kernels._setting
        if enabled is not None:
            use_kernels._setting = bool(enabled)

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        use_kernels._setting = self._before


class Planner:
    """The kernels' plans for some sentences, each made once."""

    def __init__(self, outline: Outline) -> None:
        self.outline = outline
        self._plans: dict[tuple[int, float, bool], Tensor] = {}

    @cached_property
    def greatest_token(self) -> int:
        return int(self.outline.tokens.max())

    @cached_property
    def _work(self) -> list[Work]:
        return list(map(work_of, self.outline.lengths, map(tuple, self.outline.brackets)))

    def plan(self, kind: str, rules: Tensor) -> Tensor:
        copies = max(1, _MOST_COPIED_RULES // max(1, rules.shape[-3:].numel()))
        together = _GROUP_TOKENS if kind == "dense" and rules.ndim == 3 else 1
        key = (
            min(torch.get_num_threads(), copies),
            together if self.outline.n_fenceposts else math.inf,
            kind != "spans",
        )
        if key not in self._plans:
            nodes = sum(each.nodes for each in self._work)
            require_bytes(
                4 * (NODE_COLUMNS + 2) * nodes,
                rules.device,
                f"A chart of {nodes:,} spans",
                CHART_HINT,
            )
            with torch.inference_mode(False):  # Backward could not keep it.
                self._plans[key] = torch.from_numpy(make_plan(self.outline, self._work, *key).array)
        return self._plans[key]


def log_partition(forest: Forest, weights: Weights) -> Tensor:
    """log Z of each sentence, `[B]`."""
    kind = _kernel_for(weights, is_max=False)
    if kind is None:
        return forest.log_partition(weights)
    return _exact_totals(kind, _planner(forest), weights, forest.mask)


def shared_log_partition(
    planner: Planner | None, weights: Weights, definition: Callable[[Weights], Tensor]
) -> Tensor:
    """The same for sentences that share their words: `weights.terms` is `[V, T]`."""
    kind = planner and _kernel_for(weights, is_max=False)
    if not (planner and kind):
        return definition(weights)
    if planner.greatest_token >= len(weights.terms):
        raise ChartError(
            f"emissions has {len(weights.terms)} rows: expected one for token "
            f"{planner.greatest_token}."
        )
    return _exact_totals(kind, planner, weights, None)


def best_nodes(forest: Forest, weights: Weights) -> Tensor | None:
    """The nodes `[B, 2n-1, 3]` of the best derivations, if a kernel can find them."""
    kind = _kernel_for(weights, is_max=True)
    if kind is None:
        return None
    with torch.no_grad():
        return operator(kind, "best")(
            *_operands(kind, _planner(forest), weights, forest.mask), True
        )[1]


def _kernel_for(weights: Weights, is_max: bool) -> str | None:
    terms, rules, _, spans = weights
    kind, enabled = _KIND_OF_RULES.get(type(rules)), use_kernels._setting
    if enabled is None:
        enabled = os.environ.get(SWITCH, "").lower() not in ("0", "false", "no", "off")
    if not (enabled and kind and terms.is_cpu and terms.numel()) or deferred_checks():
        return None
    if any(type(part) not in (Tensor, torch.nn.Parameter) for part in weights.tensors):
        return None  # A subclass may hold no memory of its own.
    if any(unpack_dual(part).tangent is not None for part in weights.tensors):
        return None  # An operator would drop the tangent without a word.
    if kind == "dense" and not is_max and rules.nonterminals > _MOST_DENSE_NONTERMINALS:
        return None
    if kind == "spans" and (spans is None or spans.shape[-1] != rules.symbols):
        return None
    if spans is not None and spans.shape[:3].numel() >= 2**31:
        return None
    return kind if _is_compiled(kind, terms.dtype, is_max) else None


def _is_compiled(kind: str, dtype: torch.dtype, is_max: bool) -> bool:
    variant = variant_of(kind, torch.float64 if kind == "sparse" else dtype, is_max)
    return available(variant) if kind == "spans" else available(GRAPH, variant)


def _planner(forest: Forest) -> Planner:
    return Planner(Outline.padded(forest.host_lengths, forest.brackets, forest.padded_length))


def _operands(kind: str, planner: Planner, weights: Weights, mask: Tensor | None) -> Operands:
    terms, rules, root, spans = weights.map(Tensor.double) if kind == "sparse" else weights
    (scores,), index = rules.tensors, None
    if isinstance(rules, SparseRules):
        order, index = _sparse_index(rules)
        scores = scores[order]
    return Operands(
        terms.flatten(0, -2), scores, root, spans, mask, index, planner.plan(kind, scores)
    )


def _sparse_index(rules: SparseRules) -> tuple[Tensor, Tensor]:
    """The order of the rules by pair, and the parts of a `SparseIndex` end to end."""

    def firsts(groups: Tensor, count: int) -> Tensor:
        return torch.nn.functional.pad(groups.bincount(minlength=count).cumsum(0), (1, 0))

    order, pairs = rules.pair_of_rule.argsort(stable=True), rules.pairs
    parts = (
        firsts(pairs[0], rules.symbols),
        pairs.T.flatten(),
        firsts(rules.pair_of_rule, pairs.shape[1]),
    )
    return order, torch.cat([*parts, rules.parents[order]]).int()


def _exact_totals(kind: str, planner: Planner, weights: Weights, mask: Tensor | None) -> Tensor:
    if not torch.is_grad_enabled():  # Or a kernel would prepare for a backward that cannot come.
        weights = weights.map(Tensor.detach)
    operands = _operands(kind, planner, weights, mask)
    return _settled(kind, planner, operands).to(weights.terms.dtype)


def _settled(kind: str, planner: Planner, operands: Operands) -> Tensor:
    """log Z. Only the sentences that underflow or rounding could have changed are done again."""
    totals, ceilings, *_ = operator(kind, "inside")(*operands)
    dtype, floors = operands.words.dtype, totals.detach().numpy()
    if kind == "spans":  # Its logarithms cannot underflow.
        is_doubtful = (abs(floors) > _MOST_SPAN_LOG) & (abs(floors) < math.inf)
    else:
        is_doubtful = ceilings.numpy() > floors + _ROUNDINGS * torch.finfo(dtype).eps
    if not (doubtful := is_doubtful.nonzero()[0].tolist()):
        return totals

    def only(chosen: list[int]) -> tuple[Planner, Operands]:
        few = Planner(planner.outline.select(chosen))
        return few, operands._replace(plan=few.plan(kind, operands.rules))

    # Rounding up gives even an impossible sentence some weight. A maximum tells the two apart.
    if (zeros := [k for k in doubtful if floors[k] == -math.inf]) and _is_compiled(
        kind, dtype, True
    ):
        with torch.no_grad():
            greatest = operator(kind, "best")(*only(zeros)[1], False)[0].tolist()
        impossible = {k for k, weight in zip(zeros, greatest, strict=True) if weight == -math.inf}
        if not (doubtful := [k for k in doubtful if k not in impossible]):
            return totals
    few, chosen = only(doubtful)
    if dtype == torch.float32 and kind != "spans" and _is_compiled(kind, torch.float64, False):
        wider: list[Any] = [None if part is None else part.double() for part in chosen[:4]]
        redone = _settled(kind, few, Operands._make([*wider, *chosen[4:]]))
    else:
        redone = by_definition(kind, chosen, few.outline)
    return totals.index_put((torch.tensor(doubtful, device=totals.device),), redone)
