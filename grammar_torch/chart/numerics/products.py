"""The real matrix products in which an inside pass spends most of its time.

Each has a custom backward that saves less and runs faster than autograd's own. Every backward is
written in differentiable operations, so derivatives of any order work.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from grammar_torch.runtime.devices import plain_arithmetic

# torch's `@` calls MKL, which leaves AVX-512 unused on AMD. oneDNN uses it, and is twice as fast
# once a product is large enough to repay its set-up.
_ONEDNN_PAYS = (
    torch.backends.mkldnn.is_available() and torch.backends.cpu.get_cpu_capability() == "AVX512"
)
_LEAST_ONEDNN_MULTIPLICATIONS = 2**23


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """Return `a @ b`, through oneDNN where that is faster."""
    if torch.is_grad_enabled() and (a.requires_grad or b.requires_grad):
        return _Matmul.apply(a, b)
    if _suits_onednn(a, b):
        return _onednn_matmul(a, b)
    return a @ b


def multiplier(b: Tensor, rows: int, uses: int) -> Callable[[Tensor], Tensor]:
    """Return `a ↦ a @ b`, without gradients, for `uses` matrices of about `rows` rows each.

    oneDNN would rearrange `b` for every product, so here it does that once.
    """
    if uses > 2 and _suits_onednn(b.new_empty(()).expand(rows * uses, len(b)), b) and _can_pack():
        return _packed_matmul(b, rows)
    return lambda a: matmul(a, b)


def contract(left: Tensor, right: Tensor, rules: Tensor, *folded: Tensor) -> Tensor:
    """Compute `Semiring.contract` on real numbers."""
    return _Contraction.apply(left, right, rules, *folded)


def _onednn_matmul(a: Tensor, b: Tensor) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise.default(a, b.T, None, "none", [], "")


def _packed_matmul(b: Tensor, rows: int) -> Callable[[Tensor], Tensor]:
    packed = torch.ops.mkldnn._reorder_linear_weight.default(b.T, rows)
    linear = torch.ops.mkldnn._linear_pointwise.default
    return lambda a: linear(a, packed, None, "none", [], "")


@functools.cache
def _onednn_works() -> bool:
    return _multiplies(_onednn_matmul)


@functools.cache
def _can_pack() -> bool:
    return _multiplies(lambda a, b: _packed_matmul(b, 2)(a))


def _multiplies(product: Callable[[Tensor, Tensor], Tensor]) -> bool:
    """Test a oneDNN operator. It is private to torch, so any release may drop or change it."""
    numbers = torch.arange(-12, 12, dtype=torch.float32, device="cpu")
    a, b = numbers.view(2, 3, 4), numbers.view(4, 6)
    try:
        with plain_arithmetic(a.device):
            layouts = [(a, b), (a[0].T.contiguous().T, b.T.contiguous().T)]
            return all(torch.equal(product(x, y), x @ y) for x, y in layouts)
    except (AttributeError, RuntimeError, TypeError):
        return False


def _suits_onednn(a: Tensor, b: Tensor) -> bool:
    return (
        _ONEDNN_PAYS
        and b.ndim == 2
        and a.numel() * b.shape[1] >= _LEAST_ONEDNN_MULTIPLICATIONS
        and a.is_cpu
        and a.dtype == b.dtype == torch.float32
        and (b.is_contiguous() or b.T.is_contiguous())
        and bool(torch.backends.mkldnn.enabled)
        and _onednn_works()
    )


def _gradient_of_second(a: Tensor, b: Tensor, grad_output: Tensor) -> Tensor:
    """Return the gradient of `a @ b` for b. `(grad_outputᵀ a)ᵀ` is faster than `aᵀ grad_output`."""
    if b.ndim == 2:
        a, grad_output = a.flatten(0, -2), grad_output.flatten(0, -2)
    return matmul(grad_output.mT, a).mT


def _pairs(left: Tensor, right: Tensor) -> Tensor:
    """Return `Σ_j left[..., j, q] · right[..., j, r]` as `[..., (q, r)]`."""
    # With one split, a batched matrix product takes several times as long as a broadcast.
    return (left.mT * right if left.shape[-2] == 1 else matmul(left.mT, right)).flatten(-2)


def _without_autocast(backward: Callable[[Any, Tensor], Any]) -> Callable[[Any, Tensor], Any]:
    """Switch autocast off in `backward`, which a caller may run inside an autocast block."""

    @functools.wraps(backward)
    def exact(ctx: Any, grad_output: Tensor) -> Any:
        with plain_arithmetic(grad_output.device):
            return backward(ctx, grad_output)

    return exact


class _Matmul(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor) -> Tensor:
        ctx.save_for_backward(a, b)
        return matmul(a, b)

    @staticmethod
    @_without_autocast
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (a, b), (needs_a, needs_b) = ctx.saved_tensors, ctx.needs_input_grad
        return (
            matmul(grad_output, b.mT) if needs_a else None,
            _gradient_of_second(a, b, grad_output) if needs_b else None,
        )


class _Contraction(torch.autograd.Function):
    """Backward recomputes the pairs of children, which would take S² numbers a cell to save."""

    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor, rules: Tensor, *folded: Tensor) -> Tensor:
        ctx.save_for_backward(left, right, rules, *folded)
        parents = matmul(_pairs(left, right), rules)
        if folded:
            children, rest = folded
            size, inner = parents.shape[-1], children.shape[-1]
            parents.view(-1, 1, size).baddbmm_(
                children.view(-1, 1, inner), rest.reshape(-1, inner, size)
            )
        return parents

    @staticmethod
    @_without_autocast
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        left, right, rules, *folded = ctx.saved_tensors
        for_rules, size = None, grad_output.shape[-1]
        if ctx.needs_input_grad[2]:
            for_rules = _gradient_of_second(_pairs(left, right), rules, grad_output)
        for_pairs = matmul(grad_output, rules.mT).view(*grad_output.shape[:-1], left.shape[-1], -1)
        if left.shape[-2] == 1 and left.shape[-1] < 20:  # BLAS does not pay at this size.
            for_right = (left.mT * for_pairs).sum(-2, keepdim=True)
        else:
            for_right = matmul(left, for_pairs)
        for_left = matmul(right, for_pairs.mT)
        if not folded:
            return for_left, for_right, for_rules

        (children, rest), rows = folded, grad_output.reshape(-1, 1, size)
        inner, for_rest = children.shape[-1], None
        for_children = matmul(rows, rest.reshape(-1, inner, size).mT).view(children.shape)
        if ctx.needs_input_grad[4]:
            for_rest = (children.view(-1, inner, 1) * rows).view(rest.shape)
        return for_left, for_right, for_rules, for_children, for_rest
