"""Coarse-to-fine parsing with max-rule decoding, under one grammar or a product (Petrov 2010)."""

import math
from collections.abc import Iterator, Sequence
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
    CoarseParser,
    FixedMember,
    Leniency,
    TokenBatch,
    by_length,
)
from grammar_torch.grammar.models.treebank.pruned.constraints import given_labels, holds, uncrossed
from grammar_torch.grammar.models.treebank.pruned.max_rule import best_edges
from grammar_torch.grammar.models.treebank.refinement import Refinement
from grammar_torch.grammar.scorer import FALLBACKS, GIVEN_LABELS, FoundTree, SentenceMarginals
from grammar_torch.runtime.progress import progress
from grammar_torch.runtime.torch_internals import version


class Pruning(NamedTuple):
    """The posterior that an edge needs: under the categories alone, and under each member."""

    coarse: float
    fine: float


#: A sentence that has no tree left under one of these is parsed again under the next.
PRUNINGS = (Pruning(3e-5, 1e-4), Pruning(1e-8, 1e-12), Pruning(1e-14, 0.0), Pruning(0.0, 0.0))
_LABEL_COST = 1e-30
# The power of a sieve's posteriors in the product. It has fewer parameters, and so steadies the
# members where their counts were few.
_SIEVE_POWER = 0.5
_ATTEMPTS = {
    None: Leniency(),
    GIVEN_LABELS: Leniency(_LABEL_COST),
    FALLBACKS[0]: Leniency(_LABEL_COST, math.exp(UNSEEN_LOG_WEIGHT)),
}


class _Decoded(NamedTuple):
    """A sentence's last forest, the members' mean posterior of each edge, and the best edges."""

    position: int
    given: Sentence
    fallback: str | None
    edges: Array  # [E, 4]
    posteriors: Array  # [E]
    tree: list[int]


