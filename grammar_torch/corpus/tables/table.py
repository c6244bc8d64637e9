"""CSV and TSV files, one of whose columns holds the text or the trees. The others are extras.

Commas, semicolons or tabs separate the cells, and a title may stand above the header. A number
given as the column is a position, unless the table has fewer columns. An extra whose column has no
heading is named as in `column_3`, and a second column called `note` is `note_2`.
"""

import csv
import re
import shlex
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, pairwise, zip_longest
from reprlib import repr as brief
from typing import NamedTuple

from grammar_torch.corpus import limits
from grammar_torch.corpus.extras import free_name
from grammar_torch.corpus.formats.blocks import balance
from grammar_torch.corpus.formats.document import Document, ForeignFormat, share
from grammar_torch.corpus.formats.tokens import split_lines
from grammar_torch.corpus.sentence import Sentence
from grammar_torch.corpus.tables.headers import (
    NUMBER,
    TEXT_NAME,
    TOKEN_NAME,
    WORDS,
    has_known_name,
    is_header,
)
from grammar_torch.corpus.tables.token_rows import grouping_column
from grammar_torch.corpus.validation import Malformed

_DELIMITERS = "\t,;|"
_SAMPLED_LINES = 200
_TITLE_LINES = 20
_QUOTED = re.compile(r'"[^"]*"')
_LONE_QUOTE = re.compile(r'[^\t" ] *"(?!") *[^\t" ]|(^|\t)"\t|\t"$')
_NUMBERED_LINE = re.compile(r"(?!(1[5-9]|20)\d\d,)\d+[,;] ")  # A year may open a sentence.
_TABLE_FILE = re.compile(r"(?i)\.[ct]sv(\.\w{2,3})?$")
_BREAK = re.compile(r"\s*\n\s*")


class Row(NamedTuple):
    """The cells that start at index `start` of the lines; None if a quote in them is at fault."""

    start: int
    cells: list[str] | None
    is_cut_short: bool = False


class Table(NamedTuple):
    """What the top of a table shows.

    Attributes:
        names: The header. It is empty if there is none.
        text_columns: The positions of the columns that hold sentences or trees.
        delimiter: What separates the cells.
        columns: The cells of each column, below any header.
        has_gaps: Whether empty rows stand among the others.
        is_guess: Whether the header may be a row of data.
    """

    names: list[str]
    text_columns: list[int]
    delimiter: str
    columns: list[tuple[str, ...]]
    has_gaps: bool
    is_guess: bool = False

    @property
    def is_unbroken(self) -> bool:
        """Whether it has a token a row, and only a column tells where the sentences end."""
        return not self.has_gaps and "--group-by" in self._flags_for_tokens()

    def refusal(self, file: str) -> ForeignFormat:
        kind = "TSV" if self.delimiter == "\t" else "CSV"
        columns = f"the columns {', '.join(self.names[:12])}" if self.names else "no header"
        if flags := self._flags_for_tokens():
            return ForeignFormat(
                f"{file} looks like a {kind} table with a token a row, and {columns}. "
                f"Say which column holds the tokens, and what ends a sentence: {flags}."
            )
        if not self.text_columns:
            return ForeignFormat(
                f"{file} looks like a {kind} table, but no column holds whole sentences or trees. "
                "Give a sentence a line, or a word a line with a blank line between sentences."
            )
        flags = " or ".join(f"--column {self._spelt(at)}" for at in self.text_columns[:5])
        return ForeignFormat(
            f"{file} looks like a {kind} table with {columns}. "
            f"Say which column holds the text or the trees: {flags}."
        )

    def _flags_for_tokens(self) -> str:
        """The flags that read a table with a token a row; none for any other table."""
        if any(share(self.columns[at], WORDS.search) > 0.5 for at in self.text_columns):
            return ""
        variety = [len(set(filter(str.isalpha, cells))) for cells in self.columns]
        names = self.names[: len(variety)]
        known = [at for at, name in enumerate(names) if TOKEN_NAME.fullmatch(name) and variety[at]]
        word = (known or self.text_columns or [variety.index(max(variety))])[0]
        others = {self._spelt(at): cells for at, cells in enumerate(self.columns) if at != word}
        if not variety[word]:
            return ""
        if key := grouping_column(others):
            return f"--column {self._spelt(word)} --group-by {key}"
        return f"--column {self._spelt(word)} --format rows" if self.has_gaps else ""

    def _spelt(self, at: int) -> str:
        """A column as a flag takes it: by name, unless that could mean something else."""
        name = self.names[at] if at < len(self.names) else ""
        is_clear = name and self.names.count(name) == 1 and name[0] != "-" and not name.isdecimal()
        return shlex.quote(name) if is_clear else str(at + 1)


