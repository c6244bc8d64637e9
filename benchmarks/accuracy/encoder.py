"""The encoder grammar on the NLTK sample of the WSJ, and on CRAFT.

    python -m benchmarks.accuracy.encoder [EXPERIMENT...] [--held-out] [--out DIR]

Training is on the files below wsj_0140, with configs/encoder.yaml. Scores are of wsj_0160 to
wsj_0199 up to 40 words, parsed from words alone. Set GRAMMAR_TORCH_STATES to a folder, and the
encoder runs once for all experiments. A grammar that is already in DIR is not trained again.
"""

import argparse
import os
import random
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path
from statistics import fmean, stdev
from typing import Any
from unittest.mock import patch

import grammar_torch as gt
from benchmarks.harness import data_path, print_table
from grammar_torch.grammar.models.encoder.state_cache import STATES_FOLDER

CONFIG = Path(__file__).parents[2] / "configs" / "encoder.yaml"
LONGEST_TESTED = 40
OTHER_ENCODERS = (
    "google-bert/bert-base-cased",
    "distilbert/distilbert-base-uncased",
    "FacebookAI/xlm-roberta-base",
)
LABELLED = ("labelled F1", "tags", "EVALB skips", "F1 with none skipped")
SCORES = ("brackets", "CPU seconds", "bracketing accuracy", *LABELLED)
Sentences = Sequence[gt.Sentence]
Row = list[object]


def wsj(first: int, last: int) -> list[gt.Sentence]:
    folder = data_path("nltk_data/corpora/treebank/combined")
    return list(gt.read_corpus([folder / f"wsj_{n:04}.mrg" for n in range(first, last + 1)]))


def short(sentences: Sentences) -> list[gt.Sentence]:
    return [sentence for sentence in sentences if len(sentence) <= LONGEST_TESTED]


@cache
def part(corpus: str, name: str) -> list[gt.Sentence]:
    """The train, valid or test trees of CRAFT, or else of NLTK's sample."""
    if corpus == "craft":
        files = {"train": "*[2-9].tree", "valid": "*1.tree", "test": "*0.tree"}
        return short(gt.read_corpus(data_path("craft") / files[name]))
    trees = wsj(*{"train": (1, 139), "valid": (140, 159), "test": (160, 199)}[name])
    return trees if name == "train" else short(trees)


def drawn(sentences: Sentences, count: int, seed: int = 0) -> list[gt.Sentence]:
    return random.Random(seed).sample(list(sentences), count)


def words_of(sentences: Sentences) -> list[tuple[str, ...]]:
    return [sentence.words for sentence in sentences]


def unlabelled_share(sentences: Sentences, share: float) -> list[gt.Sentence]:
    """That share of the spans within sentences, with no label and no tag."""
    return [
        gt.Sentence(s.words, None, tuple(gt.Bracket(i, j) for i, j in s.spans if j - i < len(s)))
        for s in gt.Corpus(sentences).drop_brackets(1 - share)
    ]


def base_noun_phrases(sentence: gt.Sentence) -> gt.Sentence:
    """The noun phrases that hold no other, with no tag."""
    phrases = {bracket for bracket in sentence.brackets if bracket.label == "NP"}
    base = (
        a for a in phrases if not any(a.start <= b.start < b.end <= a.end for b in phrases - {a})
    )
    return gt.Sentence(sentence.words, None, tuple(sorted(base)))


def labelled_scores(gold: Sentences, trees: Sentences) -> Row:
    """EVALB skips a tree that takes a mark for a word. Given the gold's tags, it skips none."""
    report = gt.evalb(gold, trees).summary
    retagged = [replace(tree, tags=right.tags) for right, tree in zip(gold, trees, strict=True)]
    of_all = gt.evalb(gold, retagged).summary.f1
    tags = f"{report.tagging_accuracy:.1f}"
    return [f"{report.f1:.2f}", tags, report.error_sentences, f"{of_all:.2f}"]


