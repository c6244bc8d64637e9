"""CoNLL columns: a token a line, with its tag and its chunk in IOB1, IOB2, BIOES, BMES or BILOU.

A row may start with the token's number. Then come the word, an optional tag, and any other columns.
Familiar tags are also found after a column of lemmas. `-DOCSTART-` lines are not text.

Several columns of entities give nested brackets. Of two entities that cross, the later column's is
left out. Only the last column is used if the columns belong to different tasks, as in CoNLL-2003,
or if they mostly agree, as a gold and a predicted column do.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from reprlib import repr as brief

from grammar_torch.corpus.brackets import Bracket, first_crossing, in_preorder, require_nesting
from grammar_torch.corpus.formats.document import Document, even_sample, share
from grammar_torch.corpus.formats.tokens import code, escape_spaces, split_fields, unescape_spaces
from grammar_torch.corpus.sentence import Sentence
from grammar_torch.corpus.tagsets import NO_TAG, PHRASE_LABELS, is_tag
from grammar_torch.corpus.validation import Malformed

CHUNK_TAG = re.compile(r"O|[BIMESLU]([-_]\S+)?")
DOCUMENT_START = "-DOCSTART-"
_HEADER = re.compile(
    r"(?i)\s*(id\s+)?(word|token|form)s?(\s+(\w*[ _-]?(tag|pos|chunk|label|ner|lemma)s?))+\s*"
)


def read_conll(document: Document) -> list[Sentence]:
    layout = Columns(document.evidence)
    if layout.heads:
        kind = "A column looks like dependency heads, which are read only from CoNLL-U and its kin"
        document.remark_on_file(kind)
    first = int(document.may_have_header and _has_header(document.lines))
    if first:
        document.remark("Skipped {} row(s) of column names", 1)
    return document.parse(document.paragraphs(first), partial(layout.parse, document))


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
        lines = lines[1:] if _has_header(lines) else lines
        filled = [line for line in lines if line.strip() and not line.startswith(DOCUMENT_START)]
        filled = [line for line in filled if not line.lstrip().startswith("#")] or filled
        sample = even_sample(filled, 2000)
        widths = Counter(len(split_fields(line)) for line in sample)
        self.width = widths.most_common(1)[0][0] if widths else 1
        rows = [row for row in map(self._split, sample) if len(row) == self.width]
        self.regularity = len(rows) / max(len(sample), 1)
        self.columns = list(zip(*rows, strict=True))

        counter = _counter(filled[:200], self.width)
        # A sentence of numbers may count up too, and then tags follow.
        is_numbered = counter is not None and not all(is_tag(row[counter + 1]) for row in rows)
        self.word = counter + 1 if counter is not None and is_numbered else 0
        numbers = self.columns[self.word - 1] if self.word else ()
        self._restarts = numbers.count("1") > 1
        later = range(self.word + 1, len(self.columns))
        marked = [at for at in later if share(self.columns[at], CHUNK_TAG.fullmatch) > 0.6]
        marked = [at for at in marked if at == marked[-1] or _holds_chunks(self.columns[at])]
        self.chunks = [at for at in marked if self._is_layer_of(at, marked[-1])]
        # The tag follows the word, unless familiar tags stand behind a lemma.
        between = [at for at in later if not marked or (at < marked[-1] and at not in marked)][:2]
        familiar = (at for at in between if share(self.columns[at], is_tag) > 0.7)
        self.tag = next(familiar, between[0] if between else None)
        self.heads = any(_holds_heads(self.columns[at]) for at in later)

    def parse(self, document: Document, text: str, source: str) -> Iterator[Sentence]:
        if columns := list(zip(*self._rows(text), strict=True)):
            if self._restarts and columns[self.word - 1][0] not in ("0", "1"):
                kind = "{} sentence(s) do not start at token 1, so a blank line may be astray"
                document.remarks.add(kind, source)
            words = tuple(map(unescape_spaces, columns[self.word]))
            tags = tuple(map(unescape_spaces, columns[self.tag])) if self.tag else ()
            layers = [chunks_of(columns[at]) for at in self.chunks]
            brackets = layers[0] if len(layers) == 1 else _merged(document, layers, source)
            yield Sentence(words, tags if set(tags) - {NO_TAG} else None, brackets, source)

    def _is_layer_of(self, at: int, last: int) -> bool:
        """Whether a column nests with the last: it is neither another task's nor a second guess."""
        marks, last_marks = self.columns[at], self.columns[last]
        pairs = [pair for pair in zip(marks, last_marks, strict=True) if pair != ("O", "O")]
        is_rival = share(pairs, lambda pair: pair[0] == pair[1]) > 0.5
        return at == last or (_are_phrases(marks) == _are_phrases(last_marks) and not is_rival)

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
            elif strays := [row[at] for at in self.chunks if not CHUNK_TAG.fullmatch(row[at])]:
                problem = f"{brief(strays[0])} is not a chunk tag such as B-NP, I-NP or O"
            else:
                has_begun = True
                yield row
                continue
            if has_begun or not row[0].startswith(("#", "*x*")):
                raise Malformed(f"{problem}. Mend the line", offset)