class Column(NamedTuple):
    """Where the chosen column is. The cells start at index `first` of the file's lines.

    `header` is empty if the table has none.
    """

    delimiter: str
    position: int
    width: int
    first: int
    header: list[str]

    @property
    def other_names(self) -> list[str]:
        return [name for _, name, _ in self.others()]

    def n_complete_lines(self, lines: list[str]) -> int:
        """The number of lines above a quoted cell that is still open."""
        cut_short = (row.start for row in rows(lines, self.delimiter) if row.is_cut_short)
        return next(cut_short, len(lines))

    def cells(self, document: Document) -> Document:
        """The document with each cell on the line where its row starts, and nothing else.

        The other cells go in its `row_extras`.
        """
        lines = [""] * len(document.lines)
        others, row_extras, faults = self.others(), {}, []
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
                lines[start] = as_cell(cells[self.position])
                if not lines[start]:
                    document.remark("Skipped {} row(s) whose cell is empty", start + 1)
                elif others:
                    cells += [""] * (self.width - len(cells))
                    row_extras[document.place(start + 1)] = {
                        name: cells[at] for at, name, is_named in others if is_named or cells[at]
                    }
                continue
            faults.append((Malformed(problem), start + 1))
        reject_rows(document, faults, any(lines))
        return replace(document, lines=lines, are_cells=True, row_extras=row_extras)

    def others(self) -> list[tuple[int, str, bool]]:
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


def as_cell(text: str) -> str:
    """The text on one line."""
    return split_lines(_BREAK.sub(" ", text.strip()))[0]


def reject_rows(document: Document, faults: list[tuple[Malformed, int]], has_others: bool) -> None:
    for problem, line in faults:
        document.reject(problem, line, has_others or bool(document.context))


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
    filled = (at for at, line in enumerate(document.lines) if line.strip())
    places = list(islice(filled, _SAMPLED_LINES))
    top = [document.lines[at] for at in places]
    tables = [table for delimiter in _DELIMITERS if (table := _as_table(top, places, delimiter))]
    if tables:
        return max(tables, key=lambda table: (bool(table.names), bool(table.text_columns)))
    name = top[0].strip().strip('"') if top else ""
    is_quoted = any(_QUOTED.fullmatch(line.strip().replace('""', "")) for line in top)
    if len(top) > 1 and TEXT_NAME.fullmatch(name) and (is_quoted or is_named_as_table(document)):
        return Table([name], [0], ",", [tuple(top[1:])], has_gaps=False)
    return None


def is_named_as_table(document: Document) -> bool:
    return bool(_TABLE_FILE.search(document.name))


def find_column(document: Document, name: str) -> Column | None:
    """The column of that number or name; None if the document is no table."""
    top = document.lines[: _SAMPLED_LINES + _TITLE_LINES]
    table = find_table(document)
    is_number = name.isdecimal() and len(name) < 10
    column = _numbered_column(document, top, table, int(name)) if is_number else None
    # A number such as 2019 may be a name, but only in the first row.
    column = column or _named_column(document, top, name, 1 if is_number else _TITLE_LINES)
    if column:
        return column._replace(first=column.first + document.lines_before)
    if table:
        raise ForeignFormat(f"There is no column {brief(name)}. {table.refusal(document.name)}")
    return None


def _named_column(document: Document, top: list[str], name: str, n_rows: int) -> Column | None:
    found = []
    for delimiter in _DELIMITERS:
        for start, cells, _ in islice(rows(top, delimiter), n_rows):
            if cells and (matches := named(cells, name)):
                if len(matches) > 1:
                    raise ForeignFormat(
                        f"{document.place(start + 1)}: {len(matches)} columns are called "
                        f"{name!r}. Give a number, as in --column {matches[0] + 1}."
                    )
                found.append(Column(delimiter, matches[0], len(cells), start + 1, cells))
                break
    return max(found, key=lambda column: (column.width, -column.first), default=None)


