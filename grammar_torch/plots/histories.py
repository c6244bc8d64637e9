"""A run's rows of metrics, from memory or from its folder, sorted by stage and by restart."""

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from grammar_torch.display.metrics import (
    MERGING_COLUMNS,
    MERGING_FILE,
    METRICS_COLUMNS,
    METRICS_FILE,
    WINNER,
    History,
    read_metrics,
)
from grammar_torch.errors import ConfigError
from grammar_torch.files.own_files import has_header, spare_path
from grammar_torch.files.storage import PathLike

Row = Mapping[str, Any]
Restarts = dict[int, list[Row]]


def by_stage(history: Iterable[Row]) -> dict[int, Restarts]:
    stages: dict[int, Restarts] = defaultdict(lambda: defaultdict(list))
    for row in history:
        stages[int(row.get("stage", 1))][int(row["restart"])].append(row)
    return stages


def best_restart(restarts: Restarts) -> list[Row]:
    """Return the rows of the restart that training marked as the winner.

    An unfinished stage has no mark. Its best restart derives the most sentences, and then has the
    highest agreement, if measured, and the lowest loss.
    """

    def cost(rows: list[Row]) -> tuple[float, ...]:
        agreement = max(row.get("agreement", 0) for row in rows)
        last = rows[-1]
        return WINNER not in rows[0], last.get("no_derivation", 0), -agreement, last.get("loss", 0)

    return min(restarts.values(), key=cost)


def points(rows: list[Row], name: str) -> tuple[list[float], list[float]]:
    measured = [row for row in rows if name in row]
    return [row["iteration"] for row in measured], [row[name] for row in measured]


def read_rows(metrics: PathLike | Iterable[Row]) -> tuple[Sequence[Row], Sequence[Row]]:
    """Return the rows of metrics.csv and the rows of merged-starts.csv."""
    if not isinstance(metrics, str | os.PathLike):
        rows = list(metrics) if isinstance(metrics, Iterable) else None
        if rows is None or not all(isinstance(row, Mapping) for row in rows):
            raise ConfigError(
                f"A {type(metrics).__name__} is not a run's rows of metrics. Give Run.history, "
                "a run's folder or its metrics.csv."
            )
        return rows, metrics.merging if isinstance(metrics, History) else []
    path = Path(metrics)
    if path.is_dir():
        path = _written(path / METRICS_FILE, METRICS_COLUMNS) or path / METRICS_FILE
    is_of_folder = path == _written(path.with_name(METRICS_FILE), METRICS_COLUMNS)
    merging = _written(path.with_name(MERGING_FILE), MERGING_COLUMNS) if is_of_folder else None
    return read_metrics(path), read_metrics(merging) if merging else []


def _written(usual: Path, columns: Iterable[str]) -> Path | None:
    return next((path for path in (spare_path(usual), usual) if has_header(path, *columns)), None)
