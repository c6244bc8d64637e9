"""A treebank grammar in the form that the pruned chart takes, where a unary chain is one rule."""

import heapq
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from grammar_torch.chart.toolkit import Array, Blocks
from grammar_torch.grammar.models.treebank.backbone import Backbone
from grammar_torch.grammar.models.treebank.refinement import Refinement

# Unary rules may form cycles, so only the likeliest chains of two or more rules are listed.
_MOST_CHAINS, _LEAST_SHARE = 256, 1e-14


class Chain(NamedTuple):
    """Categories from the top down, the unary rule above the last, and the chain without it."""

    categories: tuple[int, ...]
    rule: int = -1
    shorter: int = -1


class Layers:
    """The rules of a backbone, over two layers of symbols and a goal.

    A category is built in the lower layer, by a binary rule or from a word. A chain, which may have
    no rule, leads from there to the upper layer, where wider spans find their children.
    Intermediate categories have no chains, and so only one symbol.

    Args:
        backbone: The categories and their rules.
        unsplit: The grammar without subcategories, which says which chains are likely.
    """

    def __init__(self, backbone: Backbone, unsplit: Refinement) -> None:
        self.backbone, count = backbone, len(backbone.labels)
        self.tops = range(backbone.first_phrase, count)
        upper = np.array([*range(self.tops.start), *range(count, count + len(self.tops))])
        parents, lefts, rights = backbone.rules.numpy().T
        binary = np.flatnonzero(rights >= 0)
        self.binary = binary[np.lexsort((upper[rights[binary]], upper[lefts[binary]]))]
        self.chains = _likely_chains(backbone, unsplit)
        self.tags = range(backbone.first_tag, count)
        self.first_word_rule = len(self.binary)
        self.first_chain = self.first_word_rule + len(self.tags)
        self.first_root = self.first_chain + len(self.chains)
        rules = np.column_stack([parents, upper[lefts], upper[rights]])[self.binary].tolist()
        rules += [(tag, -1, -1) for tag in self.tags]
        rules += [(upper[path[0]], path[-1], -1) for path, _, _ in self.chains]
        rules += [(count + len(self.tops), upper[top], -1) for top in self.tops]
        self.rules = np.array(rules)
        #: The labels that each rule puts in a tree, from the top down. Only chains have any.
        self.labels: list[tuple[str, ...]] = [()] * len(rules)
        #: Whether a rule's labels include a phrase's.
        self.is_phrase = np.zeros(len(rules), bool)
        for rule, (path, _, _) in enumerate(self.chains, self.first_chain):
            labels = (backbone.labels[category] for category in path)
            self.labels[rule] = tuple(label for label in labels if label is not None)
            self.is_phrase[rule] = path[0] < backbone.first_tag
        self.names = sorted({label for labels in self.labels for label in labels})

    @cached_property
    def has_name(self) -> Array:
        """`[R, names]`: whether each rule puts each label in a tree."""
        return np.array([[name in labels for name in self.names] for labels in self.labels])


