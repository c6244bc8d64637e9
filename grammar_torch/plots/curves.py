"""Learning curves: the loss, its parts and validation accuracy against the iteration."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import chain, groupby
from operator import itemgetter
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from grammar_torch.display.metrics import (
    ACCURACY_AXIS,
    AGREEMENT_AXIS,
    ENTROPY_AXIS,
    ITERATION_AXIS,
    PARTS_AXIS,
    metrics_of,
)
from grammar_torch.files.storage import PathLike
from grammar_torch.plots.canvas import Where, finished, label_steps, legend_above, literal, panels
from grammar_torch.plots.histories import Row, best_restart, by_stage, points, read_rows

_Curves = dict[str, tuple[str, ...]]

_ORDER = (ENTROPY_AXIS, PARTS_AXIS, ACCURACY_AXIS, AGREEMENT_AXIS)


def plot_curves(metrics: PathLike | Iterable[Row], *, ax: Where = None) -> Figure:
    """Draw a run, one column for each stage: the best restart in colour, the others faint.

    `metrics` is a run's folder, its metrics.csv, or rows such as `Run.history`. The passes that
    made a merged start lie before iteration 0. The loss has the top panel, and each other kind of
    quantity has a panel below it.

    Training validates one restart as it goes, and the best one at the end. So the best restart may
    have one point beside another's curve. The legend names the restart of each score.
    """
    history, merging = read_rows(metrics)
    preludes = {start: list(rows) for start, rows in groupby(merging, itemgetter("restart"))}
    stages = by_stage(history)
    layouts = [_layout([*chain(*restarts.values())]) for restarts in stages.values()]
    # The loss is on top. Any other quantity has one row of panels, across the stages.
    below = sorted({axis for layout in layouts for axis in list(layout)[1:]}, key=_ORDER.index)
    high, wide = 1 + len(below), max(1, len(stages))
    grid = panels(ax, 1.5 + 5 * wide, 1 + 3 * high, [wide] * high, sharex=True)
    for place, ((number, restarts), layout) in enumerate(zip(stages.items(), layouts, strict=True)):
        column, best = grid[place::wide], best_restart(restarts)
        others = [rows for rows in restarts.values() if rows is not best]
        winner = f"restart {best[0]['restart']:.0f}"
        title = f"Stage {number}" if len(stages) > 1 else "Training"
        column[0].set_title(title + f": {winner} is the best of {len(restarts)}" * bool(others))
        if number == 1 and preludes:
            _draw_merging(column[0], preludes, restarts, best)
        for at, rows in enumerate(others):
            label = None if at else "other restarts"
            column[0].plot(*points(rows, "loss"), color="0.8", linewidth=0.7, label=label)
        for at, (axis, curves) in enumerate(layout.items()):
            axes = column[at and 1 + below.index(axis)]
            is_contest = bool(others) and axis in (ACCURACY_AXIS, AGREEMENT_AXIS)
            if is_contest:
                _draw_losers(axes, curves, others)
            _draw_best(axes, curves, best, f", {winner} (best)" * is_contest)
            axes.set_ylabel(axis)
            if axis == ACCURACY_AXIS and at:  # Its curves leave no corner free.
                legend_above(axes, fontsize=8, columnspacing=1)
            elif axes.get_legend_handles_labels()[0]:
                axes.legend(frameon=False, fontsize="small")
    for axes in grid[wide:]:
        if not axes.lines:  # This stage lacks what another has.
            axes.set(frame_on=False, yticks=[])
    for axes in grid[-wide:]:
        label_steps(axes, ITERATION_AXIS)
    return finished(*grid)


def _draw_merging(
    axes: Axes, preludes: dict[int, list[Row]], restarts: dict[int, list[Row]], best: list[Row]
) -> None:
    """Draw the loss of each merged start as it is built, joined to its first iteration."""
    for restart, rows in preludes.items():
        style: dict[str, Any] = {"color": "0.8", "linewidth": 0.7}
        if restarts.get(restart) is best:
            style = {"color": "C0", "zorder": 3}
        axes.plot(*points(rows + restarts.get(restart, [])[:1], "loss"), **style)
    widest = rows[0]["symbols"]
    first_merge = next((row for row in rows if row["symbols"] < widest), rows[-1])
    spans = {
        f"merged starts, with {widest:.0f} symbols": (rows[0], first_merge, "0.95"),
        f"merging down to {rows[-1]['symbols']:.0f}": (first_merge, {"iteration": 1}, "#fdf0d5"),
    }
    for label, (first, last, colour) in spans.items():
        edges = first["iteration"] - 0.5, last["iteration"] - 0.5
        axes.axvspan(*edges, color=colour, linewidth=0, label=label, zorder=0)


def _layout(rows: list[Row]) -> dict[str, _Curves]:
    """Return the curves of `rows` by axis and then by column. The first axis is the loss's."""
    layout: dict[str, _Curves] = defaultdict(dict)
    for name, metric in metrics_of(rows).items():
        layout[metric.axis][name] = metric.curve
    return layout


def _draw_losers(axes: Axes, curves: _Curves, others: list[list[Row]]) -> None:
    """Draw scores faintly, and say whose: the restart that is validated need not be the best."""
    for name, (label, colour, style) in curves.items():
        measured = [rows for rows in others if points(rows, name)[0]]
        for at, rows in enumerate(measured):
            whose = "other restarts" if measured[1:] else f"restart {rows[0]['restart']:.0f}"
            named = None if at else f"{label}, {whose}"
            axes.plot(*points(rows, name), style, color=colour, alpha=0.3, ms=3, label=named)


def _draw_best(axes: Axes, curves: _Curves, rows: list[Row], whose: str) -> None:
    for name, (label, colour, style) in curves.items():
        iterations, values = points(rows, name)
        if values:
            # A lone point needs a marker, and one large enough to be found.
            style, size = (style, 3) if values[1:] else (style.strip("-:") or "o", 6)
            label = literal(label) + whose
            axes.plot(iterations, values, style, color=colour, markersize=size, label=label)
