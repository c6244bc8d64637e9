"""The passes of the dense and the sparse kernels, as functions from tensors to tensors.

The calls are registered as operators in `torch.ops.grammar_torch`, so that profilers see
them, and so that a vectorised Jacobian can loop over them. None of them records a graph.
"""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from grammar_torch.chart.backends.cpu.grammar_call import STEPS, GrammarCall, Operands
from grammar_torch.chart.backends.cpu.tensors import doubles, gradient_unit, large_empty
from grammar_torch.kernels.cpu.workspace import WORKSPACES
from grammar_torch.runtime.devices import HOST

_GRADIENTS = "term_gradients", "rule_gradients", "root_gradients", "span_gradients"


@functools.cache
def operator(kind: str, name: str) -> Any:
    """Return one of the operators that the end of this file registers for a kind of rules."""
    return getattr(torch.ops.grammar_torch, f"{kind}_{name}").default


def _inside(kind: str, operands: Operands) -> tuple[Tensor, ...]:
    """Return log Z and its upper bound, both float64 `[B]`, and two tensors for `_outside`."""
    call = GrammarCall(kind, operands)
    log_z, upper_bounds = doubles(call.setup.n_sentences), doubles(call.setup.n_sentences)
    call.run(log_z=log_z, upper_bounds=upper_bounds, **(chart := call.new_chart()))
    return log_z, upper_bounds, *chart.values()


def _best(kind: str, operands: Operands, with_trees: bool) -> tuple[Tensor, ...]:
    """Return the Viterbi trees' nodes if they are asked for, and their scores."""
    call = GrammarCall(kind, operands, is_max=True)
    call.require_memory()
    shape = call.setup.n_sentences, with_trees * (2 * call.setup.sizes.n_fenceposts - 3), 3
    trees = np.full(shape, -1, np.int32)
    call.run(log_z=(scores := doubles(len(trees))), trees=torch.from_numpy(trees))
    return torch.from_numpy(trees.astype(np.int64)), scores


def _chart(kind: str, operands: Operands, is_max: bool, rounds_up: bool) -> tuple[Tensor, ...]:
    """Return the two tensors of a float64 `SpanChart`, and whether it may have underflowed.

    With `rounds_up` the rows are an upper bound on the true ones, and otherwise a lower bound.
    """
    call = GrammarCall(kind, operands, is_max)
    sizes, symbols = call.setup.sizes, operands.root.shape[-1]
    nodes, fenceposts = sizes.total_nodes, sizes.n_fenceposts
    shape = call.setup.n_sentences, fenceposts, fenceposts
    call.require_memory(8 * nodes * symbols + 12 * math.prod(shape))
    rows = torch.from_numpy(np.full((nodes + 1, symbols), -np.inf))
    places = torch.from_numpy(np.full(shape, nodes, np.int32))
    call.values["rounds_up"] = rounds_up
    call.run(log_z=doubles(shape[0]), chart_rows=rows, row_of_span=places)
    return rows, places.long(), torch.tensor(call.saw_underflow(), device=HOST)


