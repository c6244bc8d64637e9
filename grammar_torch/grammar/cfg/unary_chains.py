"""The closure of the unary rules: the total or the best weight of the chains between two symbols.

With U[A, B] the weight of `A -> B`, the total is `(I - U)⁻¹ = I + U + U² + ...` (Stolcke 1995).
"""

from collections import Counter, defaultdict
from collections.abc import Container, Sequence
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from grammar_torch.grammar.cfg.estimation import sum_by
from grammar_torch.runtime.limits import require_bytes

Rows = Sequence[tuple[int, ...]]

_MAX_SQUARINGS = 40
# Up to this many symbols, dense matrix products are as fast as sparse ones.
_MAX_DENSE_SYMBOLS = 256
# One multiplication in a sparse product costs about as much as this many in a dense product.
_SPARSE_COST = 200
# A chain up to this long has a link for every pair of its symbols.
_MAX_LINKED_CHAIN = 16
_BYTES_PER_COPY = 300  # The Python objects of one link, or of one copy of a rule.


class UnaryChains(nn.Module):
    """A module that computes the closure of the unary rules, as one weight for each link.

    A link is a pair (top, bottom) such that top derives bottom by zero or more unary rules. Link 0
    has weight 1, and stands for the empty chain of every symbol that is in no unary rule.

    A long chain would have quadratically many links. But a symbol that only one unary rule leads to
    is never the top of a chain in a tree. So the closure is taken without such inner symbols, and
    each gets the links of the symbol at the top of its run, times the weight of the run.
    """

    links: Tensor  # [2, links]: top symbol, bottom symbol
    rules: Tensor  # [2, unary rules]: link, production
    joins: Tensor  # [3, joins]: the links (A, C), (A, B) and (B, C); empty if products are dense
    runs: Tensor  # [2, 1 + inner symbols]: the inner symbol above or 0, the production from it
    run_of_rule: Tensor  # [unary rules]: the parent as an inner symbol, or 0
    inner_links: Tensor  # [2, links to inner symbols]: the link to the top of the run, the symbol

    def __init__(
        self, unary: Sequence[tuple[str, str, int]], entered: Container[str] | None = None
    ) -> None:
        """Index the links.

        Args:
            unary: The parent, the child and the production's index of each unary rule.
            entered: The symbols that other rules lead to. By default, all are.
        """
        super().__init__()
        runs = {} if entered is None else _long_runs(unary, entered)
        place = {symbol: index for index, symbol in enumerate(runs, 1)}
        top_of: dict[str, str] = {}
        for symbol, (parent, _) in runs.items():
            top_of[symbol] = top_of.get(parent, parent)
        outer = [rule for rule in unary if rule[1] not in runs]
        unary = [(top_of.get(parent, parent), child, number) for parent, child, number in outer]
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

        inner_links: list[tuple[int, int]] = []
        for symbol, first in top_of.items():
            self.ancestors[symbol] = self.ancestors.get(first, [first])
            for top in self.ancestors[symbol]:
                link[top, symbol] = len(links) + len(inner_links)
                inner_links.append((link.get((top, first), 0), place[symbol]))
        steps = [(0, 0), *((place.get(parent, 0), number) for parent, number in runs.values())]
        run_of_rule = [(place.get(parent, 0),) for parent, _, _ in outer]
        self._set_runs(steps, run_of_rule, inner_links)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "runs"):  # A pickle from release 0.2 has no inner symbols.
            self._set_runs([(0, 0)], [(0,)] * self.rules.shape[1], [])

    def _set_runs(self, steps: Rows, run_of_rule: Rows, inner_links: Rows) -> None:
        self.register_buffer("runs", index_table(steps, 2), persistent=False)
        self.register_buffer("run_of_rule", index_table(run_of_rule, 1)[0], persistent=False)
        self.register_buffer("inner_links", index_table(inner_links, 2), persistent=False)

    def forward(self, weights: Tensor, best: bool = False) -> Tensor:
        """Map real `weights [productions]` to `[links]`: the sum over chains, or the `best`."""
        steps = weights[self.rules[1]]
        if not self.inner_links.numel():
            return self._closure(steps, best)
        runs = self._run_weights(weights)
        closure = self._closure(steps * runs[self.run_of_rule], best)
        links, symbols = self.inner_links
        return torch.cat([closure, closure[links] * runs[symbols]])

    def _run_weights(self, weights: Tensor) -> Tensor:
        """Return the weight from the top of its run to each inner symbol, by doubling."""
        above, productions = self.runs
        products = torch.cat([weights.new_ones(1), weights[productions[1:]]])
        for _ in range(len(above).bit_length()):
            products, above = products * products[above], above[above]
        return products

    def _closure(self, steps: Tensor, best: bool) -> Tensor:
        identity = (self.links[0] == self.links[1]).to(steps.dtype)
        if best:
            return self._max_closure(identity.scatter_reduce(0, self.rules[0], steps, "amax"))
        return self._sum_closure(identity, sum_by(steps, self.rules[0], len(identity)))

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


def index_table(rows: Rows, width: int) -> Tensor:
    """Return `rows` as a long tensor `[width, rows]`. NumPy converts long lists much faster."""
    flat = np.fromiter(chain.from_iterable(rows), np.int64, width * len(rows))
    return torch.as_tensor(flat.reshape(-1, width).T.copy())


def require_room_for_copies(count: int) -> None:
    """Unary rules multiply the others, so a small file can stand for a huge normal form."""
    what, cure = "Removing the grammar's unary rules", "Give it fewer or shorter chains of them"
    require_bytes(_BYTES_PER_COPY * count, torch.device("cpu"), what, cure)


def _long_runs(
    unary: Sequence[tuple[str, str, int]], entered: Container[str]
) -> dict[str, tuple[str, int]]:
    """Map each inner symbol to its parent and production, from the top down, if a run is long."""
    entries = Counter(child for _, child, _ in unary)
    below = defaultdict(list)
    for parent, child, number in unary:
        if entries[child] == 1 and child not in entered:
            below[parent].append((child, number))
    runs: dict[str, tuple[str, int]] = {}
    level = [symbol for symbol in below if entries[symbol] != 1 or symbol in entered]
    depth = 0
    while steps := {child: (up, number) for up in level for child, number in below[up]}:
        runs |= steps
        level, depth = list(steps), depth + 1
    return runs if depth > _MAX_LINKED_CHAIN else {}


def _ancestors(edges: list[tuple[str, str]]) -> dict[str, list[str]]:
    """Map each symbol in `edges` to itself and all the symbols that derive it by unary rules."""
    parents = defaultdict(list)
    for parent, child in edges:
        parents[child].append(parent)
    ancestors: dict[str, list[str]] = {}
    links = 0
    for symbol in dict.fromkeys(name for edge in edges for name in edge):
        reached, frontier = {symbol: None}, [symbol]
        while frontier:
            new = [parent for parent in parents[frontier.pop()] if parent not in reached]
            reached |= dict.fromkeys(new)
            frontier += new
        ancestors[symbol] = list(reached)
        require_room_for_copies(links := links + len(reached))
    return ancestors
