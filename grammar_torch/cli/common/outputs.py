"""The guard on a file that a flag such as --out names."""

import glob
from collections.abc import Iterable, Iterator
from pathlib import Path

from jsonargparse import ArgumentParser

from grammar_torch.cli.common.options import add_flag
from grammar_torch.errors import ConfigError
from grammar_torch.files.output import require_writable
from grammar_torch.files.own_files import require_own_model

_CURE = "Name another file, or give --overwrite"


def add_overwrite_option(parser: ArgumentParser) -> None:
    add_flag(parser, "--overwrite", "write even over an input, or over a file of another kind")


def check_model_output(out: str, kind: str, overwrite: bool) -> None:
    """A model may replace another of its kind, even the one that it was made from."""
    require_writable(Path(out))
    if not overwrite:
        require_own_model(Path(out), kind, _CURE)


def check_output(out: str | None, inputs: Iterable[str], overwrite: bool) -> None:
    """Naming a file asks for it to be replaced, unless the command also reads it."""
    if out is None or not Path(out).is_file():
        return
    require_writable(Path(out))
    target = Path(out).resolve()
    for source in _paths(() if overwrite else inputs):
        if source.samefile(target) or source.resolve() in target.parents:
            raise ConfigError(f"{out} is among the inputs, and would be lost. {_CURE}.")


def check_image(path: str) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    if (Path(path).suffix[1:].lower() or "png") not in FigureCanvasBase.get_supported_filetypes():
        raise ConfigError(f"{path} does not name an image. End it in .png, .svg or .pdf.")


def _paths(sources: Iterable[str]) -> Iterator[Path]:
    for source in sources:
        path = Path("/dev/stdin" if source == "-" else source).expanduser()
        matches = [path, *map(Path, glob.iglob(str(path), recursive=True))]  # noqa: PTH207
        yield from filter(Path.exists, matches)
