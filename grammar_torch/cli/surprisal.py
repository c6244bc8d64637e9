"""`grammar-torch surprisal`: print how surprising each token is, given those before it."""

from __future__ import annotations

import csv
import logging
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from jsonargparse import ArgumentParser, Namespace

from grammar_torch.cli.common.grammar_options import (
    add_device_option,
    add_grammar_argument,
    read_for,
)
from grammar_torch.cli.common.options import SOURCES_HELP, add_corpus_options, add_flag
from grammar_torch.cli.common.outputs import add_overwrite_option, check_image, check_output
from grammar_torch.corpus.extras import listed_names
from grammar_torch.corpus.formats.jsonl import json_line
from grammar_torch.display.tables import json_number
from grammar_torch.errors import warn
from grammar_torch.files.spreadsheets import guarded

if TYPE_CHECKING:
    from grammar_torch.corpus import Corpus, Sentence
    from grammar_torch.grammar import Surprisal

COLUMNS = "sentence position word terminal surprisal syntactic lexical status"
END = "</s>"

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    add_grammar_argument(parser)
    add_device_option(parser)
    add = parser.add_argument
    add("corpus", nargs="*", metavar="FILE", help=f"{SOURCES_HELP} (the default)")
    add_flag(parser, "--json", "print one JSON object a sentence")
    add_flag(parser, "--end", f"give the end of each sentence a row too, as {END}")
    add("--plot", metavar="IMAGE", help="also draw the sentences, in a .png, .svg or .pdf file")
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
    corpus = read_for(grammar, arguments.corpus or "-", arguments)
    if arguments.plot:
        from grammar_torch.plots.canvas import save_or_warn
        from grammar_torch.plots.surprisal import plot_surprisal, refuse_too_many

        check_image(arguments.plot)
        check_output(arguments.plot, [arguments.grammar, *arguments.corpus], arguments.overwrite)
        refuse_too_many(len(corpus))
    sentences = grammar.surprisal(
        corpus,
        latent=arguments.latent,
        terminals=arguments.terminals,
        max_length=arguments.max_length,
    )
    if arguments.json:
        for sentence, given in zip(sentences, corpus, strict=True):
            print(_as_json(sentence, given))
    else:
        table = csv.writer(sys.stdout, delimiter="\t", lineterminator="\n")
        table.writerow(COLUMNS.split())
        for number, sentence in enumerate(sentences, 1):
            table.writerows([number, *row] for row in _rows(sentence, arguments.end))
        if names := dict.fromkeys(name for given in corpus for name in given.extras):
            logger.info("Only --json prints the extras: %s.", listed_names(names))
    _warn_of_impossible(corpus, sentences)
    if arguments.plot:
        save_or_warn(lambda: plot_surprisal(sentences), Path(arguments.plot), dpi=150)


def _rows(sentence: Surprisal, with_end: bool) -> Iterator[list[object]]:
    parts = sentence.surprisal, sentence.syntactic, sentence.lexical
    rows = list(zip(sentence.words, sentence.terminals, *parts, sentence.status, strict=True))
    if with_end:
        rows.append((END, "", sentence.end, sentence.end, 0.0, "end"))
    for position, (word, terminal, *bits, status) in enumerate(rows, 1):
        # R and pandas both read this spelling of infinity as a number.
        numbers = ["Inf" if part == math.inf else f"{part:.8f}" for part in bits]
        yield [position, guarded(word), guarded(terminal), *numbers, status]


def _as_json(sentence: Surprisal, given: Sentence) -> str:
    record = {
        "words": sentence.words,
        "surprisal": list(map(json_number, sentence.surprisal)),
        "end": json_number(sentence.end),
        "syntactic": list(map(json_number, sentence.syntactic)),
        "lexical": list(map(json_number, sentence.lexical)),
        "terminals": sentence.terminals,
        "status": sentence.status,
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
