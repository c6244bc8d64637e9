"""Dependencies in columns: CoNLL-U, -X, -2008, -2009 and CoreNLP's.

Each subtree without a gap is a bracket.

CoNLL-U gives its UPOS tags, unless they are blank, `xpos` is set, or XPOS fits `known_tags` better.
Multiword ranges and empty nodes are not tokens. CoNLL-2008 gives the parts of hyphenated words,
because its heads refer to the parts. CoNLL-2009 gives the predicted tags and heads where the gold
ones are blank.
"""

import re
from collections.abc import Callable, Iterator
from functools import partial
from reprlib import repr as brief
from typing import NamedTuple

from grammar_torch.corpus.brackets import Bracket, in_preorder
from grammar_torch.corpus.formats.document import Document, even_sample, sample_lines, share
from grammar_torch.corpus.formats.tokens import split_fields
from grammar_torch.corpus.sentence import Sentence
from grammar_torch.corpus.validation import Malformed
from grammar_torch.errors import CorpusError

_BLANK = "_"
_ANY_WIDTH = 10_000  # There is a column for each predicate of the sentence.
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


def _first_filled(*cells: str) -> str:
    return next((cell for cell in cells if cell != _BLANK), _BLANK)


def _word_of_2008(row: list[str], offset: int) -> _Word:
    """The heads join the parts of hyphenated words, which have only predicted tags."""
    form = _first_filled(row[5], row[1])
    tag = _first_filled(row[3], row[7], row[4]) if form == row[1] else row[7]
    return _Word(form, tag, tag, row[8], row[9], offset)


def _word_of_2009(row: list[str], offset: int) -> _Word:
    """A parser fills only the columns of predictions."""
    tag, head, relation = (_first_filled(*row[at : at + 2]) for at in (4, 8, 10))
    return _Word(row[1], tag, tag, head, relation, offset)


class _Layout(NamedTuple):
    """The `widths` of a format's rows, how to read a `word`, and what else `fits` a row."""

    widths: range
    word: Callable[[list[str], int], _Word]
    fits: Callable[[list[str]], object]

    def split(self, line: str) -> list[str]:
        between_tabs = [field.strip() for field in line.strip().split("\t")]
        return between_tabs if len(between_tabs) in self.widths else split_fields(line)

    def has_row(self, line: str) -> bool:
        row = self.split(line)
        return len(row) in self.widths and bool(_ID.fullmatch(row[0]) and self.fits(row))

    def words(self, lines: list[str]) -> list[_Word]:
        """The words of those lines that are sound rows."""
        return [self.word(self.split(line), 0) for line in lines if self.has_row(line)]


_LAYOUTS = {
    "conllu": _Layout(
        range(8, 11, 2),
        lambda row, offset: _Word(row[1], row[3], row[4], row[6], row[7], offset),
        lambda row: _HEAD.fullmatch(row[6]) and not (row[6] == _BLANK and row[-2].isdecimal()),
    ),
    "conll2009": _Layout(
        range(12, _ANY_WIDTH),
        _word_of_2009,
        lambda row: _HEAD.fullmatch(row[8]) and _HEAD.fullmatch(row[9]) and not row[6].isdecimal(),
    ),
    "conll2008": _Layout(
        range(10, _ANY_WIDTH),
        _word_of_2008,
        lambda row: row[8].isdecimal() and not row[9].isdecimal(),
    ),
    "corenlp": _Layout(
        range(7, 8),
        lambda row, offset: _Word(row[1], row[3], row[3], row[5], row[6], offset),
        lambda row: (
            (row[5].isdecimal() and row[6][:1].isalpha() and row[6][:2] not in ("O", "B-", "I-"))
            or (row[5] == row[6] == _BLANK and row[4][1:2] != "-")
        ),
    ),
}


def read_dependencies(format: str, document: Document) -> list[Sentence]:
    layout = _LAYOUTS[format]
    return document.parse(
        document.paragraphs(), partial(_parse, layout, _wants_xpos(document, layout))
    )


def dependency_format(sample: list[str]) -> str | None:
    """The format whose rows most of the lines are."""
    if share(sample, lambda line: line[0].isdigit()) < 0.5:
        return None
    lines = even_sample(sample, 500)
    shares = {name: share(lines, layout.has_row) for name, layout in _LAYOUTS.items()}
    best = max(shares, key=shares.__getitem__)
    # A sentence may start with a number, and have another in the place of a head.
    has_root = any(word.head in ("0", _BLANK) for word in _LAYOUTS[best].words(sample))
    is_set_out = any(
        line.count("\t") > 5 or (has_root and line.startswith("1 ")) for line in sample
    )
    return best if shares[best] >= 0.5 and is_set_out else None


def _wants_xpos(document: Document, layout: _Layout) -> bool:
    """Whether the treebank's own tags were asked for, or are those that the grammar knows."""
    options = document.options
    if not (options.xpos or options.known_tags):
        return False
    words = layout.words(sample_lines(document.evidence))
    own = [word.own_tag.lower() for word in words if word.own_tag[:1].isalpha()]
    if options.xpos:
        if words and all(word.own_tag == _BLANK for word in words):
            raise CorpusError(f"{document.name} has no tags in its XPOS column. Leave out --xpos.")
        return True
    is_known = {tag.lower() for tag in options.known_tags}.__contains__
    universal = [word.universal_tag.lower() for word in words]
    return share(own, is_known) > max(0.5, share(universal, is_known))


def _parse(layout: _Layout, wants_xpos: bool, text: str, source: str) -> Iterator[Sentence]:
    if words := _words(layout, text):
        columns = [tuple(w.universal_tag for w in words), tuple(w.own_tag for w in words)]
        preferred = reversed(columns) if wants_xpos else columns
        tags = next((tags for tags in preferred if set(tags) != {_BLANK}), None)
        yield Sentence(tuple(word.form for word in words), tags, _subtrees(words), source)


def _words(layout: _Layout, text: str) -> list[_Word]:
    words: list[_Word] = []
    widths, split, word = layout.widths, layout.split, layout.word
    for offset, line in enumerate(text.split("\n")):
        row = split(line)
        if row[0].startswith(("#", "*x*")) or _NOT_A_WORD.fullmatch(row[0]):
            continue
        if len(row) not in widths:
            wanted = widths[0] if widths.stop == _ANY_WIDTH else widths[-1]
            raise Malformed(f"the line fills {len(row)} of {wanted} columns. Mend the line", offset)
        if "" in row[: widths[0]]:
            raise Malformed(f"column {row.index('') + 1} is empty. Write _ in it", offset)
        if row[0] != str(len(words) + 1):
            raise Malformed(
                f"word {len(words) + 1} has the ID {brief(row[0])}. "
                "Number the words from 1, with a blank line between sentences",
                offset,
            )
        words.append(word(row, offset))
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
