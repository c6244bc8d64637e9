"""Dataclass fields that carry their help and range, and are checked against their type hints."""

import copy
import difflib
import math
import numbers
import os
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import field, fields
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from grammar_torch.errors import ConfigError

_TYPE_NAMES = {
    int: "a whole number",
    float: "a finite number",
    bool: "true or false",
    str: "text",
    dict: "a mapping of names to values",
    tuple: "a list",
}


def setting(
    default: Any,
    help: str,
    *,
    least: float = -math.inf,
    above: float = -math.inf,
    most: float = math.inf,
) -> Any:
    """Return a dataclass field with a line of `help` and a valid range.

    Every number in the value must satisfy `least <= x <= most` and `x > above`.
    """
    metadata = {"help": help, "least": least, "above": above, "most": most}
    return field(default_factory=lambda: copy.copy(default), metadata=metadata)


def check_fields(instance: Any) -> None:
    """Convert each field of a frozen dataclass to its declared type, or raise ConfigError."""
    for declared in fields(instance):
        given = getattr(instance, declared.name)
        try:
            value = _convert(given, declared.type)
            for item in value if isinstance(value, tuple) else (value,):
                if isinstance(item, int | float):
                    _check_range(item, **declared.metadata)
        except ValueError as expected:
            raise ConfigError(f"{declared.name} must be {expected}, not {given!r}.") from None
        object.__setattr__(instance, declared.name, value)


def refuse_unknown(names: Iterable[Any], known: Collection[str], what: str = "setting") -> None:
    """Raise ConfigError for the first of `names` that is not `known`, suggesting the closest match.

    `what` is the noun that the message uses for such a name.
    """
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(str(name), known, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(known)}."
            raise ConfigError(f"There is no {what} {name!r}. {hint}")


def required_type(type_hint: Any) -> Any:
    """Return `X` for the type hint `X | None`, and any other type hint unchanged."""
    if get_origin(type_hint) in (Union, UnionType):
        return next(option for option in get_args(type_hint) if option is not NoneType)
    return type_hint


def _convert(value: Any, type_hint: Any) -> Any:
    """Convert `value` to `type_hint`, or raise a ValueError that describes the expected type."""
    if type_hint is Any or (value is None and NoneType in get_args(type_hint)):
        return value
    type_hint = required_type(type_hint)
    kind, options = get_origin(type_hint) or type_hint, get_args(type_hint)
    if kind is Literal:
        if value is not None and str(value) in options:
            return str(value)
        raise ValueError(f"one of {', '.join(options)}")
    if kind is tuple:
        items = list(value) if isinstance(value, list | tuple) else [] if value is None else [value]
        if options[-1] is not ... and len(items) != len(options):
            raise ValueError(f"a list of {len(options)}")
        return tuple(_convert(item, options[0]) for item in items)
    if kind is str and isinstance(value, os.PathLike):
        return os.fspath(value)
    if kind is float and not isinstance(value, bool):
        with suppress(TypeError, ValueError):  # PyYAML reads 1e-3 as a string.
            if math.isfinite(float(value)):
                return float(value)
    elif kind is int:
        if isinstance(value, numbers.Integral) and not isinstance(value, bool):
            return int(value)
    elif isinstance(value, kind):
        return value
    raise ValueError(_TYPE_NAMES[kind])


def _check_range(number: float, help: str, least: float, above: float, most: float) -> None:
    if number < least:
        raise ValueError(f"at least {least}")
    if number <= above:
        raise ValueError(f"above {above}")
    if number > most:
        raise ValueError(f"at most {most}")
