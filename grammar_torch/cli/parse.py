"""`grammar-torch parse`: print one tree per sentence."""

from __future__ import annotations

import json
import logging
import math
import warnings
from collections import defaultdict
from typing import TYPE_CHECKING

from jsonargparse import ArgumentParser, Namespace

from grammar_torch.cli.grammar_options import (
    add_decoding_options,
    add_device_option,
    add_fallback_option,
    add_grammar_argument,
    read_for,
)
from grammar_torch.cli.options import SOURCES_HELP, add_corpus_options
from grammar_torch.errors import GrammarTorchWarning
from grammar_torch.evaluation.display import json_number

if TYPE_CHECKING:
    from grammar_torch.grammar import Parse

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    add_grammar_argument(parser)
    add_device_option(parser)
    parser.add_argument("corpus", nargs="*", metavar="FILE", help=f"{SOURCES_HELP} (the default)")
    add_decoding_options(parser, "give longer sentences a flat NOPARSE tree")
    parser.add_argument(
        "--respect-brackets", action="store_true", help="cross none of the file's own brackets"
    )
    parser.add_argument(
        "--k-best",
        type=int,
        metavar="K",
        help="print K trees a sentence, each after its log probability, then an empty line",
    )
    parser.add_argument(
        "--log-probabilities",
        action="store_true",
        help="start each line with the natural log of the sentence's probability, and a tab",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object a sentence")
    parser.add_argument(
        "--no-labels", action="store_true", help="print induced symbols, ignoring a labeller"
    )
    add_fallback_option(parser)
    add_corpus_options(parser)


def run(arguments: Namespace) -> None:
    from grammar_torch.grammar import load_grammar, parse_corpus

    grammar = load_grammar(arguments.grammar, encoding=arguments.encoding, device=arguments.device)
    ranked = arguments.k_best is not None
    parses = parse_corpus(
        grammar,
        read_for(grammar.vocabulary, arguments.corpus or "-", arguments),
        decode=arguments.decode or ("viterbi" if ranked else None),
        max_length=arguments.max_length,
        respect_brackets=arguments.respect_brackets,
        k_best=arguments.k_best if ranked else 1,
        log_probabilities=arguments.log_probabilities
        or (arguments.json and grammar.is_language_model),
        fallback=not arguments.no_fallback,
        labels=not arguments.no_labels,
        terminals=arguments.terminals,
    )
    for parse in parses:
        print(_as_json(parse) if arguments.json else _as_text(parse, arguments))
    _report(parses, is_pruned="unpruned" in grammar.parts)


def _as_text(parse: Parse, arguments: Namespace) -> str:
    lead = ""
    if arguments.log_probabilities:
        lead = "-\t" if parse.log_probability is None else f"{parse.log_probability:.10g}\t"
    if arguments.k_best is None:
        return f"{lead}{parse}"
    ranked = [(tree.log_probability, str(tree)) for tree in parse.k_best]
    return "".join(f"{lead}{p:.10g}\t{tree}\n" for p, tree in ranked or [(-math.inf, str(parse))])


def _as_json(parse: Parse) -> str:
    score = parse.log_probability
    record = {
        "tree": str(parse),
        "log_probability": None if score is None else json_number(score),
        "failure": parse.failure,
        "fallback": parse.fallback,
        "k_best": [{"tree": str(t), "log_probability": t.log_probability} for t in parse.k_best],
    }
    return json.dumps(record, ensure_ascii=False)


def _report(parses: list[Parse], is_pruned: bool) -> None:
    from grammar_torch.grammar.parsing.results import count_fallbacks

    fallbacks = count_fallbacks(parses)
    if is_pruned or any(fallbacks.values()):
        counts = ", ".join(f"{name} {count:,}" for name, count in fallbacks.items())
        logger.info("Sentences that needed a fallback: %s.", counts)
    failed = defaultdict(list)
    for parse in parses:
        if parse.failure:
            failed[parse.failure].append(parse.sentence.source)
    for failure, places in failed.items():
        warnings.warn(
            f"{len(places):,} of {len(parses):,} sentence(s) not parsed ({failure}), the first at "
            f"{places[0]}. Each keeps its line, as a flat NOPARSE tree.",
            GrammarTorchWarning,
            stacklevel=1,
        )
