"""The E step on full trees, whose categories are known, and the loss of undoing each split."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from grammar_torch.chart.toolkit import GoldNodes, gold_tree_sums
from grammar_torch.grammar.cfg.estimation import sum_by
from grammar_torch.grammar.models.treebank.backbone import Backbone
from grammar_torch.grammar.models.treebank.binarising import NO_CHILD, Node
from grammar_torch.grammar.models.treebank.layout import offsets_of, ragged
from grammar_torch.grammar.models.treebank.refinement import Counts, Refinement
from grammar_torch.runtime.devices import HOST

# A row's source is a rule, or one of these.
_WORD, _START = -1, -2
_NODES_AT_ONCE = 2**18  # This bounds the memory for the loss of merging.


def numbered(backbone: Backbone, nodes: Sequence[Node], tokens: Sequence[int]) -> np.ndarray | None:
    """Return a binarised tree as rows of (category, source, left, right, token).

    A last row stands for the start symbol. Return None if the backbone lacks a rule of the tree.
    """
    category_ids, rule_ids = backbone.category_ids, backbone.rule_ids
    try:
        ids = [category_ids[category] for category, _, _ in nodes] + [NO_CHILD]
        rows = [(ids[at], _WORD, NO_CHILD, NO_CHILD, token) for at, token in enumerate(tokens)]
        rows += [
            (ids[at], rule_ids[ids[at], ids[left], ids[right]], left, right, 0)
            for at, (_, left, right) in enumerate(nodes[len(tokens) :], len(tokens))
        ]
    except KeyError:
        return None
    return np.array([*rows, (ids[-2], _START, len(nodes) - 1, NO_CHILD, 0)], np.int32)


class GoldTrees:
    """B trees as `numbered` gives them, and what a grammar over their backbone makes of them."""

    def __init__(self, trees: Sequence[np.ndarray]) -> None:
        rows = torch.from_numpy(np.concatenate([np.empty((0, 5), np.int64), *trees]))
        self.categories, self.sources, self.lefts, self.rights, self.tokens = rows.T
        self.firsts = offsets_of(torch.tensor([*map(len, trees)], dtype=torch.int64, device=HOST))

    def tagged_words(self) -> Tensor:
        """Return the token and the category of each word, `[2, words]`."""
        return torch.stack([self.tokens, self.categories])[:, self.sources == _WORD]

    def nodes(self, member: Refinement) -> GoldNodes:
        """Point each node at its block in the rules, the root and the lexicon, laid end to end.

        The lexicon's support must have every subcategory of the trees' tags for their words.
        """
        layout, rules = member.layout, self.sources.clamp_min(0)
        is_word, is_start = self.sources == _WORD, self.sources == _START
        symbols, width = layout.offsets[self.categories], layout.symbols - layout.first_tag
        keys = (member.lexicon.words * width + member.lexicon.symbols).to(HOST)
        starts = torch.where(is_start, layout.size + symbols, layout.starts[rules])
        wanted = (self.tokens * width + symbols - layout.first_tag)[is_word]
        starts[is_word] = layout.size + layout.symbols + torch.searchsorted(keys, wanted)
        sizes = layout.sizes[self.categories].masked_fill(is_start, 1)
        strides = layout.strides[rules].masked_fill(self.sources < 0, 1)
        return GoldNodes.of(self.firsts, sizes, self.lefts, self.rights, starts, strides)


def expected_counts(member: Refinement, nodes: GoldNodes) -> tuple[Tensor, Counts]:
    """Return each tree's log probability `[B]`, and the expected counts summed over the trees."""
    parts = _weights(member)
    sums = gold_tree_sums(nodes, torch.cat(parts))
    return sums.log_probabilities, Counts(*sums.counts.split([*map(len, parts)]))


def likeliest_symbols(member: Refinement, trees: GoldTrees) -> Tensor:
    """Return the symbol of the highest posterior at each node of `trees`, `[nodes]`."""
    sums = gold_tree_sums(trees.nodes(member), torch.cat(_weights(member)), keep_nodes=True)
    return member.layout.offsets[trees.categories] + (sums.inside * sums.outside).argmax(1).cpu()


def merging_losses(member: Refinement, trees: GoldTrees, nodes: GoldNodes) -> Tensor:
    """Estimate the nats that the trees would lose if each of `member.pairs()` were merged.

    At each node of the pair's category, I₁O₁ + I₂O₂ in the tree's probability is replaced by
    (p₁I₁ + p₂I₂)(O₁ + O₂), where p is the pair's relative frequency (Petrov and others 2006).
    """
    layout, device = member.layout, member.rules.device
    sums = gold_tree_sums(nodes, torch.cat(_weights(member)), keep_nodes=True)
    firsts = member.pairs().to(device)
    frequencies = member.frequencies + 1e-20
    shares = frequencies[firsts] / (frequencies[firsts] + frequencies[firsts + 1])
    # The pairs of each category are consecutive.
    per_category = layout.categories.to(device)[firsts].bincount(minlength=len(layout.sizes))
    losses = shares.new_zeros(len(firsts))
    for rows in (trees.sources != _START).nonzero()[:, 0].split(_NODES_AT_ONCE):
        categories = trees.categories[rows].to(device)
        row, place = ragged(per_category[categories])
        pairs = offsets_of(per_category)[categories][row] + place
        node, x = rows.to(device)[row], firsts[pairs] - layout.offsets.to(device)[categories][row]
        i1, i2, o1, o2 = (
            each[node, x + half] for each in (sums.inside, sums.outside) for half in (0, 1)
        )
        change = i2.lerp(i1, shares[pairs]) * (o1 + o2) - i1 * o1 - i2 * o2
        losses -= sum_by(change.clamp_min(1e-6 - 1).log1p(), pairs, len(firsts))
    return losses


def _weights(member: Refinement) -> list[Tensor]:
    return [member.rules, member.root, member.lexicon.on_support()]
