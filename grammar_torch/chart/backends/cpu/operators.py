"""The kernels as torch operators, in `torch.ops.grammar_torch`.

Each kind of rules has `*_inside`, whose registered backward is `*_outside`, and `*_best`. The
backward of that in turn goes through the definition, so derivatives of any order work, and a
marginal costs the torch path nothing until it is itself differentiated.
"""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from grammar_torch.chart.backends.cpu import kernel_calls
from grammar_torch.chart.backends.cpu.kernel_calls import Operands, SparseIndex
from grammar_torch.chart.inputs.forest import Forest, Weights
from grammar_torch.chart.inputs.gradients import probe, pull_back
from grammar_torch.chart.rules import DenseRules, Rules, SpanRules, SparseRules
from grammar_torch.kernels.cpu.plan import Outline, ThreadPlan
from grammar_torch.runtime.devices import plain_arithmetic

KINDS = ("spans", "dense", "sparse")

_OPERANDS = (
    "Tensor words, Tensor rules, Tensor root, Tensor? spans, Tensor? mask, Tensor? sparse, "
    "Tensor plan"
)
_FROM_INSIDE = "Tensor totals, Tensor values, Tensor scales"
_COUNT, _WEIGHTS = len(Operands._fields), 4
_FOUR = "(Tensor, Tensor, Tensor, Tensor)"

_library = torch.library.Library("grammar_torch", "FRAGMENT")


def by_definition(kind: str, operands: Operands, outline: Outline) -> Tensor:
    """What `*_inside` gives for the sentences of `outline`, by the torch path."""
    words, rules, root, spans, mask = operands[:5]
    places = np.add.outer(outline.first_tokens, np.arange(max(outline.lengths)))
    tokens = torch.from_numpy(outline.tokens.take(places, mode="clip")).long()  # Junk as padding.
    lengths = tokens.new_tensor(outline.lengths)
    terms = words[tokens].masked_fill(tokens.unsqueeze(-1) < 0, -torch.inf)
    numbers, posts = lengths.new_tensor(outline.batch_indices), tokens.shape[1] + 1
    own = _as_rules(kind, operands._replace(rules=rules[numbers] if rules.ndim == 4 else rules))
    spans, mask = (
        None if part is None else part[numbers, :posts, :posts] for part in (spans, mask)
    )
    brackets = [list(each) for each in outline.brackets]
    forest = Forest(
        list(outline.lengths), lengths, posts - 1, brackets, mask, own.symbols, not own.per_sentence
    )
    with plain_arithmetic(words.device):
        return forest.log_partition(
            Weights(terms, own, root[numbers] if root.ndim == 2 else root, spans)
        ).double()


def _as_rules(kind: str, operands: Operands) -> Rules:
    symbols = operands.root.shape[-1]
    if kind != "sparse":
        return DenseRules(operands.rules) if kind == "dense" else SpanRules(symbols, operands.rules)
    index = SparseIndex.of(operands)
    lefts, rights = index.pair_symbols.view(-1, 2).repeat_interleave(index.first_rule.diff(), 0).T
    return SparseRules(
        index.parents, lefts, rights, operands.rules, nonterminals=symbols, symbols=symbols
    )


def _keep_inside(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    totals, ceilings, values, scales = output
    kept = totals.detach().clone()  # The caller may edit log Z in place.
    ctx.save_for_backward(*inputs, kept, values, scales)
    ctx.mark_non_differentiable(ceilings, values, scales)
    ctx.set_materialize_grads(False)


def _backward_of_inside(
    outside: Any, ctx: Any, upstream: Tensor | None, *_: None
) -> tuple[Tensor | None, ...]:
    wanted = [bool(want) for want in (*ctx.needs_input_grad, False)[:_WEIGHTS]]
    if upstream is None:
        return (None,) * _COUNT
    gradients = outside(*ctx.saved_tensors, upstream, wanted)
    return (
        *(g if want else None for g, want in zip(gradients, wanted, strict=True)),
        None,
        None,
        None,
    )


def _keep_outside(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    *_, upstream, ctx.wanted = inputs
    ctx.save_for_backward(*inputs[:_COUNT], upstream)


def _backward_of_outside(kind: str, ctx: Any, *above: Tensor) -> tuple[Tensor | None, ...]:
    *saved, upstream = ctx.saved_tensors
    keeps_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        weights = {place: probe(saved[place]) for place in range(_WEIGHTS) if ctx.wanted[place]}
        operands, shares = (
            Operands(*(weights.get(at, part) for at, part in enumerate(saved))),
            probe(upstream),
        )
        totals = by_definition(kind, operands, ThreadPlan(operands.plan.numpy()).outline())
        firsts = torch.autograd.grad(
            totals, [*weights.values()], shares, create_graph=True, materialize_grads=True
        )
        *seconds, by_upstream = pull_back(
            firsts, [*weights.values(), shares], [above[place] for place in weights], keeps_graph
        )
    by_place = dict(zip(weights, seconds, strict=True))
    return *(by_place.get(place) for place in range(_COUNT + 3)), by_upstream, None


def _define(kind: str) -> None:
    schemas = {
        "inside": f"({_OPERANDS}) -> {_FOUR}",
        "outside": f"({_OPERANDS}, {_FROM_INSIDE}, Tensor upstream, bool[] wanted) -> {_FOUR}",
        "best": f"({_OPERANDS}, bool with_trees) -> (Tensor, Tensor)",
    }
    for name, schema in schemas.items():
        call = getattr(kernel_calls, name)
        _library.define(f"{kind}_{name}{schema}")
        _library.impl(
            f"{kind}_{name}",
            lambda *given, call=call: call(kind, Operands(*given[:_COUNT]), *given[_COUNT:]),
            "CPU",
        )
    register = partial(torch.library.register_autograd, lib=_library)
    backward = partial(_backward_of_inside, operator(kind, "outside"))
    register(operator(kind, "inside"), backward, setup_context=_keep_inside)
    register(
        operator(kind, "outside"), partial(_backward_of_outside, kind), setup_context=_keep_outside
    )


def operator(kind: str, name: str) -> Any:
    return getattr(torch.ops.grammar_torch, f"{kind}_{name}").default


for _kind in KINDS:
    _define(_kind)
