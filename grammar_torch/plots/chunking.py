"""A chunker's recall-precision and learning curves."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from grammar_torch.chunking import Trial, Trials
from grammar_torch.plots.canvas import new_figure


def plot_recall_precision(trials: Trials) -> Figure:
    """Precision against recall as the threshold varies, one line for each context.

    `trials` come from `recall_precision_curve` or `cross_validate`.
    """
    figure, axes = _canvas("recall (%)", "precision (%)")
    for context in sorted({trial.context for trial in trials.points}):
        line = sorted(trial for trial in trials.points if trial.context == context)
        recalls, precisions = [t.recall for t in line], [t.precision for t in line]
        axes.plot(recalls, precisions, "o-", markersize=4, label=f"context {context}")
    axes.margins(0.12)
    axes.legend(frameon=False)
    _name_thresholds(
        axes, [trial for trial in trials.points if trial.context == trials.best.context]
    )
    return figure


def plot_learning_curve(trials: Trials) -> Figure:
    """Scores against the size of the training corpus, from `learning_curve`."""
    figure, axes = _canvas("training corpus (sentences)", "score on whole patterns (%)")
    points = sorted(trials.points)
    sizes = [trial.sentences for trial in points]
    axes.plot(sizes, [trial.f1 for trial in points], "o-", label="F")
    axes.plot(sizes, [trial.precision for trial in points], ".--", label="precision")
    axes.plot(sizes, [trial.recall for trial in points], ".:", label="recall")
    axes.set_xscale("log")
    axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
    axes.minorticks_off()
    axes.legend(frameon=False)
    return figure


def _name_thresholds(axes: Axes, trials: list[Trial]) -> None:
    """Label the points, the best first. A label that would cover an earlier one is left out."""
    axes.autoscale_view()
    taken: list[Bbox] = []
    for trial in sorted(trials, key=lambda trial: -trial.f1):
        text, place = f"θ = {trial.threshold:g}", (trial.recall, trial.precision)
        label = axes.annotate(text, place, (5, 3), textcoords="offset points", fontsize="small")
        box = label.get_window_extent()
        if box.count_overlaps(taken):
            label.remove()
        else:
            taken.append(box)


def _canvas(horizontal: str, vertical: str) -> tuple[Figure, Axes]:
    figure = new_figure(6, 4.5)
    return figure, figure.add_subplot(xlabel=horizontal, ylabel=vertical)
