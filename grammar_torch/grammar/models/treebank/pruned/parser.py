"""Coarse-to-fine parsing with max-rule decoding, under one grammar or a product (Petrov 2010)."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from grammar_torch.chart.toolkit import Array, Blocks, BlockWeights, Forests, refine, sum_unpruned
from grammar_torch.corpus import Bracket, Sentence
from grammar_torch.corpus.brackets import in_preorder
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.grammar.models.rule_tables import UNSEEN_LOG_WEIGHT
from grammar_torch.grammar.models.treebank.pruned.coarse import (
    LABEL_COST,
    CoarseParser,
    FixedMember,
    Given,
    Leniency,
    TokenBatch,
    by_length,
)
from grammar_torch.grammar.models.treebank.pruned.constraints import uncrossed
from grammar_torch.grammar.models.treebank.pruned.layers import Layers
from grammar_torch.grammar.models.treebank.pruned.max_rule import best_edges
from grammar_torch.grammar.models.treebank.refinement import Refinement
from grammar_torch.grammar.parsing.given import annotated
from grammar_torch.grammar.scorer import FALLBACKS, GIVEN_LABELS, FoundTree, SentenceMarginals
from grammar_torch.runtime.progress import progress
from grammar_torch.runtime.torch_internals import version


class Pruning(NamedTuple):
    """The posterior that an edge needs: under the categories alone, and under each member."""

    coarse: float
    fine: float


#: A sentence that has no tree left under one of these is parsed again under the next.
PRUNINGS = (Pruning(3e-5, 1e-4), Pruning(1e-8, 1e-12), Pruning(1e-14, 0.0), Pruning(0.0, 0.0))
# Later forests are huge, so it pays to check first that the subcategories have a derivation.
_TRIES_BEFORE_CHECKING = 2
# The power of a sieve's posteriors in the product. It has fewer parameters, and so steadies the
# members where their counts were few.
_SIEVE_POWER = 0.5
_ATTEMPTS = {
    None: Leniency(),
    GIVEN_LABELS: Leniency(LABEL_COST),
    FALLBACKS[0]: Leniency(LABEL_COST, math.exp(UNSEEN_LOG_WEIGHT)),
}


class Decoded(NamedTuple):
    """A sentence's last forest, the members' mean posterior of each edge, and the best edges."""

    layers: Layers
    edges: Array  # [E, 4]
    posteriors: Array  # [E]
    tree: list[int]
    fallback: str | None = None


class ProductParser:
    """Finds the tree with the highest product, over its edges and the members, of their posteriors.

    An edge that any member finds improbable cannot win. So each member prunes the forest for the
    next, and those after the first cost little.

    Args:
        members: Grammars over the same backbone. The first supplies the projections.
        prunings: The thresholds to try in turn, until a sentence has a tree.
        attempts: What to allow, in turn, to a sentence that has no derivation, by name.
    """

    def __init__(
        self,
        members: Sequence[Refinement],
        prunings: Sequence[Pruning] = PRUNINGS,
        attempts: Mapping[str | None, Leniency] = _ATTEMPTS,
    ) -> None:
        self.coarse, self.prunings = CoarseParser(members[0]), prunings
        self.layers, self.attempts = self.coarse.layers, attempts
        self.members = [FixedMember(self.layers, member) for member in members]
        #: Returns the parser of the grammar that this one's was pruned from.
        self.unpruned: Callable[[], ProductParser | None] = lambda: None

    def trees(
        self,
        encoded: Sequence[EncodedSentence],
        positions: Sequence[int],
        respect_brackets: bool,
        fallback: bool,
    ) -> Iterator[FoundTree]:
        given = _given(encoded, positions, respect_brackets)
        for at, found in self.decode(encoded, given, fallback):
            yield FoundTree(at, _brackets(found), found.fallback)

    def marginals(
        self,
        encoded: Sequence[EncodedSentence],
        positions: Sequence[int],
        respect_brackets: bool,
        by_name: bool,
    ) -> Iterator[SentenceMarginals]:
        given = _given(encoded, positions, respect_brackets)
        for at, found in self.decode(encoded, given):
            yield SentenceMarginals(at, *_marginals(found, given[at], by_name))

    def log_probabilities(
        self, encoded: Sequence[EncodedSentence], positions: Sequence[int], respect_brackets: bool
    ) -> dict[int, float]:
        """Score with the first member, without pruning."""
        given, found = _given(encoded, positions, respect_brackets), dict[int, float]()
        with progress("Scoring", len(given), "sentences") as advance:
            for chosen in by_length(given):
                log_z = self._log_z(encoded, {at: given[at] for at in chosen}, Leniency())
                found |= {at: z for at, z in log_z.items() if not math.isnan(z)}
                advance(len(chosen))
        return found

    def decode(
        self, encoded: Sequence[EncodedSentence], given: Given, fallback: bool = True
    ) -> Iterator[tuple[int, Decoded]]:
        """Yield the result for each of `given` that has a tree, after its position."""
        left = dict(given)
        with progress("Parsing", len(given), "sentences") as advance:
            for name, leniency in self.attempts.items():
                for at, found in self._decode_with_retries(encoded, dict(left), leniency):
                    del left[at]
                    yield at, found._replace(fallback=name)
                    advance(1)
                if not (left and fallback):
                    return
                if unpruned := self.unpruned():
                    for at, found in unpruned.decode(encoded, left):
                        yield at, found._replace(fallback=FALLBACKS[2])
                    return

    def _decode_with_retries(
        self, encoded: Sequence[EncodedSentence], hopeful: Given, leniency: Leniency
    ) -> Iterator[tuple[int, Decoded]]:
        for tries, pruning in enumerate(self.prunings):
            if tries == _TRIES_BEFORE_CHECKING:
                log_z = self._log_z(encoded, hopeful, leniency)
                hopeful = {at: hopeful[at] for at in hopeful if log_z[at] != -math.inf}
            for chosen in by_length(hopeful):
                batch = TokenBatch.of([encoded[at].token_ids for at in chosen])
                given = [hopeful[at] for at in chosen]
                totals, forests = self.coarse.forests(batch, given, pruning.coarse, leniency)
                results = self._decode_forests(batch, forests, pruning.fine, leniency)
                for at, total, found in zip(chosen, totals, results, strict=True):
                    if found.tree or total == -math.inf:
                        del hopeful[at]
                    if found.tree:
                        yield at, found

    def _decode_forests(
        self, batch: TokenBatch, forests: Forests, threshold: float, leniency: Leniency
    ) -> Iterator[Decoded]:
        posteriors: list[Array] = []
        for member in *self.coarse.sieves, *self.members:
            weights = member.weights(batch, leniency)
            posteriors.append(refine(weights, batch.tokens, forests, threshold).posteriors)
            kept = np.flatnonzero(posteriors[-1] > threshold)
            forests, posteriors = forests.keeping(kept), [each[kept] for each in posteriors]
        powers = [_SIEVE_POWER] * len(self.coarse.sieves) + [1.0] * len(self.members)
        scores, means = powers @ np.log(posteriors), np.mean(posteriors[-len(self.members) :], 0)
        for rows in map(forests.rows, range(len(batch.tokens.lengths))):
            tree = best_edges(self.layers.rules, forests.edges[rows], scores[rows])
            yield Decoded(self.layers, forests.edges[rows], means[rows], tree)

    def _log_z(
        self, encoded: Sequence[EncodedSentence], given: Given, leniency: Leniency
    ) -> dict[int, float]:
        """Sum the first member's trees that cross no bracket. NaN stands for an unknown sum."""
        if not given:
            return {}
        batch = TokenBatch.of([encoded[at].token_ids for at in given])
        emissions = self.members[0].weights(batch, leniency).emissions
        weights, kinds = BlockWeights(*self._with_closure, emissions), uncrossed([*given.values()])
        return dict(zip(given, sum_unpruned(weights, batch.tokens, kinds).tolist(), strict=True))

    @cached_property
    def _with_closure(self) -> tuple[Blocks, Array]:
        return self.members[0].layered.with_closure()


