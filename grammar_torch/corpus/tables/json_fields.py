"""JSON Lines as a table: `--column` names the key that holds the text, the tree or the tokens."""

import json
import shlex
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from reprlib import repr as brief
from typing import Any, NamedTuple

from grammar_torch.corpus.extras import free_name
from grammar_torch.corpus.formats.document import Document, ForeignFormat
from grammar_torch.corpus.formats.jsonl import WORD_KEYS, json_object, object_lines
from grammar_torch.corpus.tables.table import as_cell, named, reject_rows
from grammar_torch.corpus.validation import Malformed

_SAMPLED_OBJECTS = 50
_DEEPEST_PATH = 4


class Field(NamedTuple):
    """The chosen value of each object, by the keys that lead to it."""

    path: tuple[str, ...]
    other_names: list[str]

    def n_complete_lines(self, lines: list[str]) -> int:
        return len(lines)

    def cells(self, document: Document) -> Document:
        """The document with each value on its object's line, and the other keys as `row_extras`.

        A list of tokens stays in its object, as the words to which its tags and brackets belong.
        """
        lines, row_extras, faults = [""] * len(document.lines), {}, []
        options = document.options
        for number, text in object_lines(document):
            try:
                record = json_object(text)
                value = self._take(record)
            except Malformed as problem:
                faults.append((problem, number))
                continue
            if isinstance(value, list):
                taken = {*record, *WORD_KEYS}
                others = {free_name(k, taken) if k == "words" else k: v for k, v in record.items()}
                lines[number - 1] = json.dumps({"words": value, **others})
            elif cell := as_cell(value):
                lines[number - 1], row_extras[document.place(number)] = cell, record
            else:
                document.remark("Skipped {} row(s) whose cell is empty", number)
        if row_extras and options.format == "jsonl":  # That names the file, and not its strings.
            options = options._replace(format=None)
        reject_rows(document, faults, any(lines))
        return replace(
            document, lines=lines, options=options, are_cells=True, row_extras=row_extras
        )

    def _take(self, record: Any) -> str | list[Any]:
        for key in self.path[:-1]:
            record = record.get(key) if isinstance(record, dict) else None
        value = record.pop(self.path[-1], None) if isinstance(record, dict) else None
        if not isinstance(value, str | list):
            name = ".".join(self.path)
            raise Malformed(f"the object has no string or list of tokens at {name!r}. Give it one")
        return value


def find_field(document: Document, name: str) -> Field | None:
    """The key of that name; None if the objects have words of their own instead."""
    records = _top_objects(document)
    paths = _text_paths(records)
    if matches := named(list(paths), name):
        path = list(paths.values())[matches[0]]
        return Field(path, list(dict.fromkeys(k for r in records for k in r if k != path[0])))
    if _have_words(records):
        return None
    raise ForeignFormat(f"There is no key {brief(name)} that holds text. {_refusal(document)}")


def holds_objects(document: Document) -> bool:
    n_lines = len(list(islice(object_lines(document), _SAMPLED_OBJECTS)))
    return 0 < n_lines <= 2 * len(_top_objects(document))


def require_words(document: Document) -> None:
    """Refuse objects that have no words, and offer the keys that hold text."""
    records = _top_objects(document)
    if not (document.are_cells or _have_words(records)) and _text_paths(records):
        raise ForeignFormat(_refusal(document))


def _have_words(records: list[dict[str, Any]]) -> bool:
    return any(record.keys() & WORD_KEYS for record in records)


def _refusal(document: Document) -> str:
    records = _top_objects(document)
    values = [pair for record in records for pair in _texts(record, ())]
    are_sentences = [path for path, value in values if isinstance(value, list) or " " in value]
    paths = dict.fromkeys(are_sentences or (path for path, _ in values))
    flags = " or ".join(f"--column {shlex.quote('.'.join(path))}" for path in islice(paths, 5))
    cure = f"Say which key holds the text or the trees: {flags}" if flags else "Give it some"
    return f'{document.name} looks like JSON Lines without "words". {cure}.'


def _top_objects(document: Document) -> list[dict[str, Any]]:
    records = []
    for _, text in islice(object_lines(document), _SAMPLED_OBJECTS):
        with suppress(Malformed):
            records.append(json_object(text))
    return records


def _text_paths(records: list[dict[str, Any]]) -> dict[str, tuple[str, ...]]:
    return {".".join(path): path for record in records for path, _ in _texts(record, ())}


def _texts(record: dict[str, Any], above: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Each string and each list of strings, with its path."""
    for key, value in record.items():
        is_tokens = isinstance(value, list) and value and all(isinstance(v, str) for v in value)
        if is_tokens or isinstance(value, str):
            yield (*above, key), value
        elif isinstance(value, dict) and len(above) < _DEEPEST_PATH:
            yield from _texts(value, (*above, key))
