"""A run's saved config is data: it may lead to no code but what the caller has named.

To name code that stands inside `stages` or `teacher`, the caller gives that whole list again. A
config in a teacher's subfolder is never read. Lightning's loggers and checkpoints count as harmless
only if they write inside the folder, and no link there leads out of it. A logger or callback that
the caller has named writes wherever it is told to.
"""

import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from inspect import isclass, isroutine
from pathlib import Path
from typing import Any

from torch import optim

from grammar_torch.display.markup import visible
from grammar_torch.errors import ConfigError
from grammar_torch.grammar.file_format.registry import PLUGINS, grammar_kinds
from grammar_torch.training.runs.inputs import MODULES
from grammar_torch.training.settings import Settings
from grammar_torch.training.user_code import CODE_SETTINGS, as_plain_data, is_import_path

_LISTS = ("loggers", "callbacks")
_LIGHTNING = re.compile(
    r"(?:(?:pytorch_lightning|lightning\.pytorch)\.(?:callbacks|loggers)\.(?:[a-z_]+\.)?)?(\w+)"
)
# Lightning's classes that write no file and open no connection, whatever their arguments.
_HARMLESS = {
    *("DeviceStatsMonitor", "EarlyStopping", "GradientAccumulationScheduler", "Timer"),
    *("LearningRateMonitor", "ModelSummary", "RichModelSummary", "RichProgressBar"),
    *("TQDMProgressBar", "StochasticWeightAveraging", "WeightAveraging", "EMAWeightAveraging"),
    "ModelPruning",
}
# Those that write files: the argument that gives the folder, and those that give names inside it.
_WRITERS = {
    "ModelCheckpoint": ("dirpath", "filename", "mode", "save_last"),
    "OnExceptionCheckpoint": ("dirpath", "filename"),
    "CSVLogger": ("save_dir", "name", "version", "prefix"),
    "TensorBoardLogger": ("save_dir", "name", "version", "prefix", "sub_dir"),
}
# One part of a path, perhaps with fields such as {loss:.2f}.
_PLAIN_NAME = re.compile(r"(?!\.)(?:[\w=.,+ -]|\{\w+(?::\d*\.?\d*[defg])?\})*")
# Lightning would take these for a URL, a home folder or a variable.
_NOT_A_PLAIN_PATH = re.compile(r"^~|^[\w+.-]{2,}:|::|://|[$%]")


def require_named_code(config: Path, given: Mapping[str, Any], folder: Path) -> None:
    """Raise ConfigError if the saved `config` names code that the caller has not. Import none.

    Args:
        config: The config in the run's folder.
        given: The settings that the caller gave, which override it.
        folder: The run's folder, inside which Lightning's loggers and callbacks may write.
    """
    settings = vars(Settings.create(config, **given))
    named = [as_plain_data(entry) for _, _, entry in _code({n: settings[n] for n in given})]
    saved = {name: value for name, value in settings.items() if name not in given}
    for top, path, is_lightnings in _unnamed(saved, folder, named):
        again = f"give {top} again (in Python or as --{top}), or give --config {config}"
        raise _refusal(config, top, path, is_lightnings, again)


def require_named_grid(record: Path, grid: Mapping[str, list[Any]], folder: Path) -> None:
    """Do the same for the `grid` that a sweep has saved in the file `record`."""
    for name, values in grid.items():
        for value in values:
            for top, path, is_lightnings in _unnamed({name: value}, folder):
                raise _refusal(record, top, path, is_lightnings, "give the grid again")


def _unnamed(
    settings: Mapping[str, Any], folder: Path, named: Sequence[Any] = ()
) -> Iterator[tuple[str, str, bool]]:
    """Yield the top setting and the path of each untrusted entry, and whether it is Lightning's."""
    for top, setting, entry in _code(settings):
        if entry in named:
            continue
        spec = entry if isinstance(entry, dict) else {"class_path": entry}
        path, arguments = str(spec.get("class_path")), spec.get("init_args") or {}
        if lightning := _LIGHTNING.fullmatch(path) if setting in _LISTS else None:
            if not _stays_inside(lightning[1], arguments, folder):
                yield top, path, True
        elif not (path in _shipped(setting) or _is_of_plugin(path)):
            yield top, path, False


