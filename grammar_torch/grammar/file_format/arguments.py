"""Recording the constructor's arguments of a user's grammar, so that its file can rebuild it."""

import functools
import inspect
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from torch import Tensor

from grammar_torch.corpus import Preprocessing, Vocabulary
from grammar_torch.grammar.overrides import accepted, defining_class, is_users_class

_TUPLE = "$tuple"


class Arguments(NamedTuple):
    """What a constructor was given, apart from the vocabulary and the preprocessing."""

    plain: dict[str, Any]  # Those that JSON can hold, by name.
    others: dict[str, str]  # The type of each of the others, by name.


def record_arguments(cls: Any) -> None:
    """Wrap the constructor of `cls`, so that an instance keeps its `Arguments` in `_arguments`."""
    constructor = cls.__init__

    @functools.wraps(constructor)
    def recording(self: Any, *given: Any, **named: Any) -> None:
        if "_arguments" not in vars(self):  # Otherwise this call comes from a subclass.
            with suppress(TypeError):  # The constructor reports wrong arguments itself.
                vars(self)["_arguments"] = _arguments(constructor, (self, *given), named)
        constructor(self, *given, **named)

    cls.__init__ = recording


def settings_of(grammar: Any) -> dict[str, Any]:
    """Return what a file needs to rebuild `grammar`: its `settings`, or its recorded arguments."""
    cls, settings = type(grammar), grammar.settings()
    recorded = vars(grammar).get("_arguments")
    if recorded is None or not _is_rebuilt_from_arguments(cls):
        return settings
    # An argument that was left out may be one that `settings` describes, or a table of weights.
    is_whole = not any(name[0] == "*" or name in settings for name in recorded.others)
    if is_whole and _takes_exactly(cls, recorded.plain):
        return dict(recorded.plain)
    return recorded.plain | accepted(cls.__init__, settings)


def lost_arguments(grammar: Any) -> list[str]:
    """Return the names of the constructor's arguments that no file can hold."""
    recorded = vars(grammar).get("_arguments")
    return [*recorded.others] if recorded and _is_rebuilt_from_arguments(type(grammar)) else []


def rebuild(
    cls: Any, vocabulary: Vocabulary, settings: Mapping[str, Any], state: Mapping[str, Tensor]
) -> Any:
    """Return a grammar of class `cls`, from what `settings_of` returned. `state` is not loaded."""
    if _is_rebuilt_from_arguments(cls):
        settings = _decoded(dict(settings))
        if _takes_exactly(cls, settings):
            return cls(vocabulary=vocabulary, **settings)
    return cls.from_settings(vocabulary, settings, state)


def _is_rebuilt_from_arguments(cls: type) -> bool:
    """Return whether the user wrote a constructor, but not the methods that describe it."""
    constructor, settings, loader = (
        defining_class(cls, name) for name in ("__init__", "settings", "from_settings")
    )
    is_newer = cls.__mro__.index(constructor) < cls.__mro__.index(settings)
    return is_users_class(constructor) and is_newer and not is_users_class(loader)


def _takes_exactly(cls: type, settings: Mapping[str, Any]) -> bool:
    """Return whether the constructor names `vocabulary`, and needs only it and `settings`."""
    signature = inspect.signature(cls)
    try:
        signature.bind(vocabulary=None, **settings)
    except TypeError:
        return False
    is_variadic = any(each.kind is each.VAR_POSITIONAL for each in signature.parameters.values())
    return "vocabulary" in signature.parameters and not is_variadic


def _arguments(constructor: Any, given: tuple[Any, ...], named: dict[str, Any]) -> Arguments:
    signature = inspect.signature(constructor)
    bound = signature.bind(*given, **named)
    values: dict[str, Any] = {}
    for name, parameter in [*signature.parameters.items()][1:]:
        if parameter.kind is parameter.VAR_KEYWORD:
            values |= bound.arguments.get(name, {})
        elif parameter.kind is parameter.VAR_POSITIONAL:
            values |= {f"*{name}": object()} if bound.arguments.get(name) else {}
        elif name in bound.arguments or _is_plain(parameter.default):
            values[name] = bound.arguments.get(name, parameter.default)
    recorded = Arguments({}, {})
    for name, value in values.items():
        if name == "preprocessing" or isinstance(value, Preprocessing):
            continue
        if _is_plain(value):
            recorded.plain[name] = _encoded(value)
        elif not (isinstance(value, Vocabulary) and name in ("vocabulary", next(iter(values)))):
            recorded.others[name] = type(value).__name__
    return recorded


def _is_plain(value: Any) -> bool:
    """Return whether `value` consists of JSON values and tuples."""
    if type(value) is dict:
        return all(isinstance(key, str) and _is_plain(item) for key, item in value.items())
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, str) or isinstance(value, float)


def _encoded(value: Any) -> Any:
    """Copy a plain value, and mark its tuples, which JSON would turn into lists."""
    if isinstance(value, dict):
        return {key: _encoded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [*map(_encoded, value)]
        return {_TUPLE: items} if isinstance(value, tuple) else items
    return value


def _decoded(value: Any) -> Any:
    if isinstance(value, dict):
        items = {key: _decoded(item) for key, item in value.items()}
        return tuple(items[_TUPLE]) if items.keys() == {_TUPLE} else items
    return [*map(_decoded, value)] if isinstance(value, list) else value
