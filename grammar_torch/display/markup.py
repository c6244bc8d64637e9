"""Tokens on a terminal, and inside the HTML and SVG that a notebook shows."""

import re
from html import escape

# XML has no way to write most of these, and no font draws the others.
_UNSHOWABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_RAW_IN_JSON = re.compile(r"[\x7f-\x9f]")


def visible(text: str) -> str:
    """`text` with each control character spelled as Python would."""
    return _UNSHOWABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def for_terminal(text: str) -> str:
    """`text` as `visible` gives it, but JSON stays valid: what it leaves raw is spelled its way."""
    return visible(_RAW_IN_JSON.sub(lambda found: f"\\u{ord(found[0]):04x}", text))


def html_text(text: str) -> str:
    """`text` as HTML that shows exactly it."""
    # Notebooks read what lies between two dollars as mathematics, unless an element parts them.
    return escape(visible(text)).replace("$", "<span>$</span>")
