"""Refusing a file whose settings claim a far larger model than its tensors fill.

A grammar is built from its settings before its weights are loaded, so their shapes are compared
only once the memory has been taken. Here each new tensor is counted before it is made.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

#: A layer costs at least as much as this many numbers, in Python's objects and in time.
LAYER_NUMBERS = 2**12
# A model may build parts that it drops, such as a decoder, and masks that it does not store.
_TIMES_STORED, _SPARE_NUMBERS = 64, 2**25
_FACTORIES = (torch.empty, torch.zeros, torch.ones, torch.full, torch.rand, torch.randn)

_left: ContextVar[float] = ContextVar("left", default=math.inf)


class _Overdrawn(BaseException):
    """It is no `Exception`, so that no constructor can take it for an error of its own."""


def built_within(
    build: Callable[[], nn.Module], state: Mapping[str, Tensor], may_hold_more: bool
) -> Any:
    """Return `build()`, or raise `ValueError` before it outgrows `state` many times over.

    Args:
        build: Makes the module into which `state` is to be loaded.
        state: The stored tensors.
        may_hold_more: The class is a user's, and may hold large tensors that it does not store.
            It is refused only if its shapes are seen not to fit.
    """
    stored = sum(tensor.numel() for tensor in state.values())
    allowed = _SPARE_NUMBERS + _TIMES_STORED * stored + 2 * LAYER_NUMBERS * len(state)
    with suppress(_Overdrawn), _allowing(allowed), _Counting():
        return build()
    if may_hold_more and _may_fit(build, state, allowed):
        return build()
    raise ValueError(f"its settings claim a far larger model than the {stored:,} numbers it holds")


def claim(numbers: int) -> None:
    """Count memory that is about to be taken. Outside `built_within`, this does nothing."""
    if numbers > (left := _left.get()):
        raise _Overdrawn
    if left < math.inf:
        _left.set(left - max(numbers, 0))


@contextmanager
def uncounted() -> Iterator[None]:
    """Exempt the loading of weights that come from elsewhere than the file."""
    with _allowing(math.inf):
        yield


@contextmanager
def _allowing(numbers: float) -> Iterator[None]:
    token = _left.set(numbers)
    try:
        yield
    finally:
        _left.reset(token)


def _may_fit(build: Callable[[], nn.Module], state: Mapping[str, Tensor], allowed: int) -> bool:
    """Build without memory, on the meta device, and compare the shapes."""
    try:
        with _allowing(allowed), _Counting(), torch.device("meta"):
            shapes = {name: tensor.shape for name, tensor in build().state_dict().items()}
    except _Overdrawn:
        return False
    except Exception:  # A constructor that reads its own tensors cannot run there.
        return True
    return shapes == {name: tensor.shape for name, tensor in state.items()}


class _Counting(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _FACTORIES or func in (torch.arange, torch.eye):
            is_meta = str(kwargs.get("device")) == "meta"
            claim(max(LAYER_NUMBERS, 0 if is_meta else _numbers(func, args, kwargs)))
        return func(*args, **kwargs)


def _numbers(factory: Any, args: Any, kwargs: Mapping[str, Any]) -> int:
    """Return the size of the tensor that a call would make, or for a range a bound on it."""
    sizes = kwargs.get("size", args[0] if args and isinstance(args[0], list | tuple) else args)
    sizes = [abs(int(size)) for size in sizes if isinstance(size, int | float)]
    if factory is torch.arange:
        return max(sizes, default=0)
    return math.prod(sizes * 2 if factory is torch.eye and len(sizes) == 1 else sizes)
