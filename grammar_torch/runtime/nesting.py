"""Reach the tensors inside arguments and results, however they are nested."""

import copy
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

Value = TypeVar("Value")


class TensorHolder:
    """A base class that tells `map_tensors` to look for tensors in an object's attributes."""


class Movable(TensorHolder):
    """An object that Lightning and a `DataLoader` can move, as they would a tensor."""

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Self:
        """Return a copy whose tensors are on `device`."""
        return self._moved(lambda part: part.to(device=device, non_blocking=non_blocking))

    def pin_memory(self) -> Self:
        """Return a copy whose tensors are in pinned memory."""
        return self._moved(lambda part: part.pin_memory())

    def _moved(self, move: Callable[[Tensor], Tensor]) -> Self:
        """Unlike `map_tensors`, this spends no time in the lists of spans."""
        twin = copy.copy(self)
        vars(twin).update({k: move(v) for k, v in vars(self).items() if isinstance(v, Tensor)})
        return twin


def map_tensors(
    function: Callable[[Tensor], Any],
    value: Any,
    opens: Callable[[object], bool] = lambda part: isinstance(part, TensorHolder),
) -> Any:
    """Return a copy of `value` with `function` applied to each of its tensors.

    The search enters lists, tuples, iterators, dicts, and the objects for which `opens` is true.
    """
    if isinstance(value, Tensor):
        return function(value)
    mapped: Any = functools.partial(map_tensors, function, opens=opens)
    if isinstance(value, list | tuple):
        return getattr(value, "_make", type(value))(map(mapped, value))
    if isinstance(value, Iterator):  # The copy may be read more than once.
        return list(map(mapped, value))
    if isinstance(value, dict):
        return {key: mapped(item) for key, item in value.items()}
    if opens(value):
        value = copy.copy(value)
        vars(value).update(mapped(vars(value)))
    return value


def tensors_in(value: object) -> list[Tensor]:
    """List the tensors that `map_tensors` finds in `value`."""
    found: list[Tensor] = []
    map_tensors(found.append, value)
    return found


def with_tensors(value: Value, tensors: Iterable[Tensor]) -> Value:
    """Return a copy of `value` that holds `tensors`, given in the order of `tensors_in`."""
    remaining = iter(tensors)
    return map_tensors(lambda _: next(remaining), value)


def without_broadcast(tensor: Tensor) -> Tensor:
    """Return a detached view in which each axis that `expand` made has length one."""
    if 0 not in tensor.stride():
        return tensor.detach()
    return tensor.detach()[tuple(slice(None if stride else 1) for stride in tensor.stride())]
