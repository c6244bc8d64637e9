"""Treebank labels for induced binary trees (Schabes, Roth and Osborne 1993, section 6).

A labelling's probability is the product over its nodes of P(label | the children's labels). The
induced symbols of the node, its parent and its sibling sharpen each factor.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

from torch import Tensor

from grammar_torch.corpus import Bracket
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.errors import GrammarError

#: Stands where a left child's label would be, at a leaf; the token's id stands for the right's.
LEAF = -1
#: What a pair of labels that the treebank never joins costs, as a factor.
UNSEEN_PAIR = 0.01
#: A node's labels are dropped once they fall this many nats behind its best.
MARGIN = 5.0
_MOST_REMEMBERED = 200_000

Key = tuple[int, ...]
Shares = dict[int, float]


class Label(NamedTuple):
    """What a node of a binary tree is in the treebank's tree."""

    phrases: tuple[str, ...] = ()  # a unary chain, from the top down
    tag: str = ""  # at a leaf
    inside: str = ""  # for a node that only binarisation made, the phrase that it is part of


class Node(NamedTuple):
    start: int
    end: int
    children: tuple[int, ...]  # places in preorder
    context: Key  # the induced symbols of this node, of its parent with the side, of its sibling


class Cell(NamedTuple):
    """The best labelling of a subtree, given its top label."""

    score: float
    child_labels: Key


class Labeller:
    """Counts of labels in their contexts. `train_labeller` makes one.

    `events` has a row for each (left label, right label, *context, label, count). With no
    `symbols` the context is empty, and the model is the paper's.
    """

    def __init__(self, labels: Sequence[Label], symbols: Sequence[str], events: Tensor) -> None:
        self.labels, self.events = list(labels), events
        self.symbols = {name: index for index, name in enumerate(symbols)}
        self._remembered: dict[tuple[Key, Key, bool], list[tuple[float, int]]] = {}

    def label(self, item: EncodedSentence, tree: Sequence[Bracket]) -> list[Bracket]:
        """The likeliest labelling of a binary tree, with binarisation undone and tags included."""
        nodes = binary_nodes(tree, self.symbols)
        brackets, kept = [], item.kept()
        for (i, j, symbol), number in zip(
            tree, self.best_labels(nodes, item.token_ids), strict=True
        ):
            label = self.labels[number]
            brackets += [Bracket(i, j, phrase) for phrase in label.phrases]
            if j - i == 1:
                tag = item.original.tokens()[kept[i]] if item.reads_tags else label.tag
                brackets.append(Bracket(i, j, tag or symbol))
        return brackets

    def best_labels(
        self, nodes: list[Node], tokens: Sequence[int], margin: float = MARGIN
    ) -> list[int]:
        """Dynamic programming from the leaves up, then the choices read off from the root down."""
        cells: list[dict[int, Cell]] = [{} for _ in nodes]
        for place, (start, _, children, context) in reversed(list(enumerate(nodes))):
            pairs = [(0.0, (LEAF, tokens[start]))]
            if children:
                lefts, rights = (cells[child].items() for child in children)
                pairs = [(x.score + y.score, (a, b)) for a, x in lefts for b, y in rights]
            cells[place] = self._fill(sorted(pairs, reverse=True), context, place == 0, margin)
        chosen = [max(cells[0], key=lambda label: cells[0][label].score)] * len(nodes)
        for place, node in enumerate(nodes):
            for child, label in zip(node.children, cells[place][chosen[place]][1], strict=False):
                chosen[child] = label
        return chosen

    def _fill(
        self, pairs: Sequence[tuple[float, Key]], context: Key, is_root: bool, margin: float
    ) -> dict[int, Cell]:
        """A node's labels, from the pairs of its children's labels, the best pair first."""
        cells: dict[int, Cell] = {}
        least = -math.inf
        for below, pair in pairs:
            if below < least:
                break
            for log_share, label in self._ranked(pair, context, is_root):
                if (score := below + log_share) < least:
                    break
                if label not in cells or score > cells[label].score:
                    cells[label], least = Cell(score, pair), max(least, score - margin)
        return {label: cell for label, cell in cells.items() if cell.score >= least}

    def _ranked(self, pair: Key, context: Key, is_root: bool) -> list[tuple[float, int]]:
        if (key := (pair, context, is_root)) not in self._remembered:
            if len(self._remembered) > _MOST_REMEMBERED:
                self._remembered.clear()
            shares = self.probabilities(*key).items()
            self._remembered[key] = sorted(((math.log(p), n) for n, p in shares), reverse=True)
        return self._remembered[key]

    def probabilities(self, pair: Key, context: Key, is_root: bool = False) -> Shares:
        """P(label | children, context). The root must be a phrase, not a part of one."""
        for shares in self._estimates(pair, context):
            if is_root:
                shares = {n: share for n, share in shares.items() if self.labels[n].phrases}
            if shares:
                return shares
        return {next(n for n, label in enumerate(self.labels) if label.phrases): UNSEEN_PAIR**2}

    def _estimates(self, pair: Key, context: Key) -> Iterable[Shares]:
        """From both children; then, discounted, from either child alone; then from neither."""
        by_pair, by_child = self._counts
        yield _interpolated(by_pair, [pair + context[:size] for size in range(len(context) + 1)])
        for sides in _sides(pair):
            mixed: Shares = defaultdict(float)
            for side in sides:
                for label, share in _interpolated(by_child, [side, side + context[:1]]).items():
                    mixed[label] += UNSEEN_PAIR * share / len(sides)
            yield mixed

    @cached_property
    def _counts(self) -> tuple[dict[Key, Shares], dict[Key, Shares]]:
        by_pair: dict[Key, Shares] = defaultdict(lambda: defaultdict(float))
        by_child: dict[Key, Shares] = defaultdict(lambda: defaultdict(float))
        for left, right, *context, label, count in self.events.tolist():
            for size in range(len(context) + 1):
                by_pair[left, right, *context[:size]][label] += count
        for key, counts in by_pair.items():
            if len(key) <= 3:
                for side in (side for sides in _sides(key[:2]) for side in sides):
                    for label, count in counts.items():
                        by_child[side + key[2:]][label] += count
        return dict(by_pair), dict(by_child)

    def settings(self) -> dict[str, Any]:
        return {"labels": self.labels, "symbols": list(self.symbols)}

    def state(self) -> dict[str, Tensor]:
        return {"events": self.events}

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any], state: Mapping[str, Tensor]) -> Self:
        labels = [Label(tuple(phrases), tag, inside) for phrases, tag, inside in settings["labels"]]
        return cls(labels, settings["symbols"], state["events"])

    def __repr__(self) -> str:
        nodes = int(self.events[:, -1].sum())
        return f"<Labeller of {len(self.labels):,} labels, learned from {nodes:,} nodes>"


