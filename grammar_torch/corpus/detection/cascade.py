"""Find a file's format from the shape of its lines. Plain text must show no sign of another."""

import re
from itertools import islice

from grammar_torch.corpus.detection.columns import column_formats
from grammar_torch.corpus.detection.foreign import refuse_foreign
from grammar_torch.corpus.detection.trees import evident_treebank, plausible_tree_formats
from grammar_torch.corpus.formats.conllu import dependency_format
from grammar_torch.corpus.formats.discontinuous import EXPORT_START, is_discbracket
from grammar_torch.corpus.formats.document import Document, ForeignFormat, sample_lines, share
from grammar_torch.corpus.formats.ontonotes import tree_column
from grammar_torch.corpus.formats.prose import looks_untokenised
from grammar_torch.corpus.formats.square import square_formats
from grammar_torch.corpus.formats.table import find_table
from grammar_torch.corpus.formats.tagged import tagged_formats
from grammar_torch.corpus.formats.text import header_length
from grammar_torch.errors import CorpusError

_TOP_LINES = 50
_JSON = re.compile(r"""\[?\s*\{\s*("[^"]*"\s*:|'[^']*'\s*:|$)|\[\s*\[?"[^"]*",""")
_TREE_LINE = re.compile(r"^\(\S|\)$|^\[\S.*\]$")
_JOINED_PARENTHESIS = re.compile(r"\S[()]|[()]\S")
_CELL_AFTER_TREE = re.compile(r"\)[\t,;]+[^\s(),;]")
_DOUBTS = {
    "bare": "brackets with no labels",
    "conll": "a column of tokens",
    "square": "phrases in square brackets",
    "tagged": "words with their tags",
    "text": "plain text",
}


def plausible_formats(document: Document) -> list[str]:
    """The formats that the file may be in. Several if it cannot be told; none if it is empty."""
    formats = _formats(document)
    if document.options.tokenise and "text" in formats:
        return ["text"]
    return formats


def ambiguity(document: Document, formats: list[str]) -> CorpusError:
    """The error for a file that nothing settles."""
    is_prose = looks_untokenised(sample_lines(document.lines))
    flags = ("--tokenise" if is_prose and f == "text" else f"--format {f}" for f in formats)
    looks = " or like ".join(_DOUBTS.get(name, "labelled trees") for name in formats)
    return CorpusError(
        f"{document.name} looks like {looks}, and so can be read in more than one way, with "
        f"different tokens. Say which is meant: {' or '.join(flags)}."
    )


def _rows_format(top: list[str], sample: list[str]) -> str | None:
    """The formats that give each token a row, and whose rows are like no others."""
    if any(map(EXPORT_START.match, top)):
        return "export"
    return dependency_format(sample) or ("ontonotes" if tree_column(sample) else None)


def _formats(document: Document) -> list[str]:
    body = document.lines[0 if document.are_cells else header_length(document.lines) :]
    top = list(islice(filter(None, map(str.strip, body)), _TOP_LINES))
    if not top:
        return []
    has_brackets = any("(" in line or ")" in line for line in body) and (
        not document.options.parentheses_are_tokens or any(map(_JOINED_PARENTHESIS.search, body))
    )
    if has_brackets and is_discbracket([line[:2000] for line in top if line[0] != "#"]):
        return ["discbracket"]
    opens_as_tree = has_brackets and top[0][0] == "(" and not _CELL_AFTER_TREE.search(top[0])
    if opens_as_tree and (treebank := evident_treebank(document)):
        return [treebank]

    sample = sample_lines(body)
    if share(sample, _JSON.match) >= 0.5 or _JSON.match("".join(top[:2])[:200]):
        if top[0][0] == "[" or top[0] == "{":
            raise ForeignFormat(
                f"{document.name} looks like JSON that is not one object a line. "
                'Write each sentence on a line of its own, as in {"words": ["a", "bell"]}.'
            )
        return ["jsonl"]
    if not document.are_cells and (rows := _rows_format(top, sample)):
        return [rows]
    table = None if document.are_cells else find_table(document)
    if not (table and table.names):
        refuse_foreign(document, sample)
    if table and (table.text_columns or table.delimiter != "\t"):
        raise table.refusal(document.name)

    tagged, square = tagged_formats(document.name, sample), square_formats(sample)
    if tagged == ["tagged"]:
        return tagged
    is_trees = square == ["square"] or share(sample, _TREE_LINE.search) >= 0.5
    if not (is_trees or document.are_cells) and (formats := column_formats(document, sample)):
        return formats
    if table:
        raise table.refusal(document.name)
    if formats := tagged or square:
        return formats
    if not has_brackets:
        return ["text"]
    formats = plausible_tree_formats(document)
    is_mostly_loose = share(sample, lambda line: line[0] == "(") <= 0.5
    if document.options.tokenise:
        may_be_prose = "bare" in formats or (is_mostly_loose and "))" not in "".join(sample))
    else:
        may_be_prose = "bare" in formats and is_mostly_loose
    return ["bare", "text"] if may_be_prose and looks_untokenised(sample) else formats
