"""Take out of a file of trees what would upset the counting of its parentheses."""

import re

from grammar_torch.corpus.formats.blocks import balance
from grammar_torch.corpus.formats.tokens import code

#: A line that Stanford's parser prints below a tree: `nsubj(slept-3, miller-2)`.
TYPED_DEPENDENCY = re.compile(
    r"^[ \t]*[^\s()]{1,60}\(\S.{0,200}-[0-9.]+'*, \S.{0,200}-[0-9.]+'*\)[ \t]*$", re.MULTILINE
)
_NUMBERED_HEAD = re.compile(r"-[0-9][0-9.]*'*, ")
_FEATURES = re.compile(r"(\([^\s()]{1,60}?)##\S{0,2000}?##(?=[\s(])")
# A doubled backslash, and a leaf that is only a backslash, escape nothing.
_ESCAPE = re.compile(r"\\\\|\([^\s()]+ \\\)(?=[ \t]*(?:\(|$))|\\([()])", re.MULTILINE)


def plain_tree_lines(lines: list[str]) -> list[str]:
    """The same number of lines, without SPMRL's features, typed dependencies or `\\(`."""
    text = original = "\n".join(lines)
    if "##" in text:
        text = _FEATURES.sub(r"\1", text)
    if _NUMBERED_HEAD.search(text):
        text = TYPED_DEPENDENCY.sub("", text)
    if "\\" in text and ("\\(" in text or "\\)" in text):
        escaped = _ESCAPE.sub(lambda found: code(found[1]) if found[1] else found[0], text)
        # `(NP (SYM \))` may end in a backslash or in a bracket. The right reading balances.
        if abs(balance(escaped)) <= abs(balance(text)):
            text = escaped
    return lines if text == original else text.split("\n")
