"""Cut a file of parentheses into trees, so that one unbalanced tree cannot swallow the next.

Between trees, a comment is a line that starts with `#`, `%`, `;`, `//` or `*x*`, a `/* */` block,
or a line of SGML. In `bare`, `text` and `tagged`, a `#` can be a token. So only the lines at the
top of such a file can be comments, and a warning names them.
"""

import re
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

from grammar_torch.corpus.validation import Malformed

_COMMENT = re.compile(r"[#%;]|//|\*x\*|<[/?!]?[A-Za-z-].*>\s*$|[=*-]{4,}\s*$")
_LONG_COMMENT = re.compile(r"/~?\*")
_LONG_COMMENT_END = re.compile(r"\*~?/\s*$")
_OPENING = re.compile(r"\(\s*[^\s()]*")


class Block(NamedTuple):
    """Text that starts on `line`, counted from 1."""

    line: int
    text: str


def balance(text: str) -> int:
    return text.count("(") - text.count(")")


def require_balance(text: str, cure: str = "Balance the parentheses") -> None:
    if (unclosed := balance(text)) > 0:
        raise Malformed(f"the brackets that start here lack {unclosed} closing ')'. {cure}")
    if unclosed < 0:
        raise Malformed(f"the brackets that start here have {-unclosed} ')' too many. {cure}")


class TreeBlocks:
    """The lines of each tree, told by their indentation first and their parentheses second."""

    def __init__(self, lines: list[str], *, has_comments: bool, first: int = 0) -> None:
        self._lines = lines
        self._has_comments = has_comments
        self._first = first

    def __iter__(self) -> Iterator[Block]:
        at = self._first
        while at < len(self._lines):
            text = self._lines[at].lstrip()
            if self._has_comments and _LONG_COMMENT.match(text) and self._comment_ends[at]:
                at = self._comment_ends[at]
            elif not text or (self._has_comments and _COMMENT.match(text)):
                at += 1
            else:
                lines = self._tree_at(at)
                yield Block(at + 1, "\n".join(lines))
                at += len(lines)

    def _tree_at(self, start: int) -> list[str]:
        lines = self._lines
        tree = [lines[start]]
        margin, depth = _indent(tree[0]), balance(tree[0])
        if not depth and start + 1 < len(lines) and lines[start + 1][:1] == "(":
            return tree  # The common case: a tree a line.
        for at in range(start + 1, len(lines)):
            line = lines[at]
            text = line.lstrip()
            is_indented = len(line) - len(text) > margin
            is_comment = self._has_comments and line.startswith(("#", "*x*"))
            if not text or (is_comment and depth > 0 and self._closes(at, depth)):
                tree.append("")
                continue
            if depth <= 0 and (is_indented or text[0] == ")"):
                return tree + self._overrun(at, margin)
            if depth <= 0 or not (is_indented or self._continues(tree, at, depth)):
                break
            tree.append(" " + text if is_indented else text)
            depth += text.count("(") - text.count(")")
        return tree

    def _continues(self, tree: list[str], at: int, depth: int) -> bool:
        """Whether a line at the margin belongs to the open tree, as in unindented files."""
        text, previous = self._lines[at].lstrip(), tree[-1].rstrip()
        if text[0] == ")":
            return True
        if not previous or not self._closes(at, depth):
            return False
        return not starts_anew(tree[0], previous, text)

    def _overrun(self, start: int, margin: int) -> list[str]:
        """The rest of a tree that a stray ')' closed early; nothing if a new tree starts here."""
        rest = []
        for at in range(start, len(self._lines)):
            line = self._lines[at]
            if line.strip() and _indent(line) <= margin and not line.lstrip().startswith(")"):
                break
            if self._has_comments and _COMMENT.match(line.lstrip()):
                line = ""
            rest.append(line)
        return rest if sum(map(balance, rest)) < 0 else []

    def _closes(self, at: int, depth: int) -> bool:
        return self._lowest_ahead[at] <= -depth

    @cached_property
    def _lowest_ahead(self) -> list[int]:
        """For each line, the lowest change in depth that it and the lines after it reach."""
        lowest = [0]
        for line in reversed(self._lines):
            lowest.append((0 if line.startswith("#") else balance(line)) + min(lowest[-1], 0))
        return lowest[::-1]

    @cached_property
    def _comment_ends(self) -> list[int]:
        """For each line, the index just past the next line that ends a long comment, or 0."""
        ends = [0]
        for at in reversed(range(len(self._lines))):
            ends.append(at + 1 if _LONG_COMMENT_END.search(self._lines[at]) else ends[-1])
        return ends[::-1]


def starts_anew(first: str, previous: str, line: str) -> bool:
    """Whether a `line` at the margin opens a tree, although the one from `first` is not closed."""
    previous = previous.rstrip()
    return not previous or (previous.endswith(")") and _opening(line) == _opening(first) != "")


def open_comment(lines: list[str]) -> int:
    """The index of a long comment that has no end yet; else the number of lines."""
    start = len(lines)
    for at in reversed(range(len(lines))):
        if _LONG_COMMENT_END.search(lines[at]):
            break
        if _LONG_COMMENT.match(lines[at].lstrip()):
            start = at
    return start


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip())


def _opening(line: str) -> str:
    found = _OPENING.match(line[:200].lstrip())
    return found[0].strip() if found else ""
