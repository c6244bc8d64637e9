"""CSV and TSV files, one of whose columns holds the text or the trees. The others are extras."""

import csv
import re
import shlex
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, zip_longest
from reprlib import repr as brief
from typing import NamedTuple

from grammar_torch.corpus import limits
from grammar_torch.corpus.extras import free_name
from grammar_torch.corpus.formats.blocks import balance
from grammar_torch.corpus.formats.document import Document, ForeignFormat, share
from grammar_torch.corpus.formats.tokens import split_lines
from grammar_torch.corpus.sentence import Sentence
from grammar_torch.corpus.validation import Malformed

_DELIMITERS = "\t,;|"
_SAMPLED_LINES = 200
_TITLE_LINES = 20
_TEXT_NAME = re.compile(
    r"(?i)(\w+[ _])?(text|sentence|sent|utterance|tree|parse|review|question|tweet|content)s?_?\d?"
)
_OTHER_NAME = re.compile(r"(?i)(\w+[ _])?(id|idx|index|label|word|token|tag|pos)s?")
_NAME = re.compile(r"([^\W\d]|#)[\w.:()/#-]*( [\w.:()/#-]+){0,3}|")
_NUMBER = re.compile(r"[-+]?[0-9][0-9.,e-]*")
_WORDS = re.compile(r"[^\d\s] +\d*[^\d\s]|\d +[^\d\s]")
_QUOTED = re.compile(r'"[^"]*"')
_LONE_QUOTE = re.compile(r'[^\t" ] *"(?!") *[^\t" ]')
_TABLE_FILE = re.compile(r"(?i)\.[ct]sv(\.\w{2,3})?$")
_BREAK = re.compile(r"\s*\n\s*")


class Row(NamedTuple):
    """The cells that start at index `start` of the lines; None if a quote in them is at fault."""

    start: int
    cells: list[str] | None
    is_cut_short: bool = False


class Table(NamedTuple):
    """What the top of a table shows. `names` is empty if it has no header."""

    names: list[str]
    text_columns: list[int]
    delimiter: str

    def refusal(self, file: str) -> ForeignFormat:
        kind = "TSV" if self.delimiter == "\t" else "CSV"
        if not self.text_columns:
            return ForeignFormat(
                f"{file} looks like a {kind} table, but no column holds whole sentences or trees. "
                "Give a sentence a line, or a word a line with a blank line between sentences."
            )
        names = [self.names[at] if self.names else "" for at in self.text_columns]
        flags = (
            f"--column {shlex.quote(name) if name else at + 1}"
            for at, name in zip(self.text_columns[:5], names, strict=False)
        )
        columns = f"the columns {', '.join(self.names[:12])}" if self.names else "no header"
        return ForeignFormat(
            f"{file} looks like a {kind} table with {columns}. "
            f"Say which column holds the text or the trees: {' or '.join(flags)}."
        )


class Column(NamedTuple):
    """Where the chosen column is. The cells start at index `first` of the file's lines.

    `header` is empty if the table has none.
    """

    delimiter: str
    position: int
    width: int
    first: int
    header: list[str]

    def cells(self, document: Document) -> Document:
        """The document with each cell on the line where its row starts, and nothing else.

        The other cells go in its `row_extras`.
        """
        lines = [""] * len(document.lines)
        others, row_extras = self._others(), {}
        first = max(self.first - document.lines_before, 0)
        for start, cells, _ in rows(document.lines, self.delimiter, first):
            if cells is None and self.width == 1:
                cells = [document.lines[start]]
            if cells is None:
                problem = "a quoted cell is not closed. Double each quote inside a cell"
            elif len(cells) <= self.position or any(cells[self.width :]):
                problem = (
                    f"the row has {len(cells)} cell(s), and the table {self.width} columns. "
                    f"Put quotes around each cell that holds {self.delimiter!r}"
                )
            else:
                [lines[start]] = split_lines(_BREAK.sub(" ", cells[self.position]))
                if not lines[start]:
                    document.remark("Skipped {} row(s) whose cell is empty", start + 1)
                elif others:
                    cells += [""] * (self.width - len(cells))
                    row_extras[document.place(start + 1)] = {
                        name: cells[at] for at, name, is_named in others if is_named or cells[at]
                    }
                continue
            document.reject(Malformed(problem), start + 1)
        return replace(document, lines=lines, are_cells=True, row_extras=row_extras)

    def _others(self) -> list[tuple[int, str, bool]]:
        """The position of each other column, a name of its own, and whether it has a heading."""
        others, taken, seen = [], set(self.header), set()
        for at, heading in zip_longest(range(self.width), self.header[: self.width]):
            if at != self.position:
                name = heading or f"column_{at + 1}"
                if not heading or heading in seen:
                    name = free_name(name, taken)
                taken.add(name)
                seen.add(heading)
                others.append((at, name, bool(heading)))
        return others


