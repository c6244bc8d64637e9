"""Refuse work that cannot fit in memory before it starts, instead of being killed halfway."""

import functools
import os
from pathlib import Path

import torch
from torch import Tensor

from grammar_torch.errors import LimitError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# The estimates leave out temporaries and the rest of the program.
_USABLE_SHARE = 0.75


def require_memory(numbers: int, like: Tensor, what: str, cure: str) -> None:
    """Raise `LimitError` unless that many numbers of the type and device of `like` can fit."""
    require_bytes(numbers * like.element_size(), like.device, what, cure)


def require_bytes(needed: int, device: torch.device, what: str, cure: str) -> None:
    usable = _USABLE_SHARE * _device_memory(device)
    if needed > usable:
        raise LimitError(
            f"{what} needs about {needed / 2**30:,.1f} GB, and {device} has room for "
            f"{usable / 2**30:,.1f} GB. {cure}."
        )


@functools.cache
def _device_memory(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if not hasattr(os, "sysconf"):
        return float("inf")
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in map(Path, _CONTAINER_LIMITS):
        if os.access(path, os.R_OK) and (limit := path.read_text().strip()).isdigit():
            limits.append(int(limit))
    return min(limits)
