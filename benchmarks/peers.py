"""Single modules of SuPar and benepar, which load without those packages' own dependencies."""

import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType


def load_alone(name: str) -> ModuleType | None:
    """The module, with no `__init__.py` of its package run; None if that is not installed."""
    package = name.partition(".")[0]
    if (spec := importlib.util.find_spec(package)) is None:
        return None
    folder = Path(spec.submodule_search_locations[0])
    for start in folder.glob("**/__init__.py"):
        bare = ModuleType(".".join(start.parent.relative_to(folder.parent).parts))
        bare.__path__ = [str(start.parent)]
        sys.modules[bare.__name__] = bare
    try:
        return importlib.import_module(name)
    finally:
        for loaded in [each for each in sys.modules if each.partition(".")[0] == package]:
            del sys.modules[loaded]
