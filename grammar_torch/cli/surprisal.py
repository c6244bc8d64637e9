"""`grammar-torch surprisal`: print how surprising each token is, given those before it."""

from __future__ import annotations

import csv
import json
import logging
import math
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jsonargparse import ArgumentParser, Namespace

from grammar_torch.cli.common.grammar_options import (
    add_device_option,
    add_grammar_argument,
    read_for,
)
from grammar_torch.cli.common.options import SOURCES_HELP, add_corpus_options, add_flag
from grammar_torch.cli.common.outputs import add_overwrite_option, check_image, check_output
from grammar_torch.corpus.extras import PerSpan, PerToken, free_name, listed_names
from grammar_torch.corpus.formats.jsonl import json_line
from grammar_torch.corpus.origins import ORIGINS, origins
from grammar_torch.corpus.sentence import keep_positions
from grammar_torch.display.tables import json_number
from grammar_torch.errors import warn
from grammar_torch.files.spreadsheets import guarded

if TYPE_CHECKING:
    from grammar_torch.corpus import Corpus, Sentence
    from grammar_torch.grammar import Surprisal

COLUMNS = (
    *("sentence", "position", "word", "terminal", "surprisal", "syntactic", "lexical", "status"),
    *("entropy", "within_class", "source"),
)
END = "</s>"

logger = logging.getLogger(__name__)


class _Result(NamedTuple):
    """A sentence's rows, which are its tokens or its typed words."""

    bits: Surprisal
    given: Sentence  # It has a token for each row, and holds the input's other columns.
    positions: Sequence[int]
    sources: Sequence[str]


def add_arguments(parser: ArgumentParser) -> None:
    add_grammar_argument(parser)
    add_device_option(parser)
    add = parser.add_argument
    add("corpus", nargs="*", metavar="FILE", help=f"{SOURCES_HELP} (the default)")
    add_flag(parser, "--json", "print one JSON object a sentence")
    add_flag(parser, "--end", f"give the end of each sentence a row too, as {END}")
    add_flag(parser, "--by-word", "sum the tokens back into the words as they were typed")
    add("--plot", metavar="IMAGE", help="also draw the first sentences, as .png, .svg or .pdf")
    add(
        "--latent",
        type=list[float] | None,
        metavar="VECTOR",
        help="a compound PCFG's latent vector, such as [0.5,-1]; by default zeros",
    )
    add("--max-length", type=int, default=500, metavar="TOKENS", help="refuse a longer sentence")
    add_overwrite_option(parser)
    add_corpus_options(parser)


def run(arguments: Namespace) -> None:
    from grammar_torch.grammar import load_grammar

    grammar = load_grammar(arguments.grammar, encoding=arguments.encoding, device=arguments.device)
    corpus = read_for(grammar, arguments.corpus or "-", arguments, keep_origins=True)
    if arguments.plot:
        check_image(arguments.plot)
        check_output(arguments.plot, [arguments.grammar, *arguments.corpus], arguments.overwrite)
    sentences = grammar.surprisal(
        corpus,
        latent=arguments.latent,
        terminals=arguments.terminals,
        max_length=arguments.max_length,
    )
    results = [_result(*pair, arguments.by_word) for pair in zip(sentences, corpus, strict=True)]
    if arguments.json:
        for result in results:
            print(_as_json(result.bits, result.given))
    else:
        _print_table(results, arguments.end)
    _warn_of_impossible(corpus, sentences)
    if arguments.plot:
        _plot([result.bits for result in results], Path(arguments.plot))


def _result(bits: Surprisal, given: Sentence, by_word: bool) -> _Result:
    from grammar_torch.grammar.prediction.surprisal import summed

    typed = origins(given)
    given = replace(given, extras={k: v for k, v in given.extras.items() if k != ORIGINS})
    if not by_word:
        return _Result(bits, given, range(1, len(given) + 1), [word.source for word in typed])
    firsts = [at for at, word in enumerate(typed) if not at or word != typed[at - 1]]
    numbers, _, sources = zip(*map(typed.__getitem__, firsts), strict=True)
    bits = summed(bits, [(word.number, word.typed) for word in typed])
    return _Result(bits, keep_positions(given, firsts), numbers, sources)


