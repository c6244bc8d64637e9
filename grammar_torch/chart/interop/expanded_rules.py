"""Rules that are one table `expand`ed over the batch, which a pass can take as shared."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from grammar_torch.chart.inputs.forest import Weights
from grammar_torch.chart.inputs.gradients import probe, pull_back, wants_graph

Total = Callable[[Weights], Tensor]


def as_shared(weights: Weights) -> Weights:
    """With the one table in place of expanded rules, for work that takes no gradients."""
    rules = weights.rules
    if not _are_expanded(weights):
        return weights
    return weights._replace(rules=rules.map(lambda t: t[0] if t.ndim > rules.axes else t))


def total_as_shared(total_of: Total, weights: Weights) -> Tensor:
    """`total_of(weights)`, from the one table wherever the gradients allow it."""
    if not _are_expanded(weights):
        return total_of(weights)
    learned = [tensor for tensor in _per_sentence(weights) if tensor.requires_grad]
    if not learned or not wants_graph(weights):
        return total_of(as_shared(weights))
    if all(map(_sums_its_gradient, learned)):
        return _SharedTotal.apply(total_of, weights, *weights.tensors)
    return total_of(weights)


def _per_sentence(weights: Weights) -> list[Tensor]:
    return [tensor for tensor in weights.rules.tensors if tensor.ndim > weights.rules.axes]


def _are_expanded(weights: Weights) -> bool:
    return {tensor.stride(0) for tensor in _per_sentence(weights)} == {0}


def _sums_its_gradient(tensor: Tensor) -> bool:
    """Whether it was `expand` itself that made the batch axis, and so will sum over it."""
    node: Any = tensor.grad_fn
    if node is None or node.name() != "ExpandBackward0":
        return False
    before = node._saved_self_sym_sizes
    return len(before) < tensor.ndim or before[0] == 1


class _SharedTotal(torch.autograd.Function):
    """A pass over the one table, which finds only the sum of the sentences' gradients.

    That is all that the `expand` behind the rules hands on, so each sentence is given an equal
    share. Where the caller could see those shares, the pass is done again for each sentence.
    """

    @staticmethod
    def forward(ctx: Any, total_of: Total, weights: Weights, *tensors: Tensor) -> Tensor:
        tables = as_shared(weights).tensors
        pairs = zip(tables, ctx.needs_input_grad[2:], strict=True)
        leaves = [table.detach().requires_grad_(need) for table, need in pairs]
        with torch.enable_grad():
            total = total_of(weights.with_tensors(leaves))
        ctx.total_of, ctx.weights = total_of, weights
        ctx.save_for_backward(total, *leaves)
        return total.detach().clone()

    @staticmethod
    def backward(ctx: Any, above: Tensor) -> tuple[Tensor | None, ...]:
        (total, *by), weights, needed = ctx.saved_tensors, ctx.weights, ctx.needs_input_grad[2:]
        differentiable = torch.is_grad_enabled()
        if differentiable or _is_watched(weights):
            with torch.enable_grad():
                by = [probe(t) if t.requires_grad else t for t in weights.tensors]
                total = ctx.total_of(weights.with_tensors(by))
        wanted = [tensor for tensor, need in zip(by, needed, strict=True) if need]
        gradients, results = iter(pull_back([total], wanted, [above], differentiable)), []
        for tensor, need in zip(weights.tensors, needed, strict=True):
            gradient = next(gradients) if need else None
            if gradient is not None and gradient.ndim < tensor.ndim:
                gradient = (gradient / len(tensor)).expand_as(tensor)
            results.append(gradient)
        return None, None, *results


def _is_watched(weights: Weights) -> bool:
    """Whether this backward pass may report the gradient of the expanded rules themselves."""
    names_its_inputs = not torch.autograd._is_checkpoint_valid()  # As `autograd.grad` does.
    return names_its_inputs or any(
        tensor.retains_grad or tensor._backward_hooks for tensor in _per_sentence(weights)
    )
