"""How reliable the encoder grammar's confidences are, on CRAFT and on NLTK's sample of the WSJ.

    python -m benchmarks.accuracy.calibration [EXPERIMENT...] [--held-out] [--out DIR]

Each seed draws its own training trees for configs/few-trees.yaml, which calibrates by folds.
Scores are of 400 test sentences of up to 40 words. Set GRAMMAR_TORCH_STATES to a folder, and the
encoder runs once for all experiments. A grammar that is already in DIR is not trained again.
"""

import argparse
import random
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

import grammar_torch as gt
from benchmarks.accuracy.encoder import Row, Sentences, drawn, part
from benchmarks.harness import print_table
from grammar_torch.corpus import Span
from grammar_torch.evaluation import Reliability
from grammar_torch.evaluation.verdicts import keys_of
from grammar_torch.grammar.calibration import Calibration, probabilities
from grammar_torch.grammar.parsing.encoding import encode_all
from grammar_torch.grammar.tools.calibrating import Judged, fit_calibration, judge

CONFIG = Path(__file__).parents[2] / "configs" / "few-trees.yaml"
SCORED, ANNOTATED, QUESTIONS = 400, 150, 400
#: configs/encoder.yaml as it was before it calibrated.
EARLIER: dict[str, Any] = {
    "grammar": "encoder",
    "sizes": {"hidden": 200, "depth": 2, "dropout": 0.2},
    "max_length": 100,
    "batch_tokens": 500,
    "min_batches": 30,
    "learning_rate": 0.002,
    "learning_rate_decay": 0.7,
    "betas": (0.9, 0.99),
    "iterations": 8,
}
FIGURES = ("calibration error, by seed", "mean", "Brier", "best constant's")


def judged(grammar: gt.Grammar, gold: Sentences) -> list[Judged]:
    keys = dict(enumerate(keys_of(gold)))
    return [*judge(grammar, encode_all(grammar, gold), grammar.parse_all(gold), keys)]


def reliability(brackets: list[Judged], calibration: Calibration | None) -> Reliability:
    stated = probabilities([each.claim for each in brackets], calibration)
    pairs = [(p, each.is_right) for p, each in zip(stated, brackets, strict=True)]
    found = Reliability.of(pairs, SCORED, calibration is not None)
    assert found is not None
    return found


def figures(found: list[Reliability]) -> Row:
    errors = [each.calibration_error for each in found]
    briers = fmean(each.brier for each in found), fmean(each.constant_brier for each in found)
    by_seed = ", ".join(f"{error:.1f}" for error in errors)
    return [by_seed, f"{fmean(errors):.1f}", *(f"{brier:.4f}" for brier in briers)]


def answered(gold: gt.Sentence, spans: set[Span], source: str) -> gt.Sentence:
    """What a person who is shown `spans` says of them."""
    brackets = tuple(each for each in gold.brackets if each[:2] in spans)
    rejected = tuple(spans - {each[:2] for each in brackets})
    known: dict[str, Any] = {"is_full_tree": False, "non_phrases": rejected, "source": source}
    return replace(gold, brackets=brackets, **known)


def thinned(trees: Sentences, seed: int) -> list[gt.Sentence]:
    chance = random.Random(seed)
    kept = ({b[:2] for b in tree.brackets if chance.random() < 0.25} for tree in trees)
    return [answered(*each, "thinned:1") for each in zip(trees, kept, strict=True)]


def questioned(trees: Sentences, asker: gt.Grammar) -> list[gt.Sentence]:
    found = enumerate(asker.confidences(trees, calibrate=False))
    asked = sorted((b.probability, at, b[:2]) for at, each in found for b in each.brackets)
    spans = ({span for _, of, span in asked[:QUESTIONS] if of == at} for at in range(len(trees)))
    return [answered(*each, "questions:1") for each in zip(trees, spans, strict=True)]


