"""What a sentence's brackets, labels and tags allow at each span."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from grammar_torch.chart.toolkit import Array, SpanFactors
from grammar_torch.corpus import Sentence, Span
from grammar_torch.grammar.models.treebank.pruned.layers import Layers


class _Demand(NamedTuple):
    """What is known of one span. `labels` must be among those of its chain, in this order."""

    is_phrase: bool | None = None
    labels: tuple[str, ...] = ()
    tag: str | None = None


class Constraints:
    """Turns annotation into `SpanFactors`. A label or a tag that the grammar lacks says nothing."""

    def __init__(self, layers: Layers) -> None:
        self.layers = layers
        self._labels = set(layers.backbone.labels)
        self._tags = [layers.backbone.labels[tag] for tag in layers.tags]
        self._broken: dict[_Demand, Array] = {}

    def factors(self, sentences: Sequence[Sentence], cost: float = 0.0) -> SpanFactors:
        """Forbid the spans that cross a bracket, and weigh by `cost` what breaks another demand."""
        kinds, rows = uncrossed(sentences), {_Demand(): 0}
        for table, sentence in zip(kinds, sentences, strict=True):
            for span, demand in self._demands(sentence).items():
                if table[span] == 0:
                    table[span] = rows.setdefault(demand, len(rows))
        return SpanFactors(kinds, np.where([*map(self._breaking_rules, rows)], cost, 1.0))

    def _demands(self, sentence: Sentence) -> dict[Span, _Demand]:
        demands = dict.fromkeys(sentence.non_phrases, _Demand(False))
        for (start, end), labels in given_labels(sentence).items():
            known = tuple(label for label in labels if label in self._labels)
            # One word's label may be its tag.
            demands[start, end] = _Demand(end - start > 1 or None, known)
        for at, tag in enumerate(sentence.tags or ()):
            if tag in self._tags:
                demands[at, at + 1] = demands.get((at, at + 1), _Demand())._replace(tag=tag)
        return demands

    def _breaking_rules(self, demand: _Demand) -> Array:
        """Return a flag for each rule, which is True if using it at the span breaks the demand."""
        if demand not in self._broken:
            layers = self.layers
            self._broken[demand] = broken = np.zeros(len(layers.rules), bool)
            chains = slice(layers.first_chain, layers.first_root)
            if demand.labels:
                broken[chains] = [not holds(each, demand.labels) for each in layers.labels[chains]]
            if demand.is_phrase is not None:
                broken[chains] |= layers.is_phrase[chains] != demand.is_phrase
            if demand.is_phrase:
                broken |= layers.rules[:, 0] < layers.backbone.first_phrase
            if demand.tag is not None:
                broken[layers.first_word_rule : chains.start] = [
                    t != demand.tag for t in self._tags
                ]
        return self._broken[demand]


def uncrossed(sentences: Sequence[Sentence]) -> Array:
    """Return `[B, n+1, n+1]`, with -1 for each span that crosses a bracket and 0 for the others."""
    side = max(map(len, sentences)) + 1
    kinds = np.zeros((len(sentences), side, side), np.int32)
    for table, sentence in zip(kinds, sentences, strict=True):
        for start, end in sentence.spans:
            table[:start, start + 1 : end] = table[start + 1 : end, end + 1 :] = -1
    return kinds


def given_labels(sentence: Sentence) -> dict[Span, tuple[str, ...]]:
    """Return the labels of each bracketed span, from the top down."""
    labels: dict[Span, tuple[str, ...]] = {}
    for start, end, label in sentence.brackets:
        labels[start, end] = labels.get((start, end), ()) + ((label,) if label else ())
    return labels


def holds(chain: Sequence[str], labels: Sequence[str]) -> bool:
    """Return whether `labels` are a subsequence of `chain`."""
    rest = iter(chain)
    return all(label in rest for label in labels)
