"""Recording the constructor's arguments of a user's grammar, so that its file can rebuild it."""

import functools
import inspect
import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from torch import Tensor

from grammar_torch.corpus import Preprocessing, Vocabulary
from grammar_torch.errors import GrammarError
from grammar_torch.grammar.overrides import accepted, defining_class, is_users_class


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
    """Return what a file needs to rebuild `grammar`: its `settings`, or its recorded arguments.

    Raises:
        GrammarError: An argument is no JSON value, and no `from_settings` can supply it.
    """
    cls, settings = type(grammar), grammar.settings()
    recorded = vars(grammar).get("_arguments")
    if recorded is None or not _is_rebuilt_from_arguments(cls):
        return settings
    if not recorded.others and _takes_exactly(cls, recorded.plain):
        return dict(recorded.plain)
    lost = {n: kind for n, kind in recorded.others.items() if n[0] != "*" and n not in settings}
    # A table's `from_settings` passes tensors from the file. The base class's passes none.
    is_given_tensors = defining_class(cls, "from_settings").__name__ != "Grammar"
    for name, kind in lost.items():
        if not (is_given_tensors and kind in ("Tensor", "Parameter")):
            raise GrammarError(
                f"{cls.__name__} cannot be saved: its argument {name} is a {kind}, which a file "
                "cannot hold. Give it numbers, strings or lists, or write settings and "
                "from_settings."
            )
    return recorded.plain | accepted(cls.__init__, settings)


def rebuild(
    cls: Any, vocabulary: Vocabulary, settings: Mapping[str, Any], state: Mapping[str, Tensor]
) -> Any:
    """Return a grammar of class `cls`, from what `settings_of` returned. `state` is not loaded."""
    if _is_rebuilt_from_arguments(cls) and _takes_exactly(cls, settings):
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
            recorded.plain[name] = json.loads(json.dumps(value))
        elif not (isinstance(value, Vocabulary) and name in ("vocabulary", next(iter(values)))):
            recorded.others[name] = type(value).__name__
    return recorded


def _is_plain(value: Any) -> bool:
    """Return whether JSON gives `value` back as it is, or with lists for its tuples."""
    if type(value) is dict:
        return all(isinstance(key, str) and _is_plain(item) for key, item in value.items())
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, str) or isinstance(value, float)
