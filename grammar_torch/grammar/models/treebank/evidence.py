"""The sentences of an E step: full trees, which are quick to count in, and all the others.

Each stage parses the partial trees once, under their annotation. Every E step then sums over the
edges that were kept. The share of their brackets that they show is estimated from the full trees'
brackets per word. Their rules count by that share, and at least 0.1. Their words count fully.
"""

import math
from collections.abc import Sequence
from itertools import repeat

import numpy as np
import torch
from torch import Tensor

from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.grammar.models.treebank import gold_trees
from grammar_torch.grammar.models.treebank.backbone import Backbone
from grammar_torch.grammar.models.treebank.binarising import is_labelled
from grammar_torch.grammar.models.treebank.grammar import TreebankGrammar
from grammar_torch.grammar.models.treebank.pruned.partial import PartialTrees
from grammar_torch.grammar.models.treebank.refinement import Counts, Refinement
from grammar_torch.runtime.devices import HOST
from grammar_torch.runtime.gc_pause import collector_paused


class Evidence:
    """Some sentences, each with as much of its tree as is known.

    Args:
        grammar: Its backbone numbers the full trees, and it prunes the charts of the others.
        examples: The sentences.
        shown: The share of their brackets that partial trees show, as `PartialTrees` takes it.
    """

    @collector_paused()
    def __init__(
        self,
        grammar: TreebankGrammar,
        examples: Sequence[EncodedSentence],
        shown: float | None = None,
    ) -> None:
        self.backbone, self.count = grammar.backbone, len(examples)
        trees = [full_tree(self.backbone, example) for example in examples]
        self.full = [at for at, tree in enumerate(trees) if tree is not None]
        self.gold = gold_trees.GoldTrees([tree for tree in trees if tree is not None])
        self.partial = [
            example for example, tree in zip(examples, trees, strict=True) if tree is None
        ]
        self._partial_rows = [at for at, tree in enumerate(trees) if tree is None]
        self._forests = (
            PartialTrees(grammar.members, self.partial, shown=shown) if self.partial else None
        )
        self._nodes: dict[Refinement, gold_trees.GoldNodes] = {}

    def tagged_words(self, tokens: int) -> Tensor:
        """Return `[V, C]`, which is 1 where a sentence may have this token under this category."""
        backbone = self.backbone
        table = torch.zeros(tokens, len(backbone.names), dtype=torch.int32, device=HOST)
        table[tuple(self.gold.tagged_words())] = 1
        tag_ids = {
            label: at for at, label in enumerate(backbone.labels) if at >= backbone.first_tag
        }
        pairs = {
            (token, tag_ids.get(tag, -1) if tag else -1)
            for example in self.partial
            for token, tag in zip(
                example.token_ids, example.preprocessed().tags or repeat(None), strict=False
            )
        }
        words, tags = torch.tensor([*pairs], dtype=torch.int64, device=HOST).view(-1, 2).T
        table[words[tags >= 0], tags[tags >= 0]] = 1
        table[words[tags < 0], backbone.first_tag :] = 1
        return table

    def expected_counts(self, member: Refinement) -> tuple[Tensor, Counts]:
        """Return each sentence's log-likelihood `[B]`, and the expected counts of them all."""
        of_full, counts = gold_trees.expected_counts(member, self._nodes_of(member))
        scores = of_full.new_full([self.count], -math.inf)
        scores[self.full] = of_full
        if self._forests:
            of_partial, more = self._forests.expected_counts(member)
            scores[self._partial_rows] = of_partial.to(scores)
            counts = Counts(*map(torch.add, counts, more))
        return scores, counts

    def merging_losses(self, member: Refinement) -> Tensor:
        """Estimate the nats that the full trees would lose if each of `member.pairs()` merged."""
        return gold_trees.merging_losses(member, self.gold, self.gold.nodes(member))

    def _nodes_of(self, member: Refinement) -> gold_trees.GoldNodes:
        if member not in self._nodes:
            self._nodes[member] = self.gold.nodes(member)
        return self._nodes[member]


def full_tree(backbone: Backbone, example: EncodedSentence) -> np.ndarray | None:
    """Number the nodes of a tree, if it is full, labelled, and made of the backbone's rules."""
    if not (example.is_full_tree and is_labelled(example.seen)):
        return None
    tags = example.original.tags
    if tags is not None and len(tags) > len(example.seen):
        tags = tuple(tags[at] for at in example.kept())
    nodes = backbone.binariser.nodes(example.seen, tags if backbone.has_tags else None)
    return gold_trees.numbered(backbone, nodes, example.token_ids)
