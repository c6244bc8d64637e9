"""Cross-validation of context and threshold, and recall-precision and learning curves."""

import logging
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

from grammar_torch.chunking.chunker import Chunker
from grammar_torch.chunking.precision_recall import ChunkScores, PatternCounts
from grammar_torch.chunking.ranking import split_folds
from grammar_torch.corpus import Sentence
from grammar_torch.corpus.corpus import as_corpus
from grammar_torch.display.frames import DataFrame, data_frame
from grammar_torch.errors import ConfigError, GrammarTorchWarning
from grammar_torch.evaluation import Table, TableReport

CONTEXTS = (1, 2, 3)
THRESHOLDS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
_SHARES = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)

logger = logging.getLogger(__name__)


class Trial(NamedTuple):
    """One setting, the training sentences that it had, and how it scored."""

    context: int
    threshold: float
    sentences: int
    precision: float
    recall: float
    f1: float


@dataclass(frozen=True, repr=False)
class Trials(TableReport):
    """The points of a curve or of a cross-validation."""

    title: str
    points: tuple[Trial, ...]

    @property
    def best(self) -> Trial:
        """The first with the highest F."""
        return max(self.points, key=lambda trial: trial.f1)

    @property
    def breakeven(self) -> Trial | None:
        """The point where precision equals recall, or None if no two thresholds enclose one.

        It is interpolated linearly between neighbouring thresholds, at the context of `best`.
        Of several such points, this is the highest.
        """
        best = self.best
        line = sorted(
            trial
            for trial in self.points
            # With nothing right, both scores are 0, which is no balance between them.
            if (trial.context, trial.sentences) == (best.context, best.sentences) and trial.f1
        )
        crossings = filter(None, (_crossing(*pair) for pair in pairwise(line)))
        return max(crossings, key=lambda trial: trial.f1, default=None)

    def as_dict(self) -> dict[str, Any]:
        return {
            "best": self.best._asdict(),
            "breakeven": even._asdict() if (even := self.breakeven) else None,
            "points": [trial._asdict() for trial in self.points],
        }

    def to_frame(self) -> DataFrame:
        """Return a pandas data frame with a row for each of the `points`."""
        return data_frame(self.points, Trial._fields)

    def tables(self) -> list[Table]:
        title = f"{self.title} (%)"
        if even := self.breakeven:
            title += f"; breakeven {even.f1:.2f} at threshold {even.threshold:.2f}"
        return [Table([*Trial._fields[:-1], "F"], self.points, title)]


def cross_validate(
    chunker: Chunker,
    contexts: Sequence[int] = CONTEXTS,
    thresholds: Sequence[float] = THRESHOLDS,
    folds: int = 5,
) -> Trials:
    """Score each setting on the chunker's own training corpus, each fold from the others.

    A fold is a run of consecutive sentences, and counts are pooled over the folds.
    Apply the `best` with `chunker.with_settings`.
    """
    _require_some(contexts=contexts, thresholds=thresholds)
    grid = {
        c: [replace(chunker.settings, context=c, threshold=t) for t in thresholds] for c in contexts
    }
    counts: dict[tuple[int, float], list[PatternCounts]] = {}
    for fold, (rest, held_out) in enumerate(split_folds(chunker.corpus, folds), 1):
        logger.info("cross-validation: fold %d of %d", fold, folds)
        if not any(sentence.brackets for sentence in rest):
            raise ConfigError(
                f"Fold {fold} holds every pattern. Add patterns, or shuffle the corpus."
            )
        gold = [sentence.brackets for sentence in held_out]
        trained = Chunker(rest, grid[contexts[0]][0])
        for context, row in grid.items():
            found = trained.with_settings(context=context).find(held_out, thresholds)
            for settings, patterns in zip(row, found, strict=True):
                key = settings.context, settings.threshold
                counts.setdefault(key, []).append(ChunkScores.of(gold, patterns).overall)
    sentences = len(chunker.corpus) * (folds - 1) // folds
    trials = (_trial(*key, sentences, PatternCounts.total(parts)) for key, parts in counts.items())
    return Trials(f"{folds}-fold cross-validation", tuple(trials))


def recall_precision_curve(
    chunker: Chunker,
    gold: Iterable[Sentence],
    thresholds: Sequence[float] = THRESHOLDS,
    labels: Sequence[str] | None = None,
) -> Trials:
    """The chunker's scores on `gold` as its threshold varies."""
    _require_some(thresholds=thresholds)
    scores = chunker.evaluate_thresholds(gold, thresholds, labels)
    trials = (
        _trial(chunker.settings.context, threshold, len(chunker.corpus), score.overall)
        for threshold, score in zip(thresholds, scores, strict=True)
    )
    return Trials("Scores by threshold", tuple(trials))


def learning_curve(
    chunker: Chunker,
    gold: Sequence[Sentence],
    sizes: Sequence[int] | None = None,
    labels: Sequence[str] | None = None,
) -> Trials:
    """The scores on `gold` of chunkers like this one that had only its first `sizes` sentences.

    The default sizes double from a thirty-second of the corpus to all of it.
    """
    corpus, settings, gold = chunker.corpus, chunker.settings, as_corpus(gold)
    first = next(number for number, sentence in enumerate(corpus, 1) if sentence.brackets)
    if sizes is None:
        fewest = min(len(corpus), max(first, 50 if settings.learn_weights else 1))
        sizes = sorted({max(fewest, round(share * len(corpus))) for share in _SHARES})
    _require_some(sizes=sizes)
    if wrong := [size for size in sizes if not first <= size <= len(corpus)]:
        raise ConfigError(f"A size is {wrong[0]}. Give from {first} to {len(corpus)} sentences.")
    trials = []
    for size in sizes:
        smaller = chunker if size == len(corpus) else Chunker(corpus[:size], settings)
        with warnings.catch_warnings():
            if smaller is not chunker:  # Of course a part of the corpus has not seen every tag.
                warnings.simplefilter("ignore", GrammarTorchWarning)
            counts = smaller.evaluate(gold, labels).overall
        trials.append(_trial(settings.context, settings.threshold, size, counts))
    return Trials("Scores by training size", tuple(trials))


def _trial(context: int, threshold: float, sentences: int, counts: PatternCounts) -> Trial:
    return Trial(context, threshold, sentences, counts.precision, counts.recall, counts.f1)


def _crossing(low: Trial, high: Trial) -> Trial | None:
    """Where the straight line between two trials has precision equal to recall, if it does."""
    before, after = low.precision - low.recall, high.precision - high.recall
    if before * after > 0:
        return None
    share = before / (before - after) if before else 0.0
    score = low.recall + share * (high.recall - low.recall)
    threshold = low.threshold + share * (high.threshold - low.threshold)
    return Trial(low.context, threshold, low.sentences, score, score, score)


def _require_some(**choices: Sequence[float]) -> None:
    for name, values in choices.items():
        if not len(values):
            raise ConfigError(f"There are no {name} to try. Give at least one.")
