"""`word/TAG` text, with optional `[ chunk ]` or `[NP chunk ]` brackets."""

import re
from collections.abc import Iterator
from itertools import pairwise
from reprlib import repr as brief

from grammar_torch.corpus.brackets import Bracket, in_preorder
from grammar_torch.corpus.formats.blocks import Block
from grammar_torch.corpus.formats.document import Document
from grammar_torch.corpus.formats.text import skip_header
from grammar_torch.corpus.formats.tokens import split_fields
from grammar_torch.corpus.sentence import Sentence
from grammar_torch.corpus.validation import Malformed

RULE = re.compile(r"\s*={4,}\s*$")
_LONE_CHUNK = re.compile(r"\s*\[[^\[\]]*\]\s*$")
_CHUNK_EDGE = re.compile(r"(^|\s)\[[^/]")
_CLOSER = r"""[^\s/]+/(?:''|\)|-RRB-)(?!\S)"""
_CLOSERS = re.compile(rf"\s*(?:{_CLOSER}\s*)++")
_FULL_STOP = re.compile(rf"/\.(?:\s+{_CLOSER})*+\s*$")
_FIRST_WORD = re.compile(r"[\s\[]*[A-Z]\S*/(?!NNP)")


def read_tagged(document: Document) -> list[Sentence]:
    lines = list(document.filled_lines(skip_header(document)))
    blocks = _join_lines(document, lines) if _has_chunk_lines(lines) else lines
    return document.parse(blocks, _parse)


def split_tag(token: str) -> tuple[str, str] | None:
    """The word and the tag. The last slash that is not escaped stands between them."""
    word, _, tag = token.rpartition("/")
    if not (word and tag) or (word.endswith("\\") and len(word) > 1):
        return None
    return word.replace("\\/", "/"), tag


def _has_chunk_lines(lines: list[Block]) -> bool:
    """Penn's .pos files give each chunk a line of its own, so a line is not a sentence."""
    if any(RULE.match(text) for _, text in lines):
        return True
    chunked = [text for _, text in lines if _CHUNK_EDGE.search(text)]
    alone = sum(bool(_LONE_CHUNK.match(text)) for text in chunked)
    return alone > 0.8 * len(chunked) and len(chunked) < len(lines)


def _join_lines(document: Document, lines: list[Block]) -> Iterator[Block]:
    """Sentences end at a rule of = signs, after a full stop and its quotes, or at a blank line.

    The Treebank also has blank lines within sentences. So in text with full stops, a blank line
    ends a sentence only if a capital follows that is not a name's.
    """
    stops = sum(bool(_FULL_STOP.search(text)) for _, text in lines)
    gaps = sum(after.line > before.line + 1 for before, after in pairwise(lines))
    has_stops = 2 * stops > gaps + 1
    starts, has_stopped = [0], False
    for at, (before, after) in enumerate(pairwise(lines), 1):
        has_stopped = bool(
            _FULL_STOP.search(before.text) or (has_stopped and _CLOSERS.fullmatch(before.text))
        )
        is_gap = after.line > before.line + 1
        if (
            RULE.match(before.text)
            or RULE.match(after.text)
            or (has_stopped and not _CLOSERS.match(after.text))
            or (is_gap and (not has_stops or _FIRST_WORD.match(after.text)))
        ):
            starts.append(at)
    for start, end in pairwise([*starts, len(lines)]):
        first, last = lines[start].line, lines[end - 1].line
        if not RULE.match(lines[start].text):
            yield Block(first, "\n".join(document.lines[first - 1 : last]))


def _parse(text: str, source: str) -> list[Sentence]:
    words: list[str] = []
    tags: list[str] = []
    brackets: list[Bracket] = []
    unclosed: list[int] = []
    for offset, line in enumerate(text.split("\n")):
        for symbol in _symbols(line):
            if pair := split_tag(symbol):
                words.append(pair[0])
                tags.append(pair[1])
            elif symbol.startswith("["):
                unclosed.append(len(brackets))
                brackets.append(Bracket(len(words), 0, symbol[1:] or None))
            elif symbol != "]":
                raise Malformed(f"{brief(symbol)} has no /TAG. Tag it, try --format text", offset)
            elif unclosed:
                place = unclosed.pop()
                brackets[place] = brackets[place]._replace(end=len(words))
            else:
                raise Malformed("a ']' closes no chunk. Balance the square brackets", offset)
    if unclosed:
        raise Malformed("a '[' in this sentence is never closed. Balance the square brackets")
    filled = in_preorder(bracket for bracket in brackets if bracket.start < bracket.end)
    return [Sentence(tuple(words), tuple(tags), filled, source)]


def _symbols(line: str) -> Iterator[str]:
    """The line's tokens, with the brackets of `[the/DT dog/NN]` set apart from them."""
    for token in split_fields(line):
        core = token.rstrip("]")
        closes = len(token) - len(core) if split_tag(core) else 0
        token = token[: len(token) - closes]
        core = token.lstrip("[")
        opens = len(token) - len(core) if split_tag(core) else 0
        yield from [*"[" * opens, token[opens:], *"]" * closes]
