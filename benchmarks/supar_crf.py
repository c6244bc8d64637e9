"""SuPar's span CRF, from `pip install --no-deps supar`."""

import sys
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any


def constituency_crf() -> Any:
    """The class, or None. SuPar's `__init__` files would import all its parsers' dependencies."""
    spec = find_spec("supar")
    if spec is None or spec.submodule_search_locations is None:
        print(
            "SuPar is not installed, and is left out: pip install --no-deps supar\n",
            file=sys.stderr,
        )
        return None
    for name in ("supar", "supar.utils"):
        bare = sys.modules.setdefault(name, ModuleType(name))
        bare.__spec__ = spec
        bare.__path__ = [
            folder + name[5:].replace(".", "/") for folder in spec.submodule_search_locations
        ]
    return import_module("supar.structs").ConstituencyCRF
