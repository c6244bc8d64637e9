"""Learning curves: cross-entropy and validation accuracy against the iteration."""

import csv
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from grammar_torch.errors import GrammarTorchError
from grammar_torch.plots.canvas import new_figure
from grammar_torch.storage import PathLike

Row = Mapping[str, Any]

_LINES = {
    "cross_entropy": ("H(C): with the brackets", "C0", "-"),
    "text_cross_entropy": ("H(W): the text alone", "C1", "o--"),
    "valid_cross_entropy": ("H(W) on validation", "C2", "s:"),
}
_CONDITIONAL_LINES = {
    "loss": ("training", "C0", "-"),
    "valid_loss": ("validation", "C2", "s:"),
}


def plot_curves(metrics: PathLike | Iterable[Row]) -> Figure:
    """Draw a run, one column for each stage: the best restart in colour, the others in grey.

    `metrics` is a run's folder, its metrics.csv, or rows such as `Run.history`.
    """
    stages: dict[int, dict[int, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in _rows(metrics):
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
        _draw_losses(column[0], best, others)
        if len(stages) > 1:
            column[0].set_title(f"stage {number}")
        if validated:
            for rows in others:
                column[1].plot(*_points(rows, "valid_accuracy"), "s-", color="0.8", markersize=3)
            column[1].plot(*_points(best, "valid_accuracy"), "s-", color="C2", markersize=3)
            column[1].set_ylabel("validation bracketing accuracy (%)")
    for axes in grid[-1]:
        axes.set_xlabel("iteration (passes over the corpus)")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def _draw_losses(axes: Axes, best: list[Row], others: list[list[Row]]) -> None:
    for number, rows in enumerate(others):
        label = None if number else "other restarts"
        axes.plot(*_points(rows, "loss"), color="0.8", linewidth=0.7, label=label)
    generative = "cross_entropy" in best[-1]
    for name, (label, colour, style) in (_LINES if generative else _CONDITIONAL_LINES).items():
        iterations, values = _points(best, name)
        if values:
            style = style if len(values) > 1 else "o"
            axes.plot(iterations, values, style, color=colour, markersize=3, label=label)
    axes.set_ylabel(f"{'cross-entropy' if generative else 'conditional loss'} (bits per token)")
    axes.legend(frameon=False)


def _points(rows: list[Row], name: str) -> tuple[list[float], list[float]]:
    measured = [row for row in rows if name in row]
    return [row["iteration"] for row in measured], [row[name] for row in measured]


def _rows(metrics: PathLike | Iterable[Row]) -> list[Row]:
    if isinstance(metrics, Iterable) and not isinstance(metrics, str):
        return list(metrics)
    path = Path(metrics, "metrics.csv") if Path(metrics).is_dir() else Path(metrics)
    with path.open(newline="", encoding="utf-8") as file:
        reader = csv.DictReader(file)
        if not {"restart", "iteration", "loss"} <= set(reader.fieldnames or ()):
            raise GrammarTorchError(f"{path} is not a run's metrics.csv. Give the folder of a run.")
        return [{name: float(cell) for name, cell in row.items() if cell} for row in reader]
