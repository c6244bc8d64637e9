"""Marginals and expected counts are the gradients of log Z (Eisner 2016)."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from grammar_torch.chart.inputs.weights import Weights


@contextmanager
def recording() -> Iterator[None]:
    """Switch autograd on, even for a caller under `no_grad` or `inference_mode`."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def saveable(tensor: Tensor) -> Tensor:
    """Under `recording`, copy a tensor made in inference mode, which autograd cannot save."""
    return tensor.clone() if tensor.is_inference() else tensor


def probe(tensor: Tensor) -> Tensor:
    """Return an alias to differentiate by, which leaves the caller's tensor and `.grad` alone."""
    if tensor.requires_grad:
        return tensor.view_as(tensor)
    return (tensor.clone() if has_tangent(tensor) else tensor.detach()).requires_grad_()


def has_tangent(tensor: Tensor) -> bool:
    """Return whether forward-mode autograd is differentiating it. `detach` would lose that."""
    return unpack_dual(tensor).tangent is not None


def is_differentiated(*all_weights: Weights) -> bool:
    """Return whether a result of these weights may be differentiated, in either mode."""
    is_dual = any(has_tangent(tensor) for weights in all_weights for tensor in weights.tensors)
    return is_dual or wants_graph(*all_weights)


def wants_graph(*all_weights: Weights) -> bool:
    """Return whether the caller could go on to differentiate a result of these weights."""
    tensors = [tensor for weights in all_weights for tensor in weights.tensors]
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def pull_back(
    outputs: Sequence[Tensor],
    inputs: Sequence[Tensor],
    grad_outputs: Sequence[Tensor],
    create_graph: bool,
) -> tuple[Tensor, ...]:
    """Call `autograd.grad` from the backward of a custom Function, on a graph that it holds.

    An unused input gets zeros. The graph is retained, and is freed with the Function's node.
    """
    live = [pair for pair in zip(outputs, grad_outputs, strict=True) if pair[0].requires_grad]
    if not live:
        return tuple(map(torch.zeros_like, inputs))
    outputs, grad_outputs = zip(*live, strict=True)
    return torch.autograd.grad(
        outputs, inputs, grad_outputs, True, create_graph, materialize_grads=True
    )


def total_and_gradients(
    total_of: Callable[[Weights], Tensor], weights: Weights, by: slice = slice(None)
) -> tuple[Tensor, list[Tensor]]:
    """Return `total_of(weights)`, and the gradients of its sum by `weights.tensors[by]`."""
    differentiable = is_differentiated(weights)
    with recording():
        tensors = [saveable(part if differentiable else part.detach()) for part in weights.tensors]
        tensors[by] = map(probe, tensors[by])
        total = total_of(Weights.from_tensors(tensors, weights.rules))
        gradients = torch.autograd.grad(
            total.sum(),  # Given `grad_outputs` instead, torch would first import SymPy.
            tensors[by],
            create_graph=differentiable,
            materialize_grads=True,
        )
    return total if differentiable else total.detach(), list(gradients)
