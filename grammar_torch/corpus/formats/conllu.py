"""CoNLL-U and CoNLL-X dependencies. Each subtree without a gap is a bracket."""

import re
from collections.abc import Iterator
from reprlib import repr as brief
from typing import NamedTuple

from grammar_torch.corpus.brackets import Bracket, in_preorder
from grammar_torch.corpus.formats.document import Document
from grammar_torch.corpus.formats.tokens import split_fields
from grammar_torch.corpus.sentence import Sentence
from grammar_torch.corpus.validation import Malformed

_BLANK = "_"
_WIDTHS = (8, 10)
_NOT_A_WORD = re.compile(r"\d+[-.]\d+")
_ID = re.compile(r"\d+([-.]\d+)?")
_HEAD = re.compile(r"[0-9]{1,9}|_")


class _Word(NamedTuple):
    form: str
    universal_tag: str
    own_tag: str
    head: str
    relation: str
    offset: int


def read_conllu(document: Document) -> list[Sentence]:
    return document.parse(document.paragraphs(), _parse)


def is_dependency_row(line: str) -> bool:
    row = _split(line)
    return len(row) in _WIDTHS and bool(_ID.fullmatch(row[0]) and _HEAD.fullmatch(row[6]))


def _split(line: str) -> list[str]:
    between_tabs = [field.strip() for field in line.strip().split("\t")]
    return between_tabs if len(between_tabs) in _WIDTHS else split_fields(line)


def _parse(text: str, source: str) -> Iterator[Sentence]:
    if words := _words(text):
        columns = (tuple(w.universal_tag for w in words), tuple(w.own_tag for w in words))
        tags = next((tags for tags in columns if set(tags) != {_BLANK}), None)
        yield Sentence(tuple(word.form for word in words), tags, _subtrees(words), source)


def _words(text: str) -> list[_Word]:
    words: list[_Word] = []
    for offset, line in enumerate(text.split("\n")):
        row = _split(line)
        if row[0].startswith(("#", "*x*")) or _NOT_A_WORD.fullmatch(row[0]):
            continue
        if len(row) not in _WIDTHS or not all(row[:8]):
            filled = sum(map(bool, row))
            raise Malformed(f"the line fills {filled} of 10 columns. Mend the line", offset)
        if row[0] != str(len(words) + 1):
            raise Malformed(
                f"word {len(words) + 1} has the ID {brief(row[0])}. "
                "Number the words from 1, with a blank line between sentences",
                offset,
            )
        words.append(_Word(row[1], row[3], row[4], row[6], row[7], offset))
    return words


def _subtrees(words: list[_Word]) -> tuple[Bracket, ...]:
    """Each word hands its extent to its head, once all its own dependents have done so."""
    if all(word.head == _BLANK for word in words):
        return ()
    heads = [_head(word, len(words)) for word in words]
    waiting = [0] * (len(words) + 1)  # The last entry is the root's, at index -1.
    for head in heads:
        waiting[head] += 1
    extents = [(at, at + 1, 1) for at in range(len(words))]
    ready = [at for at in range(len(words)) if not waiting[at]]
    brackets = []
    for at in ready:
        start, end, size = extents[at]
        if end - start == size:
            relation = words[at].relation
            brackets.append(Bracket(start, end, None if relation == _BLANK else relation))
        if (head := heads[at]) >= 0:
            first, last, count = extents[head]
            extents[head] = (min(first, start), max(last, end), count + size)
            waiting[head] -= 1
            if not waiting[head]:
                ready.append(head)
    if len(ready) < len(words):
        looped = next(word for word, count in zip(words, waiting, strict=False) if count)
        raise Malformed("the heads form a cycle through this word. Mend its HEAD", looped.offset)
    return in_preorder(brackets)


def _head(word: _Word, length: int) -> int:
    if word.head == _BLANK or not _HEAD.fullmatch(word.head) or int(word.head) > length:
        raise Malformed(
            f"the HEAD {brief(word.head)} names no word. Give a number from 0 to {length}",
            word.offset,
        )
    return int(word.head) - 1
