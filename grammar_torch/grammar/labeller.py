"""Predict treebank labels for induced binary trees (Schabes, Roth and Osborne 1993, section 6).

    P(labelling) = Π_nodes P(label | left child's label, right child's label, context)

The context extends the paper's model. It is the induced symbols of the node, its parent and its
sibling. The factors are smoothed relative frequencies, and Viterbi search finds the best labelling.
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

#: A leaf has no children, so its pair of child labels is (LEAF, token id).
LEAF = -1
#: The penalty factor for backing off from a pair of child labels that the treebank never has.
UNSEEN_PAIR = 0.01
#: The beam width: a node's labels are pruned if they score this many nats below its best.
MARGIN = 5.0
_MAX_CACHE_ENTRIES = 200_000

Key = tuple[int, ...]
ByLabel = dict[int, float]  # A count or a probability for each label's index.


class Label(NamedTuple):
    """The treebank annotation of one node of a binary tree."""

    phrases: tuple[str, ...] = ()  # a unary chain of phrase labels, top first
    tag: str = ""  # the part-of-speech tag, at a leaf
    inside: str = ""  # for a node introduced by binarisation, the label of the enclosing phrase


class Node(NamedTuple):
    """A node of a binary tree, with the context that its label is conditioned on."""

    start: int
    end: int
    children: tuple[int, ...]  # their indices in preorder
    context: Key  # induced symbols: (own, 2 · parent's + 1 if a right child, sibling's)


class Cell(NamedTuple):
    """A Viterbi entry: a subtree's best log probability under one label, with backpointers."""

    score: float
    child_labels: Key


class Labeller:
    """A model that gives treebank labels to induced trees. `train_labeller` creates one.

    Args:
        labels: The distinct labels. `events` refers to them by index.
        symbols: The grammar's induced symbols. If empty, so is the context, as in the paper.
        events: An integer table with rows (left label, right label, *context, label, count).
    """

    def __init__(self, labels: Sequence[Label], symbols: Sequence[str], events: Tensor) -> None:
        self.labels, self.events = list(labels), events
        self.symbols = {name: index for index, name in enumerate(symbols)}
        self._remembered: dict[tuple[Key, Key, bool], list[tuple[float, int]]] = {}

    def label(self, item: EncodedSentence, tree: Sequence[Bracket]) -> list[Bracket]:
        """Return the most probable labelling of `tree`, with tags, and with binarisation undone.

        `tree` is a binary tree over the terminals of `item`, in preorder, with preterminals.
        """
        nodes = binary_nodes(tree, self.symbols)
        brackets, kept = [], item.kept()
        for (i, j, symbol), number in zip(
            tree[-len(nodes) :], self.best_labels(nodes, item.token_ids), strict=True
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
        """Return the index of each node's label, by Viterbi search with a beam of `margin` nats.

        `nodes` comes from `binary_nodes`, and `tokens` holds the sentence's ids.
        """
        cells: list[dict[int, Cell]] = [{} for _ in nodes]
        for index, (start, _, children, context) in reversed(list(enumerate(nodes))):
            pairs = [(0.0, (LEAF, tokens[start]))]
            if children:
                lefts, rights = (cells[child].items() for child in children)
                pairs = [(x.score + y.score, (a, b)) for a, x in lefts for b, y in rights]
            cells[index] = self._fill(sorted(pairs, reverse=True), context, index == 0, margin)
        # Backtrace from the root's best label.
        chosen = [max(cells[0], key=lambda label: cells[0][label].score)] * len(nodes)
        for index, node in enumerate(nodes):
            for child, label in zip(node.children, cells[index][chosen[index]][1], strict=False):
                chosen[child] = label
        return chosen

    def _fill(
        self, pairs: Sequence[tuple[float, Key]], context: Key, is_root: bool, margin: float
    ) -> dict[int, Cell]:
        """Return a node's `Cell` for each label within the beam.

        `pairs` holds (log probability of the two subtrees, their labels), best first.
        """
        cells: dict[int, Cell] = {}
        cutoff = -math.inf
        for subtrees, pair in pairs:
            if subtrees < cutoff:  # Log probabilities are at most 0, so no later pair can recover.
                break
            for log_prob, label in self._ranked(pair, context, is_root):
                if (score := subtrees + log_prob) < cutoff:
                    break
                if label not in cells or score > cells[label].score:
                    cells[label], cutoff = Cell(score, pair), max(cutoff, score - margin)
        return {label: cell for label, cell in cells.items() if cell.score >= cutoff}

    def _ranked(self, pair: Key, context: Key, is_root: bool) -> list[tuple[float, int]]:
        """Return (log probability, label) for each possible label, best first, with caching."""
        if (key := (pair, context, is_root)) not in self._remembered:
            if len(self._remembered) > _MAX_CACHE_ENTRIES:
                self._remembered.clear()
            probs = self.probabilities(*key).items()
            self._remembered[key] = sorted(((math.log(p), n) for n, p in probs), reverse=True)
        return self._remembered[key]

    def probabilities(self, pair: Key, context: Key, is_root: bool = False) -> ByLabel:
        """Return P(label | the children's labels `pair`, `context`), by the label's index.

        The first back-off level with a candidate is used, so the values may sum to less than 1. At
        the root, only labels of whole phrases are candidates.
        """
        for probs in self._estimates(pair, context):
            if is_root:
                probs = {n: prob for n, prob in probs.items() if self.labels[n].phrases}
            if probs:
                return probs
        return {next(n for n, label in enumerate(self.labels) if label.phrases): UNSEEN_PAIR**2}

    def _estimates(self, pair: Key, context: Key) -> Iterable[ByLabel]:
        """Yield the back-off levels: given both children, given either child, and given neither.

        The last two are multiplied by `UNSEEN_PAIR`. A leaf has only the first and the last.
        """
        by_pair, by_child = self._counts
        yield _witten_bell(by_pair, [pair + context[:size] for size in range(len(context) + 1)])
        for keys in _backoff_keys(pair):
            mixed: ByLabel = defaultdict(float)
            for key in keys:
                for label, prob in _witten_bell(by_child, [key, key + context[:1]]).items():
                    mixed[label] += UNSEEN_PAIR * prob / len(keys)
            yield mixed

    @cached_property
    def _counts(self) -> tuple[dict[Key, ByLabel], dict[Key, ByLabel]]:
        """The label counts by pair of children and by back-off key, with each prefix of context.

        Back-off keys take at most the first element of the context, the node's own symbol.
        """
        by_pair: dict[Key, ByLabel] = defaultdict(lambda: defaultdict(float))
        by_child: dict[Key, ByLabel] = defaultdict(lambda: defaultdict(float))
        for left, right, *context, label, count in self.events.tolist():
            for size in range(len(context) + 1):
                by_pair[left, right, *context[:size]][label] += count
        for key, counts in by_pair.items():
            if len(key) <= 3:
                for backoff in (backoff for level in _backoff_keys(key[:2]) for backoff in level):
                    for label, count in counts.items():
                        by_child[backoff + key[2:]][label] += count
        return dict(by_pair), dict(by_child)

    def settings(self) -> dict[str, Any]:
        """Return the JSON-compatible part of the labeller, for saving."""
        return {"labels": self.labels, "symbols": list(self.symbols)}

    def state(self) -> dict[str, Tensor]:
        """Return the labeller's tensors, for saving."""
        return {"events": self.events}

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any], state: Mapping[str, Tensor]) -> Self:
        """Rebuild a labeller from the results of `settings` and `state`."""
        labels = [Label(tuple(phrases), tag, inside) for phrases, tag, inside in settings["labels"]]
        return cls(labels, settings["symbols"], state["events"])

    def __repr__(self) -> str:
        nodes = int(self.events[:, -1].sum())
        return f"<Labeller of {len(self.labels):,} labels, learned from {nodes:,} nodes>"


