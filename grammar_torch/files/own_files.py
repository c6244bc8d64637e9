"""Telling the files that a command wrote from the user's, which it must leave alone.

A file is known by its content, so a folder may be copied or moved.
"""

import logging
from collections.abc import Callable, Container, Iterable
from pathlib import Path

from grammar_torch.errors import ConfigError
from grammar_torch.files.storage import stored_kind

logger = logging.getLogger(__name__)

PICTURE_DPI, PICTURE_SOFTWARE = 120, "grammar-torch"

_SPARE = "-run"
_HEAD_BYTES = 2**16


def own_path(usual: Path, is_own: Callable[[Path], bool]) -> Path:
    """Where a result goes: to `usual`, or to `NAME-run.EXT` if the user has a file there."""
    spare = spare_path(usual)
    if spare.exists() and is_own(spare):
        return spare
    if not usual.exists() or is_own(usual):
        return usual
    if spare.exists():
        raise ConfigError(
            f"{usual} and {spare.name} are both files of your own, and the result needs one of "
            "those names. Move one, or give another --out."
        )
    return spare


def spare_path(usual: Path) -> Path:
    return usual.with_stem(f"{usual.stem}{_SPARE}")


def announce_spares(paths: Iterable[Path]) -> None:
    for path in paths:
        usual = path.with_stem(path.stem.removesuffix(_SPARE))
        if usual != path and usual.exists():
            logger.info(f"{usual} is your own file, so it stays. The new one is {path.name}.")


def require_own_model(path: Path, kind: str, cure: str = "Move it, or give another --out") -> None:
    """Refuse to write a model of `kind` over anything but another, or an empty file."""
    if head(path) and stored_kind(path) != kind:
        raise ConfigError(f"{path} is not a saved {kind}, and would be lost. {cure}.")


def has_header(path: Path, *columns: str) -> bool:
    """Whether `path` is a CSV file whose first columns are these."""
    return head(path).startswith(",".join(columns).encode())


def is_drawn_picture(path: Path, unsigned_widths: Container[int]) -> bool:
    """Whether a command drew this PNG. Release 0.1.0 signed none, but drew only a few sizes."""
    start = head(path)
    if b"Software\0" + PICTURE_SOFTWARE.encode() in start:
        return True
    resolution = b"pHYs" + round(PICTURE_DPI / 0.0254).to_bytes(4)  # In dots a metre.
    is_ours = b"Software\0Matplotlib" in start and resolution in start
    return is_ours and int.from_bytes(start[16:20]) in unsigned_widths


def head(path: Path) -> bytes:
    """The start of a file. A folder, a pipe or an absent file has none."""
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)
