"""What each part of `unsupervised.yaml` adds, and what a few trees add, on validation trees.

    python -m benchmarks.accuracy.raw_text_parts [prior] [trees] [classes]

The other rows of the table are from `benchmarks.accuracy.raw_text --valid`.
"""

import argparse
import copy
import random
from collections.abc import Iterator
from statistics import fmean
from unittest.mock import patch

import torch

import grammar_torch as gt
from benchmarks.accuracy.raw_text import f1_of
from benchmarks.accuracy.raw_text_corpora import Splits, craft, wsj
from benchmarks.harness import print_table
from grammar_torch.grammar.prior import chunker
from grammar_torch.grammar.prior.cues import CHUNK

WORD_CUES = "inner closes", "two capitals", "bond"
DRAWS = 3
Rows = Iterator[tuple[str, float]]


def alone(prior: gt.TextPrior, gold: list[gt.Sentence]) -> float:
    return f1_of(gt.Ensemble([prior]), gold)


def without(prior: gt.TextPrior, *cues: str) -> gt.TextPrior:
    changed = copy.copy(prior)
    changed.weights = {**prior.weights, **{cue: [0] * len(prior.weights[cue]) for cue in cues}}
    return changed


def prior_rows(splits: Splits, prior: gt.TextPrior) -> Rows:
    yield "round weights on marks", alone(without(prior, CHUNK, *WORD_CUES), splits.valid)
    yield "and on words", alone(without(prior, CHUNK), splits.valid)
    with patch.object(chunker, "_guidance", lambda closes: torch.zeros(())):
        unguided = gt.TextPrior.from_text(splits.text, weights="round")
    yield "and a chunker, by likelihood alone", alone(unguided, splits.valid)
    yield "that chunker guided", alone(prior, splits.valid)


def tree_rows(splits: Splits, prior: gt.TextPrior) -> Rows:
    """Fit to trees from the first quarter of the validation set, and score the rest."""
    cut = len(splits.valid) // 4
    pool, rest = splits.valid[:cut], splits.valid[cut:]
    yield "no trees", alone(prior, rest)
    for count in (10, 100):
        draws = (random.Random(seed).sample(pool, count) for seed in range(DRAWS))
        yield f"{count} trees", fmean(alone(prior.fitted_to(trees), rest) for trees in draws)


def class_rows(splits: Splits, prior: gt.TextPrior) -> Rows:
    grammar = gt.induce(splits.text, config="unsupervised", word_classes=False)
    yield "the config without word classes", f1_of(grammar, splits.valid)


PARTS = {"prior": prior_rows, "trees": tree_rows, "classes": class_rows}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=[*PARTS])
    parts, columns = parser.parse_args().parts, []
    for splits in wsj(), craft():
        prior = gt.TextPrior.from_text(splits.text, weights="round")
        columns.append(dict(row for part in parts for row in PARTS[part](splits, prior)))
    rows = ([name, *(f"{column[name]:.1f}" for column in columns)] for name in columns[0])
    print_table(["sentence F1", "WSJ", "CRAFT"], rows)


if __name__ == "__main__":
    main()
