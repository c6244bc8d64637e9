"""Tables with a token a row, whose rows are grouped into sentences by another column.

An empty cell of that column repeats the one above it. The column may instead number each sentence's
tokens, unless it has a name such as `sent_id`.
"""

import re
import shlex
from collections.abc import Mapping, Sequence
from itertools import count, groupby, pairwise
from typing import Any

from grammar_torch.corpus.extras import PerToken
from grammar_torch.corpus.formats.blocks import Block
from grammar_torch.corpus.formats.conll import CHUNK_TAG, chunks_of
from grammar_torch.corpus.formats.document import Document, even_sample, share
from grammar_torch.corpus.origins import ORIGINS, Origin
from grammar_torch.corpus.sentence import Sentence

_SENTENCE_NAME = re.compile(r"(?i)sent|utt|^s_?(id|no|num)$|item|trial|story")
_SENTENCE_NUMBER = re.compile(
    r"(?i)(sent(ence)?|utt(erance)?|item|trial)[ _.]?(id|no|num(ber)?|#)?"
)
_TAG_NAMES = ("upos", "pos", "pos_tag", "postag", "xpos", "tag")
_SAMPLED_ROWS = 500


def read_rows(document: Document) -> list[Sentence]:
    groups = {document.place(group[0] + 1): group for group in _groups(document)}
    rows = {at: _row(document, at) for group in groups.values() for at in group}
    names = list(dict.fromkeys(name for row in rows.values() for name in row))
    columns = {name: [row.get(name) for row in rows.values()] for name in names}
    chunks = next((name for name in reversed(names) if _holds_chunks(columns[name])), None)
    tagged = {name.lower(): name for name in names if name != chunks and _may_tag(columns[name])}
    tag = next((tagged[name] for name in _TAG_NAMES if name in tagged), None)
    shared = [] if _is_by_position(document, _keys(document)) else document.group_keys

    def parse(_: str, source: str) -> list[Sentence]:
        values: dict[Any, list[Any]] = {
            name: [rows[at].get(name, "") for at in groups[source]] for name in names
        }
        words = tuple(document.lines[at].strip() for at in groups[source])
        tags = tuple(map(str, values.pop(tag))) if tag else None
        brackets = chunks_of(values.pop(chunks)) if chunks else ()
        extras = {n: each[0] if n in shared else PerToken(each) for n, each in values.items()}
        if document.options.keep_origins:
            places = [document.place(at + 1) for at in groups[source]]
            extras[ORIGINS] = PerToken([*map(Origin, count(1), words, places)])
        return [Sentence(words, tags, brackets, source, extras)]

    document.row_extras = {}  # They are in the sentences now.
    return document.parse((Block(group[0] + 1, "") for group in groups.values()), parse)


def n_complete_rows(document: Document) -> int:
    """The last group may go on."""
    groups = _groups(document)
    is_closed = not groups or not (document.group_keys or document.lines[-1].strip())
    return len(document.lines) if is_closed else groups[-1][0]


def has_parenthesis_tokens(document: Document) -> bool:
    """Whether the cells are single tokens, among which a lone parenthesis opens no bracket."""
    return _holds_tokens(document) and not {"(", ")"}.isdisjoint(document.lines)


def remark_on_single_tokens(document: Document) -> None:
    """Warn if a column that was read as sentences has one token in each cell."""
    if not _holds_tokens(document):
        return
    filled = [at for at, line in enumerate(document.lines) if line][:_SAMPLED_ROWS]
    rows = [_row(document, at) for at in filled]
    columns = {name: [str(row.get(name, "")) for row in rows] for name in (rows or [{}])[0]}
    kind = "Each cell holds one token, and was read as a sentence"
    if key := grouping_column(columns):
        kind += f". If a sentence takes several rows, give --group-by {shlex.quote(key)}"
    elif any(after > before + 1 for before, after in pairwise(filled)):
        kind += ". If an empty row ends each sentence, give --format rows"
    document.remark_on_file(kind.replace("{", "{{").replace("}", "}}"))