class Experiments:
    def __init__(self, runs: Path, held_out: bool) -> None:
        self.runs, self.train = runs, part("wsj", "train")
        self.test = part("wsj", "valid" if held_out else "test")

    def grammar(self, name: str, corpus: Sentences, **settings: Any) -> gt.Grammar:
        out = self.runs / name.replace(" ", "-")
        if not (out / "seconds").exists():
            start = time.process_time()
            usual = {"config": CONFIG, "calibration_folds": 0, "device": "cpu", "progress": False}
            gt.induce(corpus, out=out, overwrite=True, **usual | settings)
            (out / "seconds").write_text(f"{time.process_time() - start:.0f}")
        return gt.load_grammar(out)

    def row(self, name: str, corpus: Sentences, test: Sentences | None = None) -> Row:
        grammar, gold = self.grammar(name, corpus), test or self.test
        trees = [parse.sentence for parse in grammar.parse_all(words_of(gold))]
        labelled = labelled_scores(gold, trees) if grammar.tags else [""] * len(LABELLED)
        accuracy = gt.bracketing_scores(gold, trees).bracketing_accuracy
        seconds = (self.runs / name.replace(" ", "-") / "seconds").read_text()
        brackets = sum(len(sentence.brackets) for sentence in corpus)
        return [name, f"{brackets:,}", seconds, f"{accuracy:.2f}", *labelled]

    def full(self) -> None:
        print_table(("training", *SCORES), [self.row("full trees", self.train)])

    def quarter(self) -> None:
        row = self.row("a quarter", unlabelled_share(self.train, 0.25))
        print_table(("training", *SCORES), [row])

    def fifty(self) -> None:
        print_table(("training", *SCORES), [self.row("50 trees", drawn(self.train, 50))])

    def curve(self) -> None:
        """Whole trees, and about as many unlabelled brackets over four times the sentences."""
        rows = [self.row(f"{n} trees", drawn(self.train, n)) for n in (10, 50, 250, 1000)]
        for count in (40, 200, 1000):
            corpus = unlabelled_share(drawn(self.train, count), 0.25)
            rows.append(self.row(f"a quarter of {count}", corpus))
        print_table(("training", *SCORES), rows)

    def few(self) -> None:
        """configs/few-trees.yaml on three draws of trees, alone and with the others' words."""
        rows = []
        cases = [*product((10, 50), (False, True), [{}]), (50, True, {"min_trees": 1500})]
        for count, has_text, more in cases:
            name, scores = f"{count} trees{' and text' * has_text}{', more swaps' * bool(more)}", []
            for seed in range(3):
                text = map(gt.Sentence, words_of(self.train) if has_text else [])
                corpus = [*drawn(self.train, count, seed), *text]
                self.grammar(f"{name} {seed}", corpus, config="few-trees", seed=seed, **more)
                scores.append(self.row(f"{name} {seed}", corpus))
            f1s = [float(str(row[-1])) for row in scores]
            rows.append([name, f"{fmean(f1s):.1f} ± {stdev(f1s):.1f}"])
        print_table(("training", LABELLED[-1]), rows)

    def mixtures(self) -> None:
        """Labelled partial brackets and chunks, alone and beside 50 trees."""
        trees, rest = drawn(self.train, 1050)[:50], drawn(self.train, 1050)[50:]
        quarter = [replace(s, source="") for s in gt.Corpus(rest).drop_brackets(0.75)]
        chunks = [base_noun_phrases(sentence) for sentence in rest]
        corpora = {
            "labelled quarter": quarter,
            "trees and labelled quarter": trees + quarter,
            "trees and chunks": trees + chunks,
        }
        print_table(("training", *SCORES), [self.row(*each) for each in corpora.items()])

    def encoders(self) -> None:
        corpus = drawn(self.train, 50)
        rows = [self.row("50 trees", corpus)]
        for encoder in OTHER_ENCODERS:
            name = encoder.partition("/")[2]
            self.grammar(name, corpus, encoder=encoder)
            rows.append(self.row(name, corpus))
        print_table(("training", *SCORES), rows)

    def craft(self) -> None:
        """250 trees from the training articles, and 300 sentences from the test ones."""
        train, test = drawn(part("craft", "train"), 250), drawn(part("craft", "test"), 300)
        rows = [self.row("250 of CRAFT", train, test), self.row("full trees", self.train, test)]
        print_table(("training", *SCORES), rows)

    def speed(self) -> None:
        self.grammar("full trees", self.train).parse_all(words_of(self.train[:20]))
        with patch.dict(os.environ, {STATES_FOLDER: ""}):  # No state is known beforehand.
            grammar = self.grammar("full trees", self.train)
        clock: Counter[str] = Counter()
        encoder = grammar.encoder.encoder
        encoder.register_forward_pre_hook(lambda *_: clock.subtract(encoder=time.process_time()))
        encoder.register_forward_hook(lambda *_: clock.update(encoder=time.process_time()))
        start = time.process_time()
        grammar.parse_all(words_of(self.test))
        seconds = time.process_time() - start
        row = [
            len(self.test),
            f"{len(self.test) / seconds:.0f}",
            f"{clock['encoder'] / seconds:.0%}",
        ]
        print_table(("sentences", "a CPU second", "the encoder's share"), [row])


EXPERIMENTS = (
    *("full", "quarter", "fifty", "curve", "few", "craft"),
    *("speed", "mixtures", "encoders"),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("experiments", nargs="*", default=EXPERIMENTS, help=", ".join(EXPERIMENTS))
    parser.add_argument("--held-out", action="store_true", help="score wsj_0140 to wsj_0159")
    parser.add_argument("--out", type=Path, help="keep the runs in this folder")
    arguments = parser.parse_args()
    if unknown := set(arguments.experiments) - set(EXPERIMENTS):
        parser.error(f"there is no experiment {unknown.pop()}")
    with tempfile.TemporaryDirectory() as scratch:
        experiments = Experiments(arguments.out or Path(scratch), arguments.held_out)
        for name in arguments.experiments:
            getattr(experiments, name)()


if __name__ == "__main__":
    main()