def _refusal(file: Path, setting: str, path: str, is_lightnings: bool, again: str) -> ConfigError:
    if "<" in path:
        given = f"{setting} was given in Python as {path}, which has no import path"
        return ConfigError(visible(f"{given}, so give {setting} again."))
    module = re.sub(r"[.:]\w+$", "", path)
    reason = "a run's folder may not choose the code that runs"
    if is_lightnings:
        reason = "it could write or connect outside the run's folder"
    plugin = "" if is_lightnings or module == "__main__" else f", or set {PLUGINS}={module}"
    problem = f"{file} names {path} in {setting}, but {reason}"
    return ConfigError(visible(f"{problem}. If you trust it, {again}{plugin}."))


def _code(settings: Mapping[str, Any]) -> Iterator[tuple[str, str, Any]]:
    """Yield each class or function in `settings`, after its top setting and its own setting."""
    for name, value in settings.items():
        listed = value if isinstance(value, list | tuple) else [] if value is None else [value]
        if name in ("stages", "teacher"):
            for nested in (each for each in listed if isinstance(each, dict)):
                yield from ((name, own, entry) for _, own, entry in _code(nested))
        elif name in _LISTS:
            yield from ((name, name, entry) for entry in listed)
        elif name in CODE_SETTINGS and (is_import_path(value) or not isinstance(value, str | None)):
            yield name, name, value


def _shipped(setting: str) -> set[str]:
    """Return the import paths of the classes that `setting` may name without the caller's word."""
    homes: dict[str, tuple[str, Mapping[str, Any], type]] = {
        "optimizer": ("torch.optim", vars(optim), optim.Optimizer),
        "scheduler": (
            "torch.optim.lr_scheduler",
            vars(optim.lr_scheduler),
            optim.lr_scheduler.LRScheduler,
        ),
        "module": ("grammar_torch", MODULES, object),
        "grammar": ("grammar_torch", grammar_kinds(), object),  # A kind's name would do as well.
    }
    home, members, base = homes.get(setting, ("", {}, object))
    kinds = [each for each in members.values() if isclass(each) and issubclass(each, base)]
    paths = {f"{kind.__module__}.{kind.__qualname__}" for kind in kinds}
    exported = (kind for kind in kinds if kind.__module__.startswith(home))
    return paths | {f"{home}.{kind.__qualname__}" for kind in exported}


def _is_of_plugin(path: str) -> bool:
    """Return whether a module in `PLUGINS` defines `path`, and does not merely import it."""
    grammar_kinds()  # This imports them.
    plugins = [name for name in map(str.strip, os.environ.get(PLUGINS, "").split(",")) if name]
    path = path.replace(":", ".")
    for plugin in (each for each in plugins if path.startswith(f"{each}.")):
        names = path.removeprefix(f"{plugin}.").split(".")
        found: Any = sys.modules[plugin]
        for name in names:
            found = getattr(found, name, None)
        if not (isclass(found) or isroutine(found)):
            if len(names) == 1:  # A partial or an instance. If it is missing, importing says so.
                return True
        elif any(f"{getattr(found, '__module__', '')}.".startswith(f"{p}.") for p in plugins):
            return True
    return False


def _stays_inside(name: str, arguments: Any, folder: Path) -> bool:
    """Return whether Lightning's class `name`, with `arguments`, can reach only `folder`."""
    if name not in _WRITERS or not isinstance(arguments, dict):
        return name in _HARMLESS
    where, *names = _WRITERS[name]
    for argument, value in arguments.items():
        is_name = argument in names and isinstance(value, str) and _PLAIN_NAME.fullmatch(value)
        if not (is_name or argument in (where, "monitor") or isinstance(value, int | float | None)):
            return False
    # Only a checkpoint defaults to the run's folder.
    target = arguments.get(where) or (str(folder) if name == "ModelCheckpoint" else ".")
    if not isinstance(target, str) or _NOT_A_PLAIN_PATH.search(target):
        return False
    inside = Path(os.path.realpath(folder))
    if not all(Path(os.path.realpath(t)).is_relative_to(inside) for t in _readings(target)):
        return False
    return not any(_leads_outside(path, inside) for path in inside.rglob("*"))


def _readings(path: str) -> tuple[str, str]:
    """Return `path` as the system reads it, and with ".." taken away first, as libraries may."""
    return path, os.path.normpath(path)


def _leads_outside(path: Path, folder: Path) -> bool:
    if path.is_symlink():
        return not Path(os.path.realpath(path)).is_relative_to(folder)
    return path.is_file() and path.stat().st_nlink > 1