def with_row_extras(document: Document, sentences: list[Sentence]) -> list[Sentence]:
    """Give each sentence the other cells of the row that it came from."""
    extended = []
    for sentence in sentences:
        extras = document.row_extras.get(sentence.source, {})
        if own := sentence.extras:  # The cell held JSON.
            taken = {*own, *extras}
            renamed = {free_name(n, taken) if n in own else n: cell for n, cell in extras.items()}
            extras = {**renamed, **own}
        extended.append(replace(sentence, extras=extras))
    return extended


def rows(lines: list[str], delimiter: str, first: int = 0) -> Iterator[Row]:
    """The rows that are not empty. After a faulty quote, reading goes on at the next line."""
    # Spreadsheets quote the cells of a TSV file, but most programs leave quotes as they are.
    has_quoting = delimiter != "\t" or not any(map(_LONE_QUOTE.search, lines))
    at = first
    while at < len(lines):
        row, length = Row(at, lines[at].split(delimiter)), 1
        if has_quoting and '"' in lines[at]:
            quoted, length = _quoted_row(lines, at, delimiter)
            row = quoted if quoted.cells or delimiter != "\t" else row
        if row.cells is None:
            yield row
        elif any(cells := [cell.strip() for cell in row.cells]):
            yield Row(at, cells)
        at += length


def _quoted_row(lines: list[str], start: int, delimiter: str) -> tuple[Row, int]:
    rest = (lines[at].rstrip(" ") + "\n" for at in range(start, len(lines)))
    reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
    usual_limit = csv.field_size_limit(limits.MAX_LINE_BYTES)
    try:
        return Row(start, next(reader)), reader.line_num
    except csv.Error as error:
        return Row(start, None, "end of data" in str(error)), 1
    finally:
        csv.field_size_limit(usual_limit)


def find_table(document: Document) -> Table | None:
    """The table that the document seems to be."""
    top = list(islice(filter(str.strip, document.lines), _SAMPLED_LINES))
    tables = [table for delimiter in _DELIMITERS if (table := _as_table(top, delimiter))]
    if tables:
        return max(tables, key=lambda table: (bool(table.names), bool(table.text_columns)))
    name = top[0].strip().strip('"') if top else ""
    is_quoted = any(_QUOTED.fullmatch(line.strip().replace('""', "")) for line in top)
    if len(top) > 1 and _TEXT_NAME.fullmatch(name) and (is_quoted or is_named_as_table(document)):
        return Table([name], [0], ",")
    return None


def is_named_as_table(document: Document) -> bool:
    return bool(_TABLE_FILE.search(document.name))


def find_column(document: Document, name: str) -> Column | None:
    """The column of that name or number; None if the document is no table."""
    top = document.lines[: _SAMPLED_LINES + _TITLE_LINES]
    table = find_table(document)
    found = []
    for delimiter in _DELIMITERS:
        for start, cells, _ in islice(rows(top, delimiter), _TITLE_LINES):
            if cells and (matches := _named(cells, name)):
                if len(matches) > 1:
                    raise ForeignFormat(
                        f"{document.place(start + 1)}: {len(matches)} columns are called "
                        f"{name!r}. Give a number, as in --column {matches[0] + 1}."
                    )
                found.append(Column(delimiter, matches[0], len(cells), start + 1, cells))
    if found and not (name.isdecimal() and table and name not in table.names):
        return max(found, key=lambda column: (column.width, -column.first))
    if name.isdecimal() and len(name) < 10:
        delimiter = table.delimiter if table else "\t" if "\t" in "".join(top) else ","
        filled = [(at, cells) for at, cells, _ in rows(top, delimiter) if cells]
        width = _usual_width([cells for _, cells in filled])
        header = next((at for at, cells in filled if table and cells == table.names), -1)
        if 1 <= int(name) <= width and (table or width > 1 or is_named_as_table(document)):
            return Column(delimiter, int(name) - 1, width, header + 1, table.names if table else [])
    if table:
        raise ForeignFormat(f"There is no column {brief(name)}. {table.refusal(document.name)}")
    return None


