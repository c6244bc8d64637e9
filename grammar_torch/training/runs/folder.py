"""The output folder of a run: its configuration, metrics, checkpoint, curves and grammar."""

import logging
from collections.abc import Callable, Sequence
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
from grammar_torch.files.own_files import (
    announce_spares,
    has_header,
    is_drawn_picture,
    own_path,
    require_own_model,
    spare_path,
)
from grammar_torch.files.storage import PathLike, all_or_none, atomic_path, stored_kind, write_error
from grammar_torch.training.runs.checkpoint import write_checkpoint
from grammar_torch.training.settings import Settings

logger = logging.getLogger(__name__)

# A config saved by a run has every setting, including these. One written by a user has only a few.
_SAVED_CONFIG_KEYS = {"corpus", "corpus_seed", "step_decay", "report_spans", "checkpoint_seconds"}


class RunFolder:
    """The files of one run. Rows are appended to the metrics, and other writes are atomic.

    The folder may also hold the user's files, even under the names that a run would use. Those are
    never overwritten: the run writes `NAME-run.EXT` instead, or raises ConfigError.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self._columns: list[str] = []  # The header of the metrics, once they are written.
        self.checkpoint = self.path / "checkpoint.safetensors"
        self.grammar = self.path / "grammar.safetensors"
        self.metrics = own_path(self.path / METRICS_FILE, _is_metrics)
        self.merging = own_path(self.path / MERGING_FILE, _is_merging)
        # Only the metrics and the checkpoint identify a run for certain. Without either, a config
        # or a picture is taken to be the user's.
        self._is_run = self.metrics.exists() or stored_kind(self.checkpoint) == "checkpoint"
        self.config = own_path(
            self.path / "config.yaml", lambda at: self._is_run and _is_config(at)
        )
        self.curves = own_path(self.path / "curves.png", lambda at: self._is_run and _is_curves(at))

    def stage_grammar(self, stage: int) -> Path:
        """Return the path of the grammar that `stage` passes to the next stage."""
        return self.path / f"stage-{stage}.safetensors"

    def teacher(self, number: int) -> Path:
        """Return the folder of the run that trains teacher `number`."""
        return self.path / f"teacher-{number}"

    def saved_config(self) -> Path | None:
        """Return the config to resume with: the run's own or an edited one, whichever is newer."""
        usual = self.path / "config.yaml"
        found = list(filter(Path.is_file, (self.config, usual, spare_path(usual))))
        # An edited config counts as the user's file, and may be edited again after a resume.
        edited = [path for path in found[1:] if _holds_every_setting(path)]
        return max(found[:1] + edited, key=lambda path: path.stat().st_mtime_ns, default=None)

    def holds_run(self) -> bool:
        return self.checkpoint.exists() or self.grammar.exists()

    def check(self, resume: bool, overwrite: bool) -> None:
        """Raise ConfigError if starting would overwrite a run or a user's file unasked."""
        if resume and overwrite:
            raise ConfigError(
                "resume goes on with a run, and overwrite replaces it. Give only one."
            )
        if self.path.exists() and not self.path.is_dir():
            raise ConfigError(f"{self.path} is a file. Give a folder for the run.")
        if not self._is_run:  # In a run's folder, even a damaged file belongs to the run.
            require_own_model(self.checkpoint, "checkpoint")
            require_own_model(self.grammar, "grammar")
        resumable = self.checkpoint.exists()
        if self.holds_run() and not (overwrite or (resume and resumable)):
            go_on = "--resume to go on with it, " if resumable else ""
            raise ConfigError(
                f"{self.path} already holds a run. Give {go_on}--overwrite to replace it, "
                "or another --out."
            )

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
        earlier = self._stage_grammars()
        for path in map(self.stage_grammar, range(resumed or 1, len(settings.stages))):
            if path.exists() and path not in earlier:
                raise ConfigError(
                    f"{path} is a file of your own, and a stage needs its name. "
                    "Move it, or give another --out."
                )
        with all_or_none():
            self.write_rows(history)
            settings.save(self.config)
            if self.holds_run() and not resumed:
                checkpoint()
        self._is_run = True
        announce_spares([self.config, self.metrics, self.merging, self.curves])
        if not resumed:
            for path in filter(Path.exists, (self.curves, self.merging, *earlier)):
                if not (settings.init and path.resolve() == Path(settings.init).resolve()):
                    path.unlink()

    def reserve(self, settings: Settings, overwrite: bool) -> None:
        """Save `settings` before teachers train, and empty an overwritten run's checkpoint."""
        if overwrite or not self.holds_run():
            self.begin(settings, History(), 0, lambda: write_checkpoint(self.checkpoint, {}))

    def write_rows(self, rows: Sequence[Row]) -> None:
        self._columns = list(dict.fromkeys(chain(METRICS_COLUMNS, *rows)))
        _write(self.metrics, self._columns, rows)

    def write_merging(self, rows: Sequence[Row]) -> None:
        _write(self.merging, MERGING_COLUMNS, rows)

    def add_row(self, rows: Sequence[Row]) -> None:
        """Append the last of `rows` to the metrics, or write them all if it needs a new column."""
        if not rows[-1].keys() <= set(self._columns):
            self.write_rows(rows)
            return
        try:
            with self.metrics.open("a") as file:
                file.write(csv_text(self._columns, rows[-1:]))
        except OSError as error:
            raise write_error(self.metrics, error) from error

    def read_rows(self, count: int) -> History:
        """Return the first `count` rows of metrics, which are those that a checkpoint covers."""
        merging = _read(self.merging, None) if self.merging.exists() else []
        return History(_read(self.metrics, count), merging)

    def draw(self, rows: History) -> None:
        """Save the learning curves of `rows`, or warn if they cannot be drawn."""
        from grammar_torch.plots.canvas import save_or_warn
        from grammar_torch.plots.curves import plot_curves

        save_or_warn(lambda: plot_curves(rows), self.curves)

    def _stage_grammars(self) -> list[Path]:
        """Return the stage grammars of the run in the folder, going by the stages in its config."""
        config = self.saved_config() if self._is_run else None
        try:
            stages = len(yaml.safe_load(config.read_bytes())["stages"]) if config else 0
        except (yaml.YAMLError, LookupError, TypeError, ValueError):
            stages = 0
        paths = map(self.stage_grammar, range(1, stages))
        return [path for path in paths if stored_kind(path) == "grammar"]


def _is_metrics(path: Path) -> bool:
    return has_header(path, *METRICS_COLUMNS)


def _is_merging(path: Path) -> bool:
    return has_header(path, *MERGING_COLUMNS)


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
        stored = yaml.safe_load(path.read_text(encoding="utf-8"))
    except (OSError, ValueError, yaml.YAMLError):
        return False
    return isinstance(stored, dict) and stored.keys() >= _SAVED_CONFIG_KEYS


def _write(path: Path, columns: Sequence[str], rows: Sequence[Row]) -> None:
    with atomic_path(path) as scratch:
        scratch.write_bytes(csv_text(columns, rows, header=True).encode())


def _read(path: Path, count: int | None) -> list[Row]:
    try:
        return read_metrics(path, count)
    except (OSError, TypeError, ValueError) as error:
        logger.info(f"{path} cannot be read ({error}), so it starts again.")
        return []
