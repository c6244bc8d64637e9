"""Learning curves: cross-entropy and validation accuracy against the iteration."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from grammar_torch.display.metrics import (
    MERGING_COLUMNS,
    MERGING_FILE,
    METRICS_COLUMNS,
    METRICS_FILE,
    History,
    read_metrics,
)
from grammar_torch.files.own_files import has_header, spare_path
from grammar_torch.files.storage import PathLike
from grammar_torch.plots.canvas import label_steps, new_figure

Row = Mapping[str, Any]


def plot_curves(metrics: PathLike | Iterable[Row]) -> Figure:
    """Draw a run, one column for each stage: the best restart in colour, the others in grey.

    `metrics` is a run's folder, its metrics.csv, or rows such as `Run.history`. The passes that
    made a merged start lie before iteration 0.
    """
    history, merging = _rows(metrics)
    preludes = {start: list(rows) for start, rows in groupby(merging, itemgetter("restart"))}
    stages: dict[int, dict[int, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in history:
        stages[int(row.get("stage", 1))][int(row["restart"])].append(row)
    validated = any(
        "valid_accuracy" in row
        for stage in stages.values()
        for rows in stage.values()
        for row in rows
    )
    shape = (1 + validated, max(1, len(stages)))
    figure = new_figure(1.5 + 5 * shape[1], 1 + 3 * shape[0])
    grid = figure.subplots(*shape, sharex="col", squeeze=False)
    for column, (number, restarts) in zip(grid.T, stages.items(), strict=False):
        best = min(restarts.values(), key=lambda rows: rows[-1].get("loss", 0))
        others = [rows for rows in restarts.values() if rows is not best]
        if number == 1 and preludes:
            _draw_merging(column[0], preludes, restarts, best)
        _draw_losses(column[0], best, others)
        if len(stages) > 1:
            column[0].set_title(f"stage {number}")
        if validated:
            for rows in others:
                column[1].plot(*_points(rows, "valid_accuracy"), "s-", color="0.8", markersize=3)
            column[1].plot(*_points(best, "valid_accuracy"), "s-", color="C2", markersize=3)
            column[1].set_ylabel("validation bracketing accuracy (%)")
    for axes in grid[-1]:
        label_steps(axes, "iteration (passes over the corpus)")
    return figure


def _draw_merging(
    axes: Axes, preludes: dict[int, list[Row]], restarts: dict[int, list[Row]], best: list[Row]
) -> None:
    """Draw the loss of each merged start as it is built, joined to its first iteration."""
    for restart, rows in preludes.items():
        style: dict[str, Any] = {"color": "0.8", "linewidth": 0.7}
        if restarts.get(restart) is best:
            style = {"color": "C0", "zorder": 3}
        axes.plot(*_points(rows + restarts.get(restart, [])[:1], "loss"), **style)
    widest = rows[0]["symbols"]
    first_merge = next((row for row in rows if row["symbols"] < widest), rows[-1])
    spans = {
        f"merged starts, with {widest:.0f} symbols": (rows[0], first_merge, "0.95"),
        f"merging down to {rows[-1]['symbols']:.0f}": (first_merge, {"iteration": 1}, "#fdf0d5"),
    }
    for label, (first, last, colour) in spans.items():
        edges = first["iteration"] - 0.5, last["iteration"] - 0.5
        axes.axvspan(*edges, color=colour, linewidth=0, label=label, zorder=0)


def _draw_losses(axes: Axes, best: list[Row], others: list[list[Row]]) -> None:
    for number, rows in enumerate(others):
        label = None if number else "other restarts"
        axes.plot(*_points(rows, "loss"), color="0.8", linewidth=0.7, label=label)
    generative = "cross_entropy" in best[-1]
    for name, metric in METRICS_COLUMNS.items():
        iterations, values = _points(best, name)
        if values and metric.curve and metric.conditional != generative:
            label, colour, style = metric.curve
            style = style if len(values) > 1 else "o"
            axes.plot(iterations, values, style, color=colour, markersize=3, label=label)
    axes.set_ylabel(f"{'cross-entropy' if generative else 'conditional loss'} (bits per token)")
    axes.legend(frameon=False)


def _points(rows: list[Row], name: str) -> tuple[list[float], list[float]]:
    measured = [row for row in rows if name in row]
    return [row["iteration"] for row in measured], [row[name] for row in measured]


def _rows(metrics: PathLike | Iterable[Row]) -> tuple[Sequence[Row], Sequence[Row]]:
    """Return the rows of metrics.csv and the rows of merged-starts.csv."""
    if isinstance(metrics, Iterable) and not isinstance(metrics, str):
        return list(metrics), metrics.merging if isinstance(metrics, History) else []
    path = Path(metrics)
    if path.is_dir():
        path = _written(path / METRICS_FILE, METRICS_COLUMNS) or path / METRICS_FILE
    is_of_folder = path == _written(path.with_name(METRICS_FILE), METRICS_COLUMNS)
    merging = _written(path.with_name(MERGING_FILE), MERGING_COLUMNS) if is_of_folder else None
    return read_metrics(path), read_metrics(merging) if merging else []


def _written(usual: Path, columns: Iterable[str]) -> Path | None:
    return next((path for path in (spare_path(usual), usual) if has_header(path, *columns)), None)
