"""Find where the complete sentences end, in input of which only a part has arrived."""

import re

from grammar_torch.corpus.formats.blocks import TreeBlocks, balance, open_comment, starts_anew
from grammar_torch.corpus.formats.discontinuous import EXPORT_END
from grammar_torch.corpus.formats.document import Document
from grammar_torch.corpus.formats.prose import ends_sentence
from grammar_torch.corpus.formats.square import made_round
from grammar_torch.corpus.formats.tagged import ends_chunk_lines, has_chunk_lines

_TREE_FORMATS = ("penn", "psd", "untagged", "discbracket")
PARAGRAPH_FORMATS = ("conll", "conllu", "conll2008", "conll2009", "corenlp", "ontonotes")
_OPENS_TREE = re.compile(r"\s*(/\*|(\\Tree\s*)?[(\[]\s*([(\[.A-Z]|$))")
_COLUMNS_HEADER = re.compile(r"\s*(#begin |-DOCSTART-|$)")


def n_complete_lines(document: Document, format: str) -> int:
    """Return how many of the first lines hold only complete sentences, in the given format."""
    lines = document.lines
    backwards = range(len(lines), 0, -1)
    if document.are_cells:
        return len(lines)
    if format in _TREE_FORMATS:
        return _n_closed_lines(document.tree_lines, has_comments=True)
    if format in ("bare", "square"):
        rounded = made_round(lines) if format == "square" else document.tree_lines
        return _n_closed_lines(rounded, has_comments=False)
    if format in PARAGRAPH_FORMATS:
        ends = (end for end in backwards if not lines[end - 1].strip())
    elif format == "export":
        ends = (end for end in backwards if lines[end - 1].lstrip().startswith(EXPORT_END))
    elif format == "tagged" and has_chunk_lines(document.evidence):
        filled = [at for at, line in enumerate(lines) if line.strip()]
        pairs = zip(reversed(filled[:-1]), reversed(filled), strict=False)
        ends = (after for before, after in pairs if ends_chunk_lines(lines[before], lines[after]))
    elif format == "text" and document.options.tokenise:
        ends = (end for end in backwards if ends_sentence(lines[end - 1]))
    else:
        return len(lines)
    return next(ends, 0)


def lines_for_detection(document: Document) -> list[str]:
    """Return the lines without a tree that is still open, or none if only a header has arrived."""
    lines = document.lines
    end = min(
        _n_closed_lines(document.tree_lines, has_comments=True),
        _n_closed_lines(made_round(lines), has_comments=False),
    )
    if end < len(lines) and _OPENS_TREE.match(lines[end]) and not document.options.tokenise:
        lines = lines[:end]
    return [] if all(map(_COLUMNS_HEADER.match, lines)) else lines


def _n_closed_lines(lines: list[str], *, has_comments: bool) -> int:
    """Return the number of lines before a tree that is still open.

    An unclosed tree that a new tree follows is damaged, not open, so it is not waited for.
    """
    end = open_comment(lines) if has_comments else len(lines)
    start = None
    for line, text in TreeBlocks(lines[:end], has_comments=has_comments):
        if start is not None and starts_anew(lines[start], lines[line - 2], lines[line - 1]):
            start = None
        if start is None and balance(text) > 0:
            start = line - 1
    return end if start is None else start