def binary_nodes(tree: Sequence[Bracket], symbols: Mapping[str, int]) -> list[Node]:
    """The nodes of a tree that is given in preorder, with its preterminals."""
    if len({bracket[:2] for bracket in tree}) != len(tree) or len(tree) != 2 * tree[0].end - 1:
        raise GrammarError("Only binary trees can be labelled. Use an induced grammar.")
    numbers = [symbols.get(str(bracket.label), -1) for bracket in tree]
    contexts = [(numbers[0], -1, -1)] * len(tree)
    nodes = []
    for place, (start, end, _) in enumerate(tree):
        children: tuple[int, ...] = ()
        if end - start > 1:
            # A binary tree over n tokens has 2n - 1 nodes.
            left, right = children = place + 1, place + 2 * (tree[place + 1].end - start)
            contexts[left] = (numbers[left], 2 * numbers[place], numbers[right])
            contexts[right] = (numbers[right], 2 * numbers[place] + 1, numbers[left])
        nodes.append(Node(start, end, children, contexts[place] if symbols else ()))
    return nodes


def _sides(pair: Key) -> list[list[Key]]:
    """The keys to back off to: the left and the right child, then any leaf or any pair."""
    left, right = pair
    return [[(0, LEAF)]] if left == LEAF else [[(1, left), (2, right)], [(0, 0)]]


def _interpolated(table: Mapping[Key, Shares], keys: list[Key]) -> Shares:
    """Relative frequencies under the first key, refined by each later one as Witten and Bell do."""
    shares: Shares = {}
    for key in keys:
        if not (counts := table.get(key)):
            break
        prior = 3 * len(counts) if shares else 0
        total = sum(counts.values()) + prior
        shares = {
            n: (counts.get(n, 0) + prior * shares.get(n, 0)) / total for n in shares or counts
        }
    return shares
