"""CSV files whose text a spreadsheet takes as text."""

import csv
import re
from collections.abc import Iterable

from grammar_torch.files.storage import PathLike, atomic_path

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*+"
_NOT_TEXT = re.compile(
    rf"""\s*[-+=@－＋＝＠].* | [\t\r\n].*                  # a formula
       | true | false | \#[a-z/0]+[!?]?                    # a constant
       | (?=.*\d) (?:[\W\d] | e | [ap]m | {_MONTH})+       # a number, a time or a date
    """,
    re.IGNORECASE | re.VERBOSE | re.DOTALL,
)


def write_csv(path: PathLike, rows: Iterable[Iterable[object]]) -> None:
    """Write atomically. Text that would be worked out or converted gets an apostrophe first."""
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(map(_kept_as_text, row) for row in rows)


def _kept_as_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _NOT_TEXT.fullmatch(cell) else cell
