"""What the pruned passes take and give: rules in blocks, their weights, and forests of edges."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_VECTOR = 8  # The float64 numbers in the widest SIMD vector.


class Blocks:
    """Rules over S symbols, each with a block of weights over its symbols' subcategories.

    Args:
        rules: `[R, 3]`: the parent and two children, with -1 for a missing one. The binary rules
            come first, sorted by their children. Then come the rules that emit a word, and then the
            unary rules, sorted by parent. A unary rule's parent has a higher number than its child,
            and has no other kind of rule. The last symbol is the goal.
        sizes: `[S]`: the number of subcategories of each symbol, and 1 for the goal.
    """

    def __init__(self, rules: Array, sizes: Array) -> None:
        self.rules, self.sizes = rules.astype(np.int32), sizes.astype(np.int32)
        self.binary, self.is_word = int((rules[:, 2] >= 0).sum()), rules[:, 1] < 0
        self.padded_sizes = -(-self.sizes // _VECTOR) * _VECTOR
        shapes = np.append(sizes, 1)[rules].astype(np.int64)
        room = self.padded_sizes[rules[:, 0]] * shapes[:, 1] * shapes[:, 2] * ~self.is_word
        columns = shapes[:, 0] * self.is_word
        #: Where each rule starts in the weights, or a word's rule in a row of the emissions.
        self.offsets = np.where(self.is_word, columns.cumsum() - columns, room.cumsum() - room)
        self.size = int(room.sum())
        self._places = np.column_stack([self.offsets, self.offsets + room, shapes]).tolist()

    def zeros(self) -> Array:
        """Return a vector with room for all the blocks, aligned for the kernel."""
        memory = np.zeros(self.size + _VECTOR)
        return memory[-memory.ctypes.data // 8 % _VECTOR :][: self.size]

    def block(self, weights: Array, rule: int) -> Array:
        """Return a rule's part of `weights` as a view `[parent, left, right]`."""
        start, end, parent, left, right = self._places[rule]
        return weights[start:end].reshape(left, right, -1)[..., :parent].transpose(2, 0, 1)


class BlockWeights(NamedTuple):
    """The probabilities of a grammar, in float64."""

    blocks: Blocks
    rules: Array  # [blocks.size]
    emissions: Array  # [V, T]: the subcategories of each word's rule, one rule after another


class Tokens(NamedTuple):
    """A padded batch, in int64."""

    ids: Array  # [B, n]: rows of the emissions
    lengths: Array  # [B]

    @classmethod
    def of(cls, rows: Sequence[Sequence[int]]) -> Tokens:
        lengths = np.array([len(row) for row in rows], np.int64)
        ids = np.zeros((len(rows), lengths.max()), np.int64)
        ids[np.arange(ids.shape[1]) < lengths[:, None]] = np.concatenate(rows)
        return cls(ids, lengths)


class SpanFactors(NamedTuple):
    """What multiplies the weight of each rule over each span."""

    kinds: Array  # [B, n+1, n+1] int32: a row of `factors`, or -1 for a forbidden span
    factors: Array  # [kinds, R]


class Forests(NamedTuple):
    """The edges of each sentence. Those of one item are adjacent, and precede its children's."""

    edges: Array  # [E, 4] int32: rule, start, split and end. Without two children, split is end.
    first_edge: Array  # [B + 1] int64

    @classmethod
    def of(cls, forests: Sequence[Array]) -> Forests:
        return cls(np.concatenate(forests), np.cumsum([0, *map(len, forests)], dtype=np.int64))

    def rows(self, sentence: int) -> slice:
        return slice(self.first_edge[sentence], self.first_edge[sentence + 1])

    def keeping(self, kept: Array) -> Forests:
        """Return the forests of only the edges whose ascending indices are `kept`."""
        return Forests(self.edges[kept], np.searchsorted(kept, self.first_edge))


class Refined(NamedTuple):
    """The result of inside-outside on forests. The last two are empty unless asked for."""

    log_z: Array  # [B]
    posteriors: Array  # [E]
    gradients: Array  # of Σ log Z by the rules' probabilities, in their layout
    emission_counts: Array  # [V, T]
