"""The reliability curve of a grammar's confidences."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from grammar_torch.errors import CorpusError
from grammar_torch.evaluation import Reliability
from grammar_torch.plots.canvas import finished, panels


def plot_reliability(reliability: Reliability | None, ax: Axes | None = None) -> Figure:
    """How often brackets are right, against their stated probability.

    `reliability` is that of `evaluate`'s report. A point's area grows with its share of the
    brackets. Curves that are drawn on the same `ax` share its legend.
    """
    if reliability is None:
        raise CorpusError("No bracket was judged, so there is no curve. Evaluate on gold trees.")
    (axes,) = panels(ax, 5, 5)
    counts, stated, right = zip(*reliability.bins, strict=True)
    name = "calibrated" if reliability.calibrated else "uncalibrated"
    label = f"{name}: off by {reliability.calibration_error:.1f} points"
    axes.plot([0, 1], [0, 1], ":", color="grey")
    (line,) = axes.plot(stated, right, label=label)
    areas = [10 + 300 * count / reliability.brackets for count in counts]
    axes.scatter(stated, right, areas, color=line.get_color(), clip_on=False)
    axes.set(xlim=(0, 1), ylim=(0, 1), title="Reliability of the confidences")
    axes.set(xlabel="stated probability of a bracket", ylabel="share of brackets that are right")
    axes.legend(frameon=False, loc="upper left")
    return finished(axes)
