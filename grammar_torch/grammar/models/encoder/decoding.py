"""From span scores to Penn trees."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from grammar_torch.chart import TreeCRF
from grammar_torch.corpus import Bracket
from grammar_torch.corpus.brackets import in_preorder
from grammar_torch.grammar.cfg.trees import Derivation, Reader, Reading
from grammar_torch.grammar.models.encoder.labels import EMPTY, Labels
from grammar_torch.grammar.models.encoder.network import Scores
from grammar_torch.grammar.scorer import Brackets, PhraseMarginals, Posterior, Scorer

#: The label of every phrase, and the tag of every word, where training had none.
NAMELESS = "X"


def tree_crf(
    scores: Scores, lengths: Tensor, labels: Labels, brackets: Brackets, **constraints: Any
) -> TreeCRF:
    """The trees of a batch. With labels, each of `brackets` must be a phrase."""
    chart = scores.chart()
    if (added := constraints.pop("span_scores", None)) is not None:
        chart = chart + (added if added.ndim == 4 else added[..., None])
    if labels.names:
        for row, spans in enumerate(brackets or ()):
            for start, end in spans:
                chart[row, start, end, EMPTY] = -torch.inf
    empty = EMPTY if labels.names else None
    return TreeCRF(chart, lengths, brackets=brackets, empty_label=empty, **constraints)


class SpanParser(Scorer):
    """An encoder grammar for a run of batches. The pass that scores spans also finds the tags."""

    def __init__(
        self,
        source: Scorer,
        score: Callable[[Tensor, Tensor], Scores],
        labels: Labels,
        tags: Sequence[str],
    ) -> None:
        super().__init__(source.vocabulary, source.symbols)
        self.source, self.score, self.labels, self.tags = source, score, labels, tags
        self._tags_of_batch: dict[tuple[int, ...], list[str]] = {}

    @property
    def device(self) -> torch.device:
        return self.source.device

    def distribution(
        self, tokens: Tensor, lengths: Tensor, brackets: Brackets = None, **constraints: Any
    ) -> TreeCRF:
        """Normalised, so that the weight of a tree is its probability given the sentence."""
        scores = self._scores(tokens, lengths)
        log_z = TreeCRF(scores.spans.logsumexp(-1)[scores.places], lengths).log_partition
        roots = scores.places[torch.arange(len(lengths), device=lengths.device), 0, lengths]
        scores.spans[roots] -= log_z[:, None]
        return tree_crf(scores, lengths, self.labels, brackets, **constraints)

    def posterior(self, tokens: Tensor, lengths: Tensor, brackets: Brackets = None) -> Posterior:
        """Gains under which the best tree has the fewest expected wrong and missing brackets."""
        if not self.labels.names:
            return super().posterior(tokens, lengths, brackets)
        crf = tree_crf(self._scores(tokens, lengths), lengths, self.labels, brackets)
        marginals = crf.label_marginals
        membership = marginals.new_tensor(self.labels.membership())
        gains = (marginals @ membership - 0.5) @ membership.T  # A bracket pays above one half.
        # The whole sentence and the given brackets are phrases, however unsure their labels.
        assert crf.span_scores is not None
        gains.masked_fill_(crf.span_scores.isneginf(), -torch.inf)
        gain, chains = gains.max(-1)
        # All binary trees have as many spans, so adding 1 to each changes no choice.
        return Posterior(crf.log_partition, (1 + gain.clamp_min(0)) * crf.allowed, chains)

    def phrase_marginals(
        self, tokens: Tensor, lengths: Tensor, brackets: Brackets = None, by_name: bool = True
    ) -> PhraseMarginals:
        if not self.labels.names:
            return super().phrase_marginals(tokens, lengths, brackets)
        crf = self.distribution(tokens, lengths, brackets)
        marginals = crf.label_marginals
        if not by_name:  # A sum over names would count a unary chain twice.
            phrases = marginals.sum(-1) - marginals[..., EMPTY]
            return PhraseMarginals(crf.log_partition, phrases[..., None])
        named = marginals @ marginals.new_tensor(self.labels.membership())
        return PhraseMarginals(crf.log_partition, named, self.labels.names)

    def reader(self) -> Reader:
        def read(nodes: Derivation, ids: Sequence[int], weight: float, _: int) -> list[Reading]:
            if self.labels.names:
                chains = self.labels.chains
                phrases = [Bracket(i, j, name) for i, j, chain in nodes for name in chains[chain]]
            else:
                phrases = [Bracket(i, j, NAMELESS) for i, j, _ in nodes if j - i > 1]
            if tuple(ids) not in self._tags_of_batch:
                self._scores(*self.pad([ids]))
            tags = self._tags_of_batch[tuple(ids)]
            brackets = phrases or [Bracket(0, 1, NAMELESS)]
            brackets += [Bracket(at, at + 1, tag) for at, tag in enumerate(tags)]
            return [Reading(in_preorder(brackets), weight)]

        return read

    def _scores(self, tokens: Tensor, lengths: Tensor) -> Scores:
        scores = self.score(tokens, lengths)
        best = scores.tags.argmax(-1) if self.tags else torch.zeros_like(tokens)
        names = self.tags or [NAMELESS]
        self._tags_of_batch = {
            tuple(ids[:length]): [names[tag] for tag in tags[:length]]
            for ids, tags, length in zip(
                tokens.tolist(), best.tolist(), lengths.tolist(), strict=True
            )
        }
        return scores
