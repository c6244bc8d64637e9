"""Read a corpus: list the files, decode each, detect its format, and parse its sentences.

A `_FileReader` takes the text of one file in pieces. `read_corpus` gives it the whole file as one
piece, and detects every file's format before it parses any. `stream_corpus` parses each piece as
it arrives, so that a pipe is answered at once and memory does not grow with the input.
"""

import logging
import re
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from grammar_torch.corpus import limits
from grammar_torch.corpus.corpus import Corpus
from grammar_torch.corpus.detection.boundaries import lines_for_detection
from grammar_torch.corpus.detection.catalogue import FORMATS
from grammar_torch.corpus.detection.choice import ambiguity, plausible_formats
from grammar_torch.corpus.formats.document import (
    Document,
    ForeignFormat,
    ReadOptions,
    Remarks,
    sample_lines,
)
from grammar_torch.corpus.formats.prose import tokenised
from grammar_torch.corpus.formats.tokens import split_lines
from grammar_torch.corpus.formats.typed.bracketed_prose import has_prose_tokens
from grammar_torch.corpus.formats.typed.questions import describe_answers, remark_on_marks
from grammar_torch.corpus.io.byte_decoding import (
    PIECE_BYTES,
    STANDARD_INPUT,
    Source,
    is_live,
    source_name,
    text_pieces,
)
from grammar_torch.corpus.io.characters import in_characters
from grammar_torch.corpus.io.sources import list_files
from grammar_torch.corpus.preprocessing import check_terminals
from grammar_torch.corpus.sentence import Sentence, Terminals
from grammar_torch.corpus.tables.selection import Selection, select
from grammar_torch.corpus.tables.table import with_row_extras
from grammar_torch.corpus.tables.token_rows import remark_on_single_tokens
from grammar_torch.errors import ConfigError, CorpusError, warn
from grammar_torch.runtime.gc_pause import collector_paused

#: Enough sentences to fill batches of equal length, and few enough that their parses are small.
PART_SENTENCES = 2048
_CONTEXT_LINES = 200
_MAY_BE_A_ROW = re.compile(r"\t|^\w+([,;]\w+)+$")

logger = logging.getLogger(__name__)


def read_corpus(
    sources: Source | Iterable[Source],
    *,
    format: str | None = None,
    encoding: str | None = None,
    skip_bad: bool = False,
    terminals: Terminals = "auto",
    keep_function_tags: bool = False,
    keep_empty_elements: bool = False,
    allow_crossing: bool = False,
    parentheses_are_tokens: bool = False,
    tokenise: bool = False,
    column: str | int | None = None,
    xpos: bool = False,
    known_tags: Collection[str] = (),
    expects_text: bool = False,
    group_by: str | int | None = None,
    characters: bool = False,
    keep_origins: bool = False,
) -> Corpus:
    """Read sentences from files.

    Args:
        sources: A path, glob, folder, open stream, "-", "nltk:treebank" or "palindromes:SEED",
            or a list of them.
        format: One of `READ_FORMATS`. By default each file's is found from its content.
        encoding: The encoding of files without a byte-order mark. By default it is detected.
        skip_bad: Drop malformed sentences with a warning, where otherwise the first is an error.
        terminals: What a grammar will see. "auto" is tags if every sentence has them.
        keep_function_tags: Keep NP-SBJ-1 whole, where otherwise it is NP.
        keep_empty_elements: Keep traces as tokens, and a tree's unlabelled root as a bracket.
        allow_crossing: Accept crossing brackets, which only JSON Lines can hold.
        parentheses_are_tokens: Take a file for text, not for brackets, if every parenthesis in it
            stands between spaces.
        tokenise: Cut plain text, wrapped or not, into sentences and Penn tokens. Phrases that are
            typed into it, as in `[NP The cells] didn't divide.`, become brackets.
        column: The name, or the number from 1, of the column of a CSV or TSV file to read, or
            the key of JSON Lines. The others become the `extras` of each sentence.
        xpos: Take CoNLL-U's XPOS tags, where otherwise they are its UPOS tags.
        known_tags: A grammar's terminals. XPOS is taken unasked if it fits them better.
        expects_text: Take a file for text if its parentheses may be asides and not bare brackets.
        group_by: If `column` has a token a row, the column that numbers the sentences. Commas
            separate several.
        characters: Make each character a token, except for white space.
        keep_origins: If words are cut up, or have a row each, give each token its word's number,
            typed form and `file:line` in the extra "grammar_torch.origins". `tokenise` then
            cuts up the rows of `group_by` too.
    """
    check_terminals(terminals)
    options = _read_options(
        format=format,
        skip_bad=skip_bad,
        keep_function_tags=keep_function_tags,
        keep_empty_elements=keep_empty_elements,
        allow_crossing=allow_crossing,
        parentheses_are_tokens=parentheses_are_tokens,
        tokenise=tokenise,
        column=column,
        xpos=xpos,
        known_tags=known_tags,
        expects_text=expects_text,
        group_by=group_by,
        characters=characters,
        keep_origins=keep_origins,
    )
    reading = _Reading(list_files(sources), encoding, options, whole=True)
    with collector_paused():
        readers = [reader for file in reading.files for reader in _FileReader(reading, file)]
        certain = _count_certain(reader.formats for reader in readers)
        sentences = [sentence for reader in readers for sentence in reader.parse(lambda: certain)]
    reading.warn(is_last=True)
    corpus = Corpus(sentences, terminals, "+".join(reading.file_by_format))
    reading.report()
    return corpus


