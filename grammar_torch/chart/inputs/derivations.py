"""Batches of labelled binary trees, as tensors."""

import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from grammar_torch.errors import ChartError
from grammar_torch.runtime.frozen import rebuildable
from grammar_torch.runtime.nesting import Movable
from grammar_torch.runtime.torch_internals import register_pytree

if TYPE_CHECKING:
    import nltk

LabelledSpan = tuple[int, int, int]


@rebuildable
@dataclass(frozen=True, eq=False, repr=False)
class Derivations(Movable):
    """A batch of labelled binary trees.

    Args:
        nodes: `[..., B, 2n-1, 3]`, each tree's `(i, j, symbol)` in preorder, padded with -1.
            Leading axes count the samples, or the k best. A missing tree is all padding.
        empty_label: The symbol whose nodes `spans` and `to_trees` leave out, so that their trees
            may have any arity.

    >>> tree = Derivations.from_spans([[(0, 2, 0), (0, 1, 1), (1, 2, 2)]])
    >>> print(tree.to_trees([["dogs", "bark"]], ["S", "N", "V"])[0])
    (S (N dogs) (V bark))
    >>> print(Derivations(tree.nodes, empty_label=2).to_trees([["dogs", "bark"]], "SNV")[0])
    (S (N dogs) bark)
    """

    nodes: Tensor
    empty_label: int | None = None

    @classmethod
    def from_spans(cls, spans: Sequence[Any], device: torch.device | str = "cpu") -> "Derivations":
        """Build trees on `device` from nested lists like `spans`, whose nodes are in any order."""
        trees, shape = [], [0]
        try:
            trees = _as_lists(spans)
            shape = [len(trees)]
            while any(tree and not _is_node(tree[0]) for tree in trees):
                shape.append(len(trees[0]))
                trees = [tree for row in trees for tree in row]
            trees = [sorted(map(tuple, tree), key=lambda n: (n[0], -n[1])) for tree in trees]
            wrong = [k for k, tree in enumerate(trees) if tree and not _is_binary_tree(tree)]
        except (IndexError, RuntimeError, TypeError):
            wrong = [0]
        if wrong or not trees or len(trees) != math.prod(shape):
            raise ChartError(
                f"spans[{min(wrong, default=0)}]: expected the 2n - 1 nodes (i, j, symbol) of a "
                "binary tree over n tokens, one-token spans included."
            )
        size = max(1, *map(len, trees))
        padded = [[*tree, *[(-1, -1, -1)] * (size - len(tree))] for tree in trees]
        return cls(torch.tensor(padded, dtype=torch.long, device=device).view(*shape, size, 3))

    @property
    def shape(self) -> torch.Size:
        """`[..., B]`."""
        return self.nodes.shape[:-2]

    @property
    def found(self) -> Tensor:
        """`[..., B]`: False for an impossible sentence, and for ranks past its last derivation."""
        return self.nodes[..., 0, 0] >= 0

    @cached_property
    def spans(self) -> list[Any]:
        """Nested lists `[..., B]` of each tree's `(i, j, symbol)`, empty for a missing tree."""

        def trimmed(nested: list[Any], axes: int) -> list[Any]:
            if axes:
                return [trimmed(part, axes - 1) for part in nested]
            return [tuple(node) for node in nested if node[0] >= 0 and node[2] != self.empty_label]

        return trimmed(self.nodes.tolist(), len(self.shape))

    def to_trees(
        self, tokens: Sequence[Sequence[str]] | None = None, symbols: Sequence[str] | None = None
    ) -> list[Any]:
        """Return nested lists `[..., B]` of `nltk.Tree`, with None for a missing tree.

        The root stays even if it bears the empty label, since a tree needs one.

        Args:
            tokens: The words of each sentence. Without them the leaves are positions.
            symbols: The name of each symbol. Without them the labels are numbers.
        """
        if len(self.shape) > 1:
            return [part.to_trees(tokens, symbols) for part in self]
        if not self.shape:
            raise ChartError("to_trees needs a batch axis: call it before picking a sentence.")
        binary = Derivations(self.nodes).spans
        lengths = [spans[0][1] if spans else 0 for spans in binary]
        if tokens is not None and (
            len(tokens) != len(lengths) or any(map(operator.lt, map(len, tokens), lengths))
        ):
            raise ChartError(f"tokens: expected a list for each sentence, of {lengths} tokens.")
        words = [None] * len(binary) if tokens is None else tokens
        return [
            _tree(spans, leaves, symbols, self.empty_label) if spans else None
            for spans, leaves in zip(binary, words, strict=True)
        ]

    def rules(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return `[..., B, 2n-1]`: each node's symbol, its children's, and whether it has any."""
        start, end, symbol = self.nodes.clamp_min(0).unbind(-1)
        width, last = end - start, symbol.shape[-1] - 1
        slot = torch.arange(last + 1, device=symbol.device).expand_as(symbol)
        left = (slot + 1).clamp_max(last)
        right = (slot + 2 * width.gather(-1, left)).clamp_max(last)
        return symbol, symbol.gather(-1, left), symbol.gather(-1, right), width > 1

    def to_chart(self, symbols: int) -> Tensor:
        """Return a chart `[..., B, n+1, n+1, S]` of S = `symbols`, which is True at each node."""
        size = (self.nodes.shape[-2] + 1) // 2 + 1
        start, end, symbol = self.nodes.unbind(-1)
        place = ((start * size + end) * symbols + symbol).clamp_min(0)
        chart = self.nodes.new_zeros(*self.shape, size * size * symbols, dtype=torch.bool)
        return chart.scatter(-1, place, start >= 0).unflatten(-1, (size, size, symbols))

    def __len__(self) -> int:
        return self.shape[0] if self.shape else len(self.spans)

    def __getitem__(self, index: int | slice | Tensor) -> "Derivations":
        if not self.shape:
            raise IndexError("a single derivation has no axis to index")
        return Derivations(self.nodes[index], self.empty_label)

    def __iter__(self) -> Iterator[Any]:
        """A single tree gives its `spans`. Lightning iterates to the bottom of a batch."""
        return (self[index] for index in range(len(self))) if self.shape else iter(self.spans)

    def __repr__(self) -> str:
        return f"Derivations(shape={list(self.shape)})"


# So that `torch.func` can map over trees, and return them.
register_pytree(Derivations)


def _as_lists(nested: Any) -> Any:
    """Turn arrays and tuples into lists at any depth, and leave out an array's padding."""
    nested = nested.tolist() if hasattr(nested, "tolist") else nested
    if not isinstance(nested, list | tuple):
        return nested
    return [part for part in map(_as_lists, nested) if part != [-1, -1, -1]]


def _is_node(item: Sequence[Any]) -> bool:
    return len(item) > 0 and not isinstance(item[0], list | tuple)


def _is_binary_tree(preorder: Sequence[tuple[int, ...]]) -> bool:
    spans = {node[:2] for node in preorder}
    if any(len(node) != 3 or node[2] < 0 or not 0 <= node[0] < node[1] for node in preorder):
        return False
    if preorder[0][0] != 0 or not len(spans) == len(preorder) == 2 * preorder[0][1] - 1:
        return False
    return all(
        j - i == 1 or (after[0] == i and (after[1], j) in spans)
        for (i, j, _), after in zip(preorder, [*preorder[1:], (-1, -1)], strict=True)
    )


def _tree(
    preorder: Sequence[LabelledSpan],
    tokens: Sequence[str] | None,
    symbols: Sequence[str] | None,
    empty_label: int | None,
) -> "nltk.Tree":
    from nltk import Tree

    finished: list[list[Any]] = []  # For each finished node, the subtrees that it gives its parent.
    for i, j, symbol in reversed(preorder):
        if j - i == 1:
            children = [str(i) if tokens is None else tokens[i]]
        else:
            children = finished.pop() + finished.pop()
        if symbol != empty_label or (i, j) == preorder[0][:2]:
            children = [Tree(str(symbol) if symbols is None else symbols[symbol], children)]
        finished.append(children)
    return finished[0][0]
