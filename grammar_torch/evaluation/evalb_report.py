"""EVALB's counts for each sentence, their summary, and the layout that EVALB prints them in."""

from collections.abc import Sequence
from dataclasses import asdict, astuple, dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

from grammar_torch.display.frames import DataFrame
from grammar_torch.display.tables import Table
from grammar_torch.evaluation.evalb_params import EvalbParams

_SUMMARY_LINES = (
    "Number of sentence",
    "Number of Error sentence",
    "Number of Skip  sentence",
    "Number of Valid sentence",
    "Bracketing Recall",
    "Bracketing Precision",
    "Bracketing FMeasure",
    "Complete match",
    "Average crossing",
    "No crossing",
    "2 or less crossing",
    "Tagging accuracy",
)


class Status(IntEnum):
    """EVALB's verdict on a sentence. Only valid ones enter the scores."""

    VALID = 0
    ERROR = 1
    SKIPPED = 2


class SentenceCounts(NamedTuple):
    """One sentence's `length` in gold, and its counts of brackets and tags."""

    length: int
    status: Status
    matched: int = 0
    gold: int = 0
    test: int = 0
    crossing: int = 0
    words: int = 0
    correct_tags: int = 0


@dataclass(frozen=True)
class EvalbSummary:
    """One block of EVALB's summary, in its order."""

    sentences: int
    error_sentences: int
    skipped_sentences: int
    valid_sentences: int
    recall: float
    precision: float
    f1: float
    complete_match: float
    average_crossing: float
    no_crossing: float
    two_or_less_crossing: float
    tagging_accuracy: float

    @classmethod
    def of(cls, sentences: Sequence[SentenceCounts]) -> "EvalbSummary":
        """The summary of `sentences`."""
        valid = [s for s in sentences if s.status is Status.VALID]
        matched, gold, test, crossing, words, correct_tags = (
            sum(getattr(s, name) for s in valid) for name in SentenceCounts._fields[2:]
        )
        return cls(
            sentences=len(sentences),
            error_sentences=sum(s.status is Status.ERROR for s in sentences),
            skipped_sentences=sum(s.status is Status.SKIPPED for s in sentences),
            valid_sentences=len(valid),
            recall=_share(matched, gold),
            precision=_share(matched, test),
            f1=_share(2 * matched, gold + test),
            complete_match=_share(sum(s.matched == s.gold == s.test for s in valid), len(valid)),
            average_crossing=crossing / max(len(valid), 1),
            no_crossing=_share(sum(s.crossing == 0 for s in valid), len(valid)),
            two_or_less_crossing=_share(sum(s.crossing <= 2 for s in valid), len(valid)),
            tagging_accuracy=_share(correct_tags, words),
        )


@dataclass(frozen=True, repr=False)
class EvalbReport:
    """The counts of every sentence, and the `params` that they were taken with."""

    by_sentence: tuple[SentenceCounts, ...]
    params: EvalbParams

    @cached_property
    def summary(self) -> EvalbSummary:
        """The summary of all sentences."""
        return EvalbSummary.of(self.by_sentence)

    @cached_property
    def within_cutoff(self) -> EvalbSummary:
        """The summary of the sentences no longer than `params.cutoff_length`."""
        cutoff = self.params.cutoff_length
        return EvalbSummary.of([s for s in self.by_sentence if s.length <= cutoff])

    @property
    def recall(self) -> float:
        return self.summary.recall

    @property
    def precision(self) -> float:
        return self.summary.precision

    @property
    def f1(self) -> float:
        return self.summary.f1

    def as_dict(self) -> dict[str, Any]:
        """The summary of all sentences, with `within_cutoff` nested, for strict JSON."""
        return asdict(self.summary) | {
            "labelled": self.params.labelled,
            "cutoff_length": self.params.cutoff_length,
            "within_cutoff": asdict(self.within_cutoff),
        }

    def sentence_table(self) -> Table:
        """One row for each sentence, with EVALB's columns."""
        header = ["sentence", "length", "status", "recall", "precision", "matched", "gold", "test"]
        header += ["crossing", "words", "correct tags", "tag accuracy"]
        rows = []
        for number, s in enumerate(self.by_sentence, 1):
            shares = _share(s.matched, s.gold), _share(s.matched, s.test)
            tagging = _share(s.correct_tags, s.words)
            rows.append([number, s.length, int(s.status), *shares, *s[2:], tagging])
        return Table(header, rows)

    def to_frame(self) -> DataFrame:
        """Return `sentence_table` as a pandas data frame."""
        return self.sentence_table().to_frame()

    def __repr__(self) -> str:
        lines = ["=== Summary ==="]
        for heading, figures in self._blocks().items():
            lines += ["", f"-- {heading} --"]
            for name, figure in zip(_SUMMARY_LINES, figures, strict=True):
                lines.append(f"{name:26}= {figure:{'6.2f' if isinstance(figure, float) else 6}}")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        blocks = self._blocks()
        rows = list(zip(_SUMMARY_LINES, *blocks.values(), strict=True))
        title = f"EVALB, {'labelled' if self.params.labelled else 'unlabelled'}"
        return Table(["", *blocks], rows, title)._repr_html_()

    def _blocks(self) -> dict[str, tuple[float, ...]]:
        short = f"len<={self.params.cutoff_length}"
        return {"All": astuple(self.summary), short: astuple(self.within_cutoff)}


def _share(part: int, whole: int) -> float:
    """A percentage, which EVALB takes as 0 where there is nothing to share."""
    return 100 * part / whole if whole else 0.0
