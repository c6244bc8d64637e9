"""Induction from words alone, on the WSJ, CRAFT and Keyaki, beside the baselines.

    python -m benchmarks.accuracy.raw_text [CORPUS...] [--config FILE] [--seeds N]
        [--valid] [--out DIR]

Neither training nor parsing sees a tag or a bracket. A run that DIR holds is not made again.
"""

import argparse
import tempfile
import time
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from statistics import fmean

import grammar_torch as gt
from benchmarks.accuracy.raw_text_corpora import CORPORA, LONGEST_SCORED, Splits, words_only
from benchmarks.harness import print_table
from grammar_torch.corpus.sentence import word_positions
from grammar_torch.training import Settings

CONFIG = Path(__file__).parents[2] / "configs" / "raw-text.yaml"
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


def trained(splits: Splits, config: Path, seed: int, out: Path) -> tuple[gt.Grammar, float]:
    """The grammar, and the CPU minutes that it took."""
    record = out / "cpu-minutes"
    if not record.exists():
        # The published recipe keeps the pass that best predicts held-out words.
        valid = words_only(splits.valid) if Settings.create(config).patience else None
        start = time.process_time()
        gt.induce(splits.text, valid=valid, config=config, seed=seed, out=out, overwrite=True)
        record.write_text(f"{(time.process_time() - start) / 60:.1f}")
    return gt.load_grammar(out), float(record.read_text())


def rows(name: str, arguments: argparse.Namespace, folder: Path) -> Iterator[list[str]]:
    splits = CORPORA[name]()
    gold = splits.valid if arguments.valid else splits.test
    print(f"<!-- {name}: {len(splits.text):,} sentences to learn from, {len(gold):,} scored -->")

    def row(what: str, scores: list[float], minutes: str = "") -> list[str]:
        each = ", ".join(f"{score:.1f}" for score in scores) * (len(scores) > 1)
        return [name, what, f"{fmean(scores):.1f}", each, minutes]

    for side in ("right", "left"):
        yield row(f"{side}-branching", [f1(gold, gt.baseline(gold, side))])
        yield row(f"{side}, between marks", [f1(gold, [between_marks(s, side) for s in gold])])
    prior = gt.TextPrior.from_text(splits.text)
    yield row(f"the prior alone, head-{prior.heads}", [f1_of(gt.Ensemble([prior]), gold)])
    config = arguments.config
    runs = [
        trained(splits, config, seed, folder / f"{name}-{config.stem}-{seed}")
        for seed in range(arguments.seeds)
    ]
    grammars, minutes = zip(*runs, strict=True)
    yield row(config.name, [f1_of(each, gold) for each in grammars], f"{max(minutes):.1f}")
    if len(grammars) > 1:
        yield row("those as an ensemble", [f1_of(gt.Ensemble(grammars), gold)])
    if grammars[0].prior:
        for grammar in grammars:
            grammar.prior = None
        yield row("the grammar without its prior", [f1_of(each, gold) for each in grammars])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpora", nargs="*", default=[*CORPORA], help=", ".join(CORPORA))
    parser.add_argument("--config", type=Path, default=CONFIG)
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
