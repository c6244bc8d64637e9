"""The coarse passes: the forests that a grammar's projections find probable."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from grammar_torch.chart.toolkit import Array, BlockWeights, Forests, Tokens, list_edges
from grammar_torch.corpus import Sentence
from grammar_torch.grammar.models.treebank.pruned.constraints import Constraints
from grammar_torch.grammar.models.treebank.pruned.layers import LayeredRules, Layers
from grammar_torch.grammar.models.treebank.refinement import Refinement

# A batch has about this many pairs of fenceposts, or else one sentence for each thread.
_SPANS_AT_ONCE = 60_000
_CYCLES_TO_SIEVE = 3
#: A `label_cost` so low that a tree meets as many of the given labels as it can.
LABEL_COST = 1e-30
#: The terminals of some sentences by position, with the annotation that their trees must meet.
Given = dict[int, Sentence]


class Leniency(NamedTuple):
    """What a fallback allows."""

    label_cost: float = 0.0  # the factor for a span whose given label is not met
    least_emission: float = 0.0  # the least probability of any word under any tag


class TokenBatch(NamedTuple):
    """Sentences whose tokens are numbered among themselves, so that few emissions are needed."""

    words: Array  # the distinct ids in the vocabulary
    tokens: Tokens  # indices into `words`

    @classmethod
    def of(cls, token_ids: Sequence[Sequence[int]]) -> "TokenBatch":
        ids, lengths = Tokens.of(token_ids)
        words, numbers = np.unique(ids.ravel(), return_inverse=True)
        return cls(words, Tokens(numbers.reshape(ids.shape).astype(np.int64), lengths))


class FixedMember:
    """A member's rules as they are now, laid out once for many batches."""

    def __init__(self, layers: Layers, member: Refinement) -> None:
        self.layered = LayeredRules(layers, member)
        self.rules = self.layered.weights()

    def weights(self, batch: TokenBatch, leniency: Leniency) -> BlockWeights:
        emissions = np.maximum(self.layered.emissions(batch.words), leniency.least_emission)
        return BlockWeights(self.layered.blocks, self.rules, emissions)


class CoarseParser:
    """The projection of `member` onto its categories, which lists forests for finer grammars.

    Attributes:
        sieves: Its projection halfway through its cycles, if it has had enough for that to pay.
    """

    def __init__(self, member: Refinement) -> None:
        halfway = (
            [member.projected(member.cycles // 2)] if member.cycles >= _CYCLES_TO_SIEVE else []
        )
        unsplit = [member, *halfway][-1].projected(0)
        self.layers = Layers(member.layout.backbone, unsplit)
        self.sieves = [FixedMember(self.layers, each) for each in halfway]
        self._unsplit = FixedMember(self.layers, unsplit)
        self._constraints = Constraints(self.layers)

    def forests(
        self, batch: TokenBatch, given: Sequence[Sentence], threshold: float, leniency: Leniency
    ) -> tuple[Array, Forests]:
        """Return log Z `[B]` under the annotation of `given`, and the edges that are probable."""
        spans = self._constraints.factors(given, leniency.label_cost)
        return list_edges(self._unsplit.weights(batch, leniency), batch.tokens, spans, threshold)


def by_length(given: Given) -> Iterator[list[int]]:
    """Group the positions into batches of sentences of like length."""
    lengths = {at: len(sentence) for at, sentence in given.items()}
    batch: list[int] = []
    for key in sorted(lengths, key=lengths.__getitem__):
        is_full = (len(batch) + 1) * lengths[key] ** 2 > _SPANS_AT_ONCE
        if is_full and len(batch) >= torch.get_num_threads():
            yield batch
            batch = []
        batch.append(key)
    if batch:
        yield batch
