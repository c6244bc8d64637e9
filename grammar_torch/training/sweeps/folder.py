"""The folder of a sweep: a record of what was asked, a subfolder for each run, and the results."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from grammar_torch.errors import ConfigError
from grammar_torch.files.output import (
    PathLike,
    all_or_none,
    replacing_links,
    require_writable,
    write_file,
)
from grammar_torch.files.spreadsheets import write_csv
from grammar_torch.training.runs.trust import require_named_grid
from grammar_torch.training.settings import Settings
from grammar_torch.training.sweeps.grid import Point, checked_grid, plain
from grammar_torch.training.sweeps.result import Sweep

_VERSION = 1
_RECORD_TYPES = {"grid": dict, "seeds": list, "choose_by": str, "test": list, "validated": dict}
_CHECKPOINT, _GRAMMAR = "checkpoint.safetensors", "grammar.safetensors"


class SweepFolder:
    """The files of one sweep. The constructor raises ConfigError if they may not be written."""

    def __init__(self, path: PathLike, resume: bool, overwrite: bool) -> None:
        self.path, self.is_stale = Path(path), overwrite
        self.record, self.config = self.path / "sweep.json", self.path / "settings.yaml"
        self.outputs = [self.path / name for name in ("results.csv", "results.json", _GRAMMAR)]
        if resume and overwrite:
            raise ConfigError("resume goes on with a sweep, and overwrite replaces it. Give one.")
        if self.path.exists() and not self.path.is_dir():
            raise ConfigError(f"{self.path} is a file. Give a folder for the sweep.")
        _refuse_links(*(files := [self.record, self.config, *self.outputs]))
        saved = self._read()
        if saved and not (resume or overwrite):
            raise ConfigError(
                f"{self.path} already holds a sweep. Give --resume to go on with it, --overwrite "
                "to replace it, or another --out."
            )
        for taken in [] if saved else filter(Path.exists, files):
            raise ConfigError(
                f"{taken} is damaged or no part of a sweep, and would be lost. Move it, or give "
                "another --out."
            )
        require_writable(*files)
        #: The record of the sweep that is resumed, or {}.
        self.saved: dict[str, Any] = saved if resume else {}

    def saved_grid(self) -> dict[str, Any]:
        """Return the grid of the resumed sweep, or raise ConfigError if it names untrusted code."""
        grid = checked_grid(self.saved.get("grid", {}), ())
        if '"<' in json.dumps(grid):
            raise ConfigError(f"{self.record} cannot hold the grid's objects. Give the grid again.")
        require_named_grid(self.record, grid, self.path)
        return grid

    def point_folder(self, point: Point) -> Path:
        """Return the folder that holds the runs of `point`."""
        paths = [self.path / name for name in point.folder_names()]
        _refuse_links(path := next(filter(Path.exists, paths), paths[0]))
        return path

    def run_options(self, point: Point, seed: int) -> dict[str, Any]:
        """Return `out`, `resume` and `overwrite` for one `Run`."""
        _refuse_links(out := self.point_folder(point) / f"seed-{seed}")
        is_spent = (out / _GRAMMAR).exists() and not (out / _CHECKPOINT).exists()
        overwrite = self.is_stale or is_spent
        return {"out": out, "resume": out.exists() and not overwrite, "overwrite": overwrite}

    def begin(self, settings: Settings, record: Mapping[str, Any]) -> None:
        """Write what was asked. When overwriting, first see that no older run can be resumed."""
        if self.is_stale and self.record.exists():
            spent = self.outputs[:2]
            for path in self.path.glob(f"*/seed-*/**/{_CHECKPOINT}"):
                if path.parent.resolve().is_relative_to(self.path.resolve()):
                    spent += path, path.with_name(_GRAMMAR)
            require_writable(*(path for path in spent if not path.is_symlink()))
            for path in spent:
                path.unlink(missing_ok=True)
        self.is_stale = False
        with replacing_links(), all_or_none():
            _write_json(self.record, {"sweep_version": _VERSION} | plain(record))
            settings.save(self.config)

    def finish(self, result: Sweep) -> None:
        """Write the table, the figures of every run, and the best grammar."""
        table, figures, grammar = self.outputs
        with replacing_links(), all_or_none():
            shown = result.tables()[0]
            write_csv(table, [shown.header, *shown.rows])
            _write_json(figures, result.as_dict())
            result.grammar.save(grammar)

    def _read(self) -> dict[str, Any]:
        try:
            record = json.loads(self.record.read_bytes())
            is_newer = record["sweep_version"] > _VERSION
            is_whole = all(isinstance(record.get(n), kind) for n, kind in _RECORD_TYPES.items())
        except (OSError, ValueError, LookupError, TypeError):
            return {}
        if is_newer:
            raise ConfigError(f"{self.record} is of a later release. Upgrade grammar-torch.")
        return record if is_whole else {}


def _refuse_links(*paths: Path) -> None:
    for path in filter(Path.is_symlink, paths):
        raise ConfigError(f"{path} is a link, and a sweep writes only in its folder. Remove it.")


def _write_json(path: Path, data: Any) -> None:
    write_file(path, json.dumps(data, indent=2) + "\n")
