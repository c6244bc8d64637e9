"""`grammar-torch demo`: the palindrome experiment of Pereira and Schabes (1992)."""

import json
import logging
from pathlib import Path
from typing import TYPE_CHECKING

from jsonargparse import ArgumentParser, Namespace

from grammar_torch.cli.common.options import add_flag
from grammar_torch.corpus.palindromes import (
    PALINDROME_GRAMMAR,
    palindrome_cross_entropy,
    palindromes,
)
from grammar_torch.errors import ConfigError
from grammar_torch.evaluation import Table

if TYPE_CHECKING:
    from grammar_torch.grammar import Grammar

logger = logging.getLogger(__name__)

SYMBOLS, HELD_OUT = 5, 100
MODES = {"raw": "none", "bracketed": "keep"}
# Only about one start in four succeeds, so many compete, on short sentences, which is cheap.
RESTARTS, SHORT = 40, 10
LEAST_SHOWN = 0.01


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--seed", type=int, default=0, help="seeds the corpus and the random starts"
    )
    parser.add_argument("--sentences", type=int, default=100, help="palindromes to learn from")
    parser.add_argument("--out", metavar="DIR", help="keep the runs, in DIR/raw and DIR/bracketed")
    add_flag(parser, "--overwrite", "replace the runs in DIR")
    add_flag(parser, "--json", "print the figures as JSON")


def run(arguments: Namespace) -> None:
    if arguments.sentences < 1 or arguments.seed < 0:
        raise ConfigError("Give --sentences of at least 1, and --seed of at least 0.")
    logger.info(f"Learning from {arguments.sentences} sentences of:\n\n{PALINDROME_GRAMMAR}")

    from grammar_torch.grammar import evaluate, from_nltk
    from grammar_torch.training.runs.run import Run

    sample = palindromes(arguments.sentences + HELD_OUT, arguments.seed)
    corpus, held_out = sample[: arguments.sentences], sample[arguments.sentences :]
    short = max(SHORT, min(map(len, corpus)))
    runs = {
        name: Run(
            corpus,
            nonterminals=SYMBOLS,
            brackets=brackets,
            restarts=RESTARTS,
            stages=[{"max_length": short, "iterations": 30}, {"iterations": 40}],
            min_count=1,
            seed=arguments.seed,
            out=arguments.out and Path(arguments.out, name),
            overwrite=arguments.overwrite,
        )
        for name, brackets in MODES.items()
    }
    figures = {}
    for name, training in runs.items():
        logger.info(f"{name.capitalize()} text:")
        grammar = training.fit()
        figures[name] = {
            "cross_entropy": evaluate(grammar, corpus).cross_entropy,
            "bracketing_accuracy": evaluate(grammar, held_out).bracketing_accuracy,
        }
    figures["generating"] = {
        "cross_entropy": palindrome_cross_entropy(corpus),
        "bracketing_accuracy": evaluate(
            from_nltk(PALINDROME_GRAMMAR), held_out
        ).bracketing_accuracy,
    }
    if arguments.json:
        print(json.dumps(figures))
        return
    print(f"Learned from bracketed text (rules of probability {LEAST_SHOWN} or more):\n")
    print(*_rules(grammar), sep="\n", end="\n\n")
    header = ["grammar", "H(W), bits per token", "held-out bracketing accuracy (%)"]
    print(Table(header, [[name, *row.values()] for name, row in figures.items()], decimals=3))


def _rules(grammar: "Grammar") -> list[str]:
    from grammar_torch.grammar.cfg.productions import START, by_parent, useful

    likely = [rule for rule in grammar.tabular().productions() if rule.probability >= LEAST_SHOWN]
    return [
        f"{parent} -> "
        + " | ".join(f"{' '.join(map(str, r.children))} [{r.probability:.2f}]" for r in rules)
        for parent, rules in by_parent(useful(likely)).items()
        if parent != START
    ]
