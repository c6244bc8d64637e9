"""The E step for sentences that have only some of their brackets, or none."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from grammar_torch.chart.toolkit import BlockWeights, Forests, refine
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.grammar.models.treebank.pruned.coarse import LABEL_COST, Leniency, TokenBatch
from grammar_torch.grammar.models.treebank.pruned.layers import LayeredRules
from grammar_torch.grammar.models.treebank.pruned.parser import PRUNINGS, ProductParser, Pruning
from grammar_torch.grammar.models.treebank.refinement import Counts, Refinement
from grammar_torch.grammar.scorer import GIVEN_LABELS

_PRUNINGS = (Pruning(1e-4, 1e-3), *PRUNINGS[1:])
# A sentence may give a word a tag that the lexicon has not yet allowed it.
_LEAST_EMISSION = 1e-20
_ATTEMPTS = {
    None: Leniency(0.0, _LEAST_EMISSION),
    GIVEN_LABELS: Leniency(LABEL_COST, _LEAST_EMISSION),
}
# The rules of a sentence without brackets still count this much.
_LEAST_WEIGHT = 0.1
_MOST_COVERAGE = 0.9


def coverage(examples: Sequence[EncodedSentence]) -> float | None:
    """Estimate the share of their brackets that the partial trees show, from the full ones."""
    densities = []
    for is_full in False, True:
        sentences = [each.seen for each in examples if each.is_full_tree == is_full]
        if not sentences:
            return None
        densities.append(sum(len(each.brackets) for each in sentences) / sum(map(len, sentences)))
    return min(densities[0] / densities[1], _MOST_COVERAGE)


class PartialTrees:
    """Forests that are pruned once, and then weighed at every E step, even after a split or merge.

    Args:
        members: The grammars that prune.
        examples: The sentences. Their trees have the given brackets, labels and tags. Where no
            rules allow that, they have as many of the labels as they can.
        prunings: The thresholds to try in turn, until a sentence has a tree.
        shown: Their `coverage`. A phrase would have had a bracket with this probability, so each
            one without costs a factor of 1 - `shown`. The counts of rules are also multiplied by
            it, or else EM drifts from the conventions of the few full trees. None does neither.
    """

    def __init__(
        self,
        members: Sequence[Refinement],
        examples: Sequence[EncodedSentence],
        prunings: Sequence[Pruning] = _PRUNINGS,
        shown: float | None = None,
    ) -> None:
        parser = ProductParser(members, prunings, _ATTEMPTS)
        given = [replace(each.seen, tags=each.preprocessed().tags) for each in examples]
        forests = [np.empty((0, 4), np.int32)] * len(examples)
        for at, found in parser.decode(examples, dict(enumerate(given))):
            forests[at] = found.edges
        self.layers, self.forests = parser.layers, Forests.of(forests)
        self._batch = TokenBatch.of([each.token_ids for each in examples])
        self._unshown = 1 - (shown or 0.0)
        self._weight = 1.0 if shown is None else max(shown, _LEAST_WEIGHT)
        self._brackets = np.array([len(each.brackets) for each in given])
        self._layered: dict[Refinement, LayeredRules] = {}

    def expected_counts(self, member: Refinement) -> tuple[Tensor, Counts]:
        """Return each sentence's log-likelihood `[B]`, and the expected counts of them all."""
        if member not in self._layered:
            self._layered[member] = LayeredRules(self.layers, member, self._unshown)
        layered, (words, tokens) = self._layered[member], self._batch
        emissions = np.maximum(layered.emissions(words), _LEAST_EMISSION)
        weights = BlockWeights(layered.blocks, layered.weights(), emissions)
        log_z, _, gradients, emitted = refine(weights, tokens, self.forests, with_counts=True)
        listed, symbols = (each.cpu().numpy() for each in member.lexicon.support)
        rows = np.searchsorted(words, listed).clip(max=len(words) - 1)
        of_words = torch.from_numpy(emitted[rows, symbols] * (words[rows] == listed))
        counts = *layered.counts(weights.rules, gradients * self._weight), of_words
        log_z -= self._brackets * np.log(self._unshown)  # Phrases that have a bracket are free.
        return torch.from_numpy(log_z), Counts(*(each.to(member.rules) for each in counts))
