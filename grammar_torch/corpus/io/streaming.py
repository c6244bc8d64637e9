"""Read a corpus a few sentences at a time, so that a pipe is answered and memory stays flat."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from grammar_torch.corpus import limits
from grammar_torch.corpus.corpus import Corpus
from grammar_torch.corpus.formats.document import Document, ReadOptions, Remarks
from grammar_torch.corpus.formats.square import made_round
from grammar_torch.corpus.formats.table import Column, rows
from grammar_torch.corpus.io import reading
from grammar_torch.corpus.io.boundaries import closed_lines, whole_lines
from grammar_torch.corpus.io.byte_decoding import source_name
from grammar_torch.corpus.io.live_text import PIECE_BYTES, Piece, is_live, is_terminal, text_pieces
from grammar_torch.corpus.io.sources import Source, list_files
from grammar_torch.corpus.preprocessing import check_terminals
from grammar_torch.corpus.sentence import Sentence, Terminals
from grammar_torch.errors import CorpusError, GrammarTorchWarning

#: Enough sentences to fill batches of equal length, and few enough that their parses are small.
PART_SENTENCES = 2048
_CONTEXT_LINES = 200
_OPENS_TREE = re.compile(r"\s*(/\*|(\\Tree\s*)?[(\[]\s*([(\[.A-Z]|$))")
_MAY_BE_A_ROW = re.compile(r"\t|^\w+([,;]\w+)+$")
_OPENS_COLUMNS = re.compile(r"\s*(#begin |-DOCSTART-|$)")


def stream_corpus(
    sources: Source | Iterable[Source],
    *,
    encoding: str | None = None,
    terminals: Terminals = "auto",
    **keywords: Any,
) -> Iterator[Corpus]:
    """The sentences of `read_corpus`, in parts. What a pipe has sent is a part at once."""
    check_terminals(terminals)
    options, remarks = reading.read_options(**keywords), Remarks()
    files = list_files(sources)
    certain = cache(partial(_certain_formats, files, encoding, options))
    examples: dict[str, str] = {}
    waiting: list[Sentence] = []
    total = 0

    def parts(least: int) -> Iterator[Corpus]:
        while len(waiting) >= least:
            _warn(remarks, is_last=False)
            yield Corpus(waiting[:PART_SENTENCES], terminals, "+".join(examples))
            del waiting[:PART_SENTENCES]

    for file in files:
        reader = _PieceReader(file, options, remarks, certain)
        yield from parts(1 if is_live(file) else PART_SENTENCES)
        with reading.skipping_foreign(reader.document([]), len(files)):
            for piece in text_pieces(file, encoding):
                if sentences := reader.read(piece):
                    examples[str(reader.format)] = source_name(file)
                waiting += sentences
                total += len(sentences)
                yield from parts(1 if is_live(file) else PART_SENTENCES)
            if reader.is_empty:
                reading.note_empty(reader.document([]))
    yield from parts(1)
    _warn(remarks, is_last=True)
    reading.report_reading(files, examples, total)


def _warn(remarks: Remarks, *, is_last: bool) -> None:
    for message in remarks.messages(is_last=is_last):
        warnings.warn(message, GrammarTorchWarning, stacklevel=3)


def _certain_formats(
    files: list[Source], encoding: str | None, options: ReadOptions
) -> Counter[str]:
    """The formats of those files whose first piece reads only one way."""
    certain: Counter[str] = Counter()
    for file in files:
        if isinstance(file, Path) and not is_live(file):
            with suppress(CorpusError), warnings.catch_warnings(action="ignore"):
                lines = next(text_pieces(file, encoding)).lines
                formats = reading.candidate_formats(Document("", lines, options, Remarks()))
                certain.update(formats if len(formats) == 1 else ())
    return certain


class _PieceReader:
    """Reads the pieces of one file, and holds back the lines of a sentence that is not whole."""

    def __init__(
        self,
        file: Source,
        options: ReadOptions,
        remarks: Remarks,
        certain: Callable[[], Counter[str]],
    ) -> None:
        self._name, self._is_typed = source_name(file), is_terminal(file)
        self._options, self._remarks, self._certain = options, remarks, certain
        self._held: list[str] = []
        self._context: list[str] = []
        self._lines_done = 0
        self._column: Column | None = None
        self._seeks_column = options.column is not None
        self.format: str | None = None
        self.is_empty = True

    def document(self, lines: list[str]) -> Document:
        return Document(
            self._name, lines, self._options, self._remarks, {}, self._lines_done, self._context
        )

    def read(self, piece: Piece) -> list[Sentence]:
        """The sentences that this piece completes."""
        self._held += piece.lines
        if not any(map(str.strip, self._held)):
            self._advance(len(self._held))
            return []
        # No sentence is this long, so the reader may as well say what is wrong.
        size = sum(map(len, self._held))
        is_last = piece.is_last or size > limits.MAX_LINE_BYTES
        may_wait = bool(piece.lines) and not (is_last or self._is_typed) and size < PIECE_BYTES
        document = self._cells(is_last)
        if (format := self._format_of(document, is_last, may_wait)) is None:
            self._advance(len(document.lines) if document.are_cells else 0)
            return []
        # Prose that stops in mid-sentence is answered too, when nothing more comes.
        is_answered = is_last or (format == "text" and (self._is_typed or not piece.lines))
        end = len(document.lines) if is_answered else whole_lines(document, format)
        document = replace(document, lines=document.lines[:end])
        sentences = reading.read_document(document, format) if end else []
        self.is_empty &= not (sentences or document.rejected)
        if sentences:
            self.format = format
            if len(self._context) < _CONTEXT_LINES or format == "text":
                self._context = self._context[-_CONTEXT_LINES:] + document.lines[:_CONTEXT_LINES]
        self._advance(end)
        return sentences

    def _advance(self, lines: int) -> None:
        self._held = self._held[lines:]
        self._lines_done += lines

    def _cells(self, is_last: bool) -> Document:
        """The held lines; or, of a table, the cells of its whole rows."""
        if self._seeks_column:
            self._column = reading.chosen_column(self.document(self._held))
            if self._column:
                first = self._column.first + self._lines_done
                self._column = self._column._replace(first=first)
            self._seeks_column = False
        if self._column is None:
            return self.document(self._held)
        cut_short = (
            row.start for row in rows(self._held, self._column.delimiter) if row.is_cut_short
        )
        end = len(self._held) if is_last else next(cut_short, len(self._held))
        return self._column.cells(self.document(self._held[:end]))

    def _format_of(self, document: Document, is_last: bool, may_wait: bool) -> str | None:
        """The format of the held lines; None while too little has come to tell.

        Annotation settles it. Plain text does not, since brackets may come on a later line, and
        at a terminal each line may be of another kind.
        """
        if self.format not in (None, "text") and not self._is_typed:
            return self.format
        lines = document.lines
        if not (is_last or self._options.format or document.are_cells):
            lines = _telling_lines(document)
        if not any(map(str.strip, lines)):
            return None
        earlier = [] if self._is_typed else self._context
        formats = reading.candidate_formats(replace(document, lines=earlier + lines, context=[]))
        if len(formats) > 1 and self.format in formats:
            if self.format == "text" and not self._is_typed:
                kind = "Went on reading plain text, although later lines may be annotated"
                self._remarks.add(kind, self._name, count=0)
            return self.format
        is_doubtful = len(formats) > 1 or (
            not self.format and all(map(_MAY_BE_A_ROW.search, lines))
        )
        if not formats or (is_doubtful and may_wait and not document.are_cells):
            return None
        return reading.choose_format(document, formats, self._certain)


def _telling_lines(document: Document) -> list[str]:
    """The lines without a tree that is still open, and none if they are only a header so far."""
    lines = document.lines
    end = min(
        closed_lines(document.tree_lines, has_comments=True),
        closed_lines(made_round(lines), has_comments=False),
    )
    if end < len(lines) and _OPENS_TREE.match(lines[end]) and not document.options.tokenise:
        lines = lines[:end]
    return [] if all(map(_OPENS_COLUMNS.match, lines)) else lines
