"""The kinds of grammar that files and `--grammar` can name. A file never chooses code to import."""

import os
from collections.abc import Mapping
from importlib import import_module
from typing import Any, TypeVar

from grammar_torch.errors import ConfigError, GrammarError

#: The environment variable that lists, with commas, the modules that register a user's own kinds.
PLUGINS = "GRAMMAR_TORCH_PLUGINS"

Kind = TypeVar("Kind", bound=type)

_KINDS: dict[str, Any] = {}


def register_grammar(cls: Kind) -> Kind:
    """A class decorator that lets a `Grammar` be saved, loaded and trained under its `kind`."""
    kind = vars(cls).get("kind") if isinstance(cls, type) else None
    if not (isinstance(kind, str) and kind and hasattr(cls, "from_settings")):
        raise GrammarError(
            f'{cls!r} cannot be registered. Subclass gt.Grammar, and set kind = "a-name" in it.'
        )
    # A notebook defines a class anew each time that its cell runs.
    if (taken := _KINDS.get(kind)) and _full_name(taken) != _full_name(cls):
        raise GrammarError(
            f"The kind {kind!r} is that of {_full_name(taken)}. Give {cls.__name__} another."
        )
    _KINDS[kind] = cls
    return cls


def grammar_kinds() -> Mapping[str, Any]:
    """The class of each kind, those of the modules in `PLUGINS` included."""
    for module in filter(None, map(str.strip, os.environ.get(PLUGINS, "").split(","))):
        try:
            import_module(module)
        except (ImportError, TypeError) as error:
            raise ConfigError(
                f"{PLUGINS} names {module!r}, which cannot be imported ({error}). Give a module's "
                "name without .py, and put its folder in PYTHONPATH."
            ) from error
    return _KINDS


def _full_name(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"
