"""Tokens inside the HTML that a notebook shows."""

from html import escape


def html_text(text: str) -> str:
    """`text` as HTML that shows exactly it."""
    # Notebooks read what lies between two dollars as mathematics, unless an element parts them.
    return escape(text).replace("$", "<span>$</span>")
