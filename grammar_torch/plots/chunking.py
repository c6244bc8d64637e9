"""A chunker's recall-precision curves, its learning curve, and its scores by pattern length."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox

from grammar_torch.chunking import ChunkScores, Trial, Trials
from grammar_torch.chunking.precision_recall import PatternCounts
from grammar_torch.plots.canvas import Where, finished, named, panels

_SIZE = 6, 4.5  # inches
_LONGEST_PATTERN = 15
_SCORE_AXIS = "score on whole patterns (%)"
_DOT = 4  # pixels
_OFFSETS = (6, 4), (-6, -4), (6, -4), (-6, 4)  # The corners that a label tries, in points.


class _Mark(NamedTuple):
    trial: Trial
    line: Line2D


def plot_recall_precision(
    trials: Trials | Mapping[str, Trials], *, ax: Axes | None = None
) -> Figure:
    """Precision against recall as the threshold varies, one line for each context.

    `trials` come from `recall_precision_curve` or `cross_validate`. A dict of them, such as one for
    each pattern, shares the plot. A star marks each breakeven point.
    """
    curves = named(trials, Trials)
    (axes,) = panels(ax, *_SIZE)
    marks = []
    for name, each in curves.items():
        for context in sorted({trial.context for trial in each.points}):
            points = sorted(trial for trial in each.points if trial.context == context)
            recalls, precisions = [t.recall for t in points], [t.precision for t in points]
            label = f"{name}, context {context}" if name else f"context {context}"
            (line,) = axes.plot(recalls, precisions, "o-", markersize=4, label=label)
            if context == each.best.context:
                marks += [_Mark(trial, line) for trial in points]
                _mark_breakeven(axes, each.breakeven, line)
    axes.set(xlabel="recall (%)", ylabel="precision (%)")
    axes.set_title("Precision against recall, by threshold θ")
    axes.margins(0.14)
    axes.legend(frameon=False, fontsize="small")
    _name_thresholds(axes, marks)
    return finished(axes)


def plot_learning_curve(trials: Trials | Mapping[str, Trials], *, ax: Axes | None = None) -> Figure:
    """Scores against the size of the training corpus, from `learning_curve`.

    A dict of curves, such as one for each pattern, gives the F of each.
    """
    curves = named(trials, Trials)
    (axes,) = panels(ax, *_SIZE)
    for name, each in curves.items():
        points = sorted(each.points)
        sizes = [trial.sentences for trial in points]
        axes.plot(sizes, [trial.f1 for trial in points], "o-", label=f"F, {name}" if name else "F")
        if not name:
            axes.plot(sizes, [trial.precision for trial in points], ".--", label="precision")
            axes.plot(sizes, [trial.recall for trial in points], ".:", label="recall")
    axes.set_xscale("log")
    ticks: list[int] = []
    for size in sorted({trial.sentences for each in curves.values() for trial in each.points}):
        if not ticks or size > 1.5 * ticks[-1]:  # Nearer ones would overprint.
            ticks.append(size)
    axes.set_xticks(ticks, [f"{size:,}" for size in ticks])
    axes.minorticks_off()
    axes.set(title="Learning curve", xlabel="training corpus (sentences)", ylabel=_SCORE_AXIS)
    axes.legend(frameon=False)
    return finished(axes)


def plot_pattern_lengths(
    scores: ChunkScores | Mapping[str, ChunkScores], *, ax: Where = None
) -> Figure:
    """Scores by the length of a pattern, above a panel with the gold patterns' lengths.

    `scores` come from `Chunker.evaluate`. A dict of them gives the F of each. Patterns of 15 or
    more tokens are rare, so they share one point.
    """
    results = named(scores, ChunkScores)
    above, below = panels(ax, 6, 6, [1, 1], sharex=True)
    width = 0.8 / len(results)
    for at, (name, each) in enumerate(results.items()):
        pooled = _pooled(each.by_length)
        lengths, counts = np.array([*pooled]), pooled.values()
        label = f"F, {name}" if name else "F"
        f1s = [c.f1 if any(c) else np.nan for c in counts]  # A share of no patterns leaves a gap.
        (line,) = above.plot(lengths, f1s, "o-", label=label)
        if not name:
            precisions = [c.precision if c.predicted else np.nan for c in counts]
            recalls = [c.recall if c.gold else np.nan for c in counts]
            above.plot(lengths, precisions, ".--", label="precision")
            above.plot(lengths, recalls, ".:", label="recall")
        places = lengths - 0.4 + width * (at + 0.5)
        shares = [100 * c.gold / max(each.overall.gold, 1) for c in counts]
        below.bar(places, shares, width, color=line.get_color())
    above.set(title="Scores by pattern length", ylabel=_SCORE_AXIS, ylim=(-4, 104))
    above.legend(frameon=False)
    below.set_ylabel("share of the gold patterns (%)")
    _label_lengths(below, {length for each in results.values() for length in each.by_length})
    return finished(above, below)


def _pooled(by_length: Mapping[int, PatternCounts]) -> dict[int, PatternCounts]:
    """Return the counts of every length that is drawn. The last also takes the longer patterns."""
    parts = defaultdict(list)
    for length, counts in by_length.items():
        parts[min(length, _LONGEST_PATTERN)].append(counts)
    drawn = range(min(parts, default=1), max(parts, default=0) + 1)
    return {length: PatternCounts.total(parts[length]) for length in drawn}


def _label_lengths(axes: Axes, lengths: set[int]) -> None:
    longest = max(lengths, default=1)
    last = min(longest, _LONGEST_PATTERN)
    ticks = range(min(lengths | {last}), last + 1)
    axes.set_xticks(ticks, [*map(str, ticks[:-1]), f"{last}+" if longest > last else str(last)])
    axes.set_xlabel("length of the pattern (tokens)")


def _mark_breakeven(axes: Axes, even: Trial | None, line: Line2D) -> None:
    if even:
        label = f"breakeven: {even.f1:.1f} at θ = {even.threshold:.2f}"
        axes.plot(
            even.recall, even.precision, "*", ms=12, color=line.get_color(), mec="k", label=label
        )


def _name_thresholds(axes: Axes, marks: list[_Mark]) -> None:
    """Label the points, the best first. A label that has no clear corner is left out."""
    axes.figure.figure.draw_without_rendering()  # The layout decides where everything lies.
    taken = [legend.get_window_extent()] if (legend := axes.get_legend()) else []
    paths = [line.get_transform().transform_path(line.get_path()) for line in axes.lines]
    for path in paths:
        taken += [Bbox([point, point]).padded(_DOT) for point in np.asarray(path.vertices)]
    seen: list[np.ndarray] = []
    for trial, line in sorted(marks, key=lambda mark: -mark.trial.f1):
        place = axes.transData.transform((trial.recall, trial.precision))
        if any(math.dist(place, other) < _DOT for other in seen):
            continue  # Two labels on what looks like one point would mislead.
        seen.append(place)
        for x, y in _OFFSETS:
            label = axes.annotate(
                f"θ = {trial.threshold:g}",
                (trial.recall, trial.precision),
                (x, y),
                textcoords="offset points",
                ha="left" if x > 0 else "right",
                va="bottom" if y > 0 else "top",
                color=line.get_color(),
                fontsize="small",
                in_layout=False,
            )
            box = label.get_window_extent().padded(1)
            is_inside = axes.bbox.count_contains(box.corners()) == 4
            is_crossed = any(path.intersects_bbox(box, filled=False) for path in paths)
            if is_inside and not is_crossed and not box.count_overlaps(taken):
                taken.append(box)
                break
            label.remove()
