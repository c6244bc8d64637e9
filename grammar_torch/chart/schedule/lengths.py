"""A batch's lengths on the host and on the device, with as few copies between them as possible."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from grammar_torch.runtime.synchronisation import deferred_checks


class UnreadLengths(Sequence[int]):
    """Lengths that stay on their device until a query, such as a decoder, needs their values."""

    def __init__(self, on_device: Tensor) -> None:
        self.on_device = on_device

    def __len__(self) -> int:
        return len(self.on_device)

    def __getitem__(self, index: Any) -> Any:
        return self._values[index]

    @functools.cached_property
    def _values(self) -> list[int]:
        return self.on_device.tolist()


def unread_lengths(
    given: object, batch: int, longest: int, device: torch.device
) -> UnreadLengths | None:
    """Under `without_sync`, check lengths on their accelerator and leave them there."""
    deferred = deferred_checks()
    if deferred is None or device.type == "cpu" or not _is_on_device(given, batch, device):
        return None
    assert isinstance(given, Tensor)
    with torch.inference_mode(False):
        within = given.long().clamp(1, longest)
    deferred.note(within != given)
    return UnreadLengths(within)


def lengths_on(device: torch.device, given: object, listed: Sequence[int]) -> Tensor:
    """Return `listed`, which was read from the caller's `given`, as a new tensor on `device`."""
    if isinstance(listed, UnreadLengths):
        return listed.on_device
    if len(set(listed)) == 1:
        return torch.full((len(listed),), listed[0], device=device)
    if isinstance(given, Tensor) and _is_on_device(given, len(listed), device):
        return given.to(torch.long, copy=True)
    return torch.tensor(listed, device=device)


def _is_on_device(given: object, batch: int, device: torch.device) -> bool:
    return (
        isinstance(given, Tensor)
        and (given.shape, given.device) == ((batch,), device)
        and given.dtype in (torch.int32, torch.int64)
    )
