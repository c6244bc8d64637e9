"""Refuse work that cannot fit in memory before it starts, instead of being killed halfway."""

import time

import torch
from torch import Tensor

from grammar_torch.chart.host_memory import host_free, host_limit
from grammar_torch.errors import LimitError

# The estimates leave out temporaries and the rest of the program.
_USABLE_SHARE = 0.75
# Work of this size is over too soon to pay for a question to the system.
_ALWAYS_FITS = 4 * 2**20
# One answer of the system serves for so many seconds, and for this share of the room that it gave.
_GRANT_SECONDS, _GRANT_SHARE = 1.0, 0.25
# By device: the bytes left of that share, and when it was given. Every request counts against it,
# because a step may keep the graphs of many charts, each of which would fit alone.
_granted: dict[torch.device, tuple[float, float]] = {}


def require_memory(numbers: int, like: Tensor, what: str, cure: str) -> None:
    """Raise `LimitError` unless that many numbers of the type and device of `like` can fit."""
    require_bytes(numbers * like.element_size(), like.device, what, cure)


def require_bytes(needed: int, device: torch.device, what: str, cure: str) -> None:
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
            f"{what} needs about {_size(needed)}, and {device} has room for {_size(room)}. {cure}."
        )
    _granted[device] = _GRANT_SHARE * room - needed, time.monotonic()


def room_on(device: torch.device) -> float:
    """The bytes that new work may take now, beside all that is held already."""
    return min(_USABLE_SHARE * _device_memory(device), _free_memory(device))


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
