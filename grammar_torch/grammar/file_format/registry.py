"""The kinds of grammar that a file or `--grammar` can name.

A file names only a kind and never a module, so opening it cannot choose code to import.
"""

import os
from collections.abc import Mapping
from importlib import import_module
from typing import Any, TypeVar

from grammar_torch.errors import ConfigError, GrammarError

#: This environment variable lists, with commas, the modules that register a user's own kinds.
PLUGINS = "GRAMMAR_TORCH_PLUGINS"

Kind = TypeVar("Kind", bound=type)

_KINDS: dict[str, Any] = {}


def register_grammar(cls: Kind) -> Kind:
    """Register a `Grammar` subclass, so that it can be saved, loaded and trained under its `kind`.

    Use it as a class decorator.

    Args:
        cls: A subclass that sets its own `kind`, to a name that no other class has taken.

    Returns:
        `cls`, unchanged.
    """
    kind = vars(cls).get("kind") if isinstance(cls, type) else None
    if not (isinstance(kind, str) and kind and hasattr(cls, "from_settings")):
        raise GrammarError(
            f'{cls!r} cannot be registered. Subclass gt.Grammar, and set kind = "a-name" in it.'
        )
    # Compare names, not classes: a notebook redefines a class each time its cell runs.
    if (taken := _KINDS.get(kind)) and full_name(taken) != full_name(cls):
        raise GrammarError(
            f"The kind {kind!r} is that of {full_name(taken)}. Give {cls.__name__} another."
        )
    _KINDS[kind] = cls
    return cls


def grammar_kinds() -> Mapping[str, Any]:
    """Import the modules that `PLUGINS` lists, and return the class of every registered kind."""
    for module in filter(None, map(str.strip, os.environ.get(PLUGINS, "").split(","))):
        try:
            import_module(module)
        except Exception as error:  # Importing runs the module, which may raise anything.
            raise ConfigError(
                f"{PLUGINS} names {module!r}, which cannot be imported ({error!r}). Give a "
                "module's name without .py, put its folder in PYTHONPATH, and check that Python "
                "can import it."
            ) from error
    return _KINDS


def full_name(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"
