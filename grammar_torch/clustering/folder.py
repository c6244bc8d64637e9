"""Where the results of clustering go, in a folder that may hold the user's own files too."""

import re
from pathlib import Path
from typing import NamedTuple

from grammar_torch.files.own_files import (
    announce_spares,
    has_header,
    head,
    is_drawn_picture,
    own_path,
    spare_path,
)

MERGE_COLUMNS = (
    *("round", "step", "made", "kept", "absorbed", "distance"),
    *("differential_entropy", "chance_entropy", "greatest_entropy"),
)
_MERGES = "merges.csv"


class ResultPaths(NamedTuple):
    merges: Path
    labelled: Path
    groups: Path


def holds_result(folder: Path) -> bool:
    """The merges are unmistakable. Only beside them can another file be an earlier result."""
    return any(map(_is_merges, (folder / _MERGES, spare_path(folder / _MERGES))))


def result_paths(folder: Path) -> ResultPaths:
    earlier = holds_result(folder)

    def place(name: str, content: bytes) -> Path:
        return own_path(folder / name, lambda at: earlier and bool(re.search(content, head(at))))

    paths = ResultPaths(
        own_path(folder / _MERGES, _is_merges),
        place("labelled.mrg", rb"\(G\d+ "),
        place("groups.json", rb'^\{"measure": '),
    )
    announce_spares(paths)
    return paths


def picture_path(folder: Path, name: str) -> Path:
    return own_path(folder / name, lambda at: holds_result(folder) and is_drawn_picture(at, [960]))


def _is_merges(path: Path) -> bool:
    return has_header(path, *MERGE_COLUMNS)
