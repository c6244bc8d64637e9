"""The output folder of a run: its config, metrics, checkpoint, curves, grammar and manifest."""

import csv
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

import yaml

from grammar_torch.display.metrics import (
    MERGING_COLUMNS,
    MERGING_FILE,
    METRICS_COLUMNS,
    METRICS_FILE,
    History,
    Row,
    csv_text,
    read_metrics,
)
from grammar_torch.errors import ConfigError
from grammar_torch.files.manifest import MANIFEST_FILE, read_manifest, write_manifest
from grammar_torch.files.output import (
    PathLike,
    all_or_none,
    naming_errors,
    replacing_links,
    require_writable,
    scratch_files,
    write_file,
)
from grammar_torch.files.own_files import (
    announce_spares,
    has_header,
    head,
    is_drawn_picture,
    own_path,
    require_own_model,
    spare_path,
)
from grammar_torch.files.storage import stored_kind
from grammar_torch.training.config_file import ConfigLoader
from grammar_torch.training.runs.checkpoint import write_checkpoint
from grammar_torch.training.settings import Settings

logger = logging.getLogger(__name__)

_CONFIG_FILE, _CURVES_FILE = "config.yaml", "curves.png"
# Every name that a run may write. Any other in a manifest is ignored.
_OWN_NAME = re.compile(
    r"(checkpoint|grammar|stage-\d{1,9})\.safetensors|(metrics|merged-starts)(-run)?\.csv"
    r"|config(-run)?\.yaml|curves(-run)?\.png|manifest(-run)?\.json"
)
# A config saved by a run has every setting, including these. One written by a user has only a few.
_SAVED_CONFIG_KEYS = {"corpus", "corpus_seed", "step_decay", "report_spans", "checkpoint_seconds"}