def stream_corpus(
    sources: Source | Iterable[Source],
    *,
    encoding: str | None = None,
    terminals: Terminals = "auto",
    **keywords: Any,
) -> Iterator[Corpus]:
    """Yield the sentences of `read_corpus`, whose arguments this takes, in parts.

    A part has `PART_SENTENCES` sentences, except that what a pipe has sent is yielded at once.

    The format is detected from what has arrived, or from the first 256 KiB of a file. With
    `tokenise`, a line that stops in mid-sentence waits one second for the next. A fault late in the
    input raises only after the earlier parts have been yielded.
    """
    check_terminals(terminals)
    options = _read_options(**keywords)
    reading = _Reading(list_files(sources), encoding, options, whole=False)
    certain = cache(lambda: _count_certain(map(reading.first_piece_formats, reading.files)))
    sentences: list[Sentence] = []

    def parts(*, flush: bool) -> Iterator[Corpus]:
        while len(sentences) >= (1 if flush else PART_SENTENCES):
            reading.warn(is_last=False)
            yield Corpus(sentences[:PART_SENTENCES], terminals, "+".join(reading.file_by_format))
            del sentences[:PART_SENTENCES]

    for file in reading.files:
        yield from parts(flush=is_live(file))
        for reader in _FileReader(reading, file):
            sentences += reader.parse(certain)
            yield from parts(flush=is_live(file))
    yield from parts(flush=True)
    reading.warn(is_last=True)
    reading.report()


def _read_options(
    format: str | None = None, column: object = None, group_by: object = None, **others: Any
) -> ReadOptions:
    if format not in (None, "auto", *FORMATS):
        known = ", ".join(sorted(FORMATS))
        raise ConfigError(f"--format {format} is unknown. Choose from {known}.")
    if group_by is not None and column is None:
        raise ConfigError("--group-by needs --column, to say which column holds the tokens.")
    name, key = (None if each is None else str(each) for each in (column, group_by))
    return ReadOptions(None if format == "auto" else format, column=name, group_by=key, **others)


