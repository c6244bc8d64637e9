"""The real products that a pass spends its time in, each with a backward that is lean and quick.

Every backward is written in differentiable operations, so derivatives of any order work.
"""

from typing import Any

import torch
from torch import Tensor

# torch's `@` calls MKL, which leaves AVX-512 unused on AMD. oneDNN uses it, and is twice as fast
# once a product is large enough to repay its set-up.
_ONEDNN_PAYS = (
    torch.backends.mkldnn.is_available()
    and torch.backends.cpu.get_cpu_capability() == "AVX512"
    and hasattr(torch.ops.mkldnn, "_linear_pointwise")
)
_LEAST_ONEDNN_MULTIPLICATIONS = 2**23
# Up to this many numbers a block, pairs are quicker to keep for backward than to form again.
_MOST_KEPT_PAIRS = 2**18


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b`."""
    if not _suits_onednn(a, b):
        return a @ b
    if torch.is_grad_enabled() and (a.requires_grad or b.requires_grad):
        return _Matmul.apply(a, b)
    return torch.ops.mkldnn._linear_pointwise.default(a, b.T, None, "none", [], "")


def contract(left: Tensor, right: Tensor, rules: Tensor) -> Tensor:
    """Children `[..., cells, splits, S]` and `rules [..., S·S, N]` give `[..., cells, N]`."""
    if torch.is_grad_enabled():
        return _Contraction.apply(left, right, rules)
    return matmul(_pairs(left, right), rules)


def transform(vectors: Tensor, matrices: Tensor) -> Tensor:
    """Each of `vectors [..., 1, K]` times its own matrix `[K, N]`, given in any two axes."""
    return _Transform.apply(vectors, matrices)


def _suits_onednn(a: Tensor, b: Tensor) -> bool:
    return (
        _ONEDNN_PAYS
        and b.ndim == 2
        and a.numel() * b.shape[1] >= _LEAST_ONEDNN_MULTIPLICATIONS
        and a.is_cpu
        and a.dtype == b.dtype == torch.float32
        and (b.is_contiguous() or b.T.is_contiguous())
        and bool(torch.backends.mkldnn.enabled)
    )


def _gradient_of_second(a: Tensor, b: Tensor, gradient: Tensor) -> Tensor:
    """For `a @ b`. The gradient goes on the left, which is the faster way when it is narrow."""
    if b.ndim == 2:
        a, gradient = a.flatten(0, -2), gradient.flatten(0, -2)
    return matmul(gradient.mT, a).mT


def _pairs(left: Tensor, right: Tensor) -> Tensor:
    # With one split, a batched matrix product takes several times as long as a broadcast.
    return (left.mT * right if left.shape[-2] == 1 else left.mT @ right).flatten(-2)


class _Matmul(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor) -> Tensor:
        ctx.save_for_backward(a, b)
        return matmul(a, b)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (a, b), (needs_a, needs_b) = ctx.saved_tensors, ctx.needs_input_grad
        return (
            matmul(gradient, b.T) if needs_a else None,
            _gradient_of_second(a, b, gradient) if needs_b else None,
        )


class _Contraction(torch.autograd.Function):
    """Plain autograd would keep S² numbers for every cell, which is most of a pass's memory."""

    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor, rules: Tensor) -> Tensor:
        pairs = _pairs(left, right)
        keeps = ctx.needs_input_grad[2] and left.shape[-2] > 1 and pairs.numel() <= _MOST_KEPT_PAIRS
        ctx.save_for_backward(left, right, rules, pairs if keeps else None)
        return matmul(pairs, rules)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        left, right, rules, pairs = ctx.saved_tensors
        for_rules = None
        if ctx.needs_input_grad[2]:
            if pairs is None or torch.is_grad_enabled():  # Kept pairs have no graph.
                pairs = _pairs(left, right)
            for_rules = _gradient_of_second(pairs, rules, gradient)
        for_pairs = matmul(gradient, rules.mT).view(*gradient.shape[:-1], left.shape[-1], -1)
        if left.shape[-2] == 1 and left.shape[-1] < 20:  # Too small for BLAS to take over.
            return right @ for_pairs.mT, (left.mT * for_pairs).sum(-2, keepdim=True), for_rules
        return right @ for_pairs.mT, left @ for_pairs, for_rules


class _Transform(torch.autograd.Function):
    """Autograd would form each matrix's gradient by a batched product, where a broadcast does."""

    @staticmethod
    def forward(ctx: Any, vectors: Tensor, matrices: Tensor) -> Tensor:
        ctx.save_for_backward(vectors, matrices)
        rows = vectors.flatten(0, -3)
        product = torch.bmm(rows, matrices.view(len(rows), rows.shape[-1], -1))
        return product.view(*vectors.shape[:-2], -1)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None]:
        vectors, matrices = ctx.saved_tensors
        rows = gradient.reshape(-1, 1, gradient.shape[-1])
        for_vectors = torch.bmm(rows, matrices.view(len(rows), -1, rows.shape[-1]).mT)
        for_matrices = None
        if ctx.needs_input_grad[1]:
            for_matrices = (vectors.view(len(rows), -1, 1) * rows).view(matrices.shape)
        return for_vectors.view(vectors.shape), for_matrices
