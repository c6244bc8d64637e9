"""OntoNotes as CoNLL-2012 gives it: a token a row, with its share of the tree, as in `(S(NP*`."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import partial
from reprlib import repr as brief

from grammar_torch.corpus.formats.document import Document, sample_lines
from grammar_torch.corpus.formats.penn import TreeParser
from grammar_torch.corpus.formats.tokens import escape_for_penn, split_fields
from grammar_torch.corpus.sentence import Sentence
from grammar_torch.corpus.tagsets import PHRASE_LABELS, category
from grammar_torch.corpus.validation import Malformed

_TREE_PART = re.compile(r"(\([^\s()*;]*)*\*\)*")
_LABEL = re.compile(r"\(([^\s()*]+)")
_USUAL_COLUMN = 5  # After the document, the part, the number, the word and the tag.


def read_ontonotes(document: Document) -> list[Sentence]:
    column = tree_column(sample_lines(document.evidence)) or _USUAL_COLUMN
    parser = TreeParser(document.options, document.remarks, is_psd=False, has_lemmas=False)
    return document.parse(document.paragraphs(), partial(_parse, parser, column))


def tree_column(sample: list[str]) -> int | None:
    """The column that holds the tree. Entities and semantic roles are written the same way."""
    rows = [split_fields(line) for line in sample if "*" in line]
    counts = Counter(at for row in rows for at, cell in enumerate(row) if _is_tree_part(cell))
    for at in sorted(at for at, count in counts.items() if at > 1 and count > 0.6 * len(sample)):
        labels = _LABEL.findall("".join(row[at] for row in rows if at < len(row)))
        if any(category(label) in PHRASE_LABELS for label in labels):
            return at
    return None


def _is_tree_part(cell: str) -> bool:
    return "*" in cell and bool(_TREE_PART.fullmatch(cell))


def _parse(parser: TreeParser, column: int, text: str, source: str) -> Iterator[Sentence]:
    parts = []
    for offset, line in enumerate(text.split("\n")):
        row = split_fields(line)
        if len(row) > column and _is_tree_part(row[column]):
            word, tag = map(escape_for_penn, row[column - 2 : column])
            parts.append(row[column].replace("*", f" ({tag} {word})"))
        elif not row[0].startswith(("#", "*x*")):
            cell = brief(row[column]) if len(row) > column else "missing"
            raise Malformed(
                f"column {column + 1} is {cell}, not a part of a tree such as (NP*. Mend the line",
                offset,
            )
    if parts:
        yield from parser.parse("".join(parts), source)
