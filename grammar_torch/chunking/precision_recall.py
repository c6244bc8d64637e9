"""Precision, recall and F on whole patterns, counted as CoNLL's conlleval counts them."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from grammar_torch.corpus import Bracket
from grammar_torch.corpus.corpus import SentenceLike, as_sentences
from grammar_torch.errors import CorpusError
from grammar_torch.evaluation import Table, TableReport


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
    """Scores over all patterns and `by_label`. A right one has both ends and its label right."""

    by_label: Mapping[str | None, PatternCounts]
    sentences: int

    @classmethod
    def of(
        cls, gold: Sequence[Iterable[Bracket]], predicted: Sequence[Iterable[Bracket]]
    ) -> "ChunkScores":
        """From each sentence's patterns."""
        wanted, found = (
            {(number, *bracket) for number, brackets in enumerate(side) for bracket in brackets}
            for side in (gold, predicted)
        )
        counts = [
            Counter(pattern[-1] for pattern in side) for side in (wanted & found, wanted, found)
        ]
        labels = sorted(counts[1] | counts[2], key=lambda label: label or "")
        return cls({x: PatternCounts(*(count[x] for count in counts)) for x in labels}, len(gold))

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
        return {**self.overall.as_dict(), "sentences": self.sentences, "by_label": by_label}

    def tables(self) -> list[Table]:
        rows = [*self.by_label.items()] if len(self.by_label) > 1 else []
        return [
            Table(
                ["label", "precision", "recall", "F", "correct", "gold", "predicted"],
                [[name, *row.as_dict().values()] for name, row in [*rows, ("all", self.overall)]],
                f"Whole patterns, as CoNLL counts them, in {self.sentences:,} sentences (%)",
            )
        ]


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