def _numbered_column(
    document: Document, top: list[str], table: Table | None, number: int
) -> Column | None:
    def spread(delimiter: str) -> int:
        return sum(delimiter in line for line in top)

    delimiter = table.delimiter if table else max(_DELIMITERS, key=spread)
    filled = [(at, cells) for at, cells, _ in rows(top, delimiter) if cells]
    width = _usual_width([cells for _, cells in filled])
    if not (1 <= number <= width and (table or width > 1 or is_named_as_table(document))):
        return None
    if table:
        names, is_guess = table.names, table.is_guess
    else:
        head, *body = (cells for _, cells in filled if len(cells) == width)
        verdict = is_header(head, body)
        names, is_guess = [] if verdict is False else head, verdict is None
    header = next((at for at, cells in filled if cells == names), -1)
    if is_guess:
        document.remark("Took {} row(s) for a header. If that is wrong, add one", header + 1)
    return Column(delimiter, number - 1, width, header + 1, names)


def named(cells: list[str], name: str) -> list[int]:
    exact = [at for at, cell in enumerate(cells) if cell == name]
    loose = " ".join(name.casefold().split())
    return exact or [at for at, c in enumerate(cells) if " ".join(c.casefold().split()) == loose]


def _usual_width(cell_rows: list[list[str]]) -> int:
    return Counter(map(len, cell_rows)).most_common(1)[0][0] if cell_rows else 0


def _as_table(top: list[str], places: list[int], delimiter: str) -> Table | None:
    """The table in the filled lines `top`, which stand at the indices `places` of the file."""
    if 2 * sum(delimiter in line for line in top) < min(len(top), 4):
        return None
    parsed = [(at, cells) for at, cells, _ in rows(top, delimiter) if cells]
    wide = [(at, cells) for at, cells in parsed if sum(map(bool, cells)) > 1]
    if len(wide) < 2 or wide[0][0] >= _TITLE_LINES:
        return None
    width = _usual_width([cells for _, cells in wide])

    def below(start: int) -> list[list[str]]:
        return [cells for at, cells in wide if at > start and len(cells) == width]

    headers = (
        row for row in wide[:5] if has_known_name(row[1]) and is_header(row[1], below(row[0]))
    )
    first, head = next(headers, wide[0])
    regular = [(at, cells) for at, cells in wide if at >= first and len(cells) == width]
    body = below(first)
    columns = [[cell for cell in column if cell] for column in zip(*body, strict=True)]
    has_numbers = any(share(column, NUMBER.fullmatch) > 0.9 for column in columns)
    spaced = [at for at, cells in enumerate(columns) if share(cells, WORDS.search) > 0.5]
    verdict = is_header(head, body)
    is_named = bool(verdict) and has_known_name(head)
    has_header = is_named or (verdict is not False and len(head) == width)
    n_rows = sum(at >= first or not has_header for at, _ in parsed)
    if (len(wide) < 0.6 * n_rows if is_named else len(regular) < 0.8 * n_rows) or not body:
        return None
    if share(body, lambda cells: sum(balance(cell) != 0 for cell in cells) > 1) > 0.5:
        return None  # The delimiter stands inside trees.
    if delimiter != "\t" and not is_named:
        lines = [top[at] for at, _ in regular]
        is_tight = share(lines, lambda line: _is_tight(line, delimiter)) >= 0.8
        is_numbered = (has_header and has_numbers) or all(map(_NUMBERED_LINE.match, lines))
        if not (is_tight and delimiter != "|") and not (is_numbered and len(body) > 1):
            return None
    names = head if has_header else []
    titled = [at for at, name in enumerate(names[:width]) if TEXT_NAME.fullmatch(name)]
    titled = [at for at in titled if share(columns[at], NUMBER.fullmatch) < 0.5]
    text_columns = [at for at in spaced if at < len(head)] or titled
    data = [(at, cells) for at, cells in regular if at > first or not has_header]
    has_gaps = any(places[b] > places[a] + 1 for (a, _), (b, _) in pairwise(data))
    cells = list(zip(*(cells for _, cells in data), strict=True))
    table = Table(names, text_columns, delimiter, cells, has_gaps, has_header and verdict is None)
    return table if names or spaced or delimiter != "\t" else None


def _is_tight(line: str, delimiter: str) -> bool:
    """Prose has a space beside a comma, except in a number."""
    plain, mark = _QUOTED.sub("q", line.strip()), re.escape(delimiter)
    is_in_number = re.search(rf"(?<!\S)\$?[0-9]+{mark}[0-9]+(?!\S)", plain)
    return not (
        re.search(rf"\s{mark}|{mark}\s", plain) or (is_in_number and plain.count(delimiter) == 1)
    )
