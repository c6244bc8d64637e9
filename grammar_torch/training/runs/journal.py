"""Recording a run: a row of metrics for each iteration, and periodic checkpoints."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from grammar_torch.display.metrics import OWN_OBJECTIVE, WINNER, History, Row
from grammar_torch.training.runs.checkpoint import write_checkpoint
from grammar_torch.training.runs.folder import RunFolder
from grammar_torch.training.settings import Stage

CHECKPOINT_FRACTION = 0.02  # By default, checkpoints take at most this fraction of the time.
MIN_CHECKPOINT_SECONDS = 1.0


@dataclass(eq=False)
class Journal:
    """Collects a run's metrics, and writes them and the checkpoints to its folder.

    Args:
        folder: Where to write. With None, as on ranks other than 0, nothing is written.
        rows: The metrics so far, which are extended in place.
        identity: Gives what each checkpoint stores, to verify on resuming that the run is the same.
        checkpoint_seconds: The interval between checkpoints. None adapts it to their cost.
        stages: The run's stages, which say what the loss of a row is.
    """

    folder: RunFolder | None
    rows: History
    identity: Callable[[], dict[str, str]]
    checkpoint_seconds: float | None
    stages: Sequence[Stage]

    def __post_init__(self) -> None:
        self.next_checkpoint = -math.inf if self.folder else math.inf

    def add(self, row: Row) -> None:
        stage = self.stages[int(row["stage"]) - 1]
        if "cross_entropy" not in row and (stage.objective != "conditional" or stage.module):
            row[OWN_OBJECTIVE] = 1
        self.rows.append(row)
        if self.folder:
            self.folder.add_row(self.rows)

    def add_merging(self, restart: int, passes: Sequence[tuple[int, float]]) -> None:
        """Record the (symbols, loss) of each EM iteration that built the merged start `restart`."""
        rows = self.rows.merging
        rows[:] = [row for row in rows if row["restart"] != restart]  # Stale after a resume.
        for iteration, (symbols, loss) in enumerate(passes, start=1 - len(passes)):
            rows += [{"restart": restart, "iteration": iteration, "symbols": symbols, "loss": loss}]
        if self.folder:
            self.folder.write_merging(rows)

    def find(self, stage: int, restart: int, iteration: int) -> Row | None:
        """Return the latest row with these numbers, or None."""
        for row in reversed(self.rows):
            if (row["stage"], row["restart"], row["iteration"]) == (stage, restart, iteration):
                return row
        return None

    def amend(self, row: Row | None, metrics: Row) -> None:
        """Add `metrics` to `row`, and rewrite the metrics file."""
        if row is not None:
            row |= metrics
        if self.folder:
            self.folder.write_rows(self.rows)

    def mark_winner(self, stage: int, restart: int) -> None:
        """Mark the rows of the stage's best restart, and rewrite the metrics file."""
        for row in self.rows:
            if row["stage"] == stage:
                row.pop(WINNER, None)  # Another restart may have led before a resume.
                row |= {WINNER: 1} if row["restart"] == restart else {}
        if self.folder:
            self.folder.write_rows(self.rows)

    def checkpoint_is_due(self) -> bool:
        return time.perf_counter() >= self.next_checkpoint

    def checkpoint(self, state: Callable[[], dict[str, Any]]) -> None:
        """Write a checkpoint of `state()`, and schedule the next one."""
        if self.folder is None:
            return
        start = time.perf_counter()
        self.write_checkpoint(state)
        end = time.perf_counter()
        pause = max(MIN_CHECKPOINT_SECONDS, (end - start) / CHECKPOINT_FRACTION)
        self.next_checkpoint = end + (
            pause if self.checkpoint_seconds is None else self.checkpoint_seconds
        )

    def write_checkpoint(self, state: Callable[[], dict[str, Any]]) -> None:
        """Write `state()`, the number of rows and the identity, without rescheduling."""
        if self.folder:
            own = {"rows": len(self.rows), "identity": self.identity()}
            with self.folder.writing(self.folder.checkpoint) as path:
                write_checkpoint(path, state() | own)
