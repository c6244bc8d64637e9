"""Several runs on one plot, such as a run on raw text against a run on bracketed text."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain

from matplotlib.figure import Figure

from grammar_torch.display.metrics import ITERATION_AXIS, metrics_of
from grammar_torch.errors import ConfigError
from grammar_torch.files.storage import PathLike
from grammar_torch.plots.canvas import Where, finished, label_steps, literal, panels
from grammar_torch.plots.histories import Row, best_restart, by_stage, points, read_rows

_USUAL = "text_cross_entropy", "valid_accuracy"


def plot_runs(
    runs: Mapping[str, PathLike | Iterable[Row]],
    metrics: str | Sequence[str] | None = None,
    *,
    ax: Where = None,
) -> Figure:
    """Compare runs: a panel for each metric, and in it a line for each run's best restart.

    A run's stages follow each other on one axis. H(W) and the validation scores make a whole curve
    only if the run has `restarts=1` and a small `report_every`.

    Args:
        runs: By its name in the legend, each run's folder, metrics.csv or `Run.history`.
        metrics: Columns of metrics.csv. The default is H(W) and the bracketing accuracy, as far as
            they were measured, and otherwise the loss.
        ax: An Axes for each metric, or one subplot to divide among them.
    """
    if not isinstance(runs, Mapping) or not runs:
        raise ConfigError('Give the runs by name, as in {"raw": run.history, "other": "runs/b"}.')
    histories = {literal(str(name)): _best_rows(run) for name, run in runs.items()}
    every_row = list(chain(*histories.values()))
    measured = dict.fromkeys(chain(*every_row))
    if not metrics:
        metrics = [name for name in _USUAL if name in measured] or "loss"
    names = [metrics] if isinstance(metrics, str) else list(metrics)
    if missing := [name for name in names if name not in measured]:
        choices = f"Choose from {', '.join(measured)}." if measured else "Train the runs first."
        raise ConfigError(f"No run measured {missing[0]!r}. {choices}")
    shown = metrics_of(every_row)
    row = panels(ax, 5 * len(names), 3.8, [len(names)])
    for axes, name in zip(row, names, strict=True):
        for label, rows in histories.items():
            axes.plot(*points(rows, name), ".-", markersize=4, label=label)
        title, unit = (shown[name].curve[0], shown[name].axis) if name in shown else (name, name)
        title = f"{title} loss" if name in ("loss", "valid_loss") and name in shown else title
        axes.set(title=title[:1].upper() + literal(title[1:]), ylabel=literal(unit))
        label_steps(axes, ITERATION_AXIS)
        axes.legend(frameon=False)
    return finished(*row)


def _best_rows(run: PathLike | Iterable[Row]) -> list[Row]:
    """Return each stage's best restart, with the iterations counted on from stage to stage."""
    rows: list[Row] = []
    for restarts in by_stage(read_rows(run)[0]).values():
        done = rows[-1]["iteration"] if rows else 0
        rows += [{**row, "iteration": done + row["iteration"]} for row in best_restart(restarts)]
    return rows