def _has_header(lines: list[str]) -> bool:
    return len(lines) > 1 and len(lines[0]) < 200 and bool(_HEADER.fullmatch(lines[0]))


def _counter(lines: list[str], width: int) -> int | None:
    """The column that numbers each sentence's tokens. Only the ID of a text may stand before it."""
    rows = [line.split() for line in lines]
    for at in range(min(3, width - 2)):
        cells = [row[at] if at < len(row) else "" for row in rows]
        repeats = share(list(pairwise(cells)), lambda pair: pair[0] == pair[1]) > 0.5
        if len(cells) > 1 and all(cell.isdecimal() and len(cell) < 9 for cell in cells):
            steps = pairwise(map(int, cells))
            if not repeats and all(after in (0, 1, before + 1) for before, after in steps):
                return at
        if not repeats:
            break
    return None


def _holds_chunks(marks: Sequence[str]) -> bool:
    """Some tag sets have the tags B, E and S."""
    has_labels = "O" in marks or any(mark[:2] == "B-" for mark in marks)
    return has_labels and share(marks, CHUNK_TAG.fullmatch) > 0.9


def _holds_heads(cells: Sequence[str]) -> bool:
    return "0" in cells and len(set(cells)) > 1 and all(map(str.isdecimal, cells))


def _are_phrases(marks: Sequence[str]) -> bool:
    return share([mark[2:] for mark in marks if mark != "O"], PHRASE_LABELS.__contains__) > 0.5


def _merged(
    document: Document, layers: list[tuple[Bracket, ...]], source: str
) -> tuple[Bracket, ...]:
    """The brackets of all the columns. Of two that cross, that of the earlier column stays."""
    kept: list[Bracket] = []
    for bracket in dict.fromkeys(bracket for layer in layers for bracket in layer):
        if document.options.allow_crossing or not first_crossing(in_preorder([*kept, bracket])):
            kept.append(bracket)
        else:
            document.remarks.add("Left out {} chunk(s) that cross an earlier column's", source)
    return in_preorder(kept)


def chunks_of(marks: Sequence[str]) -> tuple[Bracket, ...]:
    """One reading serves every scheme: I and E go on only in an open chunk of the same label."""
    chunks: list[list] = []  # Start, end and label.
    is_open = False
    for at, mark in enumerate(marks):
        prefix, label = mark[0], unescape_spaces(mark[2:]) or None
        if is_open and prefix in "IMEL" and chunks[-1][2] == label:
            chunks[-1][1] = at + 1
        elif prefix != "O":
            chunks.append([at, at + 1, label])
        is_open = prefix in "BIM"
    return tuple(map(Bracket._make, chunks))
