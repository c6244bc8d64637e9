"""Every unlabelled score of a set of parses, by sentence length and beside the baselines."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

from grammar_torch.corpus.protocol import SHORTEST, Protocol, protocol_positions
from grammar_torch.display.frames import DataFrame, data_frame
from grammar_torch.display.tables import Table, TableReport
from grammar_torch.evaluation.baselines import BASELINES, baseline
from grammar_torch.evaluation.bracketing import BracketingScores
from grammar_torch.evaluation.spans import GivenParses, Gold, Parses, paired
from grammar_torch.evaluation.unlabelled import LabelRecall, UnlabelledF1, f1_class, recall_by_label
from grammar_torch.runtime.gc_pause import collector_paused

LENGTH_RANGES = {"under 10": 9, "under 15": 14, "up to 40": 40, "all": math.inf}
#: The field's short sentences. Their length is in words, where the other ranges count every token.
WSJ10, _WSJ10_WORDS = "WSJ10", range(SHORTEST, 11)
_LABELS_SHOWN = 10


class RangeScores(NamedTuple):
    """The scores of one set of parses on one range of lengths."""

    bracketing: BracketingScores
    f1: UnlabelledF1

    def as_dict(self) -> dict[str, float | None]:
        """The figures, ready for strict JSON."""
        return self.bracketing.as_dict() | self.f1.as_dict()


class OverallScores(TableReport):
    """A report that offers its bracket scores over all sentences as properties."""

    @property
    @abstractmethod
    def _overall(self) -> RangeScores: ...

    @property
    def sentences(self) -> int:
        """The number of sentences that were scored."""
        return self._overall.bracketing.sentences

    @property
    def unparsed(self) -> int:
        """The number of sentences without a parse."""
        return self._overall.bracketing.unparsed

    @property
    def bracketing_accuracy(self) -> float:
        """The percentage of predicted brackets that cross no gold bracket."""
        return self._overall.bracketing.bracketing_accuracy

    @property
    def sentence_accuracy(self) -> float:
        """The percentage of sentences with no crossing bracket."""
        return self._overall.bracketing.sentence_accuracy

    @property
    def sentence_f1(self) -> float:
        """The unlabelled F1, averaged over the sentences."""
        return self._overall.f1.sentence_f1

    @property
    def corpus_f1(self) -> float:
        """The unlabelled F1 of the bracket counts summed over the corpus."""
        return self._overall.f1.corpus_f1


@dataclass(frozen=True, repr=False)
class BracketReport(OverallScores):
    """Scores by range of lengths. The properties give those over all sentences."""

    by_length: dict[str, RangeScores]
    baselines: dict[str, dict[str, RangeScores]]
    recall_by_label: dict[str, LabelRecall]

    @property
    def _overall(self) -> RangeScores:
        return self.by_length["all"]

    def as_dict(self) -> dict[str, Any]:
        """The overall figures, `by_length`, `baselines` and `recall_by_label`, for strict JSON."""
        return _as_dict(self.by_length) | {
            "f1_convention": self._overall.f1.convention,
            "baselines": {kind: _as_dict(scores) for kind, scores in self.baselines.items()},
            "recall_by_label": {label: r._asdict() for label, r in self.recall_by_label.items()},
        }

    def to_frame(self) -> DataFrame:
        """Return a pandas data frame, with a row for the parses and each baseline at each range."""
        systems = {"predicted": self.by_length} | self.baselines
        return data_frame(
            {"trees": trees, "length": length} | scores.as_dict()
            for trees, by_length in systems.items()
            for length, scores in by_length.items()
        )

    def tables(self) -> list[Table]:
        tables = [self._accuracy_table(), self._baseline_table()]
        if self.by_length[WSJ10].f1.sentences:
            tables.append(self._short_table())
        if self.recall_by_label:
            commonest = list(self.recall_by_label.items())[:_LABELS_SHOWN]
            rows = [[label, scores.gold, scores.recall] for label, scores in commonest]
            title = "Recall (%) of the commonest gold labels, with spans counted as for F1"
            tables.append(Table(["label", "spans", "recall"], rows, title))
        return tables

    def _accuracy_table(self) -> Table:
        header = ["length", "sentences", "unparsed", "bracketing accuracy", "right-branching"]
        header += ["sentence accuracy", "right-branching"]
        rows = []
        for name, (ours, _) in self.by_length.items():
            right = self.baselines["right"][name].bracketing
            if ours.sentences and name in LENGTH_RANGES:
                spans = ours.bracketing_accuracy, right.bracketing_accuracy
                sentences = ours.sentence_accuracy, right.sentence_accuracy
                rows.append([name, ours.sentences, ours.unparsed, *spans, *sentences])
        title = "Spans and sentences that cross no gold bracket (%), punctuation kept"
        return Table(header, rows, title)

    def _baseline_table(self) -> Table:
        systems = {"predicted": self.by_length}
        systems |= {name: self.baselines[kind] for kind, name in BASELINES.items()}
        overall = {name: scores["all"] for name, scores in systems.items()}
        rows = [
            [name, bracketing.bracketing_accuracy, f1.sentence_f1, f1.corpus_f1]
            for name, (bracketing, f1) in overall.items()
        ]
        title = f"All lengths (%). F1 is unlabelled, {self._overall.f1.convention}"
        return Table(["trees", "bracketing accuracy", "sentence F1", "corpus F1"], rows, title)

    def _short_table(self) -> Table:
        ours, right = self.by_length[WSJ10].f1, self.baselines["right"][WSJ10].f1
        header = ["length", "sentences", "sentence F1", "right-branching"]
        header += ["corpus F1", "right-branching"]
        figures = ours.sentence_f1, right.sentence_f1, ours.corpus_f1, right.corpus_f1
        title = "The same F1 (%) on sentences of 2 to 10 words, not counting punctuation, $ or #"
        return Table(header, [[WSJ10, ours.sentences, *figures]], title)


@collector_paused()
def compare_brackets(
    gold: Gold,
    predicted: GivenParses,
    *,
    keep_punctuation: bool = False,
    protocol: Protocol = "none",
) -> BracketReport:
    """Score `predicted`, and the right-branching, left-branching and random baselines.

    `keep_punctuation` and `protocol` are as in `unlabelled_f1`.
    """
    counts, pairs = f1_class(keep_punctuation, protocol), paired(gold, predicted)
    gold, predicted = [truth for truth, _ in pairs], [parse for _, parse in pairs]
    kept = list(map(counts._scored_positions, gold))
    within = {name: [len(s) <= limit for s in gold] for name, limit in LENGTH_RANGES.items()}
    within[WSJ10] = [len(protocol_positions(sentence)) in _WSJ10_WORDS for sentence in gold]

    def by_length(parses: Parses) -> dict[str, RangeScores]:
        bracketing = list(map(BracketingScores.of, gold, parses))
        f1 = list(map(UnlabelledF1.of, gold, parses, kept))
        return {
            name: RangeScores(
                BracketingScores.total(compress(bracketing, chosen)),
                counts.total(compress(f1, chosen)),
            )
            for name, chosen in within.items()
        }

    return BracketReport(
        by_length(predicted),
        {kind: by_length(baseline(gold, kind)) for kind in BASELINES},
        recall_by_label(gold, predicted, keep_punctuation=keep_punctuation, protocol=protocol),
    )


def _as_dict(by_length: dict[str, RangeScores]) -> dict[str, Any]:
    ranges = {name: scores.as_dict() for name, scores in by_length.items()}
    return {**ranges["all"], "by_length": ranges}
