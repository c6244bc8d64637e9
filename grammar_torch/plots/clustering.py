"""One round of bracket grouping: its dendrogram, and its entropy and scores merge by merge."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from grammar_torch.clustering import Clustering, Round
from grammar_torch.clustering.agglomeration import partition
from grammar_torch.errors import ConfigError
from grammar_torch.plots.canvas import new_figure, shortened

_MAX_LEAVES = 80
_COLOURS = [f"C{index}" for index in (0, 1, 2, 3, 4, 5, 6, 8, 9)]  # Grey is for merges not made.


def plot_dendrogram(clustering: Clustering, round_number: int = 1) -> Figure:
    """The merges of a round in their order, one colour to a group, with the stop marked.

    Past 80 leaves the earliest merges are folded, and a leaf says how many more items it holds.
    """
    one = _round(clustering, round_number)
    size, names = len(one.items), one.item_names
    folded = max(size - _MAX_LEAVES, 0)
    leaves = {group[0]: len(group) for group in partition(size, one.merges[:folded])}
    shown = list(enumerate(one.merges, 1))[folded:]
    rows = {leaf: [leaf] for leaf in leaves}
    for _, merge in shown:
        rows[merge.kept] += rows.pop(merge.absorbed)
    order = rows[0]

    group_of = {item: g[0] for g in partition(size, one.merges[: one.stop]) for item in g}
    from_the_top = dict.fromkeys(group_of[leaf] for leaf in order)
    colours = {group: _COLOURS[at % len(_COLOURS)] for at, group in enumerate(from_the_top)}

    figure = new_figure(8, 1.5 + 0.18 * len(order))
    axes = figure.subplots()
    tips = {leaf: (folded, float(row)) for row, leaf in enumerate(order)}
    for step, merge in shown:
        (x_kept, y_kept), (x_absorbed, y_absorbed) = tips[merge.kept], tips[merge.absorbed]
        colour = colours[group_of[merge.kept]] if step <= one.stop else "0.6"
        xs, ys = [x_kept, step, step, x_absorbed], [y_kept, y_kept, y_absorbed, y_absorbed]
        axes.plot(xs, ys, color=colour, linewidth=1.2)
        tips[merge.kept] = step, (y_kept + y_absorbed) / 2
    labels = [_leaf_label(names[leaf], leaves[leaf]) for leaf in order]
    axes.set_yticks(range(len(order)), labels, fontsize=8, parse_math=False)
    for text, leaf in zip(axes.get_yticklabels(), order, strict=True):
        text.set_color(colours[group_of[leaf]])
    axes.set(xlim=(folded, size), ylim=(len(order) - 0.5, -0.5), ylabel="sequence of children")
    axes.set_title(_title(clustering, round_number))
    _mark_stop(axes, one)
    _label_steps(axes)
    figure.legend(loc="outside lower right", frameon=False)
    return figure


def plot_merge_curves(clustering: Clustering, round_number: int = 1) -> Figure:
    """The differential entropy of each merge of a round, above the scores if there are any."""
    one = _round(clustering, round_number)
    curve = clustering.curves[round_number - 1]
    figure = new_figure(8, 6.5 if curve else 3.8)
    column = figure.subplots(2 if curve else 1, sharex=True, squeeze=False)[:, 0]
    entropies = [merge.differential_entropy for merge in one.merges]
    column[0].plot(range(1, len(one.items)), entropies, ".-", label="ΔE")
    column[0].set(ylabel="differential entropy (bits)", title=_title(clustering, round_number))
    if curve:
        for name in ("PR", "PP", "F", "ARI"):
            column[1].plot([scores[name] for scores in curve], label=name)
        column[1].axhline(
            curve[0].one_group["F"], color="C2", linestyle=":", label="F of one group"
        )
        column[1].set_ylabel("score over pairs (0 to 1)")
    for axes in column:
        _mark_stop(axes, one)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    _label_steps(column[-1])
    return figure


def _round(clustering: Clustering, number: int) -> Round:
    if not 1 <= number <= len(clustering.rounds):
        raise ConfigError(f"There is no round {number}. Choose 1 to {len(clustering.rounds)}.")
    return clustering.rounds[number - 1]


def _title(clustering: Clustering, round_number: int) -> str:
    return f"Round {round_number} of {len(clustering.rounds)}, by {clustering.measure}"


def _leaf_label(name: str, size: int) -> str:
    name = shortened(name)
    return name if size == 1 else f"{name} (+{size - 1})"


def _mark_stop(axes: Axes, one: Round) -> None:
    label = f"stop: {one.group_count} group{'s' * (one.group_count > 1)}"
    axes.axvline(one.stop + 0.5, color="black", linestyle="--", linewidth=1, label=label)


def _label_steps(axes: Axes) -> None:
    axes.set_xlabel("merge step")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
