"""What a sentence's brackets, labels and tags allow at each span."""

from collections.abc import Sequence

import numpy as np

from grammar_torch.chart.toolkit import Array, SpanFactors
from grammar_torch.corpus import Sentence, Span
from grammar_torch.grammar.demands import Demand, demands_of, holds
from grammar_torch.grammar.models.treebank.pruned.layers import Layers


class Constraints:
    """Turns annotation into `SpanFactors`. A label or a tag that the grammar lacks says nothing."""

    def __init__(self, layers: Layers) -> None:
        self.layers = layers
        self._labels = set(layers.backbone.labels)
        self._tags = [layers.backbone.labels[tag] for tag in layers.tags]
        self._broken: dict[Demand, Array] = {}

    def factors(self, sentences: Sequence[Sentence], cost: float = 0.0) -> SpanFactors:
        """Forbid the spans that cross a bracket, and weigh by `cost` what breaks another demand."""
        kinds, rows = uncrossed(sentences), {Demand(): 0}
        for table, sentence in zip(kinds, sentences, strict=True):
            for span, demand in self._demands(sentence).items():
                if table[span] == 0:
                    table[span] = rows.setdefault(demand, len(rows))
        return SpanFactors(kinds, np.where([*map(self._breaking_rules, rows)], cost, 1.0))

    def _demands(self, sentence: Sentence) -> dict[Span, Demand]:
        return {
            span: Demand(
                None if is_word and is_phrase else is_phrase,  # One word's label may be its tag.
                tuple(label for label in labels if label in self._labels),
                tag if tag in self._tags else None,
            )
            for span, (is_phrase, labels, tag, is_word) in demands_of(sentence).items()
        }

    def _breaking_rules(self, demand: Demand) -> Array:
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