class _Reading:
    """What the files of one call share: its settings, and what there is to tell the user."""

    def __init__(
        self, files: list[Source], encoding: str | None, options: ReadOptions, *, whole: bool
    ) -> None:
        self.files, self.encoding, self.options, self.whole = files, encoding, options, whole
        self.remarks, self.n_sentences = Remarks(), 0
        self.parsers: dict[Hashable, object] = {}
        self.file_by_format: dict[str, str] = {}

    def first_piece_formats(self, file: Source) -> list[str]:
        """Look ahead at a file's candidate formats. A pipe has none: it cannot be read twice."""
        if isinstance(file, Path) and not is_live(file):
            with suppress(CorpusError), warnings.catch_warnings(action="ignore"):
                lines = split_lines(next(text_pieces(file, self.encoding, whole=False)).text)
                return _candidate_formats(Document("", lines, self.options, Remarks()))
        return []

    def warn(self, *, is_last: bool) -> None:
        for message in self.remarks.messages(is_last=is_last):
            warn(message, stacklevel=3)

    def report(self) -> None:
        """Log what was read. Raise if that is nothing, and warn if it is in several formats."""
        first, formats = source_name(self.files[0]), self.file_by_format
        if not self.n_sentences:
            raise CorpusError(f"{first}: no sentence could be read. Check the file and --format.")
        # Questions declare their format, as --tokenise declares text. Prose is text with phrases.
        expected = {"questions", "text"} if self.options.tokenise else {"questions"}
        if len({"text" if name == "prose" else name for name in formats} - expected) > 1:
            listing = ", ".join(f"{name} is {format}" for format, name in formats.items())
            change = f"The files differ in format: {listing}"
            if len(self.files) == 1:  # The format changed from one piece to the next.
                change = f"{first} was read as {', then as '.join(formats)}"
            warn(f"{change}. If that is wrong, give --format.", stacklevel=3)
        origin = first if len(self.files) == 1 else f"{len(self.files):,} files"
        count = f"{self.n_sentences:,}"
        logger.info("Read %s as %s: %s sentence(s).", origin, "+".join(formats), count)
        if "questions" in formats:
            logger.info(describe_answers(self.remarks.answers))


class _FileReader:
    """The state of one file. Iterate to take in each piece, and call `parse` for its sentences.

    The lines of an incomplete sentence stay pending until a later piece completes it.
    """

    def __init__(self, reading: _Reading, file: Source) -> None:
        self._reading, self._file = reading, file
        is_typed = file == STANDARD_INPUT and sys.stdin and sys.stdin.isatty()
        self._is_terminal = not reading.whole and is_typed
        self._pending = Document(source_name(file), [], reading.options, reading.remarks)
        self._selection: Selection | None = None
        self._seeks_column = self._is_empty = True
        self._format: str | None = None

    def __iter__(self) -> Iterator["_FileReader"]:
        """Yield this reader after each piece, with the candidate formats in `formats`."""
        reading, whole = self._reading, self._reading.whole
        try:
            for text, is_last in text_pieces(self._file, reading.encoding, whole=whole):
                lines = self._pending.lines + split_lines(text)[: None if is_last else -1]
                parsers = reading.parsers if whole else {}  # Their caches grow with the input.
                self._pending = replace(self._pending, lines=lines, parsers=parsers)
                self._size = 0 if is_last else sum(map(len, lines))
                self._is_last, self._may_continue = is_last, bool(text) and not self._is_terminal
                # No sentence is this long, so stop waiting and let the parser say what is wrong.
                self._is_complete = is_last or self._size > limits.MAX_LINE_BYTES
                self._document = self._select_column()
                self.formats = _candidate_formats(self._document) if whole else self._detect_early()
                yield self
        except ForeignFormat as refusal:
            if len(reading.files) == 1 or not reading.options.skip_bad:
                raise
            reading.remarks.add("Skipped {} file(s)", str(refusal).rpartition(". ")[0])

    def parse(self, certain: Callable[[], Counter[str]]) -> list[Sentence]:
        """Return the sentences that the latest piece completes. See `_choose_format`."""
        reading, document, pending = self._reading, self._document, self._pending
        sentences, end = [], len(document.lines)
        if self.formats or reading.whole:
            format = _choose_format(document, self.formats, certain)
            # Prose that stops in mid-sentence is answered too, if no more is on its way.
            if not self._is_complete and (format not in ("text", "prose") or self._may_continue):
                end = _n_complete_lines(document, format)
                document = replace(document, lines=document.lines[:end])
            sentences = _parse(document, format) if end else []
            self._is_empty &= not (sentences or document.rejected)
            if sentences or reading.whole or format == "questions":  # Only line 1 declares that.
                self._format, reading.file_by_format[format] = format, document.name
            if sentences and (len(pending.context) < _CONTEXT_LINES or format == "text"):
                earlier = pending.context[-_CONTEXT_LINES:]
                pending.context = earlier + document.lines[:_CONTEXT_LINES]
        elif not document.are_cells and _has_text(document.lines):
            end = 0
        self._document = self._pending = replace(
            pending, lines=pending.lines[end:], lines_before=pending.lines_before + end
        )
        if self._is_last and self._is_empty:
            if not reading.options.skip_bad:
                cure = ", or pass over empty ones with --skip-bad" * (len(reading.files) > 1)
                raise CorpusError(
                    f"{document.name} holds no sentences. Give a file that does{cure}."
                )
            reading.remarks.add("Skipped {} empty file(s)", document.name)
        reading.n_sentences += len(sentences)
        return sentences

    def _select_column(self) -> Document:
        """Return the pending lines or, for a table, the chosen cell of each complete row."""
        document = self._pending
        if self._seeks_column and _has_text(document.lines):
            self._seeks_column, self._selection = False, select(document)
        if self._selection is None:
            return document
        return self._selection.cells(document, is_complete=self._is_complete)

    def _detect_early(self) -> list[str]:
        """Return the candidate formats of a stream so far, or none while it is too early to tell.

        An annotated format holds for the rest of the stream. Plain text does not, since brackets
        may come on a later line. At a terminal, each line may be in another format.
        """
        document, lines, format = self._document, self._document.lines, self._format
        if format and format != "text" and not self._is_terminal:
            return [format] if _has_text(self._pending.lines) else []
        if not (self._is_complete or document.options.format or document.are_cells):
            lines = lines_for_detection(document)
        if not _has_text(lines):
            return []
        earlier = [] if self._is_terminal else document.context
        formats = _candidate_formats(replace(document, lines=earlier + lines, context=[]))
        if len(formats) > 1 and format in formats:
            if not self._is_terminal:
                kind = "Went on reading plain text, although later lines may be annotated"
                document.remark_on_file(kind)
            return [format]
        is_doubtful = len(formats) > 1 or (not format and all(map(_MAY_BE_A_ROW.search, lines)))
        may_wait = self._may_continue and not self._is_complete and self._size < PIECE_BYTES
        return [] if is_doubtful and may_wait and not document.are_cells else formats


