"""Reach the tensors inside arguments and answers, however they are nested."""

import copy
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from torch import Tensor
from torch.distributions import Distribution

from grammar_torch.chart.derivations import Derivations
from grammar_torch.chart.rules import Rules

Value = TypeVar("Value")


def map_tensors(function: Callable[[Tensor], Tensor], value: Value) -> Value:
    """A copy of `value` with `function` applied to each of its tensors."""

    def mapped(part: Any) -> Any:
        if isinstance(part, Tensor):
            return function(part)
        if isinstance(part, list | tuple):
            return getattr(part, "_make", type(part))(map(mapped, part))
        if isinstance(part, Iterator):  # A copy may be read more than once.
            return list(map(mapped, part))
        if isinstance(part, dict):
            return {key: mapped(item) for key, item in part.items()}
        if isinstance(part, Derivations | Rules | Distribution):
            part = copy.copy(part)
            vars(part).update(mapped(vars(part)))
        return part

    return mapped(value)


def tensors_in(value: object) -> list[Tensor]:
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(note, value)
    return found


def with_tensors(value: Value, tensors: Iterable[Tensor]) -> Value:
    """A copy of `value` that holds `tensors`, given in the order of `tensors_in`."""
    remaining = iter(tensors)
    return map_tensors(lambda _: next(remaining), value)
