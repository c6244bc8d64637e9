"""Tell rows of columns from sentences that happen to be of one length."""

import re
from itertools import pairwise

from grammar_torch.corpus.formats.conll import CHUNK_TAG, Columns
from grammar_torch.corpus.formats.document import Document, ForeignFormat, share
from grammar_torch.corpus.tagsets import LIKE_A_TAG, is_tag

_LINES_OF_A_TABLE = 10  # Fewer sentences may have equal lengths by chance.
_NUMBER = re.compile(r"[-+]?[0-9][0-9.:,-]*")
_FILLER = re.compile(r"_|--?|\*")
_QUOTED_CELLS = re.compile(r'"[^\t]*"(\t"[^\t]*")+')
_PADDING = re.compile(r"\S(\t|   )\s*\S")


def column_formats(document: Document, sample: list[str]) -> list[str]:
    """The readings of a file of columns; none if it is not one. An unknown layout is refused."""
    lines = document.lines
    layout = Columns(lines)
    if layout.regularity < 0.6 or not layout.columns:
        if _has_ragged_columns(lines):
            raise _unknown_columns(document)
        return []
    words, *others = layout.columns[layout.word :]
    if layout.width > 1 and share(sample, _QUOTED_CELLS.fullmatch) > 0.9:
        raise ForeignFormat(
            f"{document.name} looks like rows of columns with every cell in quotes. "
            "Save it without the quotes."
        )
    tags = layout.columns[layout.tag] if layout.tag else ()
    has_tags = share(tags, is_tag) > 0.7 and any(tag[0].isalpha() for tag in tags)
    has_ids = layout.width > 2 and share(words, lambda word: any(map(str.isdigit, word))) > 0.9
    # One line of tags is a sentence, even if its first tag is unfamiliar.
    is_conll = has_tags and share(words, is_tag) < 0.7 and (len(words) > 1 or layout.width < 3)
    if layout.chunks:
        marks = {mark for at in layout.chunks for mark in layout.columns[at]}
        marks = set(filter(CHUNK_TAG.fullmatch, marks))
        # A sentence may well end in a lone B or I.
        is_even = len(words) > 1 and (layout.width <= 3 or layout.regularity > 0.9)
        is_conll |= has_tags or max(map(len, marks)) > 1
        is_conll |= (is_even or layout.width == 2) and ("O" in marks or {"B", "I"} <= marks)
    if is_conll:
        if has_ids and len(words) > 2 and layout.tag and not is_tag(others[0][0]):
            raise _unknown_columns(document)
        return ["conll"]

    runs = sum(bool(line.strip()) and not after.strip() for line, after in pairwise(lines))
    filled = sum(bool(line.strip()) for line in lines)
    has_runs = runs > 1 and filled > 2 * runs
    is_padded = layout.width > 1 and share(sample, _PADDING.search) > 0.9
    is_regular = layout.regularity > 0.95
    is_neat = is_padded or layout.width == 1 or layout.word > 0
    is_table = is_regular and (is_neat or filled >= _LINES_OF_A_TABLE)
    are_words = share(words, LIKE_A_TAG.fullmatch) < 0.7 and not has_ids
    are_tags = [share(column, LIKE_A_TAG.fullmatch) > 0.95 for column in others]
    if is_regular and are_words and are_tags == [True] and _vary(others[0]) and len(words) > 2:
        return ["conll"]
    if is_regular and len(words) > 1 and _holds_annotation(layout, is_padded or has_runs):
        raise _unknown_columns(document)
    if is_table and (has_runs or (is_padded and filled > max(2, layout.width))):
        return ["conll", "text"]
    return []


def _vary(tags: tuple[str, ...]) -> bool:
    """A full stop ends each of many short sentences, but is not every word's tag."""
    return share(tags, lambda tag: tag[0].isalpha()) > 0.5


def _holds_annotation(layout: Columns, is_set_out: bool) -> bool:
    """Whether columns hold only numbers, fillers or tags, while another holds words."""
    kinds = [
        share(column, _NUMBER.fullmatch) > 0.95
        or share(column, _FILLER.fullmatch) > 0.6
        or (share(column, LIKE_A_TAG.fullmatch) > 0.95 and _vary(column))
        for column in layout.columns
    ]
    has_words = any(share(column, str.islower) > 0.3 for column in layout.columns)
    has_tag_set = any(
        len(set(column)) > 2
        and all(len(cell) > 1 and cell.isupper() for cell in column if cell.isalnum())
        and (len(set(column)) < len(column) or any(map(is_tag, column)))
        for column, is_annotation in zip(layout.columns, kinds, strict=True)
        if is_annotation and _vary(column)
    )
    # Sentences made from one template may each hold a few numbers.
    needed = 1 if is_set_out or has_tag_set else max(2 if layout.word else 3, layout.width // 2)
    return has_words and sum(kinds) >= needed


def _has_ragged_columns(lines: list[str]) -> bool:
    """Whether each sentence is a block of rows, as wide as its annotation needs."""
    rows = [line.split() for line in lines[:2000] if not line.startswith("#")]
    pairs = [(row, below) for row, below in pairwise(rows) if row and below]
    if len(pairs) < 3 or share(pairs, lambda pair: len(pair[0]) == len(pair[1]) > 2) < 0.95:
        return False
    cells = [cell for row, _ in pairs for cell in row]
    return share(cells, lambda cell: _NUMBER.fullmatch(cell) or _FILLER.fullmatch(cell)) > 0.25


def _unknown_columns(document: Document) -> ForeignFormat:
    return ForeignFormat(
        f"{document.name} looks like rows of columns, in a layout that is not known. Keep the "
        "columns of the word, its tag and its chunk, in that order, or convert it to CoNLL-U."
    )