def _has_text(lines: list[str]) -> bool:
    return any(map(str.strip, lines))


def _candidate_formats(document: Document) -> list[str]:
    if document.group_keys:
        return ["rows"]
    asks_for_prose = document.options.tokenise and document.options.format == "square"
    if asks_for_prose and has_prose_tokens(sample_lines(document.lines)):
        return ["prose"]
    return [document.options.format] if document.options.format else plausible_formats(document)


def _count_certain(candidates: Iterable[list[str]]) -> Counter[str]:
    """Count, by format, the files that have exactly one candidate."""
    return Counter(formats[0] for formats in candidates if len(formats) == 1)


def _choose_format(
    document: Document, formats: list[str], certain: Callable[[], Counter[str]]
) -> str:
    """Return the only candidate, or else the one that is commonest among the `certain` files.

    `certain` is a function because a stream must open its other files to count them.
    """
    if len(formats) == 1:
        return formats[0]
    others = [name for name, _ in certain().most_common()]
    supported = [name for name in others if name in formats]
    if formats and not supported:
        raise ambiguity(document, formats)
    return (supported or [*others, "text"])[0]


def _n_complete_lines(document: Document, format: str) -> int:
    """A table's cell is complete with its row, unless rows are grouped."""
    is_whole = document.are_cells and format != "rows"
    return len(document.lines) if is_whole else FORMATS[format].complete_lines(document)


def _parse(document: Document, format: str) -> list[Sentence]:
    record, options = FORMATS[format], document.options
    if not options.format:
        record.hint(document)
    if format == "text":
        remark_on_single_tokens(document)
    if format in ("square", "tagged", "bare", "prose", "text"):
        remark_on_marks(document)
    sentences = record.read(document)
    if options.tokenise and format not in ("text", "prose", "questions"):
        is_plain = not any(sentence.tags or sentence.brackets for sentence in sentences)
        if format == "rows" and options.keep_origins and is_plain:
            sentences = [sentence for rows in sentences for sentence in tokenised(rows)]
        else:
            kind = "--tokenise was not used on annotated text, which has its own tokens"
            document.remark_on_file(kind)
    if document.row_extras and record.spans_rows:
        document.remark_on_file("Left out the other columns, since a sentence takes several rows")
    elif document.row_extras:
        sentences = with_row_extras(document, sentences)
    return in_characters(document, sentences) if options.characters else sentences
