"""Choosing a device by name, and getting things onto it."""

import copy
import dataclasses
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from grammar_torch.errors import ConfigError
from grammar_torch.runtime.nesting import map_tensors

Device = torch.device | str
Value = TypeVar("Value")
Module = TypeVar("Module", bound=nn.Module)

HOST = torch.device("cpu")
_ACCELERATORS = ("cuda", "mps")  # The better one first.


def count_devices(kind: str) -> int:
    """Count the devices of a type, such as `cuda`, that torch can use here."""
    backend = getattr(torch, kind, None)
    is_available = getattr(backend, "is_available", None)
    return backend.device_count() if backend and is_available and is_available() else 0


def available_accelerator() -> str | None:
    return next(filter(count_devices, _ACCELERATORS), None)


def choose_device(name: Device) -> torch.device:
    """Return the device that `auto`, `cpu`, `cuda`, `cuda:1` or `mps` names, if it exists."""
    if name == "auto":
        return torch.device(available_accelerator() or "cpu")
    if name == "gpu":  # Lightning's word for either.
        name = available_accelerator() or "cuda"
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError) as error:
        raise ConfigError(f"device is {name!r}. Give auto, cpu, cuda, cuda:1 or mps.") from error
    if device.type == "cpu" or (device.type == "meta" and _holds_numbers(device)):
        return torch.device(device.type)
    found = count_devices(device.type)
    if not found:
        hint = "Give cpu or auto"
        if device.type == "cuda" and not torch.backends.cuda.is_built():
            hint += ", or install a build of torch that has CUDA"
        raise ConfigError(
            f"device is {name}, but torch {torch.__version__} finds none on this machine. {hint}."
        )
    if (device.index or 0) >= found:
        raise ConfigError(
            f"device is {name}, but torch finds only {found}, numbered from 0. Give a lower number."
        )
    return device


def widest_float(device: torch.device) -> torch.dtype:
    """Return float64, or float32 on a device that has no float64, such as MPS."""
    if device.type not in ("cpu", "cuda"):
        try:
            torch.empty(0, dtype=torch.float64, device=device)
        except (TypeError, RuntimeError):
            return torch.float32
    return torch.float64


def widening_floats(like: Tensor) -> list[torch.dtype]:
    """Return the dtype of `like`, and then its device's widest float if that is another."""
    return list(dict.fromkeys([like.dtype, widest_float(like.device)]))


def plain_arithmetic(device: torch.device) -> AbstractContextManager[Any]:
    """Switch autocast off on `device`. The eight bits of a bfloat16 are too few for a chart."""
    kind = device.type
    casts = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if casts else nullcontext()


def moved(module: Module, device: torch.device) -> Module:
    """Return `module.to(device)`, in float32 where the device has no float64."""
    is_double = any(parameter.dtype == torch.float64 for parameter in module.parameters())
    narrows = is_double and widest_float(device) != torch.float64
    return (module.float() if narrows else module).to(device)


def placed(module: Module, name: Device | None) -> Module:
    """Return a copy of `module` on the named device, or itself if it is there or none is named."""
    if name is None:
        return module
    device = torch.empty(0, device=choose_device(name)).device  # `cuda` gains its number.
    if all(parameter.device == device for parameter in module.parameters()):
        return module
    return moved(copy.deepcopy(module), device)


def upload(value: Value, device: torch.device) -> Value:
    """Move the long tensors in `value`, at any depth of tuples, lists and dataclasses, to `device`.

    They all travel in one copy, since the host waits for each copy.
    """
    tensors: list[Tensor] = []
    if device.type != "cpu":
        map_tensors(tensors.append, value, dataclasses.is_dataclass)
    if not tensors:
        return value
    packed = torch.cat([tensor.flatten() for tensor in tensors]).to(device)
    parts = iter(packed.split([tensor.numel() for tensor in tensors]))
    return map_tensors(lambda part: next(parts).view(part.shape), value, dataclasses.is_dataclass)


def _holds_numbers(device: torch.device) -> bool:
    """Return whether tensors on `device` have values. On `meta` they do only under a simulator."""
    try:
        return bool(torch.ones((), device=device))
    except RuntimeError:
        return False
