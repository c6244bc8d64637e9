"""Sums over rules. Given weights on two symbols of `p → q r`, they give weights on the third:

    parent[p] = Σ_q,r rule[p, q, r] · left[q] · right[r]

and likewise for each child. The inside pass asks for parents. The backtrace and prefix
probabilities ask for children too. Each kind of rules implements these sums once, in any semiring.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from grammar_torch.chart.schedule.blocks import Block
from grammar_torch.chart.schedule.rows import Rows
from grammar_torch.chart.semirings import Semiring


class Role(IntEnum):
    """The place of a symbol in a rule."""

    PARENT = 0
    LEFT = 1
    RIGHT = 2

    @property
    def sibling(self) -> "Role":
        return Role.LEFT if self == Role.RIGHT else Role.RIGHT


class Read(NamedTuple):
    """Rows of a chart's table that hold the children of a block.

    A scaled chart multiplies one child of each split by that split's scale. `splits` marks the read
    of that child, and says which of the block's splits it covers.
    """

    table: int
    rows: Rows
    splits: slice | None = None


class RuleAlgebra(ABC):
    """The sums over one set of rules, whose tensors are already values of `semiring`."""

    #: How many of the chart's tables hold phrases. Any further tables hold only words.
    phrase_tables = 1
    #: Whether `store_phrases` only zero-pads, so that a chart can skip it.
    stores_phrases_as_given = False

    def __init__(self, semiring: Semiring, nonterminals: int, symbols: int) -> None:
        self.semiring, self.nonterminals, self.symbols = semiring, nonterminals, symbols
        self._constants: dict[Hashable, Any] = {}

    def project(self, role: Role, values: Tensor, first: int = 0) -> Tensor:
        """Convert `values [..., K]`, for K symbols from `first` on, to the form that `join` takes.

        A cell is projected once, and then joined at every split that it is a part of.
        """
        return self.semiring.pad(values, first, self.size(role) - first - values.shape[-1])

    @abstractmethod
    def join(self, role: Role, a: Tensor, b: Tensor) -> Tensor:
        """Sum over rules and splits, and return weights `[..., cells, size(role)]` on `role`.

        `a` and `b` are the other two roles in order, projected, as `[..., cells, splits, width]`.
        """

    @abstractmethod
    def child_given(self, role: Role, parent: Tensor, sibling: Tensor) -> Tensor:
        """Return log weights on the child in `role`, for the symbols `parent [B, K]`.

        The sibling's log weights and the result are both `[B, K, splits, S]`.
        """

    @abstractmethod
    def links(self, role: Role, sibling: Tensor, among: Tensor | None = None) -> Tensor:
        """Return real weights `[B, parent, child]`, with the `sibling [B, 1, S]` summed out.

        Both axes run over the nonterminals, or over `among`, which must come from `left_corners`.
        """

    def left_corners(self) -> Tensor | None:
        """Return the nonterminals that can be a left child, if they are few, or else None."""
        return None

    def third(self, role: Role, a: Tensor, b: Tensor) -> Tensor:
        """Project and join weights `[B, cells, symbols]` on the other two roles, in order."""
        one, other = (each for each in Role if each != role)
        return self.join(role, self.project(one, a)[:, :, None], self.project(other, b)[:, :, None])

    def left_children(self, parents: Tensor, right: Tensor) -> Tensor:
        """Return `third(Role.LEFT, parents, right)`, where all cells share `right [B, 1, S]`."""
        return self.third(Role.LEFT, parents, right)

    def size(self, role: Role) -> int:
        """Return the number of symbols that can fill `role`."""
        return self.nonterminals if role == Role.PARENT else self.symbols

    def constant(self, key: Hashable, make: Callable[[], Tensor]) -> Any:
        """Return `make()` as the second argument of a `matmul`. It is made once for each `key`."""
        if key not in self._constants:
            with torch.enable_grad():  # A later use may want gradients, even if this one does not.
                self._constants[key] = self.semiring.as_constant(make())
        return self._constants[key]

    # The inside pass uses the methods below.

    def store_words(self, words: Tensor) -> Sequence[Tensor]:
        """Return what each of the chart's tables holds for `words [..., T]`."""
        return self._as_children(words, self.symbols - words.shape[-1])

    def store_phrases(self, phrases: Tensor) -> Sequence[Tensor]:
        """Return what each table of phrases holds for `phrases [..., N]`."""
        return self._as_children(phrases, 0)

    def reads(self, block: Block) -> Sequence[Read]:
        """Return what `combine` needs: left children from the first table, right from the last."""
        return [Read(0, block.left, slice(None)), Read(self.phrase_tables - 1, block.right)]

    def combine(self, *children: Tensor) -> Tensor:
        """Sum over splits and rules, and return the parents `[..., cells, N]`."""
        return self.join(Role.PARENT, *children)

    def _as_children(self, values: Tensor, first: int) -> Sequence[Tensor]:
        """Project `values` as left and as right children, in one tensor where the two are equal."""
        return [self.project(Role.LEFT, values, first)]


class FactoredAlgebra(RuleAlgebra):
    """Rules of the form `rule[p, q, r] = Σ_k head[p, k] · left[q, k] · right[r, k]`.

    Cells are projected onto the ranks k, where a join is an elementwise product. The table of all
    rules is never built (Cohen, Satta and Collins 2013; Yang, Zhao and Tu 2021).
    """

    phrase_tables = 2

    @abstractmethod
    def unproject(self, role: Role, by_rank: Tensor) -> Tensor:
        """Convert weights on the ranks `[..., R]` to weights on the symbols in `role`."""

    @abstractmethod
    def head_of(self, parent: Tensor) -> Tensor:
        """Return `head[parent]` as `[B, K, R]`, for the symbols `parent [B, K]`."""

    def join(self, role: Role, a: Tensor, b: Tensor) -> Tensor:
        return self.unproject(role, self.semiring.dot(a, b))

    def child_given(self, role: Role, parent: Tensor, sibling: Tensor) -> Tensor:
        places = sibling.shape[1:3]
        by_rank = self.project(role.sibling, sibling.flatten(1, 2)).unflatten(1, places)
        by_rank = by_rank + self.head_of(parent).unsqueeze(-2)
        return self.unproject(role, by_rank.flatten(1, 2)).unflatten(1, places)