class Experiments:
    def __init__(self, runs: Path, corpus: str, seeds: list[int], held_out: bool) -> None:
        self.runs, self.corpus, self.seeds = runs, corpus, seeds
        self.valid = drawn(valid := part(corpus, "valid"), len(valid))
        rest = self.valid[ANNOTATED:][:SCORED]
        self.test = rest if held_out else drawn(part(corpus, "test"), SCORED)

    def grammar(self, trees: int, seed: int, is_earlier: bool = False) -> gt.Grammar:
        out = self.runs / f"{self.corpus}-{trees}-{seed}{'-earlier' * is_earlier}"
        if not (out / "done").exists():
            settings = EARLIER if is_earlier else {"config": CONFIG}
            corpus = drawn(part(self.corpus, "train"), trees, seed)
            gt.induce(corpus, seed=seed, out=out, overwrite=True, progress=False, **settings)
            (out / "done").touch()
        return gt.load_grammar(out)

    def few(self) -> Iterator[Row]:
        """From 40 trees, beside the earlier configuration."""
        earlier = (self.grammar(40, seed, is_earlier=True) for seed in self.seeds)
        found = [reliability(judged(grammar, self.test), None) for grammar in earlier]
        yield ["40 trees, the earlier configuration", *figures(found)]
        yield from self._both(40)

    def many(self) -> Iterator[Row]:
        return self._both(1000)

    def _both(self, trees: int) -> Iterator[Row]:
        grammars = [self.grammar(trees, seed) for seed in self.seeds]
        tested = [(judged(each, self.test), each._current_calibration()) for each in grammars]
        yield [f"{trees} trees, uncalibrated", *figures([reliability(b, None) for b, _ in tested])]
        yield [f"{trees} trees, calibrated", *figures([reliability(*each) for each in tested])]

    def partial(self) -> Iterator[Row]:
        """Calibrate the grammars of 40 trees anew, on partly annotated validation sentences.

        The questions are the spans that the next seed's grammar doubts most. Each fit is compared
        with one that just counts the brackets that are known to be right or wrong.
        """
        grammars, trees = [self.grammar(40, seed) for seed in self.seeds], self.valid[:ANNOTATED]
        tested, askers = [judged(each, self.test) for each in grammars], grammars[1:] + grammars
        ways: dict[str, Callable[[int], Sentences]] = {
            "whole trees": lambda at: trees,
            "a quarter of the brackets": lambda at: thinned(trees, at),
            "answers": lambda at: questioned(trees, askers[at]),
            "answers and 20 trees": lambda at: trees[:20] + questioned(trees[20:], askers[at]),
        }
        for name, annotate in ways.items():
            ours, counted = [], []
            for at, (grammar, test) in enumerate(zip(grammars, tested, strict=True)):
                held_out = judged(grammar, annotate(at))
                known = [j._replace(coverage="full") for j in held_out if j.is_right is not None]
                ours.append(reliability(test, fit_calibration(grammar, held_out)))
                counted.append(reliability(test, fit_calibration(grammar, known)))
            yield [name, *figures(ours)]
            yield [f"{name}, by counting", *figures(counted)]


EXPERIMENTS = ("few", "many", "partial")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("experiments", nargs="*", default=EXPERIMENTS, help=", ".join(EXPERIMENTS))
    parser.add_argument("--corpus", choices=("craft", "wsj"), help="by default, both")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--held-out", action="store_true", help="score validation sentences")
    parser.add_argument("--out", type=Path, help="keep the runs in this folder")
    arguments = parser.parse_args()
    if unknown := set(arguments.experiments) - set(EXPERIMENTS):
        parser.error(f"there is no experiment {unknown.pop()}")
    with tempfile.TemporaryDirectory() as scratch:
        for corpus in [arguments.corpus] if arguments.corpus else ["craft", "wsj"]:
            runs = arguments.out or Path(scratch)
            experiments = Experiments(runs, corpus, arguments.seeds, arguments.held_out)
            rows = (row for name in arguments.experiments for row in getattr(experiments, name)())
            print_table((corpus, *FIGURES), rows)


if __name__ == "__main__":
    main()