def binary_nodes(tree: Sequence[Bracket], symbols: Mapping[str, int]) -> list[Node]:
    """Return the `Node`s of a binary `tree`, given in preorder with its preterminals.

    `symbols` maps each induced symbol to its index. If it is empty, so is every context.
    """
    if tree[0].end == 1:  # An encoder grammar puts a phrase over a lone word, which is one node.
        tree = tree[-1:]
    if len({bracket[:2] for bracket in tree}) != len(tree) or len(tree) != 2 * tree[0].end - 1:
        raise GrammarError("Only binary trees can be labelled. Use an induced grammar.")
    ids = [symbols.get(str(bracket.label), -1) for bracket in tree]
    contexts = [(ids[0], -1, -1)] * len(tree)
    nodes = []
    for index, (start, end, _) in enumerate(tree):
        children: tuple[int, ...] = ()
        if end - start > 1:
            # A binary tree over n tokens has 2n - 1 nodes.
            left, right = children = index + 1, index + 2 * (tree[index + 1].end - start)
            contexts[left] = (ids[left], 2 * ids[index], ids[right])
            contexts[right] = (ids[right], 2 * ids[index] + 1, ids[left])
        nodes.append(Node(start, end, children, contexts[index] if symbols else ()))
    return nodes


def _backoff_keys(pair: Key) -> list[list[Key]]:
    """Return the keys of each back-off level for a `pair` of child labels.

    (1, left) and (2, right) condition on one child. (0, 0) is any pair, and (0, LEAF) any leaf.
    """
    left, right = pair
    return [[(0, LEAF)]] if left == LEAF else [[(1, left), (2, right)], [(0, 0)]]


def _witten_bell(table: Mapping[Key, ByLabel], keys: list[Key]) -> ByLabel:
    """Estimate P(label | key) by Witten-Bell smoothing (1991), over ever more specific `keys`.

        P_k(label) = (count_k(label) + λ · P_k-1(label)) / (total_k + λ)

    λ is 3 times the number of distinct labels under key k, and 0 for the first key. The estimate
    stops at the first key that has no counts, and is empty if that is the first key.
    """
    probs: ByLabel = {}
    for key in keys:
        if not (counts := table.get(key)):
            break
        weight = 3 * len(counts) if probs else 0
        total = sum(counts.values()) + weight
        probs = {n: (counts.get(n, 0) + weight * probs.get(n, 0)) / total for n in probs or counts}
    return probs
