"""Unlabelled F1 and recall by label, as the neural grammar papers count them (Kim et al. 2019).

Punctuation is deleted, then one-token spans and the whole sentence; what is left is a set of spans.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from grammar_torch.corpus import Sentence
from grammar_torch.corpus.protocol import Protocol, check_protocol, protocol_positions
from grammar_torch.corpus.sentence import word_positions
from grammar_torch.display.tables import Table, json_number, percent
from grammar_torch.errors import ConfigError
from grammar_torch.evaluation.spans import AdditiveScores, GivenParses, Gold, paired

F1_CONVENTION = "without punctuation, one-token spans or the whole sentence"
F1_WITH_PUNCTUATION = "with punctuation, and without one-token spans or the whole sentence"


@dataclass(frozen=True, repr=False)
class UnlabelledF1(AdditiveScores):
    """Counts of spans. A sentence of fewer than two words is left out."""

    convention: ClassVar[str] = F1_CONVENTION

    sentences: int = 0
    f1_sum: float = 0.0
    matched_spans: int = 0
    gold_spans: int = 0
    predicted_spans: int = 0

    @staticmethod
    def _scored_positions(sentence: Sentence) -> Sequence[int]:
        return word_positions(sentence)

    @classmethod
    def of(cls, gold: Sentence, parse: Sentence | None, kept: Sequence[int]) -> "UnlabelledF1":
        """The counts of one sentence over its `kept` tokens. An unparsed sentence scores 0."""
        if len(kept) < 2:
            return cls()
        wanted = {bracket[:2] for bracket in _inner_brackets(gold, kept)}
        if parse is None:
            return cls(sentences=1, gold_spans=len(wanted))
        found = {bracket[:2] for bracket in _inner_brackets(parse, kept)}
        matched = len(wanted & found)
        f1 = 2 * matched / (len(wanted) + len(found)) if wanted or found else 1.0
        return cls(1, f1, matched, len(wanted), len(found))

    @property
    def sentence_f1(self) -> float:
        """The mean of the sentences' own F1; NaN if there are none."""
        return percent(self.f1_sum, self.sentences)

    @property
    def corpus_f1(self) -> float:
        """F1 of the pooled counts; with no spans on either side, the sentence F1."""
        spans = self.gold_spans + self.predicted_spans
        return percent(2 * self.matched_spans, spans) if spans else self.sentence_f1

    def as_dict(self) -> dict[str, float | None]:
        """The figures, ready for strict JSON."""
        return {
            "sentence_f1": json_number(self.sentence_f1),
            "corpus_f1": json_number(self.corpus_f1),
        }

    def tables(self) -> list[Table]:
        row = [self.sentences, self.sentence_f1, self.corpus_f1]
        title = f"Unlabelled F1, {self.convention}"
        return [Table(["sentences", "sentence F1", "corpus F1"], [row], title)]


class LabelRecall(NamedTuple):
    """The percentage of a label's `gold` spans that were `found`, under any label."""

    recall: float
    found: int
    gold: int


class _WithPunctuation(UnlabelledF1):
    convention = F1_WITH_PUNCTUATION

    @staticmethod
    def _scored_positions(sentence: Sentence) -> Sequence[int]:
        return range(len(sentence))


class _ByProtocol(UnlabelledF1):
    convention = "by kim-2019: without punctuation, $, #, one-token spans or the whole sentence"
    _scored_positions = staticmethod(protocol_positions)


def f1_class(keep_punctuation: bool, protocol: Protocol) -> type[UnlabelledF1]:
    """The class of counts that knows which tokens are scored, and whose `convention` says so."""
    check_protocol(protocol)
    if protocol == "none":
        return _WithPunctuation if keep_punctuation else UnlabelledF1
    if keep_punctuation:
        raise ConfigError(f"The protocol {protocol} drops punctuation. Drop keep_punctuation.")
    return _ByProtocol


def unlabelled_f1(
    gold: Gold,
    predicted: GivenParses,
    *,
    keep_punctuation: bool = False,
    protocol: Protocol = "none",
) -> UnlabelledF1:
    """Sentence and corpus F1. The gold sentence says which tokens are punctuation.

    With `keep_punctuation` those count as any others do, as they should in program text.
    The `protocol` "kim-2019" deletes currency signs too, exactly as Kim, Dyer and Rush (2019) do.
    """
    kind = f1_class(keep_punctuation, protocol)
    pairs = paired(gold, predicted)
    return kind.total(kind.of(tree, parse, kind._scored_positions(tree)) for tree, parse in pairs)


def recall_by_label(
    gold: Gold,
    predicted: GivenParses,
    *,
    keep_punctuation: bool = False,
    protocol: Protocol = "none",
) -> dict[str, LabelRecall]:
    """The recall of each gold label, the commonest first, by the convention of `unlabelled_f1`."""
    wanted: Counter[str] = Counter()
    found: Counter[str] = Counter()
    kind = f1_class(keep_punctuation, protocol)
    for truth, parse in paired(gold, predicted):
        kept = kind._scored_positions(truth)
        spans = {bracket[:2] for bracket in _inner_brackets(parse, kept)} if parse else set()
        for start, end, label in dict.fromkeys(_inner_brackets(truth, kept)):
            if label:
                wanted[label] += 1
                found[label] += (start, end) in spans
    return {
        label: LabelRecall(percent(found[label], count), found[label], count)
        for label, count in wanted.most_common()
    }


def _inner_brackets(sentence: Sentence, kept: Sequence[int]) -> list[tuple[int, int, str | None]]:
    """Over the `kept` tokens, those of two or more that are not the whole sentence."""
    moved = [bisect_left(kept, post) for post in range(len(sentence) + 1)]
    spans = ((moved[i], moved[j], label) for i, j, label in sentence.brackets)
    return [span for span in spans if 1 < span[1] - span[0] < len(kept)]
