"""The product at the heart of a dense grammar, in real arithmetic."""

from typing import Any

import torch
from torch import Tensor


def contract(left: Tensor, right: Tensor, rules: Tensor) -> Tensor:
    """Children `[..., cells, splits, S]` and `rules [..., S·S, N]` give `[..., cells, N]`."""
    if torch.is_grad_enabled():
        return _Contraction.apply(left, right, rules)
    return _pairs(left, right) @ rules


def _pairs(left: Tensor, right: Tensor) -> Tensor:
    # With one split, a batched matrix product takes several times as long as a broadcast.
    return (left.mT * right if left.shape[-2] == 1 else left.mT @ right).flatten(-2)


class _Contraction(torch.autograd.Function):
    """Backward forms the pairs again: S² numbers a cell are quicker to make than to store."""

    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor, rules: Tensor) -> Tensor:
        ctx.save_for_backward(left, right, rules)
        return _pairs(left, right) @ rules

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        left, right, rules = ctx.saved_tensors
        for_rules = None
        if ctx.needs_input_grad[2]:
            pairs = _pairs(left, right)
            if rules.ndim == 2:
                for_rules = (gradient.flatten(0, -2).T @ pairs.flatten(0, -2)).T
            else:
                for_rules = (gradient.mT @ pairs).mT
        for_pairs = (gradient @ rules.mT).unflatten(-1, (left.shape[-1], -1))
        return right @ for_pairs.mT, left @ for_pairs, for_rules
