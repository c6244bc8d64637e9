"""Import the libraries in peers.txt, which are installed without their own dependencies."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

INSTALL = "pip install --no-deps --requirement peers.txt"


@contextmanager
def bare_package(package: str) -> Iterator[None]:
    """Let the block import the modules of `package` without running any of its `__init__.py`."""
    if (spec := find_spec(package)) is None:
        raise ModuleNotFoundError(f"{package} is not installed: {INSTALL}", name=package)
    folder = Path(spec.submodule_search_locations[0])
    for start in folder.glob("**/__init__.py"):
        bare = ModuleType(".".join(start.parent.relative_to(folder.parent).parts))
        bare.__path__ = [str(start.parent)]
        sys.modules[bare.__name__] = bare
    try:
        yield
    finally:
        for loaded in [each for each in sys.modules if each.partition(".")[0] == package]:
            del sys.modules[loaded]


def load_alone(name: str) -> ModuleType:
    """Import one module of SuPar or benepar, whose `__init__.py` would import whole parsers."""
    with bare_package(name.partition(".")[0]):
        return import_module(name)


def load_genlm(name: str = "genlm.grammar") -> ModuleType:
    """Import a module of genlm-grammar, with only the parts of arsenal that need no pandas."""
    with bare_package("arsenal"):
        # genlm-grammar takes these names from arsenal's packages, which are now empty.
        arsenal, maths = sys.modules["arsenal"], sys.modules["arsenal.maths"]
        heap = sys.modules["arsenal.datastructures.heap"]
        arsenal.Integerizer = import_module("arsenal.integerizer").Integerizer
        arsenal.colors = import_module("arsenal.terminal")
        maths.sample_dict = import_module("arsenal.maths.rvs").sample_dict
        heap.LocatorMaxHeap = import_module("arsenal.datastructures.heap.heap").LocatorMaxHeap
        return import_module(name)
