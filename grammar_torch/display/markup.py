"""Tokens inside the HTML and SVG that a notebook shows."""

import re
from html import escape

# XML has no way to write most of these, and no font draws the others.
_UNSHOWABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def visible(text: str) -> str:
    """`text` with each control character spelled as Python would."""
    return _UNSHOWABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def html_text(text: str) -> str:
    """`text` as HTML that shows exactly it."""
    # Notebooks read what lies between two dollars as mathematics, unless an element parts them.
    return escape(visible(text)).replace("$", "<span>$</span>")
