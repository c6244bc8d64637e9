"""The manifest of a folder: the names of the files that a command wrote there."""

import json
from collections.abc import Iterable
from pathlib import Path

from grammar_torch.files.output import write_file
from grammar_torch.files.own_files import head

MANIFEST_FILE = "manifest.json"

_KEY = "grammar_torch_files"


def read_manifest(path: Path) -> set[str] | None:
    """The names in a manifest, or None if `path` is not one.

    Anyone may have written them. So ask whether a name is there, and never make a path of one.
    """
    try:
        return {*json.loads(head(path))[_KEY]}
    except (LookupError, RecursionError, TypeError, ValueError):
        return None


def write_manifest(path: Path, names: Iterable[str]) -> None:
    write_file(path, json.dumps({_KEY: sorted(names)}, indent=2) + "\n")
