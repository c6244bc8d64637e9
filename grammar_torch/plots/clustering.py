"""Bracket grouping, whole or round by round: dendrograms, distances, entropy and scores."""

from collections.abc import Mapping, Sequence
from textwrap import fill

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType, LineStyleType

from grammar_torch.clustering import Clustering, Round
from grammar_torch.clustering.agglomeration import partition
from grammar_torch.errors import ConfigError
from grammar_torch.plots.canvas import (
    Where,
    finished,
    label_steps,
    legend_below,
    named,
    panels,
    shortened,
)

_MAX_LEAVES = 80
_COLOURS = [f"C{index}" for index in (0, 1, 2, 3, 4, 5, 6, 8, 9)]  # Grey is for merges not made.
_ENTROPY = "differential entropy:\ninformation lost by a merge (bits)"
_SCORES = {
    "PR": "recall: true pairs grouped",
    "PP": "precision: grouped pairs true",
    "F": "F: their harmonic mean",
    "ARI": "adjusted Rand index (0 by chance)",
}


def plot_dendrogram(
    clustering: Clustering, round_number: int | None = 1, *, ax: Axes | None = None
) -> Figure:
    """The merges of a round in their order, one colour to a group, with the stop marked.

    None draws the last round, with each leaf named by the final group that it is in.
    Past 80 leaves the earliest merges are folded, and a leaf says how many more items it holds.
    Of more than 80 groups, those with the most brackets are drawn.
    """
    is_final = round_number is None
    one = clustering.rounds[-1] if round_number is None else _round(clustering, round_number)
    size = len(one.items)
    names = _final_names(clustering) if is_final else list(map(shortened, one.item_names))
    folded = min(max(size - _MAX_LEAVES, 0), one.stop)
    parts = partition(size, one.merges[:folded])
    parts.sort(key=lambda part: -sum(len(one.brackets[item]) for item in part))
    leaves = {part[0]: len(part) for part in parts[:_MAX_LEAVES]}
    shown = list(enumerate(one.merges, 1))[folded:]
    rows = {part[0]: [part[0]] * (part[0] in leaves) for part in parts}
    for _, merge in shown:
        rows[merge.kept] += rows.pop(merge.absorbed)
    order = rows[0]

    group_of = {item: g[0] for g in partition(size, one.merges[: one.stop]) for item in g}
    from_the_top = dict.fromkeys(group_of[leaf] for leaf in order)
    colours = {group: _COLOURS[at % len(_COLOURS)] for at, group in enumerate(from_the_top)}

    (axes,) = panels(ax, 10 if is_final else 8, max(3, 1.5 + 0.18 * len(order)))
    tips = {leaf: (folded, float(row)) for row, leaf in enumerate(order)}
    for step, merge in shown:
        if merge.kept not in tips or merge.absorbed not in tips:  # A side is not drawn.
            if merge.absorbed in tips:
                tips[merge.kept] = tips[merge.absorbed]
            continue
        (x_kept, y_kept), (x_absorbed, y_absorbed) = tips[merge.kept], tips[merge.absorbed]
        colour = colours[group_of[merge.kept]] if step <= one.stop else "0.6"
        xs, ys = [x_kept, step, step, x_absorbed], [y_kept, y_kept, y_absorbed, y_absorbed]
        axes.plot(xs, ys, color=colour, linewidth=1.2)
        tips[merge.kept] = step, (y_kept + y_absorbed) / 2
    labels = [_leaf_label(names[leaf], leaves[leaf]) for leaf in order]
    axes.set_yticks(range(len(order)), labels, fontsize=8, parse_math=False)
    for text, leaf in zip(axes.get_yticklabels(), order, strict=True):
        text.set_color(colours[group_of[leaf]])
    axes.set(xlim=(folded, size), ylim=(len(order) - 0.5, -0.5))
    axes.set_ylabel(f"{'group: ' * is_final}sequence of children")
    cut = f"\n(the {len(leaves)} groups with the most brackets)" * (len(leaves) < len(parts))
    axes.set_title(_title(clustering, round_number) + cut, loc="right")
    _mark_stop(axes, one)
    label_steps(axes, "merge step")
    not_made = Line2D([], [], color="0.6", label="merges not made")
    legend_below(axes, 34, handles=[axes.lines[-1], not_made])
    return finished(axes)


def plot_merge_curves(
    clustering: Clustering, round_number: int | None = 1, *, ax: Where = None
) -> Figure:
    """The differential entropy of each merge of a round, above the scores if there are any.

    None draws every round's merges, above the scores of the final groups. The scores then have
    a panel for pairs of sequences and another for pairs of brackets.
    """
    if round_number is None:
        return finished(*_draw_all_rounds(clustering, ax))
    one = _round(clustering, round_number)
    curve = clustering.curves[round_number - 1]
    column = panels(ax, 10, 6.5 if curve else 3.8, [1, 1] if curve else [1], sharex=True)
    entropies = [merge.differential_entropy for merge in one.merges]
    column[0].plot(range(1, len(one.items)), entropies, ".-", label="differential entropy, ΔE")
    column[0].set(ylabel=_ENTROPY, title=_title(clustering, round_number))
    if curve:
        for name, label in _SCORES.items():
            column[1].plot([scores[name] for scores in curve], label=label)
        column[1].axhline(
            curve[0].one_group["F"], color="C2", linestyle=":", label="F with all in one group"
        )
        column[1].set_ylabel("agreement with the reference,\nover pairs of items (0 to 1)")
    for axes in column:
        _mark_stop(axes, one)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    label_steps(column[-1], "merge step")
    return finished(*column)


