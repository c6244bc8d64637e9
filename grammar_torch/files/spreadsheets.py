"""Tables whose tokens a spreadsheet will not run."""

import csv
import io
import re
from collections.abc import Iterable

from grammar_torch.files.output import PathLike, write_file

# A sign opens a formula, but only = makes one of punctuation alone.
_FORMULA = re.compile(r"\s*(?:[=＝].|[-+@－＋＠]\W*\w)|[\t\r\n]", re.DOTALL)
# A signed number, and a treebank's escape such as -LRB-, have nothing to work out.
_HARMLESS = re.compile(r"[-+]\.?\d[\d.,]*(?:[eE][-+]?\d+)?%?|-[A-Za-z]+-")


def guarded(cell: object) -> object:
    """Return `cell`, after an apostrophe if it is text that a spreadsheet would run.

    >>> [*map(guarded, ["=1+1", "1989", "--", "-LRB-"])]
    ["'=1+1", '1989', '--', '-LRB-']
    """
    is_run = isinstance(cell, str) and _FORMULA.match(cell) and not _HARMLESS.fullmatch(cell)
    return f"'{cell}" if is_run else cell


def write_csv(path: PathLike, rows: Iterable[Iterable[object]]) -> None:
    """Write `rows` atomically, with each cell `guarded`."""
    csv.writer(text := io.StringIO()).writerows(map(guarded, row) for row in rows)
    write_file(path, text.getvalue())
