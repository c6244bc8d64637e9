"""The figure that every plot draws on, and how much text fits there."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from grammar_torch.display.markup import visible
from grammar_torch.errors import LimitError, warn
from grammar_torch.files.output import write_file
from grammar_torch.files.own_files import PICTURE_DPI, PICTURE_SOFTWARE
from grammar_torch.plots.fonts import families_for, missing_font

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


def new_figure(width: float, height: float) -> Figure:
    """An empty figure of that size in inches. pyplot does not hold it, so it needs no closing."""
    return Picture(figsize=(width, height), layout="constrained")


def lettered(figure: Figure) -> Figure:
    """Give each text the fonts that it needs, or warn once of the font to install."""
    texts = [text for text in figure.findobj(Text) if not text.get_text().isascii()]
    for text in texts:
        text.set_fontfamily(families_for(text.get_text()))
    if message := missing_font("".join(text.get_text() for text in texts)):
        warn(message, stacklevel=3)
    return figure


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