def grouping_column(columns: Mapping[str, Sequence[str]]) -> str | None:
    """The column that best numbers the sentences, or else the tokens of each."""

    def merit(name: str) -> tuple[bool, bool, int]:
        values = columns[name]
        runs = [value for value, _ in groupby(filter(None, values))]
        is_named, has_digits = (
            bool(_SENTENCE_NAME.search(name)),
            any(map(str.isdigit, "".join(runs))),
        )
        are_apart = len(set(runs)) == len(runs) > 1 and has_digits
        if runs and values[0] and 1.5 * len(runs) <= len(values) and (is_named or are_apart):
            return True, is_named and "sent" in name.lower(), len(runs)
        restarts = values.count(values[0]) if _counts_tokens([(v,) for v in values]) else 0
        return restarts > 1, False, restarts

    best = max(columns, key=merit, default=None)
    return best if best is not None and merit(best)[0] else None


def _holds_tokens(document: Document) -> bool:
    if not document.are_cells or document.options.characters:
        return False
    cells = list(filter(None, even_sample(document.evidence, _SAMPLED_ROWS)))
    return len(cells) > 1 and share(cells, lambda cell: " " not in cell) >= 0.9


def _row(document: Document, at: int) -> Mapping[str, Any]:
    return document.row_extras.get(document.place(at + 1), {})


def _keys(document: Document) -> dict[int, tuple[str, ...]]:
    """The grouping cells of each filled line. An empty one repeats the one above it."""
    keys, above = {}, ("",) * len(document.group_keys)
    for at, line in enumerate(document.lines):
        if line.strip():
            cells = (_row(document, at).get(name) for name in document.group_keys)
            pairs = zip(cells, above, strict=True)
            keys[at] = above = tuple(old if new in (None, "") else _key(new) for new, old in pairs)
    return keys


def _key(cell: Any) -> str:
    """pandas writes whole numbers as `1.0` if their column ever had a gap."""
    return re.sub(r"^(\d+)\.0$", r"\1", str(cell))


def _groups(document: Document) -> list[list[int]]:
    """The indices of each sentence's lines."""
    keys = _keys(document)
    counts_tokens = _is_by_position(document, keys)
    groups: list[list[int]] = []
    for before, at in pairwise([-1, *keys]):
        if before < 0:
            is_start = True
        elif not document.group_keys:
            is_start = at > before + 1
        elif counts_tokens:
            is_start = int(keys[at][0]) <= int(keys[before][0])
        else:
            is_start = keys[at] != keys[before]
        if is_start:
            groups.append([])
        groups[-1].append(at)
    return groups


def _is_by_position(document: Document, keys: Mapping[int, tuple[str, ...]]) -> bool:
    """The numbers of short sentences count up too, so the column's name has the first say."""
    is_named = any(map(_SENTENCE_NUMBER.fullmatch, document.group_keys))
    return not is_named and _counts_tokens(list(keys.values()))


def _counts_tokens(keys: Sequence[tuple[str, ...]]) -> bool:
    """Whether the keys count up, and start again with each sentence."""
    if not all(len(key) == 1 and key[0].isdecimal() and len(key[0]) < 10 for key in keys):
        return False
    steps = [(int(before), int(after)) for (before,), (after,) in pairwise(keys)]
    is_regular = all(after > before or after <= 1 for before, after in steps)
    return is_regular and share(steps, lambda step: step[1] == step[0] + 1) > 0.5


def _may_tag(cells: Sequence[Any]) -> bool:
    """A column named `pos` may hold the tokens' positions, and not their parts of speech."""
    return all(cells) and not _counts_tokens([(_key(cell),) for cell in cells])


def _holds_chunks(marks: Sequence[Any]) -> bool:
    are_marks = all(isinstance(mark, str) and CHUNK_TAG.fullmatch(mark) for mark in marks)
    return are_marks and any(mark == "O" or mark[1:] for mark in marks)
