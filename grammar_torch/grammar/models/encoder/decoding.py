"""Decode an encoder grammar's span scores into labelled, tagged trees."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from grammar_torch.chart import TreeCRF
from grammar_torch.chart.toolkit import EMPTY
from grammar_torch.corpus import Bracket
from grammar_torch.corpus.brackets import in_preorder
from grammar_torch.grammar.batch import Brackets
from grammar_torch.grammar.cfg.trees import Derivation, Reader, Reading
from grammar_torch.grammar.models.encoder.labels import Labels
from grammar_torch.grammar.models.encoder.network import Scores
from grammar_torch.grammar.models.rule_tables import GrammarView
from grammar_torch.grammar.overrides import is_overridden
from grammar_torch.grammar.scorer import PhraseMarginals, Posterior, Scorer

#: The label of every phrase if training had no labels, and the tag of every word if it had no tags.
NAMELESS = "X"


def tree_crf(
    scores: Scores, lengths: Tensor, labels: Labels, brackets: Brackets, **constraints: Any
) -> TreeCRF:
    """Build the CRF over the trees of a batch.

    Args:
        scores: The span scores.
        lengths: The number of words in each sentence, `[B]`.
        labels: The grammar's labels.
        brackets: For each sentence, the spans that its trees must not cross. If the grammar has
            labels, these spans also cannot take the empty label.
        **constraints: `mask`, and `span_scores` to add, `[B, n+1, n+1]` or with an axis of labels.
    """
    chart = scores.chart()
    if (added := constraints.pop("span_scores", None)) is not None:
        chart = chart + (added if added.ndim == 4 else added[..., None])
    if labels.names:
        for row, spans in enumerate(brackets or ()):
            for start, end in spans:
                chart[row, start, end, EMPTY] = -torch.inf
    empty = EMPTY if labels.names else None
    return TreeCRF(chart, lengths, brackets=brackets, empty_label=empty, **constraints)


class SpanParser(GrammarView):
    """The scorer with which an `EncoderGrammar` parses.

    One forward pass scores both spans and tags. The latest batch's best tags are cached, so that
    `reader` can attach them without a second pass.

    Args:
        source: The grammar, which supplies the vocabulary, the symbols and the device.
        score: The grammar's forward pass, from tokens and lengths to `Scores`.
        labels: The grammar's labels.
        tags: The names of its tags.
    """

    def __init__(
        self,
        source: Scorer,
        score: Callable[[Tensor, Tensor], Scores],
        labels: Labels,
        tags: Sequence[str],
    ) -> None:
        super().__init__(source)
        self.score, self.labels, self.tags = score, labels, tags
        self._batch_tags: dict[tuple[int, ...], list[str]] = {}

    def distribution(
        self, tokens: Tensor, lengths: Tensor, brackets: Brackets = None, **constraints: Any
    ) -> TreeCRF:
        """Return the CRF, normalised so that a tree's weight is P(tree | sentence)."""
        scores = self._score_and_tag(tokens, lengths)
        log_z = TreeCRF(scores.spans.logsumexp(-1)[scores.places], lengths).log_partition
        scores.spans[scores.root_rows(lengths)] -= log_z[:, None]  # Every tree has the root span.
        return tree_crf(scores, lengths, self.labels, brackets, **constraints)

    def posterior(self, tokens: Tensor, lengths: Tensor, brackets: Brackets = None) -> Posterior:
        """Return, in place of span marginals, the gains of labelled MBR decoding.

        The gain of a unary chain on a span is Σ (P(label on that span) - 1/2) over its labels. The
        tree of the highest total gain has the fewest expected wrong plus missing brackets. A
        grammar without labels returns the plain marginals.
        """
        if is_overridden(self.source, "posterior"):
            self._score_and_tag(tokens, lengths)
            return self.source.posterior(tokens, lengths, brackets)
        if not self.labels.names:
            return super().posterior(tokens, lengths, brackets)
        scores = self._score_and_tag(tokens, lengths)
        crf = self._conditioned(tree_crf(scores, lengths, self.labels, brackets))
        marginals = crf.label_marginals
        membership = marginals.new_tensor(self.labels.membership())
        gains = (marginals @ membership - 0.5) @ membership.T
        # The root span and the given brackets must take a label, even one with a negative gain.
        assert crf.span_scores is not None
        gains.masked_fill_(crf.span_scores.isneginf(), -torch.inf)
        gain, chains = gains.max(-1)
        # The decoder forbids spans of value 0, so add 1. All binary trees of a sentence have the
        # same number of spans, so the best tree is unchanged.
        return Posterior(crf.log_partition, (1 + gain.clamp_min(0)) * crf.allowed, chains)

    def phrase_marginals(
        self, tokens: Tensor, lengths: Tensor, brackets: Brackets = None, by_name: bool = True
    ) -> PhraseMarginals:
        if is_overridden(self.source, "phrase_marginals"):
            return self.source.phrase_marginals(tokens, lengths, brackets, by_name=by_name)
        if not self.labels.names:
            return super().phrase_marginals(tokens, lengths, brackets)
        crf = self._conditioned(self.distribution(tokens, lengths, brackets))
        marginals = crf.label_marginals
        if not by_name:  # Summing over names would count a unary chain once for each of its labels.
            phrases = marginals.sum(-1) - marginals[..., EMPTY]
            return PhraseMarginals(crf.log_partition, phrases[..., None])
        named = marginals @ marginals.new_tensor(self.labels.membership())
        return PhraseMarginals(crf.log_partition, named, self.labels.names)

    def reader(self) -> Reader:
        def read(nodes: Derivation, ids: Sequence[int], weight: float, _: int) -> list[Reading]:
            if self.labels.names:
                phrases = self.labels._phrases(nodes)
            else:
                phrases = [Bracket(i, j, NAMELESS) for i, j, _ in nodes if j - i > 1]
            if tuple(ids) not in self._batch_tags:
                self._score_and_tag(*self.pad([ids]))
            tags = self._batch_tags[tuple(ids)]
            brackets = phrases or [Bracket(0, 1, NAMELESS)]
            brackets += [Bracket(at, at + 1, tag) for at, tag in enumerate(tags)]
            return [Reading(in_preorder(brackets), weight)]

        return read

    def _score_and_tag(self, tokens: Tensor, lengths: Tensor) -> Scores:
        """Score a batch, and cache each sentence's best tags under its token ids."""
        scores = self.score(tokens, lengths)
        best = scores.tags.argmax(-1) if self.tags else torch.zeros_like(tokens)
        names = self.tags or [NAMELESS]
        rows = zip(tokens.tolist(), best.tolist(), lengths.tolist(), strict=True)
        self._batch_tags = {tuple(ids[:n]): [names[t] for t in tags[:n]] for ids, tags, n in rows}
        return scores