class LayeredRules:
    """One member's probabilities in the layout of `Blocks`, and the way back for their counts.

    `phrase_factor` multiplies the weight of a tree once for each of its phrases.
    """

    def __init__(self, layers: Layers, member: Refinement, phrase_factor: float = 1.0) -> None:
        self.layers, self.member, self.layout = layers, member, member.layout
        layout, sizes = member.layout, member.layout.sizes.numpy()
        self.blocks = Blocks(layers.rules, np.concatenate([sizes, sizes[layers.tops.start :], [1]]))
        is_phrase = layers.backbone.rules[:, 0].numpy() >= layers.backbone.first_phrase
        self._factors = np.where(is_phrase, phrase_factor, 1.0).tolist()
        self._places = torch.column_stack([layout.starts, layout.strides, layout.shapes]).tolist()
        offsets = layout.offsets.tolist()
        self._roots = {
            rule: slice(offsets[top], offsets[top + 1])
            for rule, top in enumerate(layers.tops, layers.first_root)
        }

    def weights(self) -> Array:
        """Return the member's present probabilities, with each chain's rules multiplied out."""
        own, weights, block = _array(self.member.rules), self.blocks.zeros(), self.blocks.block
        for rule, source in enumerate(self.layers.binary.tolist()):
            block(weights, rule)[:] = self._weighted_block(own, source)
        products = self._chain_blocks(weights)
        for product, (_, rule, shorter) in zip(products, self.layers.chains, strict=True):
            if rule < 0:
                np.fill_diagonal(product, 1)
            else:
                product[:] = products[shorter] @ self._weighted_block(own, rule)[..., 0]
        root = _array(self.member.root)
        for rule, symbols in self._roots.items():
            block(weights, rule)[0, :, 0] = root[symbols]
        return weights

    def with_closure(self) -> tuple[Blocks, Array]:
        """Return rules and weights with the sum over all chains, in place of the likely ones."""
        layers, layout, closure = self.layers, self.layout, _doubles(self.member.closure())
        categories = layout.categories[layout.first_phrase :].numpy()
        tops, bottoms = (categories[symbols].tolist() for symbols in closure.nonzero())
        pairs = sorted(set(zip(tops, bottoms, strict=True)))
        unary = np.array([(top + len(layers.tops), bottom, -1) for top, bottom in pairs])
        rules = [layers.rules[: layers.first_chain], unary, layers.rules[layers.first_root :]]
        blocks = Blocks(np.concatenate(rules), self.blocks.sizes)
        weights, chained = blocks.zeros(), self.weights()
        before, after = self.blocks.offsets[[layers.first_chain, layers.first_root]]
        weights[:before], weights[after - len(chained) :] = chained[:before], chained[after:]
        for rule, (top, bottom) in enumerate(pairs, layers.first_chain):
            cells = np.ix_(categories == top, categories == bottom)
            blocks.block(weights, rule)[..., 0] = closure[cells]
        return blocks, weights

    def counts(self, weights: Array, gradients: Array) -> tuple[Tensor, Tensor]:
        """Return the expected counts of the member's rules and root.

        `gradients` are those of log Z by `weights`, and are overwritten.
        """
        own, block = _array(self.member.rules), self.blocks.block
        rules, root = np.zeros_like(own), np.zeros(self.layout.symbols)
        products, by_product = self._chain_blocks(weights), self._chain_blocks(gradients)
        for at, (_, rule, shorter) in reversed(list(enumerate(self.layers.chains))):
            if rule >= 0:
                step = self._weighted_block(own, rule)[..., 0]
                self._own_block(rules, rule)[..., 0] += step * (
                    products[shorter].T @ by_product[at]
                )
                by_product[shorter] += by_product[at] @ step.T
        counts = np.multiply(gradients, weights, out=gradients)
        for rule, source in enumerate(self.layers.binary.tolist()):
            self._own_block(rules, source)[:] = block(counts, rule)
        for rule, symbols in self._roots.items():
            root[symbols] = block(counts, rule)[0, :, 0]
        return torch.from_numpy(rules), torch.from_numpy(root)

    def emissions(self, ids: Sequence[int] | Array) -> Array:
        """Return the rows `[len(ids), T]` of the member's emissions."""
        return _doubles(self.member.emissions(torch.as_tensor(ids, device=self.member.root.device)))

    def _own_block(self, own: Array, rule: int) -> Array:
        """Return the view that `Layout.block` does, without the cost of making a tensor."""
        start, stride, *shape = self._places[rule]
        strides = [own.itemsize * step for step in (stride, shape[2], 1)]
        return np.ndarray(shape, own.dtype, own.data, own.itemsize * start, strides)

    def _weighted_block(self, own: Array, rule: int) -> Array:
        return np.multiply(self._own_block(own, rule), self._factors[rule], dtype=np.float64)

    def _chain_blocks(self, weights: Array) -> list[Array]:
        chains = range(self.layers.first_chain, self.layers.first_root)
        return [self.blocks.block(weights, rule)[..., 0] for rule in chains]


def _doubles(tensor: Tensor) -> Array:
    return tensor.detach().cpu().double().numpy()


def _array(tensor: Tensor) -> Array:
    """Return the numbers in single or double precision, without a copy if they are on the CPU."""
    return _doubles(tensor) if tensor.itemsize < 4 else tensor.detach().cpu().contiguous().numpy()


def _likely_chains(backbone: Backbone, unsplit: Refinement) -> list[Chain]:
    """Return the chains of up to one rule and the likeliest others, sorted by their categories."""
    below: dict[int, list[tuple[int, int, float]]] = {}
    probabilities = _doubles(unsplit.rules)[unsplit.layout.starts.numpy()]
    for rule, (parent, child, right) in enumerate(backbone.rules.tolist()):
        if right < 0:
            below.setdefault(parent, []).append((rule, child, probabilities[rule]))
    shares = _doubles(unsplit.frequencies / unsplit.frequencies.sum())
    last_rules: dict[tuple[int, ...], int] = {}
    waiting: list[tuple[float, tuple[int, ...], int]] = []

    def add(path: tuple[int, ...], last_rule: int, share: float) -> None:
        last_rules[path] = last_rule
        for rule, child, probability in below.get(path[-1], ()):
            if len(path) == 1:
                add((*path, child), rule, share * probability)
            elif share * probability > _LEAST_SHARE:
                heapq.heappush(waiting, (-share * probability, (*path, child), rule))

    for top in range(backbone.first_phrase, len(backbone.labels)):
        add((top,), -1, shares[top])
    for _ in range(_MOST_CHAINS):
        if waiting:
            share, path, rule = heapq.heappop(waiting)
            add(path, rule, -share)
    places = {path: at for at, path in enumerate(sorted(last_rules))}
    return [Chain(path, last_rules[path], places.get(path[:-1], -1)) for path in places]
