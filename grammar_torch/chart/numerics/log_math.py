"""Sums and products of log weights whose gradients are zero, not NaN, where the result is -inf."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

# The most elements in a temporary `[..., rows, inner, columns]`. On a CPU they fit in the cache.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 2**20, 2**26


def smallest_exact(dtype: torch.dtype) -> float:
    """Return the smallest sum that underflow in its summands cannot have changed visibly."""
    limits = torch.finfo(dtype)
    return 1e3 * limits.tiny / limits.eps


def shift(largest: Tensor) -> Tensor:
    """Return what to subtract before `exp`: the largest score, or 0 where that is -inf."""
    return largest.nan_to_num(neginf=0.0)


def scaled(log_weights: Tensor, axes: int) -> tuple[Tensor, Tensor]:
    """Return `exp(log_weights - m)` and `m`, where m is the maximum over the last `axes` axes."""
    if not log_weights.numel():
        return log_weights, log_weights.new_zeros(())
    largest = log_weights.detach().amax(tuple(range(-axes, 0)), keepdim=True)
    return (log_weights - shift(largest)).exp_(), largest


def log(weights: Tensor) -> Tensor:
    """Return the logarithm, with a gradient of zero where a weight is zero."""
    if not weights.requires_grad:
        return weights.log()
    zero = weights == 0
    safe = weights.masked_fill(zero, 1.0)
    # The second derivative -1/x² overflows for a small x, so differentiate log(x / x) instead.
    return ((safe / safe.detach()).log() + safe.detach().log()).masked_fill(zero, -torch.inf)


def logsumexp(scores: Tensor, dim: int) -> Tensor:
    """Return `torch.logsumexp(scores, dim)`, with a gradient of zero where that is -inf."""
    largest = shift(scores.detach().amax(dim, keepdim=True))
    return log((scores - largest).exp().sum(dim)) + largest.squeeze(dim)


def log_sum(dim: int, dtype: torch.dtype, *factors: Tensor) -> Tensor:
    """Return `logsumexp(sum(factors), dim)` in `dtype`, in fewer operations.

    The caller must ensure that a result of -inf receives a gradient of zero.
    """
    if all(factor.shape[dim] == 1 for factor in factors):
        return functools.reduce(torch.add, factors).squeeze(dim).to(dtype)
    return _LogSum.apply(dim, dtype, *factors)[0]


def log_sum_and_softmax(dim: int, dtype: torch.dtype, *factors: Tensor) -> tuple[Tensor, Tensor]:
    """Return `log_sum` and its gradient, the softmax of the summands. Neither has a graph."""
    scores = functools.reduce(torch.add, factors)
    if scores.shape[dim] == 1:
        return scores.squeeze(dim).to(dtype), torch.ones_like(scores)
    largest = scores.amax(dim, keepdim=True)
    if scores.is_cpu:  # On a CPU, torch's softmax is slow over a short axis.
        finite = largest.clamp_min(torch.finfo(scores.dtype).min)
        softmax = scores.sub_(finite) if len(factors) > 1 else scores - finite
        softmax.mul_(1 / math.log(2)).exp2_()  # `exp` is slow at -inf, which fills the padding.
        total = softmax.sum(dim, keepdim=True).clamp_min_(1)
        softmax.div_(total)
        total = largest.to(dtype).add_(total.log_())
    else:  # On an accelerator, it takes fewer kernel launches.
        softmax = scores.softmax(dim).nan_to_num_(1 / scores.shape[dim])
        total = largest.to(dtype).sub_(softmax.amax(dim, keepdim=True).log_())
    return total.squeeze_(dim), softmax


def max_matmul(a: Tensor, b: Tensor) -> Tensor:
    """Return `max over k of a[..., i, k] + b[..., k, j]`, without gradients."""
    if a.shape[-2] > b.shape[-1]:  # Put the longer axis last, where torch vectorises it.
        return max_matmul(b.mT, a.mT.contiguous()).mT
    maxima = (sums.amax(-2) if sums.shape[-2] > 1 else sums[..., 0, :] for sums in _sums(a, b))
    best = next(maxima)
    for other in maxima:
        torch.maximum(best, other, out=best)
    return best


def log_matmul(a: Tensor, b: Tensor) -> Tensor:
    """Return `logsumexp over k of a[..., i, k] + b[..., k, j]`. It cannot underflow."""
    return _LogMatmul.apply(a, b)


def _sums(a: Tensor, b: Tensor) -> Iterator[Tensor]:
    """Yield `a[..., i, k] + b[..., k, j]` as `[..., i, k, j]`, in chunks of k."""
    outputs = torch.broadcast_tensors(a[..., :1], b[..., :1, :])[0].numel()
    step = max(1, (_CPU_CHUNK if a.is_cpu else _ACCELERATOR_CHUNK) // max(outputs, 1))
    for a_part, b_part in zip(a.split(step, -1), b.split(step, -2), strict=True):
        yield a_part.unsqueeze(-1) + b_part.unsqueeze(-3)


class _LogSum(torch.autograd.Function):
    """The softmax is a second output, so that backward, which uses it, can be differentiated."""

    @staticmethod
    def forward(ctx: Any, dim: int, dtype: torch.dtype, *factors: Tensor) -> tuple[Tensor, Tensor]:
        total, softmax = log_sum_and_softmax(dim, dtype, *factors)
        ctx.dim = dim
        ctx.save_for_backward(softmax)
        ctx.set_materialize_grads(False)
        return total, softmax

    @staticmethod
    def backward(ctx: Any, grad_total: Tensor | None, grad_softmax: Tensor | None) -> Any:
        (softmax,) = ctx.saved_tensors
        gradient = None if grad_total is None else grad_total.to(softmax.dtype).unsqueeze(ctx.dim)
        if grad_softmax is not None:
            centred = grad_softmax - (softmax * grad_softmax).sum(ctx.dim, keepdim=True)
            gradient = centred if gradient is None else gradient + centred
        gradient = None if gradient is None else softmax * gradient
        return None, None, *[gradient] * (len(ctx.needs_input_grad) - 2)


class _LogMatmul(torch.autograd.Function):
    """Backward recomputes the summands, because saving them would take spans × rules of memory."""

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor) -> Tensor:
        largest = shift(max_matmul(a, b))
        exps = (sums.sub_(largest.unsqueeze(-2)).exp_().sum(-2) for sums in _sums(a, b))
        log_total = functools.reduce(torch.add, exps).log()
        product = log_total + largest
        if any(ctx.needs_input_grad):
            # A large product loses decimals. Backward puts them back, so its softmax sums to one.
            ctx.save_for_backward(a, b, product, (product - largest - log_total).nan_to_num().exp())
        return product

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor, Tensor]:
        a, b, product, rounding = ctx.saved_tensors
        total = product.masked_fill(product == -torch.inf, 0.0).unsqueeze(-2)
        grad_output, for_a, for_b = (grad_output * rounding).unsqueeze(-2), [], []
        for sums in _sums(a, b):
            by_summand = (sums - total).exp() * grad_output
            for_a.append(by_summand.sum(-1))
            for_b.append(by_summand.sum(-3))
        return torch.cat(for_a, -1).sum_to_size(a.shape), torch.cat(for_b, -2).sum_to_size(b.shape)
