"""`grammar-torch parse`: print one tree per sentence, as the sentences arrive."""

from __future__ import annotations

import logging
import math
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

from jsonargparse import ArgumentParser, Namespace

from grammar_torch.cli.common.grammar_options import (
    add_decoding_options,
    add_device_option,
    add_ensemble_option,
    add_fallback_option,
    add_grammar_argument,
    load_for_parsing,
    suited_to,
)
from grammar_torch.cli.common.options import (
    SOURCES_HELP,
    add_corpus_options,
    add_flag,
    reading_keywords,
)
from grammar_torch.corpus.extras import listed_names
from grammar_torch.corpus.formats.jsonl import json_line
from grammar_torch.corpus.io.reading import stream_corpus
from grammar_torch.display.tables import json_number
from grammar_torch.errors import warn

if TYPE_CHECKING:
    from grammar_torch.corpus import Sentence
    from grammar_torch.grammar import Confidence, Grammar, Parse

logger = logging.getLogger(__name__)


class _Answer(NamedTuple):
    """A sentence as it was read, and its parse, whose tags may be the grammar's own."""

    sentence: Sentence
    found: Confidence

    @property
    def doubt(self) -> float | None:
        return self.found.doubt


def add_arguments(parser: ArgumentParser) -> None:
    add_grammar_argument(parser)
    add_ensemble_option(parser)
    add_device_option(parser)
    parser.add_argument("corpus", nargs="*", metavar="FILE", help=f"{SOURCES_HELP} (the default)")
    add_decoding_options(parser, "give longer sentences a flat NOPARSE tree")
    add_flag(parser, "--respect-brackets", "keep the file's own brackets, labels and tags")
    parser.add_argument(
        "--k-best",
        type=int,
        metavar="K",
        help="print K trees a sentence, each after its log probability, then an empty line",
    )
    add_flag(
        parser,
        "--log-probabilities",
        "start each line with the natural log of the sentence's probability, and a tab",
    )
    add_flag(
        parser,
        "--json",
        "print one JSON object a sentence, with its extras and each bracket's probability",
    )
    parser.add_argument(
        "--least-sure",
        type=int,
        metavar="N",
        help="print only the N least sure sentences; `ask` chooses better what to correct",
    )
    add_flag(parser, "--no-labels", "print induced symbols, ignoring a labeller")
    add_fallback_option(parser)
    add_corpus_options(parser)


def run(arguments: Namespace) -> None:
    from grammar_torch.grammar import least_sure

    grammar = load_for_parsing(arguments)
    tally = _Tally()
    parts: Iterable[list[Any]] = _parsed_parts(grammar, arguments, tally)
    if arguments.least_sure is not None:
        doubted: list[Any] = least_sure(chain.from_iterable(parts), arguments.least_sure)
        parts = [doubted]
        if doubted and not arguments.json:
            logger.info("Their sources: %s.", ", ".join(each.sentence.source for each in doubted))
    for part in filter(None, parts):
        lines = (
            _as_json(*a) if arguments.json else _as_text(a.found.parse, arguments) for a in part
        )
        print("\n".join(lines), flush=True)
    tally.report(is_pruned="unpruned" in grammar.parts)
    if tally.extras and not arguments.json:
        logger.info("Only --json prints the extras: %s.", listed_names(tally.extras))


def _parsed_parts(grammar: Grammar, arguments: Namespace, tally: _Tally) -> Iterator[list[_Answer]]:
    """The input's parses, as it arrives. Posteriors are found only where they will be used."""
    from grammar_torch.grammar import Confidence

    ranked = arguments.k_best is not None
    options = {
        "decode": arguments.decode or ("viterbi" if ranked else None),
        "max_length": arguments.max_length,
        "respect_brackets": arguments.respect_brackets,
        "k_best": arguments.k_best if ranked else 1,
        "log_probabilities": arguments.log_probabilities
        or (arguments.json and grammar.is_language_model),
        "fallback": not arguments.no_fallback,
        "labels": not arguments.no_labels,
        "terminals": arguments.terminals,
    }
    reading = reading_keywords(arguments) | suited_to(grammar, arguments.respect_brackets)
    for part in stream_corpus(arguments.corpus or "-", **reading):
        with tally.warning_once():
            if arguments.json or arguments.least_sure is not None:
                found = grammar.confidences(part, **options)
            else:
                found = [*map(Confidence, grammar.parse_all(part, **options))]
        tally.add([each.parse for each in found])
        yield list(map(_Answer, part, found))


def _as_text(parse: Parse, arguments: Namespace) -> str:
    lead = ""
    if arguments.log_probabilities:
        lead = "-\t" if parse.log_probability is None else f"{parse.log_probability:.10g}\t"
    if arguments.k_best is None:
        return f"{lead}{parse}"
    ranked = [(tree.log_probability, str(tree)) for tree in parse.k_best]
    return "".join(f"{lead}{p:.10g}\t{tree}\n" for p, tree in ranked or [(-math.inf, str(parse))])


def _as_json(sentence: Sentence, found: Confidence) -> str:
    parse = found.parse
    score = parse.log_probability
    record = {
        "tree": str(parse),
        "log_probability": None if score is None else json_number(score),
        "failure": parse.failure,
        "fallback": parse.fallback,
        "k_best": [{"tree": str(t), "log_probability": t.log_probability} for t in parse.k_best],
        "brackets": [bracket._asdict() for bracket in found.brackets],
        "doubt": found.doubt,
        "calibrated": found.calibrated,
        "source": sentence.source,
        "words": sentence.words,
        "tags": sentence.tags,
    }
    return json_line(record, sentence)


class _Tally:
    """What is left to say at the end, kept without the parses themselves."""

    def __init__(self) -> None:
        self._sentences = 0
        self._fallbacks: Counter[str] = Counter()
        self._failures: Counter[str] = Counter()
        self._first_places: dict[str, str] = {}
        self._warned: set[str] = set()
        self.extras: dict[str, None] = {}

    @contextmanager
    def warning_once(self) -> Iterator[None]:
        """Each part of the input would repeat a warning, with other figures in it."""
        with warnings.catch_warnings(record=True) as caught:
            yield
        for warning in caught:
            if (opening := re.split(r"[0-9']", str(warning.message))[0]) not in self._warned:
                self._warned.add(opening)
                warnings.warn(warning.message, stacklevel=1)

    def add(self, parses: list[Parse]) -> None:
        from grammar_torch.grammar.parsing.results import count_fallbacks

        self._sentences += len(parses)
        self._fallbacks.update(count_fallbacks(parses))
        for parse in parses:
            self.extras.update(dict.fromkeys(parse.sentence.extras))
            if parse.failure:
                self._failures[parse.failure] += 1
                self._first_places.setdefault(parse.failure, parse.sentence.source)

    def report(self, is_pruned: bool) -> None:
        if is_pruned or any(self._fallbacks.values()):
            counts = ", ".join(f"{name} {count:,}" for name, count in self._fallbacks.items())
            logger.info("Sentences that needed a fallback: %s.", counts)
        for failure, count in self._failures.items():
            warn(
                f"{count:,} of {self._sentences:,} sentence(s) not parsed ({failure}), the first "
                f"at {self._first_places[failure]}. Each keeps its line, as a flat NOPARSE tree.",
                stacklevel=1,
            )
