"""Memory for the kernels' large outputs."""

import math

import numpy as np
import torch
from torch import Tensor

_HUGE_PAGE = 2**21


def large_empty(like: Tensor, *shape: int) -> Tensor:
    """Return `like.new_empty(shape)`. A large one comes from NumPy, which asks for huge pages.

    Touching fresh memory in small pages can take longer than the kernel that fills it.
    """
    if (size := math.prod(shape) * like.itemsize) < 2 * _HUGE_PAGE:
        return like.new_empty(shape)
    memory = np.empty(size + 2 * _HUGE_PAGE, np.uint8)
    start = -memory.ctypes.data % _HUGE_PAGE
    return torch.from_numpy(memory[start : start + size].view(f"f{like.itemsize}").reshape(shape))
