"""Learning curves: the loss, its parts and validation accuracy against the iteration."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from grammar_torch.display.metrics import (
    ACCURACY_AXIS,
    AGREEMENT_AXIS,
    ENTROPY_AXIS,
    MERGING_COLUMNS,
    MERGING_FILE,
    METRICS_COLUMNS,
    METRICS_FILE,
    PARTS_AXIS,
    History,
    metrics_of,
    read_metrics,
)
from grammar_torch.files.own_files import has_header, spare_path
from grammar_torch.files.storage import PathLike
from grammar_torch.plots.canvas import label_steps, lettered, new_figure

Row = Mapping[str, Any]

_ORDER = (ENTROPY_AXIS, PARTS_AXIS, ACCURACY_AXIS, AGREEMENT_AXIS)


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
    winners = [min(each.values(), key=_cost) for each in stages.values()]
    layouts = [_panels([*chain(*restarts.values())]) for restarts in stages.values()]
    # The loss is on top. Any other quantity has one row of panels, across the stages.
    below = sorted({axis for layout in layouts for axis in list(layout)[1:]}, key=_ORDER.index)
    shape = (1 + len(below), max(1, len(stages)))
    figure = new_figure(1.5 + 5 * shape[1], 1 + 3 * shape[0])
    grid = figure.subplots(*shape, sharex="col", squeeze=False)
    for column, (number, restarts), best, layout in zip(
        grid.T, stages.items(), winners, layouts, strict=False
    ):
        others = [rows for rows in restarts.values() if rows is not best]
        if number == 1 and preludes:
            _draw_merging(column[0], preludes, restarts, best)
        for at, rows in enumerate(others):
            label = None if at else "other restarts"
            column[0].plot(*_points(rows, "loss"), color="0.8", linewidth=0.7, label=label)
        if len(stages) > 1:
            column[0].set_title(f"stage {number}")
        for at, (axis, curves) in enumerate(layout.items()):
            axes = column[at and 1 + below.index(axis)]
            for rows in others if axis in (ACCURACY_AXIS, AGREEMENT_AXIS) else ():
                for name, (_, _, style) in curves.items():
                    axes.plot(*_points(rows, name), style, color="0.8", markersize=3)
            _draw_panel(axes, axis, curves, best)
    for axes in grid[1:].flat:
        if not axes.lines:  # This stage lacks what another has.
            axes.set(frame_on=False, yticks=[])
    for axes in grid[-1]:
        label_steps(axes, "iteration (passes over the corpus)")
    return lettered(figure)


def _cost(rows: list[Row]) -> tuple[float, float]:
    """Return a key that sorts the best restart first: by agreement, if measured, then by loss."""
    return -max(row.get("agreement", 0) for row in rows), rows[-1].get("loss", 0)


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


def _panels(rows: list[Row]) -> dict[str, dict[str, tuple[str, ...]]]:
    """Return the curves of `rows` by axis and then by column. The first axis is the loss's."""
    panels: dict[str, dict[str, tuple[str, ...]]] = defaultdict(dict)
    for name, metric in metrics_of(rows).items():
        panels[metric.axis][name] = metric.curve
    return panels


def _draw_panel(axes: Axes, axis: str, curves: dict[str, tuple[str, ...]], rows: list[Row]) -> None:
    for name, (label, colour, style) in curves.items():
        iterations, values = _points(rows, name)
        style = style if len(values) > 1 else "o"
        # A legend would leave out a name that starts with "_", and take "$" for mathematics.
        label = " " * label.startswith("_") + label.replace("$", r"\$")
        if values:
            axes.plot(iterations, values, style, color=colour, markersize=3, label=label)
    axes.set_ylabel(axis)
    if axes.get_legend_handles_labels()[0]:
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
