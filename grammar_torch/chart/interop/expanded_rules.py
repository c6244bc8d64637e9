"""Treat rules that are one table `expand`ed over the batch as shared, which is much faster."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from grammar_torch.chart.backends import passes
from grammar_torch.chart.backends.cpu.backend import NumbaBackend
from grammar_torch.chart.backends.protocol import Query
from grammar_torch.chart.backends.selection import choose
from grammar_torch.chart.inputs.forest import Forest
from grammar_torch.chart.inputs.gradients import probe, pull_back, wants_graph
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.runtime.torch_internals import expand_sums_gradient, gradient_may_be_seen

Total = Callable[[Weights], Tensor]


def as_shared(weights: Weights) -> Weights:
    """Replace expanded rules by their one table. This loses each sentence's own gradient."""
    rules = weights.rules
    if not _are_expanded(weights):
        return weights
    return weights._replace(rules=rules.map(lambda t: t[0] if t.ndim > rules.axes else t))


def log_partition(forest: Forest, weights: Weights) -> Tensor:
    """Return `passes.log_partition`, from the one table wherever the gradients allow that."""
    total_of = partial(passes.log_partition, forest)
    if not _are_expanded(weights):
        return total_of(weights)
    learned = [tensor for tensor in _per_sentence(weights) if tensor.requires_grad]
    if not learned or not wants_graph(weights):
        return total_of(as_shared(weights))
    if all(map(expand_sums_gradient, learned)) and not _kernel_shares_them(forest, weights):
        return _SharedTotal.apply(total_of, weights, *weights.tensors)
    return total_of(weights)


def _per_sentence(weights: Weights) -> list[Tensor]:
    return [tensor for tensor in weights.rules.tensors if tensor.ndim > weights.rules.axes]


def _are_expanded(weights: Weights) -> bool:
    return {tensor.stride(0) for tensor in _per_sentence(weights)} == {0}


def _kernel_shares_them(forest: Forest, weights: Weights) -> bool:
    """The dense kernel reads one table, and yet can give each sentence its own gradient."""
    return isinstance(choose(Query.LOG_PARTITION, forest, weights)[0], NumbaBackend)


class _SharedTotal(torch.autograd.Function):
    """A pass over the one table, which finds only the sum of the sentences' gradients.

    The backward of `expand` needs only that sum, so each sentence is given an equal part of it. If
    the caller could see those parts, backward repeats the pass with rules per sentence.
    """

    @staticmethod
    def forward(ctx: Any, total_of: Total, weights: Weights, *tensors: Tensor) -> Tensor:
        tables = as_shared(weights).tensors
        pairs = zip(tables, ctx.needs_input_grad[2:], strict=True)
        leaves = [table.detach().requires_grad_(need) for table, need in pairs]
        with torch.enable_grad():
            total = total_of(Weights.from_tensors(leaves, weights.rules))
        ctx.total_of, ctx.weights = total_of, weights
        ctx.save_for_backward(total, *leaves)
        return total.detach().clone()

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        (total, *by), weights, needed = ctx.saved_tensors, ctx.weights, ctx.needs_input_grad[2:]
        differentiable = torch.is_grad_enabled()
        if differentiable or any(map(gradient_may_be_seen, _per_sentence(weights))):
            with torch.enable_grad():
                by = [probe(t) if t.requires_grad else t for t in weights.tensors]
                total = ctx.total_of(Weights.from_tensors(by, weights.rules))
        wanted = [tensor for tensor, need in zip(by, needed, strict=True) if need]
        gradients, results = iter(pull_back([total], wanted, [grad_output], differentiable)), []
        for tensor, need in zip(weights.tensors, needed, strict=True):
            gradient = next(gradients) if need else None
            if gradient is not None and gradient.ndim < tensor.ndim:
                gradient = (gradient / len(tensor)).expand_as(tensor)
            results.append(gradient)
        return None, None, *results
