"""Sums and products of log weights whose gradients are zero, not NaN, where the result is -inf."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

# Elements of the temporary `[..., rows, inner, columns]`: a cache's worth on a CPU.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 2**20, 2**26


def smallest_exact(dtype: torch.dtype) -> float:
    """A sum at least this large cannot have lost anything visible to its underflowed terms."""
    limits = torch.finfo(dtype)
    return 1e3 * limits.tiny / limits.eps


def shift(largest: Tensor) -> Tensor:
    """What to subtract before `exp`: the largest score, or 0 where all are -inf."""
    return largest.nan_to_num(neginf=0.0)


def scaled(log_weights: Tensor, axes: int) -> tuple[Tensor, Tensor]:
    """Weights that are at most one over their last `axes`, and the log scale taken out of them."""
    if not log_weights.numel():
        return log_weights, log_weights.new_zeros(())
    largest = log_weights.detach().amax(tuple(range(-axes, 0)), keepdim=True)
    return (log_weights - shift(largest)).exp_(), largest


def log(weights: Tensor) -> Tensor:
    """The logarithm. Dividing by a constant first keeps second derivatives from overflowing."""
    zero = weights == 0
    safe = weights.masked_fill(zero, 1.0)
    logs = (safe / safe.detach()).log() + safe.detach().log() if safe.requires_grad else safe.log()
    return logs.masked_fill(zero, -torch.inf)


def logsumexp(scores: Tensor, dim: int) -> Tensor:
    largest = shift(scores.detach().amax(dim, keepdim=True))
    return log((scores - largest).exp().sum(dim)) + largest.squeeze(dim)


def log_sum(dim: int, dtype: torch.dtype, *factors: Tensor) -> Tensor:
    """A leaner `logsumexp(sum(factors), dim)`, for results that get no gradient where -inf."""
    if all(factor.shape[dim] == 1 for factor in factors):
        return functools.reduce(torch.add, factors).squeeze(dim).to(dtype)
    return _LogSum.apply(dim, dtype, *factors)[0]


def sum_and_shares(dim: int, dtype: torch.dtype, *factors: Tensor) -> tuple[Tensor, Tensor]:
    """`log_sum` without a graph, and each term's share of the sum, which is its gradient."""
    scores = functools.reduce(torch.add, factors)
    if scores.shape[dim] == 1:
        return scores.squeeze(dim).to(dtype), torch.ones_like(scores)
    largest = scores.amax(dim, keepdim=True)
    if scores.is_cpu:  # Its softmax is slow on short axes.
        finite = largest.clamp_min(torch.finfo(scores.dtype).min)
        shares = scores.sub_(finite) if len(factors) > 1 else scores - finite
        shares.mul_(1 / math.log(2)).exp2_()  # `exp` is slow at -inf, which padding holds.
        total = shares.sum(dim, keepdim=True).clamp_min_(1)
        shares.div_(total)
        total = largest.to(dtype).add_(total.log_())
    else:  # The same in fewer launches.
        shares = scores.softmax(dim).nan_to_num_(1 / scores.shape[dim])
        total = largest.to(dtype).sub_(shares.amax(dim, keepdim=True).log_())
    return total.squeeze_(dim), shares


def max_matmul(a: Tensor, b: Tensor) -> Tensor:
    """`max over k of a[..., i, k] + b[..., k, j]`, without gradients."""
    if a.shape[-2] > b.shape[-1]:  # The longer axis goes last, where it is vectorised.
        return max_matmul(b.mT, a.mT.contiguous()).mT
    maxima = (sums.amax(-2) if sums.shape[-2] > 1 else sums[..., 0, :] for sums in _sums(a, b))
    best = next(maxima)
    for other in maxima:
        torch.maximum(best, other, out=best)
    return best


def log_matmul(a: Tensor, b: Tensor) -> Tensor:
    """`logsumexp over k of a[..., i, k] + b[..., k, j]`, exact at any range."""
    return _LogMatmul.apply(a, b)


def _sums(a: Tensor, b: Tensor) -> Iterator[Tensor]:
    """`a[..., i, k] + b[..., k, j]` as `[..., i, k, j]`, a few k at a time."""
    outputs = torch.broadcast_tensors(a[..., :1], b[..., :1, :])[0].numel()
    step = max(1, (_CPU_CHUNK if a.is_cpu else _ACCELERATOR_CHUNK) // max(outputs, 1))
    for a_part, b_part in zip(a.split(step, -1), b.split(step, -2), strict=True):
        yield a_part.unsqueeze(-1) + b_part.unsqueeze(-3)


class _LogSum(torch.autograd.Function):
    """The shares are an output too, so that backward can itself be differentiated."""

    @staticmethod
    def forward(ctx: Any, dim: int, dtype: torch.dtype, *factors: Tensor) -> tuple[Tensor, Tensor]:
        total, shares = sum_and_shares(dim, dtype, *factors)
        ctx.dim = dim
        ctx.save_for_backward(shares)
        ctx.set_materialize_grads(False)
        return total, shares

    @staticmethod
    def backward(
        ctx: Any, of_total: Tensor | None, of_shares: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        (shares,) = ctx.saved_tensors
        gradient = None if of_total is None else of_total.to(shares.dtype).unsqueeze(ctx.dim)
        if of_shares is not None:
            centred = of_shares - (shares * of_shares).sum(ctx.dim, keepdim=True)
            gradient = centred if gradient is None else gradient + centred
        gradient = None if gradient is None else shares * gradient
        return None, None, *[gradient] * (len(ctx.needs_input_grad) - 2)


class _LogMatmul(torch.autograd.Function):
    """Backward forms the summands again: keeping them would take spans × rules of memory."""

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor) -> Tensor:
        largest = shift(max_matmul(a, b)).unsqueeze(-2)
        total = sum(sums.sub_(largest).exp_().sum(-2) for sums in _sums(a, b))
        product = torch.as_tensor(total, device=a.device).log() + largest.squeeze(-2)
        ctx.save_for_backward(a, b, product)
        return product

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        a, b, product = ctx.saved_tensors
        total = product.masked_fill(product == -torch.inf, 0.0).unsqueeze(-2)
        for_a, for_b = [], []
        for sums in _sums(a, b):
            shares = (sums - total).exp() * gradient.unsqueeze(-2)
            for_a.append(shares.sum(-1))
            for_b.append(shares.sum(-3))
        return torch.cat(for_a, -1).sum_to_size(a.shape), torch.cat(for_b, -2).sum_to_size(b.shape)
