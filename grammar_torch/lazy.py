"""Let a package import its names on first use, since torch and Lightning take seconds to start."""

import sys
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from pkgutil import iter_modules
from typing import Any


def lazy_names(
    package: str, names_by_module: Mapping[str, Sequence[str]]
) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """The `__all__`, `__getattr__` and `__dir__` of `package`. Its submodules load lazily too."""
    homes = {name: module for module, names in names_by_module.items() for name in names}

    def submodules() -> list[str]:
        found = iter_modules(sys.modules[package].__path__)
        return [module.name for module in found if not module.name.startswith("_")]

    def get(name: str) -> Any:
        if name in homes:
            return getattr(import_module(f"{package}.{homes[name]}"), name)
        if name in submodules():
            return import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    def listing() -> list[str]:
        special = [name for name in vars(sys.modules[package]) if name.startswith("__")]
        return sorted([*homes, *submodules(), *special])

    return sorted(homes), get, listing
