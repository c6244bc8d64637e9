"""Refuse work that cannot fit in memory before it starts, instead of being killed halfway."""

import time

import torch
from torch import Tensor

from grammar_torch.errors import LimitError
from grammar_torch.runtime.host_memory import host_free, host_limit

# The share of a device's memory that one request may take. An estimate leaves out temporaries.
_USABLE_SHARE = 0.75
# A request for this many bytes is granted without reading the free memory, which is slow.
_ALWAYS_FITS = 4 * 2**20
# Reuse a reading of free memory for 1 s, or until 25% of it is spent.
_GRANT_SECONDS, _GRANT_SHARE = 1.0, 0.25
# By device: the bytes left of that 25%, and the time of the reading. Every request is subtracted,
# because a step may keep the graphs of many charts, each of which would fit alone.
_granted: dict[torch.device, tuple[float, float]] = {}
# The share of an accelerator's free memory for one temporary, of which a step has several alive.
_TEMPORARY_SHARE = 1 / 32


def require_memory(numbers: int, like: Tensor, what: str, hint: str) -> None:
    """Raise `LimitError` unless that many numbers of the type and device of `like` can fit."""
    require_bytes(numbers * like.element_size(), like.device, what, hint)


def require_bytes(needed: int, device: torch.device, what: str, hint: str) -> None:
    """Raise `LimitError` unless `needed` more bytes can fit. It never waits for the device."""
    if needed <= _ALWAYS_FITS:
        return
    left, when = _granted.get(device, (0, 0.0))
    is_granted = needed <= left and time.monotonic() - when < _GRANT_SECONDS
    if is_granted and needed <= _USABLE_SHARE * _device_memory(device):
        _granted[device] = left - needed, when
        return
    if needed > (room := room_on(device)):
        raise LimitError(
            f"{what} needs about {_size(needed)}, and {device} has room for {_size(room)}. {hint}."
        )
    _granted[device] = _GRANT_SHARE * room - needed, time.monotonic()


def room_on(device: torch.device) -> float:
    """Return the bytes that new work may take now, beside all that is held already."""
    return min(_USABLE_SHARE * _device_memory(device), _free_memory(device))


def numbers_at_once(device: torch.device, on_cpu: int) -> int:
    """Return how many numbers one temporary may hold on `device`, given the count for a CPU."""
    return on_cpu if device.type == "cpu" else free_numbers(device, _TEMPORARY_SHARE)


def free_numbers(device: torch.device, share: float) -> int:
    """Return how many float32 numbers fit in a `share` of the free memory.

    The count is a power of two, so that small changes in the free memory seldom change a batch.
    """
    return power_of_two(int(min(share * room_on(device) / 4, 2**40)))


def power_of_two(most: int) -> int:
    """Round down to a power of two, or up to 1."""
    return 2 ** max(most.bit_length() - 1, 0)


def _device_memory(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return torch.mps.recommended_max_memory() if device.type == "mps" else host_limit()


def _free_memory(device: torch.device) -> float:
    if device.type == "cuda":
        # The driver counts as taken the blocks that torch keeps for reuse.
        reusable = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + reusable
    if device.type == "mps":
        return max(0, _device_memory(device) - torch.mps.current_allocated_memory())
    return host_free()


def _size(count: float) -> str:
    return f"{count / 2**30:,.1f} GB" if count >= 2**30 else f"{count / 2**20:,.0f} MB"
