"""Launching a kernel whose threads claim the sentences of a padded batch in turn."""

import ctypes
from collections.abc import Mapping

import torch
from torch import Tensor

from grammar_torch.chart.backends.cpu.tensors import contiguous
from grammar_torch.kernels.cpu.jobs import Variant
from grammar_torch.kernels.cpu.launch import launch

# Work is in splits of a span CRF, which take about a nanosecond each. Less than the first is not
# worth waking a thread for, and more than the second must be open to Ctrl-C.
_LEAST_FOR_A_THREAD, _LONG = 20_000, 10**8


def count_threads(sentences: int, work: int) -> int:
    return max(1, min(torch.get_num_threads(), sentences, work // _LEAST_FOR_A_THREAD))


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
            kept.append(tensor := contiguous(tensor))
            sizes[name] = tensor.data_ptr()
    sizes["claimed"] = ctypes.addressof(claimed)
    launch(variant, count_threads(sizes["sentences"], work), sizes, scratch, {}, work > _LONG)