class ProductParser:
    """Finds the tree with the highest product, over its edges and the members, of their posteriors.

    An edge that any member finds improbable cannot win. So each member prunes the forest for the
    next, and those after the first cost little.
    """

    def __init__(
        self, members: Sequence[Refinement], prunings: Sequence[Pruning] = PRUNINGS
    ) -> None:
        self.coarse, self.prunings = CoarseParser(members[0]), prunings
        self.layers = self.coarse.layers
        self.members = [FixedMember(self.layers, member) for member in members]

    def trees(
        self,
        encoded: Sequence[EncodedSentence],
        positions: Sequence[int],
        respect_brackets: bool,
        fallback: bool,
    ) -> Iterator[FoundTree]:
        for found in self._decode_all(encoded, positions, respect_brackets, fallback):
            yield FoundTree(found.position, self._brackets(found), found.fallback)

    def marginals(
        self,
        encoded: Sequence[EncodedSentence],
        positions: Sequence[int],
        respect_brackets: bool,
        by_name: bool,
    ) -> Iterator[SentenceMarginals]:
        labels = self.layers.labels
        own_names = sorted({label for chain in labels for label in chain})
        has_name = np.array([[name in chain for name in own_names] for chain in labels])
        columns = has_name if by_name else self.layers.is_phrase[:, None]
        for found in self._decode_all(encoded, positions, respect_brackets, fallback=True):
            given = [bracket for bracket in found.given.brackets if bracket.label]
            names = list(dict.fromkeys([*own_names, *(str(label) for _, _, label in given)]))
            side = len(found.given) + 1
            marginals = np.zeros((side, side, len(names) if by_name else 1))
            rules, starts, _, ends = found.edges.T
            at, column = columns[rules].nonzero()
            np.add.at(marginals, (starts[at], ends[at], column), found.posteriors[at])
            for start, end, label in given:
                marginals[start, end, names.index(str(label)) if by_name else 0] = 1
            tensor = torch.from_numpy(marginals)
            yield SentenceMarginals(found.position, tensor, names if by_name else None)

    def log_probabilities(
        self, encoded: Sequence[EncodedSentence], positions: Sequence[int], respect_brackets: bool
    ) -> dict[int, float]:
        """Score with the first member, without pruning."""
        layered, found = self.members[0].layered, dict[int, float]()
        with progress("Scoring", len(positions), "sentences") as advance:
            for chosen in by_length({at: len(encoded[at].token_ids) for at in positions}):
                words, tokens = TokenBatch.of([encoded[at].token_ids for at in chosen])
                given = [_given(encoded[at], respect_brackets) for at in chosen]
                weights = BlockWeights(*self._with_closure, layered.emissions(words))
                log_z = sum_unpruned(weights, tokens, uncrossed(given)).tolist()
                found |= {at: z for at, z in zip(chosen, log_z, strict=True) if not math.isnan(z)}
                advance(len(chosen))
        return found

    @cached_property
    def _with_closure(self) -> tuple[Blocks, Array]:
        return self.members[0].layered.with_closure()

    def _decode_all(
        self,
        encoded: Sequence[EncodedSentence],
        positions: Sequence[int],
        respect_brackets: bool,
        fallback: bool,
    ) -> Iterator[_Decoded]:
        given = {at: _given(encoded[at], respect_brackets) for at in positions}
        with progress("Parsing", len(given), "sentences") as advance:
            for name in list(_ATTEMPTS)[: None if fallback else 1]:
                hopeful = {at: len(sentence) for at, sentence in given.items()}
                for pruning in self.prunings:
                    for chosen in by_length(hopeful):
                        batch = TokenBatch.of([encoded[at].token_ids for at in chosen])
                        results = self._decode(batch, [given[at] for at in chosen], pruning, name)
                        for at, (is_derived, edges, means, tree) in zip(
                            chosen, results, strict=True
                        ):
                            if tree or not is_derived:
                                del hopeful[at]
                            if tree:
                                yield _Decoded(at, given.pop(at), name, edges, means, tree)
                                advance(1)

    def _decode(
        self, batch: TokenBatch, given: Sequence[Sentence], pruning: Pruning, attempt: str | None
    ) -> Iterator[tuple[bool, Array, Array, list[int] | None]]:
        """Yield whether each sentence has a coarse derivation, and the rest of its `_Decoded`."""
        leniency = _ATTEMPTS[attempt]
        log_z, forests = self.coarse.forests(batch, given, pruning.coarse, leniency)
        forests, posteriors = self._refined(batch, forests, pruning.fine, leniency)
        powers = [_SIEVE_POWER] * len(self.coarse.sieves) + [1.0] * len(self.members)
        scores, means = powers @ np.log(posteriors), posteriors[-len(self.members) :].mean(0)
        for row, coarse in enumerate(log_z):
            rows = forests.rows(row)
            tree = best_edges(self.layers.rules, forests.edges[rows], scores[rows])
            yield coarse > -math.inf, forests.edges[rows], means[rows], tree

    def _refined(
        self, batch: TokenBatch, forests: Forests, threshold: float, leniency: Leniency
    ) -> tuple[Forests, Array]:
        """Return the edges that the sieves and the members all keep, and each one's posteriors."""
        posteriors: list[Array] = []
        for member in *self.coarse.sieves, *self.members:
            weights = member.weights(batch, leniency)
            posteriors.append(refine(weights, batch.tokens, forests, threshold).posteriors)
            kept = np.flatnonzero(posteriors[-1] > threshold)
            forests, posteriors = forests.keeping(kept), [each[kept] for each in posteriors]
        return forests, np.stack(posteriors)

    def _brackets(self, found: _Decoded) -> tuple[Bracket, ...]:
        """Return the tree in preorder. Given labels that no chain could meet replace its own."""
        layers, chains = self.layers, {}
        for rule, start, _, end in found.edges[found.tree].tolist():
            if layers.labels[rule]:
                chains[start, end] = layers.labels[rule]
        for (start, end), labels in given_labels(found.given).items():
            if not holds(own := chains.get((start, end), ()), labels):
                tag = own[-1:] if end - start == 1 and layers.backbone.has_tags else ()
                chains[start, end] = labels if labels[-1:] == tag else labels + tag
        return in_preorder(Bracket(*span, label) for span in chains for label in chains[span])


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


def _given(item: EncodedSentence, respect_brackets: bool) -> Sentence:
    """Return the terminals, with the annotation that their tree must meet."""
    return item.seen if respect_brackets else Sentence(item.seen.words)
