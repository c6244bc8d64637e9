"""What a child process of Python needs from this one."""

import os
import sys
from pathlib import Path


def python_path(*first: Path) -> str:
    """Return a PYTHONPATH under which a child imports what we do, after the folders `first`.

    Python passes over any entry of `sys.path` that is not a string, and so does this.
    """
    return os.pathsep.join([*map(str, first), *(at for at in sys.path if isinstance(at, str))])
