"""Honouring the methods that a user's subclass overrides.

Parsing and training reach a model through `log_probability` → `distribution` → `forward`, and a
subclass may override any of the three with a signature of its own. A value that must travel past
such an override, like a batch's side inputs, is therefore *pinned* to the model during the call.
"""

import inspect
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

#: The methods that decide a model's distribution over sentences and trees.
SCORING = ("collate", "__call__", "forward", "distribution", "log_probability")

_PACKAGES = ("grammar_torch.", "torch.", "pytorch_lightning.")


def is_users_class(cls: type) -> bool:
    return cls is not object and not cls.__module__.startswith(_PACKAGES)


def defining_class(cls: type, name: str) -> type:
    """Return the class from which `cls` has its attribute `name`, or `object` if it has none."""
    return next((base for base in cls.__mro__ if name in vars(base)), object)


def is_overridden(model: object, *names: str) -> bool:
    """Return whether the user wrote any of these methods. Hooks and parametrizations count."""
    own = vars(model)
    if "forward" in names and (own.get("_forward_hooks") or own.get("_forward_pre_hooks")):
        return True
    if "tables" in names and "parametrizations" in own.get("_modules", ()):
        return True
    if not own.keys().isdisjoint(names):
        return True
    cls = type(model)
    return is_users_class(cls) and any(is_users_class(defining_class(cls, n)) for n in names)


def accepted(function: Callable[..., Any], keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of `keywords` that `function` takes."""
    parameters = inspect.signature(function).parameters if keywords else {}
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return {name: value for name, value in keywords.items() if takes_any or name in parameters}


class _Pins(threading.local):
    def __init__(self) -> None:
        self.by_model: dict[int, dict[str, Any]] = {}


_pins = _Pins()


@contextmanager
def pinning(model: object, **values: Any) -> Iterator[None]:
    """Make `pinned(model, name)` return `values[name]`, inside the block and on this thread."""
    before = _pins.by_model
    _pins.by_model = before | {id(model): before.get(id(model), {}) | values}
    try:
        yield
    finally:
        _pins.by_model = before


def pinned(model: object, name: str) -> Any:
    """Return the value that is pinned to `model` under `name`, or None."""
    return _pins.by_model.get(id(model), {}).get(name) if _pins.by_model else None
