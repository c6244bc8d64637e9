"""The figure that every plot draws on, and how much text fits there."""

from io import BytesIO

from matplotlib.figure import Figure

from grammar_torch.errors import LimitError

MAX_TOKENS = 400
_MAX_CHARACTERS = 40


class Picture(Figure):
    """A figure that shows itself in a notebook, which a plain one does only under pyplot."""

    def _repr_png_(self) -> bytes:
        image = BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """An empty figure of that size in inches. pyplot does not hold it, so it needs no closing."""
    return Picture(figsize=(width, height), layout="constrained")


def shortened(text: str) -> str:
    return text if len(text) <= _MAX_CHARACTERS else f"{text[:_MAX_CHARACTERS]}…"


def refuse_too_long(tokens: int) -> None:
    """A picture of a sentence grows with the square of its length."""
    if tokens > MAX_TOKENS:
        raise LimitError(
            f"The sentence has {tokens:,} tokens, and a picture holds {MAX_TOKENS}. "
            "Draw a shorter one."
        )
