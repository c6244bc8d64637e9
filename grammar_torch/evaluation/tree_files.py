"""A gold file and a parser's output, read so that their sentences stay in step."""

import io
import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from grammar_torch.corpus import Bracket, Corpus, Sentence, read_corpus, read_text
from grammar_torch.corpus.formats.document import ForeignFormat
from grammar_torch.corpus.io.byte_decoding import STANDARD_INPUT, source_name
from grammar_torch.corpus.sentence import without_empty_elements
from grammar_torch.corpus.tagsets import category
from grammar_torch.corpus.transforms.editing import with_named_parentheses
from grammar_torch.errors import ConfigError, CorpusError
from grammar_torch.evaluation.spans import Parses
from grammar_torch.files.storage import PathLike

logger = logging.getLogger(__name__)

_FAILED_PARSE = re.compile(r"\s*\((?:TOP|ROOT|NOPARSE)?\s*(?:\(\s*\)\s*)?\)\s*")


def read_pair(
    gold: PathLike, test: PathLike, **reading: Any
) -> tuple[list[Sentence], list[Sentence | None]]:
    """The trees as written, with traces and function tags, and None for each failed parse.

    A failed parse is a line such as `(())`, or a blank line if that evens out the two files.
    Parentheses are spelt -LRB- and -RRB- in both. `reading` goes on to `read_corpus`.
    """
    if gold == test == STANDARD_INPUT:
        raise ConfigError("Only one of the two files can be standard input. Name the other.")
    truths = list(map(with_named_parentheses, read_trees(gold, reading)[0]))
    as_written, lines = read_trees(test, reading)
    trees = list(map(with_named_parentheses, as_written))
    parses = _with_failures(trees, lines, len(truths))
    if any(map(_is_wrapped, truths)) != any(map(_is_wrapped, trees)):
        logger.info("Only one file puts unlabelled brackets around its trees: they are not scored.")
        return list(map(_unwrapped, truths)), [parse and _unwrapped(parse) for parse in parses]
    return truths, parses


def without_annotation(
    gold: Sequence[Sentence], test: Parses
) -> tuple[list[Sentence], list[Sentence | None]]:
    """A pair from `read_pair`, without the traces and function tags that only EVALB reads."""

    def plain(sentence: Sentence) -> Sentence:
        spoken = without_empty_elements(sentence)
        brackets = (Bracket(i, j, label and category(label)) for i, j, label in spoken.brackets)
        return replace(spoken, brackets=tuple(brackets))

    return list(map(plain, gold)), [parse and plain(parse) for parse in test]


def read_trees(source: PathLike, reading: dict[str, Any]) -> tuple[Corpus, list[str]]:
    """The sentences but for failed parses, and the lines if `source` is a single file."""
    options: dict[str, Any] = {"keep_function_tags": True, "keep_empty_elements": True, **reading}
    if source != STANDARD_INPUT and (Path(source).is_dir() or not Path(source).exists()):
        return read_corpus(source, **options), []
    lines = read_text(source, reading.get("encoding")).split("\n")
    stream = io.StringIO("\n".join("" if _FAILED_PARSE.fullmatch(s) else s for s in lines))
    stream.name = source_name(source)
    try:
        return read_corpus(stream, **options), lines
    except CorpusError as first_error:
        if reading.get("format") or isinstance(first_error, ForeignFormat):
            raise
        # A few trees with unfamiliar labels could be bare brackets too; here they are trees.
        try:
            stream.seek(0)
            options["format"] = "penn"
            return read_corpus(stream, **options), lines
        except CorpusError:
            raise first_error from None


def _with_failures(trees: list[Sentence], lines: list[str], wanted: int) -> list[Sentence | None]:
    failed = [at for at, line in enumerate(lines, 1) if _FAILED_PARSE.fullmatch(line)]
    missing = wanted - len(trees) - len(failed)
    # What follows the last line end is not a line.
    blank = [at for at, line in enumerate(lines[:-1], 1) if not line.strip()]
    last_filled = max((at for at, line in enumerate(lines, 1) if line.strip()), default=0)
    if sum(at < last_filled for at in blank) <= missing <= len(blank):
        failed += blank[:missing]
    if not failed:
        return list(trees)
    numbered: list[tuple[int, Sentence | None]] = [(at, None) for at in failed]
    numbered += [(int(tree.source.rpartition(":")[2]), tree) for tree in trees]
    return [tree for _, tree in sorted(numbered, key=lambda entry: entry[0])]


def _is_wrapped(sentence: Sentence) -> bool:
    """Whether a labelled tree stands in an unlabelled bracket, as in `( (S ...) )`."""
    brackets = sentence.brackets
    return len(brackets) > 1 and brackets[0].label is None and brackets[1].label is not None


def _unwrapped(sentence: Sentence) -> Sentence:
    return replace(sentence, brackets=sentence.brackets[1:]) if _is_wrapped(sentence) else sentence
