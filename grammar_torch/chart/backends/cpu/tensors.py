"""Tensors on their way to and from a kernel. Large ones are checked against the free memory."""

import math

import numpy as np
import torch
from torch import Tensor

from grammar_torch.chart.schedule.budgets import CHART_HINT
from grammar_torch.runtime.devices import HOST
from grammar_torch.runtime.limits import require_bytes

#: The `Variant.precision` for each dtype.
PRECISIONS = {torch.float32: "float32", torch.float64: "float64"}
_HUGE_PAGE = 2**21


def require_room(size: int) -> None:
    """Raise `LimitError` unless a tensor of this many bytes fits."""
    require_bytes(size, HOST, "A table of the chart", CHART_HINT)


def contiguous(tensor: Tensor) -> Tensor:
    """Return `tensor.contiguous()`, which for a broadcast tensor may be far larger."""
    if tensor.is_contiguous():
        return tensor
    require_room(tensor.nbytes)
    return tensor.contiguous()


def doubles(count: int) -> Tensor:
    return torch.from_numpy(np.empty(count))


def large_empty(like: Tensor, *shape: int) -> Tensor:
    """Return `like.new_empty(shape)`. A large one comes from NumPy, which asks for huge pages.

    Touching fresh memory in small pages can take longer than the kernel that fills it.
    """
    if (size := math.prod(shape) * like.itemsize) < 2 * _HUGE_PAGE:
        return like.new_empty(shape)
    require_room(size + 2 * _HUGE_PAGE)
    memory = np.empty(size + 2 * _HUGE_PAGE, np.uint8)
    start = -memory.ctypes.data % _HUGE_PAGE
    return torch.from_numpy(memory[start : start + size].view(f"f{like.itemsize}").reshape(shape))


def gradient_unit(largest: float) -> float:
    """Return what to divide a `grad_output` by, given its largest magnitude.

    The gradient by a tiny entry is huge, and a large `grad_output` would make it overflow. The unit
    is a power of two, so dividing by it and multiplying again rounds nothing.
    """
    is_far_from_one = 16 < largest < math.inf or 0 < largest < 2**-16
    return 2.0 ** math.frexp(largest)[1] if is_far_from_one else 1.0
