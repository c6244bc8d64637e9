"""CoNLL columns: a token a line, with its tag and its chunk in IOB1, IOB2, BIOES, BMES or BILOU."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from reprlib import repr as brief

from grammar_torch.corpus.brackets import Bracket, require_nesting
from grammar_torch.corpus.formats.document import Document
from grammar_torch.corpus.formats.tokens import code, escape_spaces, split_fields, unescape_spaces
from grammar_torch.corpus.sentence import Sentence
from grammar_torch.corpus.tagsets import NO_TAG, is_tag
from grammar_torch.corpus.validation import Malformed

CHUNK_TAG = re.compile(r"O|[BIMESLU]([-_]\S+)?")
DOCUMENT_START = "-DOCSTART-"


def read_conll(document: Document) -> list[Sentence]:
    return document.parse(document.paragraphs(), Columns(document.lines).parse)


def format_conll(sentence: Sentence) -> str:
    marks = ["O"] * len(sentence)
    for start, end, label in base_chunks(sentence):
        suffix = f"-{label}" if label else ""
        marks[start:end] = [f"B{suffix}", *[f"I{suffix}"] * (end - start - 1)]
    columns = [sentence.words, sentence.tags, marks] if sentence.tags else [sentence.words, marks]
    rows = (" ".join(map(escape_spaces, row)) + "\n" for row in zip(*columns, strict=True))
    return "".join(code("-") + row[1:] if row.startswith(DOCUMENT_START) else row for row in rows)


def base_chunks(sentence: Sentence) -> list[Bracket]:
    """The brackets that hold no other."""
    require_nesting(sentence)
    followed = pairwise([*sentence.brackets, Bracket(len(sentence), len(sentence))])
    return [bracket for bracket, following in followed if following.start >= bracket.end]


class Columns:
    """The layout that most of a file's rows have."""

    def __init__(self, lines: list[str]) -> None:
        filled = [line for line in lines if line.strip() and not line.startswith(DOCUMENT_START)]
        filled = [line for line in filled if not line.lstrip().startswith("#")] or filled
        sample = filled[:: len(filled) // 2000 + 1]
        widths = Counter(len(split_fields(line)) for line in sample)
        self.width = widths.most_common(1)[0][0] if widths else 1
        rows = [row for row in map(self._split, sample) if len(row) == self.width]
        self.regularity = len(rows) / max(len(sample), 1)
        self.columns = list(zip(*rows, strict=True))

        is_numbered = self.width > 2 and _counts_up(filled[:200])
        self.word = int(is_numbered and not all(is_tag(row[1]) for row in rows))
        chunk_columns = (
            at
            for at in reversed(range(self.word + 1, len(self.columns)))
            if sum(bool(CHUNK_TAG.fullmatch(mark)) for mark in self.columns[at]) > 0.6 * len(rows)
        )
        self.chunk = next(chunk_columns, None)
        # The tag follows the word, unless familiar tags stand behind a lemma.
        between = range(self.word + 1, self.chunk or len(self.columns))[:2]
        familiar = (at for at in between if sum(map(is_tag, self.columns[at])) > 0.7 * len(rows))
        self.tag = next(familiar, between[0] if between else None)

    def parse(self, text: str, source: str) -> Iterator[Sentence]:
        rows = list(self._rows(text))
        if rows:
            words = tuple(unescape_spaces(row[self.word]) for row in rows)
            tags = tuple(unescape_spaces(row[self.tag]) for row in rows) if self.tag else ()
            brackets = _chunks([row[self.chunk] for row in rows]) if self.chunk else ()
            yield Sentence(words, tags if set(tags) - {NO_TAG} else None, brackets, source)

    def _split(self, line: str) -> list[str]:
        """Between tabs, a token may hold spaces. No-break spaces separate only as a last resort."""
        fields = split_fields(line)
        if len(fields) == self.width:
            return fields
        between_tabs = [field.strip() for field in line.strip().split("\t")]
        others = (row for row in (between_tabs, line.split()) if len(row) == self.width > 1)
        return next(filter(all, others), fields)

    def _rows(self, text: str) -> Iterator[list[str]]:
        has_begun = False
        for offset, line in enumerate(text.split("\n")):
            row = self._split(line)
            if row[0] == DOCUMENT_START:
                continue
            if len(row) != self.width:
                problem = f"the line has {len(row)} column(s), and most have {self.width}"
            elif self.chunk and not CHUNK_TAG.fullmatch(row[self.chunk]):
                problem = f"{brief(row[self.chunk])} is not a chunk tag such as B-NP, I-NP or O"
            else:
                has_begun = True
                yield row
                continue
            if has_begun or not row[0].startswith(("#", "*x*")):
                raise Malformed(f"{problem}. Mend the line", offset)


def _counts_up(lines: list[str]) -> bool:
    """Whether the first column numbers the tokens of each sentence."""
    firsts = [line.split()[0] for line in lines]
    if len(firsts) < 3 or not all(first.isdecimal() and len(first) < 9 for first in firsts):
        return False
    return all(after in (0, 1, before + 1) for before, after in pairwise(map(int, firsts)))


def _chunks(marks: list[str]) -> tuple[Bracket, ...]:
    """One reading serves every scheme: I and E go on only in an open chunk of the same label."""
    chunks: list[Bracket] = []
    is_open = False
    for at, mark in enumerate(marks):
        prefix, label = mark[0], unescape_spaces(mark[2:]) or None
        if is_open and prefix in "IMEL" and chunks[-1].label == label:
            chunks[-1] = Bracket(chunks[-1].start, at + 1, label)
        elif prefix != "O":
            chunks.append(Bracket(at, at + 1, label))
        is_open = prefix in "BIM"
    return tuple(chunks)
