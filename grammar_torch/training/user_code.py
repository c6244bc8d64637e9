"""Settings that name a user's own class or function: importing it, and writing its name down."""

import inspect
import json
import pkgutil
from functools import partial
from typing import Any

from grammar_torch.errors import ConfigError
from grammar_torch.training.fields import refuse_unknown

#: The settings that take a class or a function, or its import path.
CODE_SETTINGS = ("grammar", "objective", "optimizer", "scheduler", "module")


def check_code(setting: str, given: Any, takes_arguments: bool = False) -> None:
    """Raise ConfigError unless `given` is None, a callable, or an import path. Import nothing.

    With `takes_arguments`, it may also be {class_path, init_args}.
    """
    if takes_arguments and isinstance(given, dict):
        refuse_unknown(given, ("class_path", "init_args"), f"key of {setting}")
        if not isinstance(given.get("init_args") or {}, dict):
            raise ConfigError(f"The init_args of {setting} must be a mapping of names to values.")
        given = given.get("class_path", "")
    if not (given is None or callable(given) or is_import_path(given)):
        raise ConfigError(
            f"{setting} is {given!r}. Give a class or a function, or its path as module.name."
        )


def is_import_path(given: Any) -> bool:
    return isinstance(given, str) and "." in given


def imported(setting: str, given: Any) -> Any:
    """Return the callable that `given` is or names. {class_path, init_args} gives a `partial`."""
    if isinstance(given, dict):
        arguments = {name: _number(x) for name, x in (given.get("init_args") or {}).items()}
        return partial(imported(setting, given["class_path"]), **arguments)
    if not isinstance(given, str):
        return given
    if "<" in given:
        raise ConfigError(
            f"{setting} was given in Python as {given}, which has no import path. Give it again."
        )
    try:
        found = pkgutil.resolve_name(given)
    except (ImportError, AttributeError, ValueError) as error:
        raise ConfigError(
            f"{setting} names {given}, which cannot be imported ({error}). Give module.name, and "
            "put the module's folder in PYTHONPATH."
        ) from error
    if not callable(found):
        raise ConfigError(f"{setting} names {given}, which is no class or function. Name one.")
    return found


def as_plain_data(value: Any) -> Any:
    """Return `value` for a config file, with an import path in place of each class or function.

    The name of a callable that no path can rebuild has angle brackets, which `imported` refuses.
    """
    if isinstance(value, dict):
        return {name: as_plain_data(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [*map(as_plain_data, value)]
    if type(value).__module__ == "numpy":
        return value.tolist()
    if isinstance(value, partial) and inspect.isclass(value.func) and not value.args:
        try:
            arguments = json.loads(json.dumps(value.keywords))
            return {"class_path": as_plain_data(value.func), "init_args": arguments}
        except TypeError:
            pass
    if inspect.isclass(value) or inspect.isfunction(value):
        return f"{value.__module__}.{value.__qualname__}"
    return f"{type(value).__module__}.<{type(value).__qualname__}>" if callable(value) else value


def _number(value: Any) -> Any:
    """Return a string such as 1e-3, which PyYAML does not read as a number, as a float."""
    try:
        return float(value) if isinstance(value, str) and value[-1:].isdigit() else value
    except ValueError:
        return value
