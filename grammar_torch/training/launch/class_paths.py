"""Instantiating the loggers and callbacks that a config gives as {class_path, init_args}."""

import inspect
import os
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin

from pytorch_lightning.utilities.exceptions import MisconfigurationException

from grammar_torch.errors import ConfigError
from grammar_torch.training.fields import refuse_unknown
from grammar_torch.training.unified import adapted, standalone_class, standalone_path


def instantiate(spec: Any, base: type, package: str) -> Any:
    """Return the instance of `base` that `spec` describes, or raise ConfigError.

    Args:
        spec: An instance, a class path, or {class_path, init_args}. It may be of either
            Lightning package.
        base: The required base class.
        package: The submodule of `pytorch_lightning` in which a bare class name is looked up.
    """
    if _extends(type(spec), base):
        return adapted(spec)
    entry = spec if isinstance(spec, dict) else {"class_path": spec}
    refuse_unknown(entry, ("class_path", "init_args"), f"key of {package}")
    module_name, _, name = standalone_path(str(entry.get("class_path"))).rpartition(".")
    try:
        module = import_module(module_name or f"pytorch_lightning.{package}")
        if not hasattr(module, name):
            classes = [key for key, value in vars(module).items() if _extends(value, base)]
            refuse_unknown([name], classes, "class")
        if not _extends(kind := getattr(module, name), base):
            raise TypeError(f"it is not a pytorch_lightning {base.__name__}")
        return adapted(kind(**_checked_arguments(kind, entry.get("init_args") or {})))
    except ConfigError as error:
        raise ConfigError(f"{package}: cannot make {name}. {error}") from error
    except (ImportError, AttributeError, TypeError, ValueError, MisconfigurationException) as error:
        raise ConfigError(
            f"{package}: cannot make {spec} ({error}). Mend its class_path or init_args."
        ) from error


def _extends(kind: Any, base: type) -> bool:
    return isinstance(kind, type) and issubclass(standalone_class(kind), base)


def _checked_arguments(kind: type, given: Any) -> dict[str, Any]:
    """Check and convert the `init_args` in `given` against the signature of `kind`.

    Lightning checks no types, so a wrong one would otherwise fail in the middle of training.
    """
    if not isinstance(given, dict):
        raise ConfigError(f"init_args must be a mapping of names to values, not {given!r}.")
    parameters = inspect.signature(kind).parameters
    with suppress(NameError, TypeError):  # Some annotations resolve only in a type checker.
        parameters = inspect.signature(kind, eval_str=True).parameters
    if not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        refuse_unknown(given, parameters, "argument")
    return {
        name: _convert(name, value, parameters[name].annotation) if name in parameters else value
        for name, value in given.items()
    }


def _convert(name: str, value: Any, declared: Any) -> Any:
    """Convert or reject a YAML value if `declared` is a number, bool, string or path type.

    Values for parameters of any other type are returned unchanged.
    """
    options = set(get_args(declared)) if get_origin(declared) in (Union, UnionType) else {declared}
    options.discard(NoneType)
    if options <= {int, float, bool} and isinstance(value, str | list | dict):
        if options == {bool}:
            raise ConfigError(f"{name} must be true or false, not {value!r}.")
        with suppress(TypeError, ValueError):  # PyYAML reads 1e-3 as a string.
            number = float(value)  # type: ignore[arg-type]
            return int(number) if int in options and number.is_integer() else number
        raise ConfigError(f"{name} must be a number, not {value!r}.")
    is_other = value and isinstance(value, int | float | list | dict)
    if options <= {str, Path, os.PathLike} and is_other:
        raise ConfigError(f"{name} must be text, not {value!r}.")
    return value
