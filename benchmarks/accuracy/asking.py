"""How many checked spans `ask` saves, with the answers simulated from gold trees.

    python -m benchmarks.accuracy.asking [CORPUS...] [--seeds 0 1 2] [--held-out]

Each seed draws 50 trees and a pool of 1,000 sentences. An oracle edits real files of questions: it
confirms each guess, corrects its label or rejects it, and adds nothing. Every training starts
afresh from configs/few-trees.yaml, with neither calibration nor self-training.
Set GRAMMAR_TORCH_STATES to a folder, and the encoder runs only once.
"""

import argparse
import random
import re
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from unittest.mock import patch

import grammar_torch as gt
from benchmarks.accuracy.encoder import Sentences, drawn, part, short, words_of
from benchmarks.harness import print_table
from grammar_torch.grammar import Question
from grammar_torch.grammar.tools import asking

TREES, POOL, CRAFT_SCORED = 50, 1000, 600
ROUNDS, AT_RANDOM = (600, 600), 2000
CONFIG = Path(__file__).parents[2] / "configs" / "few-trees.yaml"
SETTINGS = {
    "calibration_folds": 0,
    "self_training": 0,
    "device": "cpu",
    "progress": False,
    "report_spans": 0,
}
GUESS = re.compile(r"\[[^\s\[\]]*\?(?= )")

Chooser = Callable[[gt.Grammar, Sentences, int], list[Question]]


def corpora(name: str, held_out: bool) -> tuple[Sentences, Sentences]:
    """The trees to draw from, and those to score."""
    scored = part(name, "valid" if held_out else "test")
    return short(part(name, "train")), drawn(scored, CRAFT_SCORED) if name == "craft" else scored


def by_doubt_alone(grammar: gt.Grammar, sentences: Sentences, budget: int) -> list[Question]:
    with patch.object(asking, "_SHORTLIST", 1):  # Variety is left no choice.
        return gt.ask(grammar, sentences, budget)


class Simulation:
    def __init__(self, train: Sentences, scored: Sentences, seed: int, folder: Path) -> None:
        distinct = drawn([*{tree.words: tree for tree in train}.values()], TREES + POOL, seed)
        self.trees = [replace(tree, is_full_tree=True) for tree in distinct[:TREES]]
        self.gold = {tree.source: tree for tree in self._numbered(distinct[TREES:])}
        self.pool = [gt.Sentence(tree.words, source=tree.source) for tree in self.gold.values()]
        self.scored, self.seed, self.file = scored, seed, folder / "questions.txt"
        self.first = self.trained([])

    @staticmethod
    def _numbered(trees: Sentences) -> Iterator[gt.Sentence]:
        return (replace(tree, source=f"pool.txt:{n}") for n, tree in enumerate(trees, 1))

    def trained(self, answers: Sentences) -> gt.Grammar:
        return gt.induce([*self.trees, *answers], config=CONFIG, seed=self.seed, **SETTINGS)

    def f1(self, grammar: gt.Grammar) -> float:
        """Labelled F1. The gold tags say what is punctuation, so EVALB skips no sentence."""
        pairs = zip(self.scored, grammar.parse_all(words_of(self.scored)), strict=True)
        trees = [replace(parse.sentence, tags=gold.tags) for gold, parse in pairs]
        return gt.evalb(self.scored, trees).summary.f1

    def at_random(self, grammar: gt.Grammar, sentences: Sentences, budget: int) -> list[Question]:
        """Draw among the predicted spans. Of a unary chain, ask the label that `ask` would."""
        spans = [
            (at, guess)
            for at, found in enumerate(grammar.confidences(sentences))
            for (guess,) in asking._groups(found, frozenset(), whole=False)
        ]
        chosen = defaultdict(list)
        for at, guess in random.Random(self.seed).sample(spans, budget):
            chosen[at].append(guess)
        return [Question(sentences[at], tuple(guesses)) for at, guesses in sorted(chosen.items())]

    def answered(self, questions: list[Question]) -> Sentences:
        """Write the file, edit each guess as a person would, and read it back."""
        edits = (
            self._edit(self.gold[sentence.source], *guess[:3])
            for sentence, guesses in questions
            for guess in sorted(guesses, key=lambda guess: (guess.start, -guess.end))
        )
        text, count = GUESS.subn(lambda _: next(edits), asking.questions_text(questions))
        assert count == sum(len(each.guesses) for each in questions)
        self.file.write_text(text, encoding="utf-8")
        return list(gt.read_corpus(self.file))

    @staticmethod
    def _edit(gold: gt.Sentence, start: int, end: int, label: str | None) -> str:
        right = [bracket.label for bracket in gold.brackets if bracket[:2] == (start, end)]
        return f"[{label if label in right else right[0]}" if right else f"[{label or ''}!"

    def rounds(self, choose: Chooser, budgets: tuple[int, ...]) -> Iterator[tuple[int, float]]:
        """Yield the spans checked so far, and the F1, after each round."""
        grammar, answers, checked = self.first, [], 0
        for budget in budgets:
            questions = choose(grammar, [*self.pool, *answers], budget)
            answers += self.answered(questions)
            checked += sum(len(each.guesses) for each in questions)
            grammar = self.trained(answers)
            yield checked, self.f1(grammar)

    def results(self, arms: list[str]) -> Iterator[tuple[str, int, float]]:
        yield "none", 0, self.f1(self.first)
        for arm in arms:
            choose = {"random": self.at_random, "doubt": by_doubt_alone, "ask": gt.ask}[arm]
            for checked, f1 in self.rounds(choose, (AT_RANDOM,) if arm == "random" else ROUNDS):
                yield arm, checked, f1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    arms = ["random", "ask", "doubt"]
    parser.add_argument("corpora", nargs="*", default=["sample", "craft"], help="sample, craft")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--arms", nargs="+", choices=arms, default=arms)
    parser.add_argument("--held-out", action="store_true", help="score the validation files")
    arguments = parser.parse_args()
    if unknown := set(arguments.corpora) - {"sample", "craft"}:
        parser.error(f"there is no corpus {unknown.pop()}")
    found = defaultdict(list)
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.corpora:
            train, scored = corpora(name, arguments.held_out)
            for seed in arguments.seeds:
                simulation = Simulation(train, scored, seed, Path(scratch))
                for arm, checked, f1 in simulation.results(arguments.arms):
                    print(f"{name}, seed {seed}, {arm}, {checked}: {f1:.2f}", file=sys.stderr)
                    found[name, arm, f"{checked:,}"].append(f1)
    rows = (
        [*key, f"{fmean(scores):.1f}", ", ".join(f"{score:.1f}" for score in scores)]
        for key, scores in found.items()
    )
    print_table(("corpus", "chosen by", "spans checked", "labelled F1", "by seed"), rows)


if __name__ == "__main__":
    main()