class RunFolder:
    """The files of one run. Rows are appended to the metrics, and other writes are atomic.

    The folder may also hold the user's files, even under the names that a run would use. Those are
    never overwritten: the run writes `NAME-run.EXT` instead, or raises ConfigError. A file is the
    run's if the manifest lists it, and the user has not put something else in its place. A link is
    replaced, and never written through.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self.checkpoint = self.path / "checkpoint.safetensors"
        self.grammar = self.path / "grammar.safetensors"
        self.manifest = own_path(
            self.path / MANIFEST_FILE, lambda at: read_manifest(at) is not None
        )
        listed = read_manifest(self.manifest)
        self._listed = set(filter(_OWN_NAME.fullmatch, map(str, listed or ())))
        if listed is None:
            self._listed = _files_of_earlier_release(self.path)
        self.metrics = self._own_path(METRICS_FILE, _is_table)
        self.merging = self._own_path(MERGING_FILE, _is_table)
        self.config = self._own_path(_CONFIG_FILE, _is_config)
        self.curves = self._own_path(_CURVES_FILE, _is_curves)
        self._columns: list[str] = []  # The header of the metrics, once they are written.

    def _own_path(self, name: str, is_as_written: Callable[[Path], bool]) -> Path:
        return own_path(self.path / name, lambda at: at.name in self._listed and is_as_written(at))

    def stage_grammar(self, stage: int) -> Path:
        """Return the path of the grammar that `stage` passes to the next stage."""
        return self.path / f"stage-{stage}.safetensors"

    def grammars(self) -> list[Path]:
        """Return the grammars that the run in the folder has written, of its stages too."""
        paths = (self.path / name for name in sorted(self._listed))
        return [path for path in paths if stored_kind(path) == "grammar"]

    def teacher(self, number: int) -> Path:
        """Return the folder of the run that trains teacher `number`, or raise if it is a link."""
        path = self.path / f"teacher-{number}"
        if path.is_symlink():
            raise ConfigError(
                f"{path} is a link, and a run writes only inside its folder. "
                "Put a copy in its place, or remove it."
            )
        return path

    def saved_config(self) -> Path | None:
        """Return the config to resume with: the run's own or an edited one, whichever is newer."""
        usual = self.path / _CONFIG_FILE
        found = list(filter(Path.is_file, (self.config, usual, spare_path(usual))))
        # An edited config counts as the user's file, and may be edited again after a resume.
        edited = [path for path in found[1:] if _holds_every_setting(path)]
        return max(found[:1] + edited, key=lambda path: path.stat().st_mtime_ns, default=None)

    def holds_run(self) -> bool:
        return self.checkpoint.exists() or self.grammar.exists()

    def check(self, resume: bool, overwrite: bool) -> None:
        """Raise if starting would overwrite a run or a user's file unasked, or a read-only one."""
        if resume and overwrite:
            raise ConfigError(
                "resume goes on with a run, and overwrite replaces it. Give only one."
            )
        if self.path.exists() and not self.path.is_dir():
            raise ConfigError(f"{self.path} is a file. Give a folder for the run.")
        for path in (self.checkpoint, self.grammar):
            if path.name not in self._listed:  # A listed file is the run's even if it is damaged.
                require_own_model(path, path.stem)
        resumable = self.checkpoint.exists()
        if self.holds_run() and not (overwrite or (resume and resumable)):
            go_on = "--resume to go on with it, " if resumable else ""
            raise ConfigError(
                f"{self.path} already holds a run. Give {go_on}--overwrite to replace it, "
                "or another --out."
            )
        own = self.manifest, self.config, self.metrics, self.merging, self.curves, self.checkpoint
        require_writable(*(path for path in (*own, *self.grammars()) if not path.is_symlink()))

    def begin(
        self, settings: Settings, history: History, resumed: int, checkpoint: Callable[[], None]
    ) -> None:
        """Write a run's first files. If that fails, an earlier run is left unchanged.

        An earlier run's grammar stays until the new one replaces it, and its checkpoint is replaced
        by one of the new run's initial state. The folder can thus be used to parse or resume at any
        moment.

        Args:
            settings: Saved as the config.
            history: The rows of metrics so far.
            resumed: The number of the stage being resumed, or 0 for a new run.
            checkpoint: Writes a checkpoint of the new run.
        """
        earlier = [path for path in self.grammars() if path != self.grammar]
        for path in map(self.stage_grammar, range(resumed or 1, len(settings.stages))):
            if path.exists() and path not in earlier:
                raise ConfigError(
                    f"{path} is a file of your own, and a stage needs its name. "
                    "Move it, or give another --out."
                )
        self.clear_scratch()
        # The manifest is written anew, without the files that have become the user's or gone.
        own = self.checkpoint, self.grammar, self.curves, self.merging, *earlier
        names = {path.name for path in own if path.exists()} | {self.metrics.name, self.config.name}
        with replacing_links(), all_or_none():
            if replaces_run := self.holds_run() and not resumed:
                names.add(self.checkpoint.name)
            self._list(names)
            self.write_rows(history)
            settings.save(self.config)
            if replaces_run:
                checkpoint()
        announce_spares([self.config, self.metrics, self.merging, self.curves, self.manifest])
        if not resumed:
            for path in filter(Path.exists, (self.curves, self.merging, *earlier)):
                if not (settings.init and path.resolve() == Path(settings.init).resolve()):
                    path.unlink()
                    self._list(self._listed - {path.name})

    def clear_scratch(self) -> None:
        """Delete the unfinished files that a killed run left."""
        for scratch, name in scratch_files(self.path):
            if _OWN_NAME.fullmatch(name):
                scratch.unlink()

    @contextmanager
    def writing(self, path: Path) -> Iterator[Path]:
        """Wrap the atomic write of one of the run's files, and enter it in the manifest first."""
        with replacing_links():
            if path.name not in self._listed:
                self._list(self._listed | {path.name})
            yield path

    def _list(self, names: set[str]) -> None:
        with replacing_links():
            write_manifest(self.manifest, names)
        self._listed = names

    def reserve(self, settings: Settings, overwrite: bool) -> None:
        """Save `settings` before teachers train, and empty an overwritten run's checkpoint."""
        if overwrite or not self.holds_run():
            self.begin(settings, History(), 0, lambda: write_checkpoint(self.checkpoint, {}))

    def write_rows(self, rows: Sequence[Row]) -> None:
        self._columns = list(dict.fromkeys(chain(METRICS_COLUMNS, *rows)))
        self._write(self.metrics, self._columns, rows)

    def write_merging(self, rows: Sequence[Row]) -> None:
        self._write(self.merging, MERGING_COLUMNS, rows)

    def add_row(self, rows: Sequence[Row]) -> None:
        """Append the last of `rows` to the metrics, or write them all if it needs a new column."""
        path = self.metrics
        has_one_name = not path.is_symlink() and path.is_file() and path.stat().st_nlink == 1
        if not (has_one_name and rows[-1].keys() <= set(self._columns)):
            self.write_rows(rows)
            return
        with naming_errors(path), path.open("a") as file:
            file.write(csv_text(self._columns, rows[-1:]))

    def read_rows(self, count: int) -> History:
        """Return the first `count` rows of metrics, which are those that a checkpoint covers."""
        merging = _read(self.merging, None) if self.merging.exists() else []
        return History(_read(self.metrics, count), merging)

    def draw(self, rows: History) -> None:
        """Save the learning curves of `rows`, or warn if they cannot be drawn."""
        from grammar_torch.plots.canvas import save_or_warn
        from grammar_torch.plots.curves import plot_curves

        with self.writing(self.curves):
            save_or_warn(lambda: plot_curves(rows), self.curves)

    def _write(self, path: Path, columns: Sequence[str], rows: Sequence[Row]) -> None:
        with self.writing(path):
            write_file(path, csv_text(columns, rows, header=True))


