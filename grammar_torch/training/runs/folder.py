"""The folder of a run: its configuration, metrics, checkpoint, curves and grammar."""

import csv
import logging
from collections.abc import Sequence
from pathlib import Path

from grammar_torch.errors import ConfigError
from grammar_torch.storage import PathLike, atomic_path

logger = logging.getLogger(__name__)

Row = dict[str, float]

COLUMNS = (
    *("restart", "iteration", "cross_entropy", "seconds", "stage", "loss", "no_derivation"),
    *("text_cross_entropy", "valid_loss", "valid_cross_entropy", "valid_accuracy"),
    *("valid_sentence_accuracy", "valid_no_derivation"),
)


class RunFolder:
    """The files of one run. The metrics grow by rows; the others are replaced atomically."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self.config = self.path / "config.yaml"
        self.metrics = self.path / "metrics.csv"
        self.checkpoint = self.path / "checkpoint.safetensors"
        self.curves = self.path / "curves.png"
        self.grammar = self.path / "grammar.safetensors"

    def stage_grammar(self, stage: int) -> Path:
        """What a stage before the last hands on."""
        return self.path / f"stage-{stage}.safetensors"

    def check(self, resume: bool, overwrite: bool) -> None:
        """Refuse to lose an earlier run unasked."""
        if resume and overwrite:
            raise ConfigError(
                "resume goes on with a run, and overwrite replaces it. Give only one."
            )
        if self.path.exists() and not self.path.is_dir():
            raise ConfigError(f"{self.path} is a file. Give a folder for the run.")
        resumable = self.checkpoint.exists()
        if (resumable or self.grammar.exists()) and not (overwrite or (resume and resumable)):
            go_on = "--resume to go on with it, " if resumable else ""
            raise ConfigError(
                f"{self.path} already holds a run. Give {go_on}--overwrite to replace it, "
                "or another --out."
            )

    def clear(self) -> None:
        """Remove an earlier run's files, and no others."""
        stages = self.path.glob("stage-[0-9]*.safetensors")
        for path in (self.checkpoint, self.grammar, self.curves, *stages):
            path.unlink(missing_ok=True)

    def write_rows(self, rows: Sequence[Row]) -> None:
        with atomic_path(self.metrics) as scratch:
            scratch.write_text(",".join(COLUMNS) + "\n" + "".join(map(_line, rows)))

    def add_row(self, row: Row) -> None:
        with self.metrics.open("a") as file:
            file.write(_line(row))

    def read_rows(self, count: int) -> list[Row]:
        """The first `count` rows: those that were written before a checkpoint."""
        try:
            with self.metrics.open(newline="") as file:
                lines = list(csv.DictReader(file))[:count]
            return [{name: _number(cell) for name, cell in line.items() if cell} for line in lines]
        except (OSError, TypeError, ValueError) as error:
            logger.info(f"{self.metrics} cannot be read ({error}), so it starts again.")
            return []

    def draw(self, rows: Sequence[Row]) -> None:
        from grammar_torch.plots.curves import plot_curves

        with atomic_path(self.curves) as scratch:
            plot_curves(rows).savefig(scratch, dpi=120)


def _line(row: Row) -> str:
    return ",".join(f"{row[name]:.10g}" if name in row else "" for name in COLUMNS) + "\n"


def _number(cell: str) -> float:
    return int(cell) if cell.isdigit() else float(cell)
