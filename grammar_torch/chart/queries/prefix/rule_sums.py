"""A rule ties three symbols together. Given weights on any two, these sum for the third.

The inside pass asks only for parents. Prediction asks for children too.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from grammar_torch.chart.queries.prefix.arithmetic import CheckedLog, Factor
from grammar_torch.chart.rules import DenseRules, LowRankRules, Rules, SparseRules
from grammar_torch.chart.semirings import Semiring


class Role(IntEnum):
    PARENT = 0
    LEFT = 1
    RIGHT = 2


class RuleSums(ABC):
    """Rules whose tensors are values of `semiring`. Vectors are `[B, cells, symbols]`."""

    def __init__(self, semiring: Semiring, rules: Rules) -> None:
        self.semiring = semiring
        self.nonterminals, self.symbols = rules.nonterminals, rules.symbols
        self._constants: dict[Hashable, Any] = {}

    @staticmethod
    def of(semiring: Semiring, rules: Rules) -> "RuleSums":
        """From rules that hold log weights."""
        rules = rules.map(semiring.lift)
        if isinstance(rules, LowRankRules):
            return _LowRankSums(semiring, rules)
        if isinstance(rules, SparseRules):
            return _SparseSums(semiring, rules)
        return _DenseSums(semiring, DenseRules(rules.to_dense()))

    def stored(self, role: Role, values: Tensor, first: int = 0) -> Tensor:
        """`values` of the symbols from `first` on, in the form that `join` takes for that role."""
        return self.semiring.pad(values, first, self.size(role) - first - values.shape[-1])

    @abstractmethod
    def join(self, role: Role, a: Tensor, b: Tensor) -> Tensor:
        """Sum over rules and splits, from the other two roles in order, `[B, cells, splits, ·]`."""

    def third(self, role: Role, a: Tensor, b: Tensor) -> Tensor:
        """`join`, for vectors of symbols that have one split each."""
        one, other = (each for each in Role if each != role)
        return self.join(role, self.stored(one, a)[:, :, None], self.stored(other, b)[:, :, None])

    def left_children(self, parents: Tensor, right: Tensor) -> Tensor:
        """`third`, where every cell has the same `right [B, 1, S]`."""
        return self.third(Role.LEFT, parents, right)

    @abstractmethod
    def links(self, role: Role, sibling: Tensor, among: Tensor | None = None) -> Tensor:
        """In real numbers, `[B, parent, child]` beside a `sibling [B, 1, S]`.

        Both axes run over the nonterminals, or over those of `corners` if given as `among`.
        """

    def corners(self) -> Tensor | None:
        """The nonterminals that can be a left child, where it pays to tell them from the rest."""
        return None

    def size(self, role: Role) -> int:
        return self.nonterminals if role == Role.PARENT else self.symbols

    def times_constant(self, values: Tensor, key: Hashable, make: Callable[[], Tensor]) -> Tensor:
        """`values @ make()`, where the matrix is made ready once for each `key`."""
        if key not in self._constants:
            with torch.enable_grad():  # A later use may want gradients, even if this one does not.
                matrix = make()
            is_log = isinstance(self.semiring, CheckedLog)
            self._constants[key] = Factor(matrix) if is_log else matrix
        return self.semiring.matmul(values, self._constants[key])


class _DenseSums(RuleSums):
    def __init__(self, semiring: Semiring, rules: DenseRules) -> None:
        super().__init__(semiring, rules)
        self.weights = rules.weights

    def join(self, role: Role, a: Tensor, b: Tensor) -> Tensor:
        pairs = self.semiring.matmul(a.mT, b).flatten(-2)
        return self.times_constant(pairs, role, lambda: self._by(role).mT)

    def left_children(self, parents: Tensor, right: Tensor) -> Tensor:
        return self.semiring.matmul(parents, self._beside(Role.RIGHT, right))

    def links(self, role: Role, sibling: Tensor, among: Tensor | None = None) -> Tensor:
        other = Role.LEFT if role == Role.RIGHT else Role.RIGHT
        return self._beside(other, sibling)[..., : self.nonterminals]

    def _by(self, role: Role) -> Tensor:
        """`[role, the other two]`."""
        return self.weights.movedim(role - 3, -3).flatten(-2)

    def _beside(self, role: Role, child: Tensor) -> Tensor:
        """`[B, parent, the other child]`."""
        pairs = self.times_constant(child, (role, "given"), lambda: self._by(role))
        return pairs.view(-1, self.nonterminals, self.symbols)


class _LowRankSums(RuleSums):
    """Vectors are stored by rank, so nothing here is as large as a table of rules."""

    def __init__(self, semiring: Semiring, rules: LowRankRules) -> None:
        super().__init__(semiring, rules)
        self.factors = rules.head, rules.left, rules.right

    def stored(self, role: Role, values: Tensor, first: int = 0) -> Tensor:
        factor, last = self.factors[role], first + values.shape[-1]
        if factor is None:
            return values
        return self.times_constant(values, (role, first, last), lambda: factor[..., first:last, :])

    def join(self, role: Role, a: Tensor, b: Tensor) -> Tensor:
        factor, by_rank = self.factors[role], self.semiring.dot(a, b)
        return by_rank if factor is None else self.times_constant(by_rank, role, lambda: factor.mT)

    def links(self, role: Role, sibling: Tensor, among: Tensor | None = None) -> Tensor:
        head, left, right = self.factors
        ours, other = (left, Role.RIGHT) if role == Role.LEFT else (right, Role.LEFT)
        by_rank = (ours[..., : self.nonterminals, :] * self.stored(other, sibling)).mT
        return by_rank if head is None else head @ by_rank


class _SparseSums(RuleSums):
    def __init__(self, semiring: Semiring, rules: SparseRules) -> None:
        super().__init__(semiring, rules)
        self.weights = rules.scores
        columns = rules.parents, rules.lefts, rules.rights
        self.columns = [column.to(rules.scores.device) for column in columns]

    def join(self, role: Role, a: Tensor, b: Tensor) -> Tensor:
        semiring = self.semiring
        one, other = (self.columns[each] for each in Role if each != role)
        by_rule = semiring.dot(semiring.select(a, one), semiring.select(b, other))
        by_rule = semiring.times(by_rule, self.weights)
        return semiring.collect(by_rule, self.columns[role], self.size(role))

    def links(self, role: Role, sibling: Tensor, among: Tensor | None = None) -> Tensor:
        parents, lefts, rights = self.columns
        ours, theirs = (lefts, rights) if role == Role.LEFT else (rights, lefts)
        if among is None:
            among = torch.arange(self.nonterminals, device=parents.device)
        size = len(among)  # Every other symbol lands in one more row and column, which is cut off.
        place = parents.new_full((self.symbols,), size)
        place[among] = torch.arange(size, device=parents.device)
        cells = place[parents] * (size + 1) + place[ours]
        weights = self.weights * self.semiring.select(sibling, theirs)
        links = self.semiring.collect(weights, cells, (size + 1) ** 2)
        return links.view(-1, size + 1, size + 1)[:, :size, :size]

    def corners(self) -> Tensor | None:
        # Binarising a treebank's rules makes thousands of symbols that are only right children.
        lefts = self.columns[Role.LEFT]
        corners = lefts[lefts < self.nonterminals].unique()
        return corners if 0 < 2 * len(corners) < self.nonterminals else None
