"""Launching a kernel whose threads claim the sentences of a padded batch in turn."""

import ctypes
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from grammar_torch.kernels.cpu.jobs import Variant
from grammar_torch.kernels.cpu.launch import launch

PRECISIONS = {torch.float32: "float32", torch.float64: "float64"}
# Work is in splits of a span CRF, which take about a nanosecond each.
_LEAST_FOR_A_THREAD, _LONG = 20_000, 10**8
_HUGE_PAGE = 2**21


def count_threads(sentences: int, work: int) -> int:
    return max(1, min(torch.get_num_threads(), sentences, work // _LEAST_FOR_A_THREAD))


def large_empty_like(tensor: Tensor) -> Tensor:
    """Return a contiguous output. A large one comes from NumPy, which asks for huge pages.

    Touching fresh memory in small pages can take twice as long as the kernel that fills it.
    """
    if (size := tensor.numel() * tensor.element_size()) < _HUGE_PAGE:
        return tensor.new_empty(tensor.shape)
    memory = np.empty(size + 2 * _HUGE_PAGE, np.uint8)
    start = -memory.ctypes.data % _HUGE_PAGE
    numbers = memory[start : start + size].view(PRECISIONS[tensor.dtype])
    return torch.from_numpy(numbers.reshape(tensor.shape))


def launch_on_batch(
    variant: Variant,
    work: int,
    sizes: dict[str, int],
    tensors: Mapping[str, Tensor | None],
    scratch: Mapping[str, int],
) -> None:
    """Run a kernel of a `BatchJob`.

    Args:
        variant: The kernel.
        work: An estimate of its time, in splits.
        sizes: The job's size fields, by name. It gains the addresses.
        tensors: Its tensors, by name. The outputs must be contiguous.
        scratch: The bytes of each scratch array.
    """
    claimed, kept = ctypes.c_int64(), []
    for name, tensor in tensors.items():
        if tensor is not None:
            kept.append(tensor := tensor.contiguous())
            sizes[name] = tensor.data_ptr()
    sizes["claimed"] = ctypes.addressof(claimed)
    launch(variant, count_threads(sizes["sentences"], work), sizes, scratch, {}, work > _LONG)