def _named(cells: list[str], name: str) -> list[int]:
    exact = [at for at, cell in enumerate(cells) if cell == name]
    loose = " ".join(name.casefold().split())
    return exact or [at for at, c in enumerate(cells) if " ".join(c.casefold().split()) == loose]


def _usual_width(cell_rows: list[list[str]]) -> int:
    return Counter(map(len, cell_rows)).most_common(1)[0][0] if cell_rows else 0


def _as_table(top: list[str], delimiter: str) -> Table | None:
    if 2 * sum(delimiter in line for line in top) < min(len(top), 4):
        return None
    parsed = [(at, cells) for at, cells, _ in rows(top, delimiter) if cells]
    wide = [(at, cells) for at, cells in parsed if sum(map(bool, cells)) > 1]
    if len(wide) < 2 or wide[0][0] >= _TITLE_LINES:
        return None
    width = _usual_width([cells for _, cells in wide])
    first, head = next(((at, cells) for at, cells in wide[:5] if _has_known_name(cells)), wide[0])
    regular = [(at, cells) for at, cells in wide if at >= first and len(cells) == width]
    body = [cells for at, cells in regular if at > first]
    columns = [[cell for cell in column if cell] for column in zip(*body, strict=True)]
    has_numbers = any(share(column, _NUMBER.fullmatch) > 0.9 for column in columns)
    is_named = _has_known_name(head)
    spaced = [at for at, cells in enumerate(columns) if share(cells, _WORDS.search) > 0.5]
    stands_out = has_numbers or any(at < len(head) and " " not in head[at] for at in spaced)
    is_header = is_named or (stands_out and len(head) == width and all(map(_NAME.fullmatch, head)))
    below = sum(at >= first or not is_header for at, _ in parsed)
    if (len(wide) < 0.6 * below if is_named else len(regular) < 0.8 * below) or not body:
        return None
    if share(body, lambda cells: sum(balance(cell) != 0 for cell in cells) > 1) > 0.5:
        return None  # The delimiter stands inside trees.
    if delimiter != "\t" and not is_named:
        lines = [top[at] for at, _ in regular]
        is_tight = share(lines, lambda line: _is_tight(line, delimiter)) >= 0.8
        if not (is_tight and delimiter != "|") and not (
            is_header and has_numbers and len(body) > 1
        ):
            return None
    names = head if is_header else []
    named = [at for at, name in enumerate(names) if _TEXT_NAME.fullmatch(name)]
    named = [at for at in named if at < width and share(columns[at], _NUMBER.fullmatch) < 0.5]
    text_columns = [at for at in spaced if at < len(head)] or named
    return Table(names, text_columns, delimiter) if names or spaced or delimiter != "\t" else None


def _has_known_name(cells: list[str]) -> bool:
    is_known = any(
        _TEXT_NAME.fullmatch(c) or _OTHER_NAME.fullmatch(c) for c in cells if " " not in c
    )
    return is_known and all(map(_NAME.fullmatch, cells))


def _is_tight(line: str, delimiter: str) -> bool:
    """Prose has a space beside a comma, except in a number."""
    plain, mark = _QUOTED.sub("q", line.strip()), re.escape(delimiter)
    is_in_number = re.search(rf"(?<!\S)\$?[0-9]+{mark}[0-9]+(?!\S)", plain)
    return not (
        re.search(rf"\s{mark}|{mark}\s", plain) or (is_in_number and plain.count(delimiter) == 1)
    )
