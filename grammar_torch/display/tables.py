"""Tables that print as aligned text in a terminal and as HTML in a notebook."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from grammar_torch.display.frames import DataFrame, data_frame
from grammar_torch.display.markup import html_text


def percent(part: float, whole: float) -> float:
    """`part` as a percentage of `whole`; NaN for a share of nothing."""
    return 100 * part / whole if whole else math.nan


def json_number(value: float) -> float | None:
    """`value`, or None where strict JSON has no spelling for it."""
    return value if math.isfinite(value) else None


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


@dataclass(frozen=True, repr=False)
class Table:
    """Rows under a header. Numbers align right, floats get `decimals`, None and NaN show as `-`.

    >>> print(Table(["label", "recall"], [["NP", 91.257], ["VP", None]]))
    label  recall
    NP      91.26
    VP          -
    """

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    title: str = ""
    decimals: int = 2

    def to_frame(self) -> DataFrame:
        """Return the table as a pandas data frame, with its numbers unrounded."""
        return data_frame(self.rows, self.header)

    def __repr__(self) -> str:
        lines, numeric = self._cells(), self._numeric_columns()
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        aligned = [
            "  ".join(
                cell.rjust(width) if right else cell.ljust(width)
                for cell, width, right in zip(line, widths, numeric, strict=True)
            ).rstrip()
            for line in lines
        ]
        return "\n".join([self.title, *aligned] if self.title else aligned)

    def _repr_html_(self) -> str:
        sides = ["right" if right else "left" for right in self._numeric_columns()]

        def row(tag: str, cells: list[str]) -> str:
            inner = "".join(
                f'<{tag} style="text-align:{side}">{html_text(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            )
            return f"<tr>{inner}</tr>"

        header, *body = self._cells()
        caption = f"<caption>{html_text(self.title)}</caption>" if self.title else ""
        rows = "".join(row("td", cells) for cells in body)
        return f"<table>{caption}<thead>{row('th', header)}</thead><tbody>{rows}</tbody></table>"

    def _cells(self) -> list[list[str]]:
        return [[self._text(value) for value in row] for row in [self.header, *self.rows]]

    def _text(self, value: object) -> str:
        if value is None or (isinstance(value, float) and math.isnan(value)):
            return "-"
        return f"{value:.{self.decimals}f}" if isinstance(value, float) else str(value)

    def _numeric_columns(self) -> list[bool]:
        return [
            any(isinstance(row[column], int | float) for row in self.rows)
            for column in range(len(self.header))
        ]


class TableReport(ABC):
    """A result that shows itself as its tables. A dataclass that inherits needs `repr=False`."""

    @abstractmethod
    def tables(self) -> list[Table]:
        """The tables to show, from the top."""

    def __repr__(self) -> str:
        return "\n\n".join(map(str, self.tables()))

    def _repr_html_(self) -> str:
        return "\n".join(table._repr_html_() for table in self.tables())