def _print_table(results: Sequence[_Result], with_end: bool) -> None:
    extras = [extra for result in results for extra in result.given.extras.items()]
    of_spans = dict.fromkeys(name for name, value in extras if isinstance(value, PerSpan))
    names = list(dict.fromkeys(name for name, _ in extras if name not in of_spans))
    header = list(COLUMNS)
    for name in names:
        header.append(free_name(name, {*header, *names}) if name in COLUMNS else name)
    table = csv.writer(sys.stdout, delimiter="\t", lineterminator="\n")
    table.writerow(map(guarded, header))
    for number, result in enumerate(results, 1):
        table.writerows([number, *row] for row in _rows(result, names, with_end))
    if of_spans:
        logger.info("Only --json prints the extras of spans: %s.", listed_names(of_spans))


def _rows(result: _Result, names: Sequence[str], with_end: bool) -> Iterator[list[object]]:
    bits, given, positions, sources = result
    columns = [positions, bits.words, bits.terminals, bits.surprisal, bits.syntactic, bits.lexical]
    columns += [bits.status, bits.entropy, bits.within_class, sources]
    extras = [given.extras.get(name) for name in names]
    for at, row in enumerate(zip(*columns, strict=True)):
        others = (extra[at] if isinstance(extra, PerToken) else extra for extra in extras)
        yield [*map(_cell, row), *map(_as_given, others)]
    if with_end:
        # A typed word's number is a key to join by, so the end must not take the next word's.
        position = positions[-1] + 1 if isinstance(positions, range) else ""
        row = position, END, "", bits.end, bits.end, 0.0, "end", 0.0, 0.0, given.source
        others = (None if isinstance(extra, PerToken) else extra for extra in extras)
        yield [*map(_cell, row), *map(_as_given, others)]


def _cell(value: object) -> object:
    if isinstance(value, float):  # R and pandas both read this spelling of infinity as a number.
        return "Inf" if value == math.inf else f"{value:.8f}"
    return guarded(value)


def _as_given(extra: Any) -> object:
    if extra is None or isinstance(extra, str):
        return guarded(extra or "")
    return json.dumps(extra, ensure_ascii=False)


def _plot(sentences: Sequence[Surprisal], path: Path) -> None:
    from grammar_torch.plots.canvas import save_or_warn
    from grammar_torch.plots.surprisal import MAX_SENTENCES, plot_surprisal

    if len(sentences) > MAX_SENTENCES:
        warn(f"{path} shows the first {MAX_SENTENCES} of the {len(sentences):,} sentences.", 1)
    save_or_warn(lambda: plot_surprisal(sentences[:MAX_SENTENCES]), path, dpi=150)


def _as_json(sentence: Surprisal, given: Sentence) -> str:
    record = {
        "words": sentence.words,
        "surprisal": list(map(json_number, sentence.surprisal)),
        "end": json_number(sentence.end),
        "syntactic": list(map(json_number, sentence.syntactic)),
        "lexical": list(map(json_number, sentence.lexical)),
        "terminals": sentence.terminals,
        "status": sentence.status,
        "entropy": sentence.entropy,
        "within_class": sentence.within_class,
        "source": given.source,
    }
    return json_line(record, given)


def _warn_of_impossible(corpus: Corpus, sentences: list[Surprisal]) -> None:
    failed = [number for number, sentence in enumerate(sentences) if sentence.total == math.inf]
    if failed:
        first = sentences[failed[0]]
        place = [*first.surprisal, first.end].index(math.inf)
        where = f"token {place + 1}, {first.words[place]!r}" if first.words[place:] else "its end"
        warn(
            f"{len(failed):,} of {len(sentences):,} sentence(s) have no probability under the "
            f"grammar, the first at {corpus[failed[0]].source} ({where}). Each keeps its rows, "
            "with infinite surprisal from there on.",
            stacklevel=1,
        )
