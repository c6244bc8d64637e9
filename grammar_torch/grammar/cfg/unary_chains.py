"""The weight of all the chains of unary rules between two symbols, or of the best one."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain

import numpy as np
import torch
from torch import Tensor, nn

from grammar_torch.grammar.cfg.estimation import sum_by

_MAX_SQUARINGS = 40
# Up to so many symbols, whole matrices are as quick as a list of their entries.
_MOST_DENSE = 256
# A listed product of chains costs about as much as this many in a matrix product.
_DENSE_PER_LISTED = 200


class UnaryChains(nn.Module):
    """A link is a symbol and one that it reaches by unary rules, itself included.

    Link 0 stands for every symbol that is in no unary rule, and has the weight 1.
    """

    links: Tensor  # [2, links]: the symbols at the top and at the bottom
    rules: Tensor  # [2, unary rules]: link, production
    joins: Tensor  # [3, joins]: a link, and the two that make it when put end to end

    def __init__(self, unary: Sequence[tuple[str, str, int]]) -> None:
        """`unary` has the parent, the child and the number of each unary production."""
        super().__init__()
        self.ancestors = _ancestors([(parent, child) for parent, child, _ in unary])
        node = {name: index for index, name in enumerate(self.ancestors, 1)}
        pairs = [(top, bottom) for bottom, tops in self.ancestors.items() for top in tops]
        self.link_of = link = {pair: index for index, pair in enumerate(pairs, 1)}
        self.nodes = len(node) + 1
        joins = []
        count = sum(len(self.ancestors[middle]) for middle, _ in pairs)
        if self.nodes > _MOST_DENSE and _DENSE_PER_LISTED * count < self.nodes**3:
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
        """From the weight of each production, that of each link."""
        links, productions = self.rules
        steps = sum_by(weights[productions], links, self.links.shape[1])
        stays = (self.links[0] == self.links[1]).to(steps.dtype)
        return self._best(steps.maximum(stays)) if best else self._all(stays, steps)

    def _all(self, total: Tensor, power: Tensor) -> Tensor:
        """I + U + U² + ..., as (I + U)(I + U²)(I + U⁴)..., which never subtracts."""
        for _ in range(_MAX_SQUARINGS):
            total, before = total + self._product(total, power), total
            if total.equal(before) or total.max() > 1e12:
                break
            power = self._product(power, power)
        return total

    def _product(self, upper: Tensor, lower: Tensor) -> Tensor:
        if not self.joins.numel():
            return (self._matrix(upper) @ self._matrix(lower))[tuple(self.links)]
        whole, first, second = self.joins
        return sum_by(upper[first] * lower[second], whole, len(upper))

    def _best(self, best: Tensor) -> Tensor:
        if not self.joins.numel():  # Floyd and Warshall's algorithm, over products.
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
    """`[width, rows]`. NumPy reads a long list many times faster than torch does."""
    flat = np.fromiter(chain.from_iterable(rows), np.int64, width * len(rows))
    return torch.as_tensor(flat.reshape(-1, width).T.copy())


def _ancestors(edges: list[tuple[str, str]]) -> dict[str, list[str]]:
    """For each symbol of a unary rule, itself and all that reach it by such rules."""
    parents = defaultdict(list)
    for parent, child in edges:
        parents[child].append(parent)
    found: dict[str, list[str]] = {}
    for symbol in dict.fromkeys(name for edge in edges for name in edge):
        reached, frontier = {symbol: None}, [symbol]
        while frontier:
            fresh = [parent for parent in parents[frontier.pop()] if parent not in reached]
            reached |= dict.fromkeys(fresh)
            frontier += fresh
        found[symbol] = list(reached)
    return found