class _Kept(NamedTuple):
    """A parser, and the tensors that it was built from, with the number of edits of each."""

    parser: ProductParser
    tensors: list[Tensor]  # Holding them keeps their ids from being reused.
    stamps: list[tuple[int, int | None]]


_kept: WeakKeyDictionary[object, _Kept] = WeakKeyDictionary()


def kept_parser(owner: object, members: Sequence[Refinement]) -> ProductParser:
    """Return the parser that `owner` last had, or a new one if the members have changed."""
    tensors = [tensor for member in members for tensor in member.buffers()]
    stamps = [(id(tensor), version(tensor)) for tensor in tensors]
    if owner not in _kept or _kept[owner].stamps != stamps:
        _kept[owner] = _Kept(ProductParser(members), tensors, stamps)
    return _kept[owner].parser


def _given(
    encoded: Sequence[EncodedSentence], positions: Sequence[int], respect_brackets: bool
) -> Given:
    if respect_brackets:
        return {at: annotated(encoded[at]) for at in positions}
    return {at: Sentence(encoded[at].seen.words) for at in positions}


def _brackets(found: Decoded) -> tuple[Bracket, ...]:
    """Return the tree in preorder."""
    layers, chains = found.layers, {}
    for rule, start, _, end in found.edges[found.tree].tolist():
        if layers.labels[rule]:
            chains[start, end] = layers.labels[rule]
    return in_preorder(Bracket(*span, label) for span in chains for label in chains[span])


def _marginals(found: Decoded, given: Sentence, by_name: bool) -> tuple[Tensor, list[str] | None]:
    """Return the posteriors of the labels `[n+1, n+1, names]`, or of phrases `[n+1, n+1, 1]`."""
    layers, side = found.layers, len(given) + 1
    names = list(layers.names)
    marginals = np.zeros((side, side, len(names) if by_name else 1))
    rules, starts, _, ends = found.edges.T
    edges, columns = (layers.has_name if by_name else layers.is_phrase[:, None])[rules].nonzero()
    np.add.at(marginals, (starts[edges], ends[edges], columns), found.posteriors[edges])
    return torch.from_numpy(marginals), names if by_name else None
