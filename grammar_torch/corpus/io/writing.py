"""Write sentences in any of the formats that have a writer."""

import gzip
import os
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import IO

from grammar_torch.corpus.corpus import (
    Corpus,
    SentenceLike,
    as_sentence,
    as_sentences,
    listed_sentences,
)
from grammar_torch.corpus.extras import listed_names
from grammar_torch.corpus.formats import WRITERS
from grammar_torch.corpus.formats.conll import base_chunks
from grammar_torch.corpus.sentence import Sentence, Terminals
from grammar_torch.corpus.tagsets import NO_TAG
from grammar_torch.display.markup import for_terminal
from grammar_torch.errors import ConfigError, CorpusError, warn
from grammar_torch.files.output import PathLike, output_file


def format_sentence(sentence: SentenceLike, format: str, terminals: Terminals = "auto") -> str:
    """One sentence, without a final line end. In conll, a line end then leaves a blank line.

    bare and text have room for one token a position, which `terminals` chooses.
    """
    _check_format(format)
    sentence = as_sentence(sentence)
    if not sentence.words:
        raise CorpusError(
            f"{sentence.source or 'A sentence'} has no tokens to write. Leave it out."
        )
    if format in ("bare", "text"):
        sentence = Sentence(sentence.tokens(terminals), None, sentence.brackets, sentence.source)
    return WRITERS[format](sentence)


def write_corpus(corpus: Iterable[SentenceLike], target: PathLike | IO[str], format: str) -> None:
    """Write to a text stream, or atomically to a UTF-8 file, compressed if its name ends in .gz.

    Only jsonl has a place for extras. In another format, a warning names those that were left out.
    """
    _check_format(format)
    terminals: Terminals = corpus.terminals if isinstance(corpus, Corpus) else "auto"
    corpus = as_sentences(corpus) if isinstance(corpus, list | tuple) else corpus  # Else, stream.
    sentences: Iterable[Sentence] = map(as_sentence, listed_sentences(corpus), count(1))
    if format == "conll":
        sentences = _fit_columns(list(sentences))
    names: dict[str, None] = {}

    def lines() -> Iterator[str]:
        for sentence in sentences:
            if sentence.extras:
                names.update(dict.fromkeys(sentence.extras))
            if sentence.non_phrases:
                names["non_phrases"] = None
            yield format_sentence(sentence, format, terminals) + "\n"

    _write_lines(lines(), target)
    if names and format != "jsonl":
        warn(
            f"{format} has no place for extras, so these were left out: {listed_names(names)}. "
            "jsonl keeps them."
        )


def _write_lines(lines: Iterable[str], target: PathLike | IO[str]) -> None:
    if not isinstance(target, str | os.PathLike):
        target.writelines(_as_shown(lines, target))
        return
    is_compressed = Path(target).suffix == ".gz"
    with output_file(target) as file:
        # With no name or time in the header, the same corpus always gives the same bytes.
        packed = gzip.GzipFile("", "wb", fileobj=file, mtime=0) if is_compressed else None
        with packed or nullcontext(file) as stream:
            stream.writelines(map(str.encode, _as_shown(lines, file)))


def _as_shown(lines: Iterable[str], stream: object) -> Iterable[str]:
    return map(for_terminal, lines) if getattr(stream, "isatty", bool)() else lines


def _check_format(format: str) -> None:
    if format not in WRITERS:
        raise ConfigError(f"{format} cannot be written. Choose from {', '.join(WRITERS)}.")


def _fit_columns(sentences: list[Sentence]) -> list[Sentence]:
    """Give every sentence the same columns, and say how many brackets they cannot hold."""
    if lost := sum(len(s.brackets) - len(base_chunks(s)) for s in sentences):
        warn(
            f"Chunks cannot nest, so {lost:,} bracket(s) that hold others were left out. "
            "penn and jsonl keep them all.",
            stacklevel=3,
        )
    if not any(sentence.tags for sentence in sentences):
        return sentences
    return [s if s.tags else replace(s, tags=(NO_TAG,) * len(s)) for s in sentences]
