"""What `--column` and `--group-by` select in a file, be it a table or JSON Lines."""

from dataclasses import replace
from reprlib import repr as brief
from typing import NamedTuple

from grammar_torch.corpus.formats.document import Document, ForeignFormat
from grammar_torch.corpus.tables.json_fields import Field, find_field, holds_objects
from grammar_torch.corpus.tables.table import Column, find_column, is_named_as_table, named


class Selection(NamedTuple):
    """The chosen column, and the names of those that group its rows."""

    column: Column | Field
    group_keys: tuple[str, ...]

    def cells(self, document: Document, *, is_complete: bool) -> Document:
        """The document with the chosen cell of each complete row."""
        end = None if is_complete else self.column.n_complete_lines(document.lines)
        return self.column.cells(
            replace(document, lines=document.lines[:end], group_keys=self.group_keys)
        )


def select(document: Document) -> Selection | None:
    """Return what was asked for. Return None if nothing was, or if the file is no table."""
    if (name := document.options.column) is None:
        return None
    find = find_field if holds_objects(document) else find_column
    if column := find(document, name):
        return Selection(column, _group_keys(document, column))
    first = next(filter(None, map(str.strip, document.lines)))
    if is_named_as_table(document) or first.isidentifier():
        raise ForeignFormat(
            f"{document.name} has no column {name!r}: its first line is {brief(first)}. "
            "Give --column a name from the header, or a number from 1."
        )
    document.remarks.add("--column was not used on {} file(s) with no such column", document.name)
    return None


def _group_keys(document: Document, column: Column | Field) -> tuple[str, ...]:
    if (given := document.options.group_by) is None:
        return ()
    names, keys = column.other_names, []
    numbered = (
        {str(at + 1): n for at, n, _ in column.others()} if isinstance(column, Column) else {}
    )
    for name in [given] if named(names, given) else given.split(","):
        if key := numbered.get(name.strip()) or next((names[at] for at in named(names, name)), ""):
            keys.append(key)
        else:
            raise ForeignFormat(
                f"{document.name} has no other column {brief(name)} to group its rows by. "
                + (f"Name one of {', '.join(names[:12])}." if names else "Leave out --group-by.")
            )
    return tuple(keys)
