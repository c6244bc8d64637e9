"""Read a corpus: list the files, decode each, find its format, and parse it."""

import logging
import warnings
from collections import Counter
from collections.abc import Hashable, Iterable

from grammar_torch.corpus.byte_decoding import read_text, source_name
from grammar_torch.corpus.corpus import Corpus
from grammar_torch.corpus.formats import READERS
from grammar_torch.corpus.formats.detection import plausible_formats
from grammar_torch.corpus.formats.document import Document, ReadOptions, Remarks
from grammar_torch.corpus.formats.tokens import split_lines
from grammar_torch.corpus.preprocessing import check_terminals
from grammar_torch.corpus.sentence import Sentence, Terminals
from grammar_torch.corpus.sources import Source, list_files
from grammar_torch.errors import ConfigError, CorpusError, GrammarTorchWarning
from grammar_torch.gc_pause import collector_paused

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
    """
    check_terminals(terminals)
    if format not in (None, "auto", *READERS):
        raise ConfigError(f"--format {format} is unknown. Choose from {', '.join(READERS)}.")
    options = ReadOptions(skip_bad, keep_function_tags, keep_empty_elements, allow_crossing)
    remarks = Remarks()
    parsers: dict[Hashable, object] = {}
    with collector_paused():
        documents = [
            Document(
                source_name(file), split_lines(read_text(file, encoding)), options, remarks, parsers
            )
            for file in list_files(sources)
        ]
        names = [document.name for document in documents]
        is_given = format and format != "auto"
        formats = (
            [str(format)] * len(names) if is_given else _detect(documents, parentheses_are_tokens)
        )
        sentences: list[Sentence] = []
        documents.reverse()
        for chosen in formats:
            sentences += _parse(documents.pop(), chosen)
    for message in remarks.messages():
        warnings.warn(message, GrammarTorchWarning, stacklevel=2)
    if not sentences:
        raise CorpusError(f"{names[0]}: no sentence could be read. Check the file and --format.")

    examples = dict(zip(formats, names, strict=True))
    corpus = Corpus(sentences, terminals, "+".join(examples))
    if len(examples) > 1:
        listing = ", ".join(f"{name} is {chosen}" for chosen, name in examples.items())
        message = f"The files differ in format: {listing}. If that is wrong, give --format."
        warnings.warn(message, GrammarTorchWarning, stacklevel=2)
    origin = names[0] if len(names) == 1 else f"{len(names):,} files"
    logger.info("Read %s as %s: %s sentence(s).", origin, corpus.format, f"{len(corpus):,}")
    return corpus


def _detect(documents: list[Document], parentheses_are_tokens: bool) -> list[str]:
    """Each file's format. One that reads two ways follows the files that read only one way."""
    candidates = [plausible_formats(document, parentheses_are_tokens) for document in documents]
    certain = Counter(formats[0] for formats in candidates if len(formats) == 1)
    chosen = []
    for document, formats in zip(documents, candidates, strict=True):
        supported = [name for name, _ in certain.most_common() if name in formats]
        if not supported and formats:
            flags = " or ".join(f"--format {name}" for name in formats)
            raise CorpusError(
                f"{document.name} can be read in more than one way, with different tokens. "
                f"Say which is meant: {flags}."
            )
        chosen.append((supported or [*certain, "text"])[0])
    return chosen


def _parse(document: Document, format: str) -> list[Sentence]:
    sentences = READERS[format](document)
    if not sentences and not document.rejected:
        if not document.options.skip_bad:
            raise CorpusError(
                f"{document.name} holds no sentences. Give a file that does, "
                "or pass over empty ones with --skip-bad."
            )
        document.remarks.add("Skipped {} empty file(s)", document.name)
    return sentences
