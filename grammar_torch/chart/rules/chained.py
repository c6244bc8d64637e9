"""Blocks of binary rules under unary chains, as a grammar of learned subcategories has.

Folding the chains into the blocks would multiply their million rules, so they stay a matrix:

    rule[p, q, r] = Σ_a chains[p, a] · listed[a, q, r]

These rules serve only sums, such as prefix probabilities. They have no best tree.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from grammar_torch.chart.numerics import log_math
from grammar_torch.chart.rules.algebra import Role, RuleAlgebra
from grammar_torch.chart.rules.base import pick
from grammar_torch.chart.rules.sparse import SparseRules
from grammar_torch.chart.semirings import Semiring

#: Cells are joined in groups of about this many pairs of symbols.
_PAIRS_AT_ONCE = 2**21
#: A matrix product that gives every pair beats a gather, unless it has this many times too many.
_MOST_WASTE = 16


class ChainedRules(SparseRules):
    """`SparseRules` over subcategories, above each of which stands any chain of unary rules.

    Args:
        listed: `[3, rules]`: the parents, the left children and the right children. With any
            rule, it has those of all other subcategories of the same three categories.
        scores: `[rules]`.
        chains: `[K, K]`: the log of the summed chains from one of the last K nonterminals down to
            another, the empty chain included. The other nonterminals have only that.
        sizes: The number of subcategories of each category. They are consecutive symbols.
        nonterminals: N.
    """

    least_rounding = 1e-12  # A symbol has up to a hundred thousand rules.

    def __init__(
        self, listed: Tensor, scores: Tensor, chains: Tensor, sizes: list[int], nonterminals: int
    ) -> None:
        parents, lefts, rights = listed
        counts = {"nonterminals": nonterminals, "symbols": sum(sizes)}
        super().__init__(parents, lefts, rights, scores, **counts)
        self.chains, self.sizes = chains, sizes
        self._tables: dict[Role, _Tables] = {}  # Copies with other scores share it.

    def algebra(self, semiring: Semiring) -> RuleAlgebra:
        return _ChainedAlgebra(semiring, self)

    @property
    def stored_width(self) -> int:
        return self.symbols

    def to_dense(self) -> Tensor:
        plain, below = super().to_dense().tensor_split([self.nonterminals - len(self.chains)])
        return torch.cat([plain, log_math.log_matmul(self.chains, below.flatten(1)).view_as(below)])

    def score(self, parent: Tensor, left: Tensor, right: Tensor) -> Tensor:
        return pick(self.to_dense(), 3, parent, left, right)

    def tables(self, role: Role) -> "_Tables":
        """Arrange the rules as a dense table for each category that can fill `role`."""
        if role not in self._tables:
            symbols = [self.parents, self.lefts, self.rights]
            own = symbols.pop(role)
            order = self._order if role == Role.PARENT else self._key(own, *symbols).argsort()
            widths = own.bincount(minlength=self.symbols).split(self.sizes)
            shapes = [(len(each), int(each[0])) for each in widths]
            rules = order.split([height * width for height, width in shapes])
            tables = [each.view(shape) for each, shape in zip(rules, shapes, strict=True)]
            columns = torch.cat([table[0] for table in tables])
            self._tables[role] = _Tables(tables, symbols[0][columns], symbols[1][columns])
        return self._tables[role]


class _Tables(NamedTuple):
    """A table has a row for each subcategory, and a column for each pair in the other two roles."""

    rules: list[Tensor]  # for each category, the numbers of its rules, `[rows, columns]`
    firsts: Tensor  # the first symbol of each column, through all the tables
    seconds: Tensor


class _ChainedAlgebra(RuleAlgebra):
    """A join sums each pair of symbols over the splits, and then multiplies by each table."""

    def __init__(self, semiring: Semiring, rules: ChainedRules) -> None:
        super().__init__(semiring, rules.nonterminals, rules.symbols)
        self.rules, self.chains = rules, semiring.lift(rules.chains.to(rules.scores))

    def project(self, role: Role, values: Tensor, first: int = 0) -> Tensor:
        values = super().project(role, values, first)
        return self._through("down", self.chains, values) if role == Role.PARENT else values

    def join(self, role: Role, a: Tensor, b: Tensor) -> Tensor:
        shape = torch.broadcast_tensors(a[..., 0], b[..., 0])[0].shape
        at_once = 1 + _PAIRS_AT_ONCE // len(self.rules.tables(role).firsts)
        groups = (each.expand(*shape, -1).flatten(0, -3).split(at_once) for each in (a, b))
        parts = [self._multiply(role, self._pairs(role, *g)) for g in zip(*groups, strict=True)]
        joined = torch.cat(parts)[:, : self.size(role)].unflatten(0, shape[:-1])
        return self._through("up", self.chains.T, joined) if role == Role.PARENT else joined

    def child_given(self, role: Role, parent: Tensor, sibling: Tensor) -> Tensor:
        only = torch.nn.functional.one_hot(parent, self.nonterminals).to(sibling).log()
        parents = self.project(Role.PARENT, only)[:, :, None, None]
        return self.join(role, parents, sibling.unsqueeze(-2))

    def links(self, role: Role, sibling: Tensor, among: Tensor | None = None) -> Tensor:
        listed = SparseRules.algebra(self.rules, self.semiring).links(role, sibling)
        return self._through("up", self.chains.T, listed.mT).mT

    def _through(self, key: str, chains: Tensor, values: Tensor) -> Tensor:
        """Multiply `values [..., N]` by `chains`, which is the identity on the first symbols."""
        plain, chained = values.tensor_split([self.nonterminals - len(chains)], -1)
        chained = self.semiring.matmul(chained, self.constant(key, lambda: chains))
        return torch.cat([plain, chained], -1)

    def _pairs(self, role: Role, a: Tensor, b: Tensor) -> Tensor:
        """Sum `a` times `b`, both `[cells, splits, symbols]`, and return `[cells, columns]`."""
        semiring, (_, firsts, seconds) = self.semiring, self.rules.tables(role)
        if a.shape[-2] == 1 or a.shape[-1] * b.shape[-1] > _MOST_WASTE * len(firsts):
            return semiring.dot(semiring.select(a, firsts), semiring.select(b, seconds))
        every_pair = semiring.matmul(a.mT, b).flatten(-2)
        return semiring.select(every_pair, firsts * b.shape[-1] + seconds)

    def _multiply(self, role: Role, pairs: Tensor) -> Tensor:
        """Return the weights `[cells, S]` that the tables make of `pairs [cells, columns]`."""
        tables, scores = self.rules.tables(role).rules, self.rules.scores
        parts = []
        for at, own in enumerate(pairs.split([table.shape[1] for table in tables], -1)):
            if own.shape[-1]:
                weights = self.constant((role, at), lambda: scores[tables[at]].T)  # noqa: B023
                parts.append(self.semiring.matmul(own, weights))
            else:
                parts.append(self.semiring.pad(own, 0, len(tables[at])))
        return torch.cat(parts, -1)
