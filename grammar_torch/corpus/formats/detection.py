"""Find a file's format from the shape of its lines."""

import re
from collections.abc import Callable, Sequence
from itertools import pairwise

from grammar_torch.corpus.formats.conll import CHUNK_TAG, Columns
from grammar_torch.corpus.formats.conllu import is_dependency_row
from grammar_torch.corpus.formats.document import Document
from grammar_torch.corpus.formats.tagged import RULE, split_tag
from grammar_torch.corpus.formats.text import header_length
from grammar_torch.corpus.formats.tokens import split_fields
from grammar_torch.corpus.formats.tree_detection import evident_treebank, plausible_tree_formats
from grammar_torch.corpus.tagsets import is_tag

_SAMPLED_LINES = 2000
_SAMPLED_CHARACTERS = 2000
_LINES_OF_A_TABLE = 10  # Fewer sentences may have equal lengths by chance.
_JSON = re.compile(r"""\[?\s*\{\s*("[^"]*"\s*:|'[^']*'\s*:|$)|\[\s*\[?"[^"]*",""")
_TREE_LINE = re.compile(r"^\(\S|\)$")
_JOINED_PARENTHESIS = re.compile(r"\S[()]|[()]\S")
_CHUNK_EDGE = re.compile(r"\[[^/]*|\]")
_OPENS_BRACKET, _CLOSES_BRACKET = re.compile(r"\(+[^/()]+/"), re.compile(r".\)$")


def plausible_formats(document: Document, parentheses_are_tokens: bool) -> list[str]:
    """The formats that the file may be in. Several if it cannot be told; none if it is empty."""
    body = document.lines[header_length(document.lines) :]
    first = next(filter(None, map(str.strip, body)), None)
    if first is None:
        return []
    has_brackets = any("(" in line or ")" in line for line in body) and (
        not parentheses_are_tokens or any(map(_JOINED_PARENTHESIS.search, body))
    )
    if has_brackets and first.startswith("(") and (treebank := evident_treebank(document)):
        return [treebank]
    filled = [text for line in body if (text := line.strip())]
    filled = [line for line in filled if not line.startswith("#") or line[1:2] == "/"] or filled
    # An even sample of the whole file is enough to tell the shape of its lines.
    sample = [line[:_SAMPLED_CHARACTERS] for line in filled[:: len(filled) // _SAMPLED_LINES + 1]]

    if _share(sample, _JSON.match) >= 0.5 or _JSON.match("".join(filled[:2])[:200]):
        return ["jsonl"]
    if _share(sample, is_dependency_row) >= 0.5:
        return ["conllu"]
    is_trees = _share(sample, _TREE_LINE.search) >= 0.5
    if not is_trees and (formats := _column_formats(document.lines, sample)):
        return formats
    if _is_tagged(sample):
        return ["tagged"]
    return plausible_tree_formats(document) if has_brackets else ["text"]


def _share(items: Sequence[str], test: Callable[[str], object]) -> float:
    return sum(bool(test(item)) for item in items) / max(len(items), 1)


def _column_formats(lines: list[str], sample: list[str]) -> list[str]:
    layout = Columns(lines)
    if layout.regularity < 0.6 or not layout.columns:
        return []
    has_tags = layout.tag and _share(layout.columns[layout.tag], is_tag) > 0.7
    if layout.chunk:
        marks = set(filter(CHUNK_TAG.fullmatch, layout.columns[layout.chunk]))
        # A sentence may well end in a lone B or I.
        if has_tags or "O" in marks or {"B", "I"} <= marks or max(map(len, marks)) > 1:
            return ["conll"]
    if has_tags and _share(layout.columns[layout.word], is_tag) < 0.7:
        return ["conll"]
    # A column of tokens with blank lines between runs, or very short sentences in paragraphs.
    runs = sum(bool(line.strip()) and not after.strip() for line, after in pairwise(lines))
    filled = sum(bool(line.strip()) for line in lines)
    is_tabbed = _share(sample, lambda line: line.count("\t") == layout.width - 1) > 0.9
    is_table = layout.regularity > 0.95 and (is_tabbed or filled >= _LINES_OF_A_TABLE)
    if is_table and runs > 1 and filled > 2 * runs:
        return ["conll", "text"]
    return []


def _is_tagged(sample: list[str]) -> bool:
    lines = (line for line in sample if not RULE.match(line))
    tokens = [t for line in lines for t in split_fields(line) if not _CHUNK_EDGE.fullmatch(t)]
    tags = [pair[1] for token in tokens if (pair := split_tag(token))]
    is_tree = _share(sample, lambda line: line[0] == "(" and line[1:2] != "/") > 0.5
    is_tree |= any(map(_CLOSES_BRACKET.search, tags)) and any(map(_OPENS_BRACKET.match, tokens))
    return not is_tree and len(tags) > 0.7 * len(tokens) and _share(tags, str.isdigit) < 0.5
