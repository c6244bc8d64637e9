"""The axes that every plot draws on, its own or the caller's, and how much text fits there."""

import math
import reprlib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.gridspec import GridSpecBase
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from grammar_torch.display.markup import visible
from grammar_torch.errors import ConfigError, LimitError, warn
from grammar_torch.files.output import write_file
from grammar_torch.files.own_files import PICTURE_DPI, PICTURE_SOFTWARE
from grammar_torch.plots.fonts import families_for, missing_font

Where: TypeAlias = Axes | Sequence[Axes] | np.ndarray | None
_Result = TypeVar("_Result")

MAX_TOKENS = 400
_MAX_CHARACTERS = 40


class Picture(Figure):
    """A figure that shows itself in a notebook, which a plain one does only under pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with without_glyph_warnings():
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        image = BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def panels(
    ax: Where, width: float, height: float, rows: Sequence[int] = (1,), sharex: bool = False
) -> list[Axes]:
    """Return the axes to draw on, row by row. `rows` gives the number of panels in each row.

    Without `ax` they fill a new figure of that size in inches, which pyplot does not hold, so it
    needs no closing. `sharex` ties each column's x axes together, unless the caller made them.
    """
    count, columns = sum(rows), math.lcm(*rows)
    if ax is None:
        figure = Picture(figsize=(width, height), layout="constrained")
        return _fill(figure, figure.add_gridspec(len(rows), columns), rows, sharex)
    given = list(np.ravel(np.asarray(ax, dtype=object)))
    if not all(isinstance(each, Axes) for each in given):
        raise ConfigError(f"ax is {reprlib.repr(ax)}. Give a matplotlib Axes, or a list of them.")
    if any(each.figure is None for each in given):
        raise ConfigError(
            "ax is no longer in its figure, since a plot of several panels has replaced it. "
            "To draw twice in one place, give one Axes for each panel."
        )
    if len(given) == count:
        return given
    if len(given) == 1 and (place := given[0].get_subplotspec()):
        owner = given[0].figure
        given[0].remove()
        return _fill(owner, place.subgridspec(len(rows), columns), rows, sharex)
    raise ConfigError(
        f"This plot has {count} panel(s), and ax holds {len(given)} Axes. "
        "Give one Axes for each panel, or a single subplot."
    )


def _fill(figure: FigureBase, grid: GridSpecBase, rows: Sequence[int], sharex: bool) -> list[Axes]:
    made: list[Axes] = []
    for row, count in enumerate(rows):
        wide = grid.ncols // count
        for at in range(count):
            above = made[at] if sharex and row else None
            made.append(figure.add_subplot(grid[row, at * wide : (at + 1) * wide], sharex=above))
            if sharex and row < len(rows) - 1:
                made[-1].tick_params(labelbottom=False)
    return made


def finished(*drawn: Axes) -> Figure:
    """Return the figure of `drawn`. Their texts get the fonts that they need, or one warning."""
    texts = [text for axes in drawn for text in axes.findobj(Text) if not text.get_text().isascii()]
    for text in texts:
        text.set_fontfamily(families_for(text.get_text()))
    if message := missing_font("".join(text.get_text() for text in texts)):
        warn(message, stacklevel=3)
    return cast(Figure, drawn[0].figure.figure)  # The first may be a subfigure.


def legend_below(axes: Axes, points: float, **options: Any) -> None:
    """Put a legend so many points under `axes`. One on the figure could cover a caller's plots."""
    under = axes.transAxes + ScaledTranslation(0, -points / 72, axes.figure.dpi_scale_trans)
    place: dict[str, Any] = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": under,
    }
    axes.legend(frameon=False, ncols=2, borderaxespad=0, **place | options)


def legend_above(axes: Axes, **options: Any) -> None:
    place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0}
    axes.legend(frameon=False, ncols=2, **place | options)


def named(results: _Result | Mapping[str, _Result], kind: type[_Result]) -> dict[str, _Result]:
    """Return one result or several by their names in a legend. A lone result has the name ""."""
    if isinstance(results, kind):
        return {"": results}
    several = dict(results) if isinstance(results, Mapping) else {}
    if not several or not all(isinstance(each, kind) for each in several.values()):
        raise ConfigError(f"There is nothing to draw. Give {kind.__name__}, or a dict of them.")
    return {literal(str(name)): each for name, each in several.items()}


def literal(label: str) -> str:
    """A legend would leave out a name that starts with "_", and take "$" for mathematics."""
    return " " * label.startswith("_") + label.replace("$", r"\$")


@contextmanager
def without_glyph_warnings() -> Iterator[None]:
    """matplotlib warns of each missing character in turn, and names no cure."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+ |Matplotlib currently does not support")
        yield


def save_or_warn(draw: Callable[[], Figure], path: Path, dpi: int = PICTURE_DPI) -> None:
    """Save a picture of finished work, which no failure of the picture may spoil."""
    kind = path.suffix[1:].lower() or "png"
    signed: dict[str, Any] = {"metadata": {"Software": PICTURE_SOFTWARE}} if kind == "png" else {}
    try:
        draw().savefig(image := BytesIO(), format=kind, dpi=dpi, **signed)
        write_file(path, image.getvalue())
    except Exception as error:
        is_write = isinstance(error, OSError)
        problem = getattr(error, "strerror", "") if is_write else f"cannot be drawn ({error!r})"
        warn(f"{path} {problem}. The other results stand.")


def label_steps(axes: Axes, label: str) -> None:
    """Label an x axis that counts steps, and tick it only at whole numbers."""
    axes.set_xlabel(label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def shortened(text: str) -> str:
    """A token or a label as it is drawn."""
    return visible(text if len(text) <= _MAX_CHARACTERS else f"{text[:_MAX_CHARACTERS]}…")


def refuse_too_long(tokens: int) -> None:
    """A picture of a sentence grows with the square of its length."""
    if tokens > MAX_TOKENS:
        raise LimitError(
            f"The sentence has {tokens:,} tokens, and a picture holds {MAX_TOKENS}. "
            "Draw a shorter one."
        )
