"""Choosing a device by name, and getting things onto it."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from grammar_torch.chart.log_math import widest_float
from grammar_torch.errors import ConfigError

Device = torch.device | str
Value = TypeVar("Value")
Module = TypeVar("Module", bound=nn.Module)

_ACCELERATORS = ("cuda", "mps")  # The better one first.


def count_devices(kind: str) -> int:
    """How many devices of a type, such as `cuda`, torch can use here."""
    backend = getattr(torch, kind, None)
    is_available = getattr(backend, "is_available", None)
    return backend.device_count() if backend and is_available and is_available() else 0


def available_accelerator() -> str | None:
    return next(filter(count_devices, _ACCELERATORS), None)


def choose_device(name: Device) -> torch.device:
    """The device that `auto`, `cpu`, `cuda`, `cuda:1` or `mps` names, if this machine has it."""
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
        cure = "Give cpu or auto"
        if device.type == "cuda" and not torch.backends.cuda.is_built():
            cure += ", or install a build of torch that has CUDA"
        raise ConfigError(
            f"device is {name}, but torch {torch.__version__} finds none on this machine. {cure}."
        )
    if (device.index or 0) >= found:
        raise ConfigError(
            f"device is {name}, but torch finds only {found}, numbered from 0. Give a lower number."
        )
    return device


def moved(module: Module, device: torch.device) -> Module:
    """`module.to(device)`, in float32 where the device has no float64."""
    is_double = any(parameter.dtype == torch.float64 for parameter in module.parameters())
    narrows = is_double and widest_float(device) != torch.float64
    return (module.float() if narrows else module).to(device)


def placed(module: Module, name: Device | None) -> Module:
    """`module` if it is on the named device or none is named. Otherwise a copy of it that is."""
    if name is None:
        return module
    device = torch.empty(0, device=choose_device(name)).device  # `cuda` gains its number.
    if all(parameter.device == device for parameter in module.parameters()):
        return module
    return moved(copy.deepcopy(module), device)


def upload(value: Value, device: torch.device) -> Value:
    """`value` with its long tensors, at any depth of tuples, lists and dataclasses, on `device`.

    They all travel in one copy, since the host waits for each.
    """
    tensors: list[Tensor] = []
    if device.type != "cpu":
        _map_tensors(tensors.append, value)
    if not tensors:
        return value
    packed = torch.cat([tensor.flatten() for tensor in tensors]).to(device)
    parts = iter(packed.split([tensor.numel() for tensor in tensors]))
    return _map_tensors(lambda tensor: next(parts).view(tensor.shape), value)


def _holds_numbers(device: torch.device) -> bool:
    """`meta` does only where a simulated accelerator has taken its name."""
    try:
        return bool(torch.ones((), device=device))
    except RuntimeError:
        return False


def _map_tensors(function: Callable[[Tensor], Any], value: Any) -> Any:
    if isinstance(value, Tensor):
        return function(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in dataclasses.fields(value)]
        fields = {name: _map_tensors(function, getattr(value, name)) for name in names}
        return dataclasses.replace(value, **fields)
    if isinstance(value, tuple | list):
        items = [_map_tensors(function, item) for item in value]
        return getattr(value, "_make", type(value))(items)
    return value