def _outside(kind: str, operands: Operands, *rest: Any) -> tuple[Tensor, ...]:
    """Return the gradients for the first four operands. Those that are not wanted are empty.

    With `by_sentence`, each sentence has rule gradients of its own, even if the rules are shared.
    """
    log_z, values, scales, grad_output, wanted, by_sentence, *direction = rest
    call = GrammarCall(kind, operands, is_backward=True, direction=direction)
    (terms, rules, root, spans), batch, threads = operands[:4], len(log_z), call.setup.n_threads
    factors, unit = _near_one(log_z, grad_output)
    table = rules.shape[-3:]
    call.require_memory(by_sentence * wanted[1] * batch * table.numel() * rules.itemsize)
    # Where threads could add to the same entry, each has a copy of its own.
    copies = (threads,) if operands.shares_terms and threads > 1 else ()
    found = {"term_gradients": terms.new_zeros(*copies, *terms.shape)}
    found["root_gradients"] = root.new_zeros(batch, root.shape[-1])
    term_stride = terms.numel() * len(copies)
    if kind == "sparse":
        found["rule_gradients"] = rules.new_zeros(threads, len(rules))
        call.strides = {"term_gradients": 8 * term_stride, "rule_gradients": 8 * len(rules)}
    else:
        call.tensors["all_term_gradients"] = found["term_gradients"]
        call.values["term_stride"] = term_stride
        if wanted[1]:
            found["rule_gradients"] = rules.new_empty((batch, *table) if by_sentence else table)
            call.values["count_stride"] = table.numel() * by_sentence
    if spans is not None and wanted[3]:
        found["span_gradients"] = large_empty(spans, *spans.shape).zero_()
    call.run(saved_values=values, saved_scales=scales, grad_output=factors, **found)

    has_copies, unit = (copies, kind == "sparse", root.ndim == 1, False), unit * call.step_unit
    gradients = []
    for name, want, is_summed in zip(_GRADIENTS, wanted, has_copies, strict=True):
        gradient = (
            terms.new_empty(0) if not want else found[name].sum(0) if is_summed else found[name]
        )
        gradients.append(gradient if unit == 1 else gradient.mul_(unit))
    return tuple(gradients)


def _near_one(log_z: Tensor, grad_output: Tensor) -> tuple[Tensor, float]:
    """Return `grad_output` over its unit, with 0 where there is no derivation, and that unit."""
    is_impossible = log_z.numpy(force=True) == -math.inf
    factors = np.where(is_impossible, 0.0, grad_output.numpy(force=True))
    unit = gradient_unit(np.abs(factors).max())
    return torch.from_numpy(factors if unit == 1 else factors / unit), unit


def _tangent(kind: str, operands: Operands, *direction: Any) -> tuple[Tensor, ...]:
    """Return the tangent of log Z, float64 `[B]`, and two tensors for `_tangent_outside`.

    `direction` is a step or None for each weight, and then whether the steps are the weights.
    """
    call = GrammarCall(kind, operands, direction=direction)
    tangents, chart = doubles(call.setup.n_sentences), call.new_chart()
    call.run(log_z=tangents, **chart)
    return tangents if call.step_unit == 1 else tangents * call.step_unit, *chart.values()


def _tangent_outside(kind: str, operands: Operands, *rest: Any) -> tuple[Tensor, ...]:
    """Return the tangents of `_outside`, for the chart and the direction of `_tangent`."""
    return _outside(kind, operands, *rest)


def _register(kind: str, call: Any, arguments: str, n_results: int) -> None:
    types = {int: "int", bool: "bool"}
    fields = Operands.__annotations__
    operands = ", ".join(f"{types.get(kind, 'Tensor?')} {name}" for name, kind in fields.items())
    name, results, count = kind + call.__name__, ", ".join(["Tensor"] * n_results), len(fields)
    _library.define(f"{name}({operands}{arguments and ', '}{arguments}) -> ({results})")
    _library.impl(name, lambda *given: call(kind, Operands(*given[:count]), *given[count:]), "CPU")


_library = torch.library.Library("grammar_torch", "FRAGMENT")
_FROM_FORWARD = "Tensor log_z, Tensor values, Tensor scales"
_BACKWARD = f"{_FROM_FORWARD}, Tensor grad_output, bool[] wanted, bool by_sentence"
_DIRECTION = "".join(f"Tensor? {name}, " for name in STEPS) + "bool are_weights"
for _kind in WORKSPACES:
    _register(_kind, _inside, "", 4)
    _register(_kind, _outside, _BACKWARD, 4)
    _register(_kind, _best, "bool with_trees", 2)
_register("dense", _chart, "bool is_max, bool rounds_up", 3)
_register("dense", _tangent, _DIRECTION, 3)
_register("dense", _tangent_outside, f"{_BACKWARD}, {_DIRECTION}", 4)
