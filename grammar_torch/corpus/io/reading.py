"""Read a corpus: list the files, decode each, find its format, and parse it."""

import logging
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from contextlib import contextmanager
from reprlib import repr as brief
from typing import Any

from grammar_torch.corpus.corpus import Corpus
from grammar_torch.corpus.detection.cascade import ambiguity, plausible_formats
from grammar_torch.corpus.detection.foreign import remark_on_annotation
from grammar_torch.corpus.formats import READERS
from grammar_torch.corpus.formats.document import Document, ForeignFormat, ReadOptions, Remarks
from grammar_torch.corpus.formats.table import Column, find_column, is_named_as_table
from grammar_torch.corpus.formats.tokens import split_lines
from grammar_torch.corpus.io.byte_decoding import read_text, source_name
from grammar_torch.corpus.io.sources import Source, list_files
from grammar_torch.corpus.preprocessing import check_terminals
from grammar_torch.corpus.sentence import Sentence, Terminals
from grammar_torch.errors import ConfigError, CorpusError, GrammarTorchWarning
from grammar_torch.runtime.gc_pause import collector_paused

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
        tokenise: Cut plain text, wrapped or not, into sentences and Penn tokens.
        column: The name, or the number from 1, of the column of a CSV or TSV file to read.
        xpos: Take CoNLL-U's XPOS tags, where otherwise they are its UPOS tags.
        known_tags: A grammar's terminals. XPOS is taken unasked if it fits them better.
        expects_text: Take a file for text if its parentheses may be asides and not bare brackets.
    """
    check_terminals(terminals)
    options = read_options(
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
    )
    remarks = Remarks()
    parsers: dict[Hashable, object] = {}
    files = list_files(sources)
    sentences: list[Sentence] = []
    examples: dict[str, str] = {}
    with collector_paused():
        waiting = []
        for file in files:
            lines = split_lines(read_text(file, encoding))
            document = Document(source_name(file), lines, options, remarks, parsers)
            with skipping_foreign(document, len(files)):
                if table_column := chosen_column(document):
                    document = table_column.cells(document)
                waiting.append((document, candidate_formats(document)))
        certain = Counter(formats[0] for _, formats in waiting if len(formats) == 1)
        waiting.reverse()
        while waiting:
            document, formats = waiting.pop()
            chosen = choose_format(document, formats, lambda: certain)
            examples[chosen] = document.name
            found = read_document(document, chosen)
            if not found and not document.rejected:
                note_empty(document)
            sentences += found
    for message in remarks.messages():
        warnings.warn(message, GrammarTorchWarning, stacklevel=2)
    corpus = Corpus(sentences, terminals, "+".join(examples))
    report_reading(files, examples, len(corpus))
    return corpus


def read_options(*, format: str | None = None, column: object = None, **others: Any) -> ReadOptions:
    if format not in (None, "auto", *READERS):
        raise ConfigError(f"--format {format} is unknown. Choose from {', '.join(READERS)}.")
    name = None if column is None else str(column)
    return ReadOptions(None if format == "auto" else format, column=name, **others)


@contextmanager
def skipping_foreign(document: Document, files: int) -> Iterator[None]:
    """With `skip_bad`, pass over one file of several that is of a kind which cannot be read."""
    try:
        yield
    except ForeignFormat as refusal:
        if files == 1 or not document.options.skip_bad:
            raise
        document.remarks.add("Skipped {} file(s)", str(refusal).rpartition(". ")[0])


def chosen_column(document: Document) -> Column | None:
    """The column that was asked for. A file that is no table may stand beside one that is."""
    name = document.options.column
    if name is None or not any(map(str.strip, document.lines)):
        return None
    if column := find_column(document, name):
        return column
    first = next(filter(None, map(str.strip, document.lines)))
    if is_named_as_table(document) or first.isidentifier():
        raise ForeignFormat(
            f"{document.name} has no column {name!r}: its first line is {brief(first)}. "
            "Give --column a name from the header, or a number from 1."
        )
    document.remarks.add("--column was not used on {} file(s) with no such column", document.name)
    return None


def candidate_formats(document: Document) -> list[str]:
    return [document.options.format] if document.options.format else plausible_formats(document)


def choose_format(
    document: Document, formats: list[str], certain: Callable[[], Counter[str]]
) -> str:
    """A file that reads two ways follows the files that are `certain` to read only one way."""
    if len(formats) == 1:
        return formats[0]
    others = [name for name, _ in certain().most_common()]
    supported = [name for name in others if name in formats]
    if formats and not supported:
        raise ambiguity(document, formats)
    return (supported or [*others, "text"])[0]


def read_document(document: Document, format: str) -> list[Sentence]:
    if format == "text" and not document.options.format:
        remark_on_annotation(document)
    if format != "text" and document.options.tokenise:
        kind = "--tokenise was not used on annotated text, which has its own tokens"
        document.remarks.add(kind, document.name, count=0)
    return READERS[format](document)


def note_empty(document: Document) -> None:
    if not document.options.skip_bad:
        raise CorpusError(
            f"{document.name} holds no sentences. Give a file that does, "
            "or pass over empty ones with --skip-bad."
        )
    document.remarks.add("Skipped {} empty file(s)", document.name)


def report_reading(files: list[Source], examples: dict[str, str], sentences: int) -> None:
    """Say what was read. `examples` has the name of a file in each format."""
    first = source_name(files[0])
    if not sentences:
        raise CorpusError(f"{first}: no sentence could be read. Check the file and --format.")
    if len(examples) > 1:
        listing = ", ".join(f"{name} is {chosen}" for chosen, name in examples.items())
        change = f"The files differ in format: {listing}"
        if len(files) == 1:  # Only a stream can change on the way.
            change = f"{first} was read as {', then as '.join(examples)}"
        message = f"{change}. If that is wrong, give --format."
        warnings.warn(message, GrammarTorchWarning, stacklevel=3)
    origin = first if len(files) == 1 else f"{len(files):,} files"
    logger.info("Read %s as %s: %s sentence(s).", origin, "+".join(examples), f"{sentences:,}")
