"""Marginals and counts: the gradients of a total with respect to the weights."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from grammar_torch.chart.inputs.forest import Weights


@contextmanager
def recording() -> Iterator[None]:
    """Let autograd work, even for a caller under `no_grad` or `inference_mode`."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def usable(tensor: Tensor) -> Tensor:
    """Under `recording`, a tensor that autograd can keep for backward."""
    return tensor.clone() if tensor.is_inference() else tensor


def probe(tensor: Tensor) -> Tensor:
    """An alias to differentiate by, so that the caller's tensor and its `.grad` stay untouched."""
    return tensor.view_as(tensor) if tensor.requires_grad else tensor.detach().requires_grad_()


def wants_graph(*all_weights: Weights) -> bool:
    """Whether the caller could go on to differentiate a result."""
    tensors = [tensor for weights in all_weights for tensor in weights.tensors]
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def pull_back(
    outputs: Sequence[Tensor], by: Sequence[Tensor], above: Sequence[Tensor], differentiable: bool
) -> tuple[Tensor, ...]:
    """The gradients `by` some tensors, given those of `outputs`, in a graph that a node holds.

    That graph is retained: it goes when the node that holds it is freed.
    """
    live = [pair for pair in zip(outputs, above, strict=True) if pair[0].requires_grad]
    if not live:
        return tuple(map(torch.zeros_like, by))
    outputs, above = zip(*live, strict=True)
    return torch.autograd.grad(
        outputs, by, above, retain_graph=True, create_graph=differentiable, materialize_grads=True
    )


def total_and_gradients(
    total_of: Callable[[Weights], Tensor], weights: Weights, by: slice = slice(None)
) -> tuple[Tensor, list[Tensor]]:
    """`total_of(weights)`, and the gradients of its sum by `weights.tensors[by]`."""
    differentiable = wants_graph(weights)
    with recording():
        tensors = [usable(part if differentiable else part.detach()) for part in weights.tensors]
        tensors[by] = map(probe, tensors[by])
        total = total_of(weights.with_tensors(tensors))
        gradients = torch.autograd.grad(
            total.sum(),  # Given gradients to start from, torch would first import SymPy.
            tensors[by],
            create_graph=differentiable,
            materialize_grads=True,
        )
    return total if differentiable else total.detach(), list(gradients)
