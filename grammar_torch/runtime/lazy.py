"""Let a package import its names on first use, since torch and Lightning take seconds to start."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import lazy_loader


def lazy_names(
    package: str, init_file: str
) -> tuple[Callable[[str], Any], Callable[[], list[str]], list[str]]:
    """The `__getattr__`, `__dir__` and `__all__` of `package`, read from its `__init__.pyi`."""
    get, listing, names = lazy_loader.attach_stub(package, init_file)
    # In `__all__`, a submodule such as `corpus` would let `import *` replace a user's variable.
    submodules = {path.stem for path in Path(init_file).parent.iterdir()}
    return get, listing, [name for name in names if name not in submodules]