def plot_merge_distances(
    clusterings: Clustering | Mapping[str, Clustering],
    round_number: int = 1,
    *,
    ax: Axes | None = None,
) -> Figure:
    """The distance between the two groups of each merge of a round, with the stop marked.

    A dict of clusterings gives a line for each, such as one for each λ.
    """
    rounds = {
        name or _measure(each): _round(each, round_number)
        for name, each in named(clusterings, Clustering).items()
    }
    (axes,) = panels(ax, 7, 4.5)
    for at, (name, one) in enumerate(rounds.items()):
        steps, distances = range(1, len(one.items)), [merge.distance for merge in one.merges]
        (line,) = axes.plot(steps, distances, ".-", label=name)
        # The dashes of each stop fall in the gaps of the others, so equal stops all show.
        dashes = -4 * at, (4, 4 * max(1, len(rounds) - 1))
        _mark_stop(axes, one, line.get_color(), dashes)
    axes.set(title=f"Distance of each merge in round {round_number}", ylabel="distance (bits)")
    label_steps(axes, "merge step")
    axes.legend(frameon=False)
    return finished(axes)


def _draw_all_rounds(clustering: Clustering, ax: Where) -> list[Axes]:
    judged = {"sequences": clustering.scores, "brackets": clustering.bracket_scores}
    scored = {name: scores for name, scores in judged.items() if scores}
    top, *row = panels(ax, 10, 7 if scored else 4, [1, len(scored)] if scored else [1])
    _draw_rounds(top, clustering.rounds)
    top.set_title(_title(clustering, None))
    legend_below(top, 46)
    for axes, (name, scores) in zip(row, scored.items(), strict=True):
        bars = ("the final groups", scores, "C0"), ("all in one group", scores.one_group, "0.75")
        for place, (label, shown, colour) in enumerate(bars):
            rows = [at + 0.4 * place - 0.2 for at in range(len(_SCORES))]
            drawn = axes.barh(rows, [shown[s] for s in _SCORES], 0.4, color=colour, label=label)
            axes.bar_label(drawn, fmt="%.2f", padding=2, fontsize=8)
        axes.set(xlim=(min(0, 1.2 * scores["ARI"]), 1.1), ylim=(len(_SCORES) - 0.4, -0.6))
        axes.set_xlabel(f"agreement with the reference,\nover pairs of {name}")
        axes.set_yticks(range(len(_SCORES)), [fill(label, 20) for label in _SCORES.values()])
        axes.tick_params(labelleft=axes is row[0])
        legend_below(axes, 46)
    return [top, *row]


def _draw_rounds(axes: Axes, rounds: Sequence[Round]) -> None:
    """The rounds side by side, each with its merges in their order."""
    start, middles = 0, []
    for one in rounds:
        steps = range(start + 1, start + len(one.items))
        entropies = [merge.differential_entropy for merge in one.merges]
        not_made, made = (None, None) if start else ("merges not made", "merges made")
        axes.plot(steps, entropies, ".-", color="0.7", label=not_made)
        axes.plot(steps[: one.stop], entropies[: one.stop], ".-", color="C0", label=made)
        axes.axvline(start, color="0.4", linewidth=0.6)
        middles.append(start + len(one.items) / 2)
        start += len(one.items)
    labels = [f"{number}\n({one.group_count})" for number, one in enumerate(rounds, 1)]
    every = 1 + len(rounds) // 20
    axes.set_xticks(middles[::-every], labels[::-every])
    axes.set(xlim=(0, start), xlabel="round (and the groups that it ends with)", ylabel=_ENTROPY)


def _final_names(clustering: Clustering) -> list[str]:
    """The items of the last round. Those that are earlier groups show what they hold."""
    one, groups = clustering.rounds[-1], {group.name: group for group in clustering.groups}
    labels = [bracket.label for sentence in clustering.labelled for bracket in sentence.brackets]
    names = []
    for item, name, brackets in zip(one.items, one.item_names, one.brackets, strict=True):
        group = groups[str(labels[brackets[0]])]
        if item == group.name:
            name = " | ".join(" ".join(sequence) for sequence in list(group.sequences)[:3])
        elif isinstance(item, str):
            name = f"what was {item}"
        mostly = f" (mostly {shortened(group.reference)})" if group.reference else ""
        names.append(f"{group.name}{mostly}: {shortened(name)}")
    return names


def _round(clustering: Clustering, number: int) -> Round:
    if number not in range(1, len(clustering.rounds) + 1):
        raise ConfigError(f"There is no round {number}. Choose 1 to {len(clustering.rounds)}.")
    return clustering.rounds[number - 1]


def _title(clustering: Clustering, round_number: int | None) -> str:
    rounds, groups = len(clustering.rounds), len(clustering.groups)
    what = f"Round {round_number} of {rounds}"
    if round_number is None:
        what = f"The final {groups} group{'s' * (groups > 1)}, after round {rounds}"
    return f"{what}, by the {_measure(clustering)}"


def _measure(clustering: Clustering) -> str:
    if clustering.measure == "bayes":
        return "Bayesian posterior"
    return f"divergence of contexts (λ = {clustering.observed_weight:g})"


def _leaf_label(name: str, size: int) -> str:
    return name if size == 1 else f"{name} (+{size - 1})"


def _mark_stop(
    axes: Axes, one: Round, colour: ColorType = "black", dashes: LineStyleType = "--"
) -> None:
    label = f"stop: {one.group_count} group{'s' * (one.group_count > 1)}"
    axes.axvline(one.stop + 0.5, color=colour, linestyle=dashes, linewidth=1, label=label)
