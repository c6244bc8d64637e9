"""What all the kernels are written with.

A kernel whose `MAX` is true runs on log weights, with max for the sum and + for the product.
No mask joins a scalar condition to a tile with `&`, which Triton's interpreter gets wrong.
"""

import inspect
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

INF = tl.constexpr(float("inf"))
NO_INDEX = tl.constexpr(2**31 - 1)


def kernel(function: Callable[..., None]) -> Any:
    """Make a kernel that is built once for each dtype and `MAX`, and serves all sizes.

    Triton would otherwise build it again for sizes of 1, multiples of 16 and unaligned addresses.
    As it is, the code that the self-check tries is the code that runs afterwards.
    """
    names = [name for name in inspect.signature(function).parameters if name != "MAX"]
    return triton.jit(function, do_not_specialize=names)


@triton.jit
def product(a: tl.tensor, b: tl.tensor, MAX: tl.constexpr) -> tl.tensor:
    """Return `aᵀ b` for two tiles. `tl.dot` has no max, and lacks float64 on many GPUs.

    The inner axis must stay first: Triton turns a sum over the middle axis into a TF32 product.
    """
    if MAX:
        result = tl.max(a[:, :, None] + b[:, None, :], 0)
    else:
        result = tl.sum(a[:, :, None] * b[:, None, :], 0)
    return result


@triton.jit
def put_children(
    node: tl.tensor,
    start: tl.tensor,
    split: tl.tensor,
    end: tl.tensor,
    left: tl.tensor,
    right: tl.tensor,
) -> None:
    """Write the children `(i, j, symbol)` of a `node` at their places in the tree's preorder."""
    tl.store(node + 3, start)
    tl.store(node + 4, split)
    tl.store(node + 5, left)
    second = node + 6 * (split - start)
    tl.store(second, split)
    tl.store(second + 1, end)
    tl.store(second + 2, right)
