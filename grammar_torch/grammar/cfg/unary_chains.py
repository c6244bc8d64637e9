"""The closure of the unary rules: the total or the best weight of the chains between two symbols.

With U[A, B] the weight of `A -> B`, the total is `(I - U)⁻¹ = I + U + U² + ...` (Stolcke 1995).
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain

import numpy as np
import torch
from torch import Tensor, nn

from grammar_torch.grammar.cfg.estimation import sum_by

_MAX_SQUARINGS = 40
# Up to this many symbols, dense matrix products are as fast as sparse ones.
_MAX_DENSE_SYMBOLS = 256
# One multiplication in a sparse product costs about as much as this many in a dense product.
_SPARSE_COST = 200


class UnaryChains(nn.Module):
    """A module that computes the closure of the unary rules, as one weight for each link.

    A link is a pair (top, bottom) such that top derives bottom by zero or more unary rules. Link 0
    has weight 1, and stands for the empty chain of every symbol that is in no unary rule.
    """

    links: Tensor  # [2, links]: top symbol, bottom symbol
    rules: Tensor  # [2, unary rules]: link, production
    joins: Tensor  # [3, joins]: the links (A, C), (A, B) and (B, C); empty if products are dense

    def __init__(self, unary: Sequence[tuple[str, str, int]]) -> None:
        """Index the links. `unary` holds (parent, child, production index) for each unary rule."""
        super().__init__()
        self.ancestors = _ancestors([(parent, child) for parent, child, _ in unary])
        node = {name: index for index, name in enumerate(self.ancestors, 1)}
        pairs = [(top, bottom) for bottom, tops in self.ancestors.items() for top in tops]
        self.link_of = link = {pair: index for index, pair in enumerate(pairs, 1)}
        self.nodes = len(node) + 1
        joins = []
        count = sum(len(self.ancestors[middle]) for middle, _ in pairs)
        if self.nodes > _MAX_DENSE_SYMBOLS and _SPARSE_COST * count < self.nodes**3:
            joins = [(0, 0, 0)] + [
                (link[top, bottom], link[top, middle], lower)
                for (middle, bottom), lower in link.items()
                for top in self.ancestors[middle]
            ]
        links = [(0, 0), *((node[top], node[bottom]) for top, bottom in pairs)]
        rules = [(link[parent, child], number) for parent, child, number in unary]
        self.register_buffer("links", index_table(links, 2), persistent=False)
        self.register_buffer("rules", index_table(rules, 2), persistent=False)
        self.register_buffer("joins", index_table(joins, 3), persistent=False)

    def forward(self, weights: Tensor, best: bool = False) -> Tensor:
        """Map real `weights [productions]` to `[links]`: the sum over chains, or the `best`."""
        links, productions = self.rules
        unary = sum_by(weights[productions], links, self.links.shape[1])
        identity = (self.links[0] == self.links[1]).to(unary.dtype)
        if best:
            return self._max_closure(unary.maximum(identity))
        return self._sum_closure(identity, unary)

    def _sum_closure(self, total: Tensor, power: Tensor) -> Tensor:
        """Compute I + U + U² + ... as (I + U)(I + U²)(I + U⁴)..., from `total` = I, `power` = U.

        Unlike a matrix inverse this never subtracts, so there is no cancellation. It stops early if
        the sum converges or clearly diverges.
        """
        for _ in range(_MAX_SQUARINGS):
            total, before = total + self._product(total, power), total
            if total.equal(before) or total.max() > 1e12:
                break
            power = self._product(power, power)
        return total

    def _product(self, upper: Tensor, lower: Tensor) -> Tensor:
        """Multiply two matrices that are each stored as `[links]`."""
        if not self.joins.numel():
            return (self._matrix(upper) @ self._matrix(lower))[tuple(self.links)]
        whole, first, second = self.joins
        return sum_by(upper[first] * lower[second], whole, len(upper))

    def _max_closure(self, best: Tensor) -> Tensor:
        """Compute the max-product closure of `best [links]`, which starts as max(I, U)."""
        if not self.joins.numel():  # The Floyd-Warshall algorithm, in the max-product semiring.
            matrix = self._matrix(best)
            for middle in range(len(matrix)):
                matrix = matrix.maximum(matrix[:, middle, None] * matrix[middle])
            return matrix[tuple(self.links)]
        whole, first, second = self.joins
        for _ in range(self.nodes.bit_length()):  # Each round doubles the longest chain.
            best, before = best.scatter_reduce(0, whole, best[first] * best[second], "amax"), best
            if best.equal(before):
                break
        return best

    def _matrix(self, by_link: Tensor) -> Tensor:
        return by_link.new_zeros(self.nodes, self.nodes).index_put(tuple(self.links), by_link)


def index_table(rows: Sequence[tuple[int, ...]], width: int) -> Tensor:
    """Return `rows` as a long tensor `[width, rows]`. NumPy converts long lists much faster."""
    flat = np.fromiter(chain.from_iterable(rows), np.int64, width * len(rows))
    return torch.as_tensor(flat.reshape(-1, width).T.copy())


def _ancestors(edges: list[tuple[str, str]]) -> dict[str, list[str]]:
    """Map each symbol in `edges` to itself and all the symbols that derive it by unary rules."""
    parents = defaultdict(list)
    for parent, child in edges:
        parents[child].append(parent)
    ancestors: dict[str, list[str]] = {}
    for symbol in dict.fromkeys(name for edge in edges for name in edge):
        reached, frontier = {symbol: None}, [symbol]
        while frontier:
            new = [parent for parent in parents[frontier.pop()] if parent not in reached]
            reached |= dict.fromkeys(new)
            frontier += new
        ancestors[symbol] = list(reached)
    return ancestors
