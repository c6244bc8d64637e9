"""Surprisal along a sentence."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from grammar_torch.errors import ConfigError, LimitError
from grammar_torch.grammar import Surprisal
from grammar_torch.plots.canvas import (
    Where,
    finished,
    legend_above,
    panels,
    refuse_too_long,
    shortened,
)

MAX_SENTENCES = 12
_TOKEN, _PANEL, _LEAST_WIDTH = 0.62, 2.1, 5.0  # inches
_LEVEL_CHARACTERS = 8  # Longer names are slanted, so that they do not run into each other.
_SYNTACTIC, _LEXICAL, _END, _INFINITE = "#1d4e89", "#9cc3e6", "0.6", "#e85d04"


def plot_surprisal(sentences: Surprisal | Sequence[Surprisal], *, ax: Where = None) -> Figure:
    """A bar for each token, split into its two parts, and one for the end.

    Args:
        sentences: What `grammar.surprisal` gives, or one of them. Each has a panel, on one scale.
        ax: An Axes for each sentence, or one subplot to divide among them.
    """
    listed = [sentences] if isinstance(sentences, Surprisal) else list(sentences)
    if not listed or not all(isinstance(sentence, Surprisal) for sentence in listed):
        raise ConfigError("There is no surprisal to draw. Give what grammar.surprisal returns.")
    if (count := len(listed)) > MAX_SENTENCES:
        raise LimitError(
            f"There are {count:,} sentences, and a picture holds {MAX_SENTENCES}. Draw fewer."
        )
    longest = max(len(sentence.words) for sentence in listed)
    refuse_too_long(longest)
    finite = [bits for s in listed for bits in (*s.surprisal, s.end) if bits < math.inf]
    height = 1.18 * max([1.0, *finite])
    width = max(_TOKEN * (longest + 2), _LEAST_WIDTH)
    column = panels(ax, width, _PANEL * len(listed) + 0.7, [1] * len(listed))
    for axes, sentence in zip(column, listed, strict=True):
        room = 1.0 if ax is None else min(1.0, axes.bbox.width / axes.figure.dpi / width)
        _draw(axes, sentence, height, room)
        axes.set(xlim=(-0.6, longest + 0.6), ylim=(0, height), ylabel="surprisal (bits)")
    column[0].set_title("Surprisal of each token", pad=24)
    legend_above(column[0])
    return finished(*column)


def _draw(axes: Axes, sentence: Surprisal, height: float, room: float) -> None:
    """`room` is the share of its usual width that the panel has."""
    totals, end = [*sentence.surprisal, sentence.end], len(sentence.words)
    syntactic, lexical = (
        [bits if total < math.inf else 0.0 for bits, total in zip(part, totals[:-1], strict=True)]
        for part in (sentence.syntactic, sentence.lexical)
    )
    axes.bar(range(end), syntactic, color=_SYNTACTIC, label="for the preterminal")
    axes.bar(range(end), lexical, bottom=syntactic, color=_LEXICAL, label="for the word")
    if sentence.end < math.inf:
        axes.bar(end, sentence.end, color=_END)

    statuses = [*sentence.status, "ok"]
    first_infinite = totals.index(math.inf) if math.inf in totals else None
    for place, bits in enumerate(totals):
        if place == first_infinite:
            axes.bar(place, 0.86 * height, fill=False, hatch="//", edgecolor=_INFINITE)
            axes.text(place, 0.87 * height, "∞", ha="center", va="bottom", color=_INFINITE)
        elif bits < math.inf and statuses[place] != "dropped":
            axes.text(place, bits + 0.01 * height, f"{bits:.1f}", ha="center", va="bottom", size=8)

    names = [
        shortened(word) + (f"\n({status})" if status in ("unknown", "dropped") else "")
        for word, status in zip([*sentence.words, "(end)"], statuses, strict=True)
    ]
    axes.set_xticks(range(end + 1), names, size=9, parse_math=False)
    if max(map(len, sentence.words)) > room * _LEVEL_CHARACTERS:
        for label in axes.get_xticklabels():
            label.set(rotation=40, horizontalalignment="right", rotation_mode="anchor")
    axes.spines[["top", "right"]].set_visible(False)
