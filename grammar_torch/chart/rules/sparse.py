"""Rules as a list, for grammars with many symbols and few rules."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from grammar_torch.chart.rules.algebra import FactoredAlgebra, Role, RuleAlgebra
from grammar_torch.chart.rules.base import Rules, require_scores
from grammar_torch.chart.semirings import Max, Semiring
from grammar_torch.errors import ChartError
from grammar_torch.runtime.limits import require_memory


class SparseRules(Rules):
    """The distinct rules `parents[k] → lefts[k] rights[k]`, of log weight `scores[k]`.

    All sentences share them, and every other rule is absent.

    Args:
        parents: `[rules]`, integers below N.
        lefts: `[rules]`, integers below S.
        rights: `[rules]`, integers below S.
        scores: `[rules]`.
        nonterminals: N.
        symbols: S.
    """

    axes = 1

    def __init__(
        self,
        parents: Tensor,
        lefts: Tensor,
        rights: Tensor,
        scores: Tensor,
        *,
        nonterminals: int,
        symbols: int,
    ) -> None:
        self.nonterminals, self.symbols = nonterminals, symbols
        if not 0 < nonterminals <= symbols:
            raise ChartError(f"nonterminals is {nonterminals}: expected 1 to symbols = {symbols}.")
        require_scores("rules.scores", scores, "[rules]", 1, axes=0)
        named = {"parents": parents, "lefts": lefts, "rights": rights}
        for name, index in named.items():
            limit = nonterminals if name == "parents" else symbols
            fits = isinstance(index, Tensor) and index.shape == scores.shape
            if not fits or index.is_floating_point() or ((index < 0) | (index >= limit)).any():
                raise ChartError(
                    f"rules.{name}: expected a tensor of {len(scores)} integers below {limit}."
                )
        with torch.inference_mode(False):  # Autograd cannot save tensors made in inference mode.
            self.parents, self.lefts, self.rights = (
                index.to(scores.device, torch.long, copy=True) for index in named.values()
            )
            self._keys, self._order = self._key(self.parents, self.lefts, self.rights).sort()
            # Many rules have the same children, whose splits need summing only once.
            pairs, self.pair_of_rule = (self.lefts * symbols + self.rights).unique(
                return_inverse=True
            )
            self.pairs = torch.stack([pairs // symbols, pairs % symbols])
        self.scores = scores
        if (self._keys.diff() == 0).any():
            raise ChartError("rules lists one rule twice: expected each once, its weights summed.")

    def __repr__(self) -> str:
        sizes = f"nonterminals={self.nonterminals}, symbols={self.symbols}"
        return f"SparseRules({len(self.parents)} rules, {sizes})"

    def _key(self, parent: Tensor, left: Tensor, right: Tensor) -> Tensor:
        return (parent * self.symbols + left) * self.symbols + right

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return (self.scores,)

    def with_tensors(self, tensors: Sequence[Tensor]) -> "SparseRules":
        rules = copy.copy(self)
        (rules.scores,) = tensors
        return rules

    @property
    def stored_width(self) -> int:
        return self.pairs.shape[1]

    def algebra(self, semiring: Semiring) -> RuleAlgebra:
        return _SparseAlgebra(semiring, self)

    def to_dense(self) -> Tensor:
        shape = torch.Size([self.nonterminals, self.symbols, self.symbols])
        require_memory(shape.numel(), self.scores, f"A dense copy of {self!r}", "Use fewer symbols")
        absent = self.scores.new_full(shape, -torch.inf)
        return absent.index_put((self.parents, self.lefts, self.rights), self.scores)

    def lines_up_with(self, other: Rules) -> bool:
        return (
            isinstance(other, SparseRules)
            and torch.equal(self._keys, other._keys)
            and torch.equal(self._order, other._order)
        )

    def score(self, parent: Tensor, left: Tensor, right: Tensor) -> Tensor:
        wanted = self._key(parent, left, right).contiguous()
        place = torch.searchsorted(self._keys, wanted)
        keys = torch.nn.functional.pad(self._keys, (0, 1), value=-1)
        scores = torch.nn.functional.pad(self.scores[self._order], (0, 1))
        return scores[place].masked_fill(keys[place] != wanted, -torch.inf)


class _SparseAlgebra(FactoredAlgebra):
    """Each distinct pair of children is a rank. The children's factors select their own symbol."""

    def __init__(self, semiring: Semiring, rules: SparseRules) -> None:
        super().__init__(semiring, rules.nonterminals, rules.symbols)
        self.scores = rules.scores
        indices = rules.parents, rules.pair_of_rule, rules.pairs
        self.parents, self.pair_of_rule, self.pairs = (i.to(self.scores.device) for i in indices)

    def project(self, role: Role, values: Tensor, first: int = 0) -> Tensor:
        semiring, values = self.semiring, super().project(role, values, first)
        if role != Role.PARENT:
            return semiring.select(values, self.pairs[role - 1])
        by_rule = semiring.times(semiring.select(values, self.parents), self.scores)
        return semiring.collect(by_rule, self.pair_of_rule, self.pairs.shape[1])

    def unproject(self, role: Role, by_rank: Tensor) -> Tensor:
        semiring = self.semiring
        if role != Role.PARENT:
            return semiring.collect(by_rank, self.pairs[role - 1], self.symbols)
        by_rule = semiring.times(semiring.select(by_rank, self.pair_of_rule), self.scores)
        return semiring.collect(by_rule, self.parents, self.nonterminals)

    def head_of(self, parent: Tensor) -> Tensor:
        own_rules = self.scores.where(self.parents == parent[..., None], -torch.inf)
        return Max().collect(own_rules, self.pair_of_rule, self.pairs.shape[1])

    def links(self, role: Role, sibling: Tensor, among: Tensor | None = None) -> Tensor:
        children, siblings = self.pairs[[role - 1, role.sibling - 1]][:, self.pair_of_rule]
        if among is None:
            among = torch.arange(self.nonterminals, device=children.device)
        size = len(among)  # Every other symbol lands in one more row and column, which is cut off.
        place = children.new_full((self.symbols,), size)
        place[among] = torch.arange(size, device=children.device)
        entries = place[self.parents] * (size + 1) + place[children]
        weights = self.scores * self.semiring.select(sibling, siblings)
        links = self.semiring.collect(weights, entries, (size + 1) ** 2)
        return links.view(-1, size + 1, size + 1)[:, :size, :size]

    def left_corners(self) -> Tensor | None:
        # Binarising a treebank's rules makes thousands of symbols that are only right children.
        lefts = self.pairs[0]
        corners = lefts[lefts < self.nonterminals].unique()
        return corners if 0 < 2 * len(corners) < self.nonterminals else None

    def _as_children(self, values: Tensor, first: int) -> Sequence[Tensor]:
        values = super().project(Role.LEFT, values, first)
        return self.semiring.select(values, self.pairs.flatten()).chunk(2, -1)
