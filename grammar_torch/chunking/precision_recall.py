"""Precision, recall and F on whole patterns, counted as CoNLL's conlleval counts them."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from grammar_torch.corpus import Bracket
from grammar_torch.corpus.corpus import SentenceLike, as_sentences
from grammar_torch.display.frames import DataFrame, data_frame
from grammar_torch.errors import CorpusError
from grammar_torch.evaluation import Table, TableReport

_COLUMNS = "precision", "recall", "F", "correct", "gold", "predicted"


class PatternCounts(NamedTuple):
    """Numbers of patterns, and the percentages that follow. A share of nothing is 0."""

    correct: int
    gold: int
    predicted: int

    @classmethod
    def total(cls, parts: Iterable["PatternCounts"]) -> "PatternCounts":
        return cls(*map(sum, zip((0, 0, 0), *parts, strict=True)))

    @property
    def precision(self) -> float:
        return 100 * self.correct / max(self.predicted, 1)

    @property
    def recall(self) -> float:
        return 100 * self.correct / max(self.gold, 1)

    @property
    def f1(self) -> float:
        return 200 * self.correct / max(self.gold + self.predicted, 1)

    def as_dict(self) -> dict[str, float]:
        return {"precision": self.precision, "recall": self.recall, "f1": self.f1, **self._asdict()}


@dataclass(frozen=True, repr=False)
class ChunkScores(TableReport):
    """Scores over all patterns and `by_label`. A right one has both ends and its label right.

    `by_length` counts each pattern under its own number of tokens. So precision is over the
    predicted patterns of a length, and recall is over the gold ones.
    """

    by_label: Mapping[str | None, PatternCounts]
    sentences: int
    by_length: Mapping[int, PatternCounts] = field(default_factory=dict, compare=False)

    @classmethod
    def of(
        cls, gold: Sequence[Iterable[Bracket]], predicted: Sequence[Iterable[Bracket]]
    ) -> "ChunkScores":
        """From each sentence's patterns."""
        wanted, found = (
            {(number, *bracket) for number, brackets in enumerate(side) for bracket in brackets}
            for side in (gold, predicted)
        )
        sides = wanted & found, wanted, found
        by_label = _tally([label for *_, label in side] for side in sides)
        by_length = _tally([end - start for _, start, end, _ in side] for side in sides)
        return cls(by_label, len(gold), by_length)

    @property
    def overall(self) -> PatternCounts:
        return PatternCounts.total(self.by_label.values())

    @property
    def precision(self) -> float:
        return self.overall.precision

    @property
    def recall(self) -> float:
        return self.overall.recall

    @property
    def f1(self) -> float:
        return self.overall.f1

    def as_dict(self) -> dict[str, Any]:
        by_label = {label or "": counts.as_dict() for label, counts in self.by_label.items()}
        by_length = {str(length): counts.as_dict() for length, counts in self.by_length.items()}
        parts = {"sentences": self.sentences, "by_label": by_label, "by_length": by_length}
        return {**self.overall.as_dict(), **parts}

    def to_frame(self) -> DataFrame:
        """Return a pandas data frame with a row for each label."""
        rows = ({"label": x} | counts.as_dict() for x, counts in self.by_label.items())
        return data_frame(rows, ["label", *self.overall.as_dict()])

    def length_table(self) -> Table:
        """One row for each length of pattern."""
        rows = [[length, *counts.as_dict().values()] for length, counts in self.by_length.items()]
        return Table(["length", *_COLUMNS], rows, "Whole patterns by their length in tokens (%)")

    def tables(self) -> list[Table]:
        rows = [*self.by_label.items()] if len(self.by_label) > 1 else []
        return [
            Table(
                ["label", *_COLUMNS],
                [[name, *row.as_dict().values()] for name, row in [*rows, ("all", self.overall)]],
                f"Whole patterns, as CoNLL counts them, in {self.sentences:,} sentences (%)",
            )
        ]


def _tally(sides: Iterable[list[Any]]) -> dict[Any, PatternCounts]:
    """Count by key, in order, from the keys of the correct, the gold and the predicted patterns."""
    correct, gold, predicted = map(Counter, sides)
    keys = sorted(gold | predicted, key=lambda key: key or "")
    return {key: PatternCounts(correct[key], gold[key], predicted[key]) for key in keys}


def chunk_scores(gold: Iterable[SentenceLike], predicted: Iterable[SentenceLike]) -> ChunkScores:
    """Score the brackets of `predicted` against those of the same sentences in `gold`."""
    gold, predicted = as_sentences(gold), as_sentences(predicted)
    if len(gold) != len(predicted):
        raise CorpusError(
            f"There are {len(gold):,} gold sentences and {len(predicted):,} predicted ones. "
            "Give the same sentences in the same order."
        )
    for number, (wanted, found) in enumerate(zip(gold, predicted, strict=True), 1):
        if len(wanted) != len(found):
            raise CorpusError(
                f"{wanted.source or f'sentence {number}'} has {len(wanted)} tokens in gold and "
                f"{len(found)} in the prediction. Give the same sentences in the same order."
            )
    return ChunkScores.of([s.brackets for s in gold], [s.brackets for s in predicted])
