"""The one place where a Triton kernel is launched."""

from typing import Any

import numpy as np
import torch

#: Triton 3.9 warns unless it is told whether to fuse a multiplication with an addition. With one
#: stage, no loop loads early what an earlier turn of it is still to write.
OPTIONS = {"enable_fp_fusion": True, "num_stages": 1}


def launch(kernel: Any, grid: tuple[int, ...], *arguments: Any, **constants: bool) -> None:
    """Queue `kernel` on the current stream of its first argument's device, and do not wait.

    Only the first axis of the `grid` may pass 65,535.
    """
    device = arguments[0].device
    # Triton's interpreter computes with NumPy, which would warn of every log of zero.
    with torch.cuda.device(device) if device.type == "cuda" else np.errstate(all="ignore"):
        kernel[grid](*arguments, **constants, **OPTIONS)


def tiles(size: int, tile: Any) -> int:
    """Return how many tiles cover `size`, for a kernel's constant `tile`."""
    return -(-size // tile.value)
