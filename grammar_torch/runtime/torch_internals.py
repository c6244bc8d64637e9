"""Private names of torch, each with a fallback through public ones. `eager.py` has the compiler's.

A release of torch may rename any of them. The package then loses some speed, and nothing else.
"""

import dataclasses
import inspect
from typing import Any

import torch
from torch import Tensor


class _Probe(torch.autograd.Function):
    """It has no `setup_context`, so every transform of `torch.func` refuses to run it."""

    @staticmethod
    def forward(ctx: Any) -> None:
        pass


def _probe_is_refused() -> bool:
    try:
        _Probe.apply()
    except RuntimeError:
        return True
    return False


#: Return whether a `torch.func` transform is running, whose tensors may be wrappers with no values.
is_transforming = getattr(torch._C, "_are_functorch_transforms_active", _probe_is_refused)
#: Before torch 2.7 an export shows only as `is_compiling`, which `eager` makes false otherwise.
is_exporting = getattr(torch.compiler, "is_exporting", torch.compiler.is_compiling)
_threshold_backward = getattr(torch.ops.aten, "threshold_backward", None)


def where_above(values: Tensor, tested: Tensor, threshold: float) -> Tensor:
    """Return `values` where `tested > threshold`, and 0 elsewhere, in one kernel launch."""
    if _threshold_backward is None:
        return values.masked_fill(tested <= threshold, 0.0)
    return _threshold_backward.default(values, tested, threshold)


def version(tensor: Tensor) -> int | None:
    """Return how often a tensor has been edited in place, or None if that is not known."""
    return None if tensor.is_inference() else getattr(tensor, "_version", None)


def expand_sums_gradient(tensor: Tensor) -> bool:
    """Return True only if `expand` made the first axis, so that its backward sums over it."""
    node = tensor.grad_fn
    is_expand = node is not None and node.name() == "ExpandBackward0"
    before = getattr(node, "_saved_self_sym_sizes", None) if is_expand else None
    return before is not None and (len(before) < tensor.ndim or before[0] == 1)


def gradient_may_be_seen(tensor: Tensor) -> bool:
    """During backward, return False only if no caller can see the gradient of a non-leaf tensor."""
    if tensor.retains_grad or getattr(tensor, "_backward_hooks", True):
        return True
    # This is False under `autograd.grad` and `backward(inputs=...)`, which may name any tensor.
    if getattr(torch.autograd, "_is_checkpoint_valid", lambda: False)():
        return False
    named, node = _named_inputs(), tensor.grad_fn
    return not named or any(not isinstance(x, Tensor) or x.grad_fn is node for x in named)


def _named_inputs() -> tuple[Any, ...]:
    """Return the `inputs` of the running backward pass, or nothing if they cannot be found.

    Torch does not tell them, so they are read from the call that started it on this thread.
    """
    entry = getattr(getattr(torch.autograd.graph, "_engine_run_backward", None), "__code__", None)
    frame = inspect.currentframe()
    while frame and frame.f_code is not entry:
        frame = frame.f_back
    match frame and frame.f_locals.get("args"):
        case (tuple(), bool(), bool(), tuple() as inputs, *_):
            return inputs
    return ()


def register_pytree(kind: Any) -> None:
    """Let `torch.func` map over a dataclass in which only the first field is a tensor."""
    tensor, *constants = (field.name for field in dataclasses.fields(kind))
    try:
        from torch.utils._pytree import register_pytree_node
    except ImportError:
        torch.export.register_dataclass(kind)
    else:
        register_pytree_node(
            kind,
            lambda value: ([getattr(value, tensor)], [getattr(value, name) for name in constants]),
            lambda tensors, values: kind(*tensors, *values),
        )