def _files_of_earlier_release(folder: Path) -> set[str]:
    """Return what a manifest would list, going by the content of a folder that has none."""

    def named(name: str) -> list[Path]:
        return [folder / name, spare_path(folder / name)]

    metrics = [path for path in named(METRICS_FILE) if has_header(path, *METRICS_COLUMNS)]
    found = metrics + [path for path in named(MERGING_FILE) if has_header(path, *MERGING_COLUMNS)]
    names = {path.name for path in found}
    # Only the metrics and the checkpoint identify a run for certain. Without either, a config or a
    # picture is taken to be the user's.
    if not (metrics or stored_kind(folder / "checkpoint.safetensors") == "checkpoint"):
        return names
    names |= {path.name for path in (*named(_CONFIG_FILE), *named(_CURVES_FILE))}
    configs = filter(_holds_every_setting, named(_CONFIG_FILE))
    if config := max(configs, key=lambda path: path.stat().st_mtime_ns, default=None):
        stages = yaml.safe_load(config.read_bytes()).get("stages")
        count = len(stages) if isinstance(stages, list) else 0
        names |= {f"stage-{number}.safetensors" for number in range(1, count)}
    return names | {"checkpoint.safetensors", "grammar.safetensors"}


def _is_table(path: Path) -> bool:
    """Return whether the file is empty or has rows of iterations, whatever its other columns."""
    header = set(re.findall(rb"\w+", head(path).partition(b"\n")[0]))
    return path.is_file() and (not path.stat().st_size or header >= {b"restart", b"iteration"})


def _is_curves(path: Path) -> bool:
    # The width depends on the number of stages.
    return is_drawn_picture(path, range(780, 2**16, 600))


def _is_config(path: Path) -> bool:
    """Return whether the file is exactly as `Settings.save` writes, without even a comment."""
    if not _holds_every_setting(path):
        return False
    text = path.read_text(encoding="utf-8")
    return text == yaml.safe_dump(yaml.safe_load(text), sort_keys=False)


def _holds_every_setting(path: Path) -> bool:
    try:
        stored = path.is_file() and yaml.load(path.read_text(encoding="utf-8"), ConfigLoader)
    except (OSError, ValueError, yaml.YAMLError):
        return False
    return isinstance(stored, dict) and stored.keys() >= _SAVED_CONFIG_KEYS


def _read(path: Path, count: int | None) -> list[Row]:
    try:
        return read_metrics(path, count)
    except (OSError, TypeError, ValueError, csv.Error) as error:
        logger.info(f"{path} cannot be read ({error}), so it starts again.")
        return []
