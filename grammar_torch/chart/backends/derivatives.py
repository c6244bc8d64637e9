"""Connect any back end's passes to autograd.

The backward of `inside` is `outside`. The backward of `outside` is the two tangent passes if the
back end has them, and otherwise differentiates the definition twice. So derivatives of any order
work, and a marginal costs the definition nothing until it is itself differentiated.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from grammar_torch.chart.backends.protocol import Backend, Estimate, Query
from grammar_torch.chart.backends.selection import choose
from grammar_torch.chart.inputs.forest import AnyForest
from grammar_torch.chart.inputs.gradients import probe, pull_back, wants_graph
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.rules import Rules
from grammar_torch.runtime.devices import plain_arithmetic


def differentiable_inside(
    backend: Backend,
    plan: Any,
    forest: AnyForest,
    weights: Weights,
    by_definition: Callable[[Weights], Tensor],
) -> Estimate[Tensor]:
    """Run `backend.inside`, and give log Z a graph if the weights have one.

    `by_definition` computes the same log Z in torch operations, for the higher derivatives.
    """
    for_backward = wants_graph(weights)
    if backend.is_differentiable:
        return backend.inside(plan, weights, for_backward)
    with torch.no_grad():
        inside = backend.inside(plan, weights, for_backward)
        if not for_backward or torch.jit.is_tracing():  # A trace records only the operators.
            return inside
    passes = _Passes.of(backend, plan, forest, weights, by_definition)
    return inside._replace(value=_Inside.apply(passes, inside, *weights.tensors))


def differentiable_surprise(
    backend: Backend,
    plan: Any,
    forest: AnyForest,
    weights: Weights,
    inside: Estimate[Tensor],
    values: Weights | None,
    by_definition: Callable[..., Tensor],
) -> Tensor:
    """Return `[B]`: minus the expected sum of `values`, or without them the entropy.

    Args:
        backend, plan, forest, weights: A back end that serves `Query.SECOND_ORDER`, and its task.
        inside: What its `inside` gave `for_backward`.
        values: A number for each weight. With none, they are the weights, and log Z is added.
        by_definition: Computes the same from `weights` and `values`, for the higher derivatives.
    """
    passes = _Passes.of(backend, plan, forest, weights, by_definition)
    return _Surprise.apply(passes, inside, *weights.tensors, *(values.tensors if values else ()))


class _Passes(NamedTuple):
    """What backward needs besides tensors. Autograd saves those, so that it can free them."""

    backend: Backend
    plan: Any
    forest: AnyForest
    rules: Rules  # Only their structure.
    n_weights: int
    by_definition: Callable[..., Tensor]

    @classmethod
    def of(
        cls, backend: Backend, plan: Any, forest: AnyForest, weights: Weights, by_definition: Any
    ) -> "_Passes":
        structure = weights.rules
        if any(tensor.numel() for tensor in structure.tensors):
            structure = structure.map(lambda tensor: tensor.new_empty(()).expand(tensor.shape))
        return cls(backend, plan, forest, structure, len(weights.tensors), by_definition)

    def unpack(self, saved: Sequence[Any]) -> tuple[Weights, Estimate[Tensor]]:
        """Rebuild the weights and the result of `inside` from the tensors that were saved."""
        log_z, *rest = saved[self.n_weights :]
        weights = Weights.from_tensors(saved[: self.n_weights], self.rules)
        return weights, Estimate(log_z, saved=tuple(rest))

    def outside(self, wanted: Sequence[bool], grad_output: Tensor, *saved: Any) -> Any:
        with plain_arithmetic(grad_output.device):
            found = self.backend.outside(self.plan, *self.unpack(saved), grad_output, wanted)
        return tuple(each if want else None for each, want in zip(found, wanted, strict=True))


class _Inside(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, passes: _Passes, inside: Estimate[Tensor], *tensors: Tensor) -> Tensor:
        ctx.passes = passes
        ctx.save_for_backward(*tensors, inside.value, *inside.saved)
        return inside.value.clone()  # The caller may edit log Z in place.

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        outside = _Outside.apply if torch.is_grad_enabled() else _Passes.outside
        wanted = ctx.needs_input_grad[2:]
        return None, None, *outside(ctx.passes, wanted, grad_output, *ctx.saved_tensors)


class _Outside(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, passes: _Passes, wanted: Sequence[bool], grad_output: Tensor, *saved: Any
    ) -> tuple[Tensor | None, ...]:
        ctx.passes, ctx.wanted = passes, wanted
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(grad_output, *saved)
        return passes.outside(wanted, grad_output, *saved)

    @staticmethod
    def backward(ctx: Any, *direction: Tensor) -> tuple[Tensor | None, ...]:
        (grad_output, *saved), passes = ctx.saved_tensors, ctx.passes
        if all(step is None for step in direction):
            return (None,) * (3 + len(saved))
        weights, inside = passes.unpack(saved)
        backend, plan = choose(Query.SECOND_ORDER, passes.forest, weights)
        with plain_arithmetic(grad_output.device):
            if backend is passes.backend and not torch.is_grad_enabled():
                tangent = backend.tangent(plan, weights, inside, direction)
                given = plan, weights, inside, direction, tangent, grad_output, ctx.wanted
                of_log_z, seconds = tangent.value, backend.tangent_outside(*given)
            else:
                steps = [
                    torch.zeros_like(tensor) if want and step is None else step
                    for tensor, step, want in zip(
                        weights.tensors, direction, ctx.wanted, strict=True
                    )
                ]
                of_log_z, seconds = _tangent(passes, weights, grad_output, steps)
        seconds = [each if want else None for each, want in zip(seconds, ctx.wanted, strict=True)]
        return None, None, of_log_z, *seconds, *[None] * (len(saved) - passes.n_weights)


class _Surprise(torch.autograd.Function):
    """With μ the counts and H their Jacobian, -μ·v has the gradients -H·v and -μ.

    For the entropy v is the weights, and that -μ cancels the gradient of log Z.
    """

    @staticmethod
    def forward(ctx: Any, passes: _Passes, inside: Estimate[Tensor], *tensors: Tensor) -> Tensor:
        own, values = tensors[: passes.n_weights], tensors[passes.n_weights :]
        weights = Weights.from_tensors(own, passes.rules)
        tangent = passes.backend.tangent(passes.plan, weights, inside, values or own)
        ctx.passes, ctx.counts = passes, (len(values), 1 + len(tangent.saved))
        ctx.save_for_backward(
            *values, tangent.value, *tangent.saved, *own, inside.value, *inside.saved
        )
        if values:
            return -tangent.value
        return (inside.value - tangent.value).masked_fill_(inside.value == -torch.inf, 0)

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        passes, saved, (n_values, n_tangent) = ctx.passes, ctx.saved_tensors, ctx.counts
        values, (expected, *kept) = saved[:n_values], saved[n_values : n_values + n_tangent]
        weights, inside = passes.unpack(saved[n_values + n_tangent :])
        needed, size = ctx.needs_input_grad[2:], passes.n_weights
        with plain_arithmetic(grad_output.device):
            if torch.is_grad_enabled():
                given = zip([*weights.tensors, *values], needed, strict=True)
                inputs = [probe(tensor) if need else tensor for tensor, need in given]
                parts = [part for part in (inputs[:size], inputs[size:]) if part]
                total = passes.by_definition(
                    *(Weights.from_tensors(p, passes.rules) for p in parts)
                )
                firsts = iter(pull_back([total], [*compress(inputs, needed)], [grad_output], True))
                return None, None, *(next(firsts) if need else None for need in needed)
            task, tangent = (passes.plan, weights, inside), Estimate(expected, saved=tuple(kept))
            found: list[Tensor | None] = [None] * len(needed)
            if any(needed[:size]):
                found[:size] = passes.backend.tangent_outside(
                    *task, values or weights.tensors, tangent, -grad_output, needed[:size]
                )
            if any(needed[size:]):
                found[size:] = passes.backend.outside(*task, -grad_output, needed[size:])
        return (
            None,
            None,
            *(each if need else None for each, need in zip(found, needed, strict=True)),
        )


def _tangent(
    passes: _Passes, weights: Weights, grad_output: Tensor, direction: Sequence[Tensor | None]
) -> tuple[Tensor, list[Tensor | None]]:
    """Compute the two tangent passes by differentiating the definition twice."""
    create_graph, tensors = torch.is_grad_enabled(), weights.tensors
    moving = {at: step for at, step in enumerate(direction) if step is not None}
    with torch.enable_grad():
        for at in moving:
            tensors[at] = probe(tensors[at])
        inputs, grad_output = [tensors[at] for at in moving], probe(grad_output)
        log_z = passes.by_definition(Weights.from_tensors(tensors, weights.rules))
        firsts = pull_back([log_z], inputs, [grad_output], create_graph=True)
        *seconds, of_log_z = pull_back(
            firsts, [*inputs, grad_output], [*moving.values()], create_graph
        )
    return of_log_z, list(map(dict(zip(moving, seconds, strict=True)).get, range(len(tensors))))
