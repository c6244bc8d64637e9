"""Bracketing and sentence accuracy (Pereira and Schabes 1992; Schabes, Roth and Osborne 1993)."""

from dataclasses import dataclass

from grammar_torch.corpus import Sentence
from grammar_torch.display.tables import Table, json_number, percent
from grammar_torch.evaluation.spans import AdditiveScores, GivenParses, Gold, count_crossing, paired


@dataclass(frozen=True, repr=False)
class BracketingScores(AdditiveScores):
    """Counts of predicted spans, and of sentences, that cross no gold bracket.

    Spans have two or more tokens; the whole sentence and punctuation count. An unparsed sentence
    of n tokens counts as wrong, with the n - 1 spans of a binary tree all crossing.
    """

    sentences: int = 0
    compatible_sentences: int = 0
    unparsed: int = 0
    spans: int = 0
    compatible_spans: int = 0

    @classmethod
    def of(cls, gold: Sentence, parse: Sentence | None) -> "BracketingScores":
        """The counts of one sentence."""
        if parse is None:
            return cls(sentences=1, unparsed=1, spans=len(gold) - 1)
        spans = parse.spans
        crossing = count_crossing(spans, gold.spans, len(gold))
        return cls(1, int(crossing == 0), 0, len(spans), len(spans) - crossing)

    @property
    def bracketing_accuracy(self) -> float:
        """The percentage of spans that cross no gold bracket; with no spans, that of sentences."""
        return percent(self.compatible_spans, self.spans) if self.spans else self.sentence_accuracy

    @property
    def sentence_accuracy(self) -> float:
        """The percentage of sentences with no crossing span; NaN if there are no sentences."""
        return percent(self.compatible_sentences, self.sentences)

    def as_dict(self) -> dict[str, float | None]:
        """The figures, ready for strict JSON."""
        return {
            "sentences": self.sentences,
            "unparsed": self.unparsed,
            "bracketing_accuracy": json_number(self.bracketing_accuracy),
            "sentence_accuracy": json_number(self.sentence_accuracy),
        }

    def tables(self) -> list[Table]:
        figures = self.as_dict()
        return [Table([name.replace("_", " ") for name in figures], [list(figures.values())])]


def bracketing_scores(
    gold: Gold, predicted: GivenParses, max_length: int | None = None
) -> BracketingScores:
    """Score `predicted` on the gold sentences of at most `max_length` tokens."""
    return BracketingScores.total(
        BracketingScores.of(truth, parse)
        for truth, parse in paired(gold, predicted)
        if max_length is None or len(truth) <= max_length
    )
