"""Find where the complete sentences end, in input of which only a part has arrived.

Each function returns how many of a document's first lines hold only complete sentences.
"""

import re
from collections.abc import Callable

from grammar_torch.corpus.formats import chat
from grammar_torch.corpus.formats.blocks import TreeBlocks, balance, open_comment, starts_anew
from grammar_torch.corpus.formats.discontinuous import EXPORT_END
from grammar_torch.corpus.formats.document import Document
from grammar_torch.corpus.formats.prose import ends_sentence
from grammar_torch.corpus.formats.square import made_round
from grammar_torch.corpus.formats.tagged import ends_chunk_lines, has_chunk_lines

_OPENS_TREE = re.compile(r"\s*(/\*|(\\Tree\s*)?[(\[]\s*([(\[.A-Z]|$))")
_HEADER = re.compile(rf"\s*(#begin |#BOS|-DOCSTART-|>[^\s>]|{chat.HEADER.pattern}|$)")


def closed_trees(document: Document) -> int:
    return _n_closed_lines(document.tree_lines, has_comments=True)


def closed_brackets(document: Document) -> int:
    return _n_closed_lines(document.tree_lines, has_comments=False)


def closed_squares(document: Document) -> int:
    return _n_closed_lines(made_round(document.lines), has_comments=False)


def paragraphs(document: Document) -> int:
    return _through_last(document.lines, lambda line: not line.strip())


def exported_sentences(document: Document) -> int:
    return _through_last(document.lines, lambda line: line.lstrip().startswith(EXPORT_END))


def prose_sentences(document: Document) -> int:
    lines = document.lines
    return _through_last(lines, ends_sentence) if document.options.tokenise else len(lines)


def tagged_sentences(document: Document) -> int:
    lines = document.lines
    if not has_chunk_lines(document.evidence):
        return len(lines)
    filled = [at for at, line in enumerate(lines) if line.strip()]
    pairs = zip(reversed(filled[:-1]), reversed(filled), strict=False)
    return next((at for before, at in pairs if ends_chunk_lines(lines[before], lines[at])), 0)


def lines_for_detection(document: Document) -> list[str]:
    """Return the lines without a tree that is still open, or none if only a header has arrived."""
    lines = document.lines
    end = min(closed_trees(document), closed_squares(document))
    if end < len(lines) and _OPENS_TREE.match(lines[end]) and not document.options.tokenise:
        lines = lines[:end]
    return [] if all(map(_HEADER.match, lines)) else lines


def _through_last(lines: list[str], ends: Callable[[str], object]) -> int:
    return next((end for end in range(len(lines), 0, -1) if ends(lines[end - 1])), 0)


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
