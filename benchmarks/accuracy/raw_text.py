"""Induction from words alone, on the WSJ, CRAFT and Keyaki, beside the baselines.

    python -m benchmarks.accuracy.raw_text [CORPUS...] [--config FILE] [--seeds N]
        [--valid] [--out DIR]

Neither training nor parsing sees a tag or a bracket. A run that DIR holds is not made again.
"""

import argparse
import json
import tempfile
import time
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from statistics import correlation, fmean, stdev
from typing import Any

from pytorch_lightning import Callback, Trainer

import grammar_torch as gt
from benchmarks.accuracy.raw_text_corpora import CORPORA, LONGEST_SCORED, Splits, words_only
from benchmarks.harness import print_table
from grammar_torch.corpus.sentence import word_positions
from grammar_torch.training import Run, Settings

MULTILINGUAL = "FacebookAI/xlm-roberta-base"
Sentences = Sequence[gt.Sentence]


def between_marks(sentence: gt.Sentence, side: str) -> gt.Sentence:
    """Branching to one side within each stretch between marks, and over those stretches."""
    kept = word_positions(gt.Sentence(sentence.words))
    cuts = [0, *(b for a, b in pairwise(kept) if b > a + 1), len(sentence)]
    spans = set()
    for start, end in pairwise(cuts):
        if side == "right":
            spans |= {(start, len(sentence)), *((at, end) for at in range(start, end))}
        else:
            spans |= {(0, end), *((start, at + 1) for at in range(start, end))}
    return gt.Sentence(sentence.words, None, tuple(gt.Bracket(*span) for span in sorted(spans)))


def f1(gold: Sentences, trees: Sequence[gt.Sentence | None]) -> float:
    return gt.unlabelled_f1(gold, trees).sentence_f1


def f1_of(grammar: gt.Grammar, gold: Sentences) -> float:
    parses = grammar.parse_all(words_only(gold))
    return f1(gold, [None if parse.failure else parse.sentence for parse in parses])


class Observer(Callback):
    """Notes the validation F1 after each pass. Training never sees it."""

    def __init__(self, gold: Sentences) -> None:
        self.gold, self.seconds = gold, 0.0
        self.scores: list[float] = []

    def __deepcopy__(self, memo: object) -> "Observer":
        return self  # A run copies its callbacks for each restart.

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        start = time.process_time()
        self.scores.append(f1_of(module.grammar, self.gold))
        self.seconds += time.process_time() - start


def trained(name: str, splits: Splits, config: str, seed: int, out: Path) -> dict[str, Any]:
    """Train in `out`, and return the CPU minutes and the figures of each pass."""
    record = out / "record.json"
    if not record.exists():
        settings, observer = Settings.create(config), Observer(splits.valid)
        # The published recipe keeps the pass that best predicts held-out words.
        options: dict[str, Any] = {"valid": words_only(splits.valid)} if settings.patience else {}
        if settings.encoder and name == "keyaki":
            options["encoder"] = MULTILINGUAL
        start = time.process_time()
        options |= {"seed": seed, "out": out, "overwrite": True, "callbacks": [observer]}
        run = Run(splits.text, config=config, **options)
        run.fit()
        minutes = (time.process_time() - start - observer.seconds) / 60
        passes = [row | {"f1": f1} for row, f1 in zip(run.history, observer.scores, strict=True)]
        record.write_text(json.dumps({"minutes": minutes, "passes": passes}))
    return dict(json.loads(record.read_text()))


def rows(name: str, arguments: argparse.Namespace, folder: Path) -> Iterator[list[str]]:
    splits, config = CORPORA[name](), arguments.config
    gold = splits.valid if arguments.valid else splits.test
    print(f"<!-- {name}: {len(splits.text):,} sentences to learn from, {len(gold):,} scored -->")

    def row(what: str, scores: list[float], minutes: str = "") -> list[str]:
        each = ", ".join(f"{score:.1f}" for score in scores) * (len(scores) > 1)
        spread = f" ± {stdev(scores):.1f}" if each else ""
        return [name, what, f"{fmean(scores):.1f}{spread}", each, minutes]

    for side in ("right", "left"):
        yield row(f"{side}-branching", [f1(gold, gt.baseline(gold, side))])
        yield row(f"{side}, between marks", [f1(gold, [between_marks(s, side) for s in gold])])
    outs = [folder / f"{name}-{Path(config).stem}-{seed}" for seed in range(arguments.seeds)]
    records = [trained(name, splits, config, seed, out) for seed, out in enumerate(outs)]
    grammars, minutes = [*map(gt.load_grammar, outs)], max(each["minutes"] for each in records)
    yield row(Path(config).stem, [f1_of(each, gold) for each in grammars], f"{minutes:.1f}")
    if len(grammars) > 1:
        yield row("those as an ensemble", [f1_of(gt.Ensemble(grammars), gold)])
    if prior := grammars[0].prior:
        yield row(f"the prior alone, head-{prior.heads}", [f1_of(gt.Ensemble([prior]), gold)])
        for grammar in grammars:
            grammar.prior = None
        yield row("the grammar without its prior", [f1_of(each, gold) for each in grammars])
    passes = [each for record in records for each in record["passes"]]
    if len(passes) > 2 and "agreement" in passes[0]:
        by = {key: [each[key] for each in passes] for key in ("agreement", "loss", "f1")}
        found = ", ".join(f"{k} {correlation(by[k], by['f1']):.2f}" for k in ("agreement", "loss"))
        print(f"<!-- correlation with validation F1, over {len(passes)} passes: {found} -->")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpora", nargs="*", default=[*CORPORA], help=", ".join(CORPORA))
    parser.add_argument("--config", default="unsupervised")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--valid", action="store_true", help="score validation, not test, trees")
    parser.add_argument("--out", type=Path, help="keep the runs in this folder")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.out or Path(scratch)
        print_table(
            ("corpus", "trees", "sentence F1", "by seed", "most CPU minutes"),
            (row for name in arguments.corpora for row in rows(name, arguments, folder)),
        )
    print(f"Unlabelled F1 of sentences of up to {LONGEST_SCORED} words, punctuation not counted.")


if __name__ == "__main__":
    main()
