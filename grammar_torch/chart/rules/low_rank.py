"""Rules as three factors. Sums over derivations never multiply the factors out."""

from collections.abc import Hashable, Sequence
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from grammar_torch.chart.numerics import log_math, products
from grammar_torch.chart.numerics.retry import Attempt, retry_underflow
from grammar_torch.chart.rules.algebra import FactoredAlgebra, Role, RuleAlgebra
from grammar_torch.chart.rules.base import Rules, pick, require_scores
from grammar_torch.chart.rules.dense import DenseRules
from grammar_torch.chart.semirings import Semiring
from grammar_torch.errors import ChartError
from grammar_torch.runtime.devices import widening_floats
from grammar_torch.runtime.limits import numbers_at_once, require_memory
from grammar_torch.runtime.progress import progress
from grammar_torch.runtime.synchronisation import deferred_checks

_KEEP_FACTORS = "Decode with minimum risk, which keeps the factors"


class LowRankRules(Rules):
    """Rules of rank R: `rule[A, B, C] = log Σ_r exp(head[A, r] + left[B, r] + right[C, r])`.

    This is the TN-PCFG of Yang, Zhao and Tu (2021). With `head=None` the parent is the rank, as in
    the simple PCFG of Liu, Yang, Kim and Tu (2023): `rule[A, B, C] = left[B, A] + right[C, A]`.

    Log Z, inside and outside weights, marginals, expected counts, samples and `mbr` are computed on
    the factors. The best derivations, the entropy and `count` need each rule's whole weight, so
    they multiply the factors out if there is a `head` of rank above one.

    On a CPU, the one best tree under shared factors comes from an exact search, which computes only
    the rules that no bound excludes. The factors are then multiplied out only if a long run shows
    that to be faster, or if the scores within one cell lie about 690 nats apart.

    Args:
        head: `[N, R]`, `[B, N, R]` or None.
        left: `[S, R]` or `[B, S, R]`.
        right: `[S, R]` or `[B, S, R]`.

    >>> LowRankRules(torch.zeros(2, 4), torch.zeros(5, 4), torch.zeros(5, 4))
    LowRankRules(nonterminals=2, symbols=5, rank=4)
    """

    axes = 2
    _expansion: "_Expansion | None" = None

    def __init__(self, head: Tensor | None, left: Tensor, right: Tensor) -> None:
        self.head, self.left, self.right = head, left, right
        require_scores("rules.left", left, "[S, R] or [B, S, R]", 2, 3, axes=2)
        require_scores("rules.right", right, "[S, R] or [B, S, R]", 2, 3, axes=2)
        if head is not None:
            require_scores("rules.head", head, "[N, R], [B, N, R] or None", 2, 3, axes=2)
        self.symbols, self.rank = left.shape[-2:]
        self.nonterminals = self.rank if head is None else head.shape[-2]
        ranks = {tensor.shape[-1] for tensor in self.tensors}
        if len(ranks) > 1 or right.shape[-2] != self.symbols or self.nonterminals > self.symbols:
            raise ChartError(
                f"rules has factors {[list(tensor.shape) for tensor in self.tensors]}: expected "
                "head [N, R], left [S, R] and right [S, R] with N <= S; without a head, R is N."
            )

    def __repr__(self) -> str:
        sizes = f"nonterminals={self.nonterminals}, symbols={self.symbols}, rank={self.rank}"
        return f"LowRankRules({sizes})"

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return (self.left, self.right) if self.head is None else (self.head, self.left, self.right)

    def with_tensors(self, tensors: Sequence[Tensor]) -> "LowRankRules":
        rules = LowRankRules(None if self.head is None else tensors[0], tensors[-2], tensors[-1])
        rules._expansion = self._expansion
        return rules

    def _as_fixed(self) -> "LowRankRules":
        """Return equal rules that are multiplied out at most once. The factors must not change."""
        rules = self.with_tensors(self.tensors)
        rules._expansion = _Expansion(self.tensors)
        return rules

    @property
    def stored_width(self) -> int:
        return self.rank

    def algebra(self, semiring: Semiring) -> RuleAlgebra:
        return LowRankAlgebra(semiring, self, (self.head, self.left, self.right))

    def to_dense(self) -> Tensor:
        has_graph = torch.is_grad_enabled() and any(t.requires_grad for t in self.tensors)
        if self.head is not None and not (has_graph or self.per_sentence or deferred_checks()):
            return self._by_real_products(self.head)
        batch = max(tensor.shape[:-2].numel() for tensor in self.tensors)
        require_memory(
            4 * batch * max(self.nonterminals, self.rank) * self.symbols**2,
            self.left,
            f"Multiplying out {self!r}",
            _KEEP_FACTORS,
        )
        by_rank = self.left.mT.unsqueeze(-1) + self.right.mT.unsqueeze(-2)  # [R, S, S]
        if self.head is None:
            return by_rank
        return log_math.log_matmul(self.head, by_rank.flatten(-2)).unflatten(-1, by_rank.shape[-2:])

    def _by_real_products(self, head: Tensor) -> Tensor:
        """Compute `to_dense` by real matrix products, a few left children at a time."""
        size, what = self.symbols, f"Multiplying out {self!r}"
        require_memory(2 * self.nonterminals * size**2, head, what, _KEEP_FACTORS)
        table = head.new_empty(self.nonterminals, size, size)
        step = max(1, numbers_at_once(head.device, 2**21) // (size * max(self.rank, len(head))))
        with progress(what, size, "symbols") as advance:
            for left, target in zip(self.left.split(step), table.split(step, 1), strict=True):
                target.copy_(_summed_over_ranks(head, left, self.right))
                advance(len(left))
        return table

    @property
    def is_products(self) -> bool:
        return self.head is None or self.rank == 1

    @property
    def _kept_expansion(self) -> "_Expansion | None":
        """What `_as_fixed` keeps for these rules, unless they have since been copied or cast."""
        kept = self._expansion
        return kept if kept and kept.stands_for(self.tensors) else None

    def as_products(self) -> Rules:
        if self.is_products:
            return self
        if (kept := self._kept_expansion) is None:
            return DenseRules(self.to_dense())
        if kept.table is None:
            kept.table = self.to_dense()
        return DenseRules(kept.table)

    def score(self, parent: Tensor, left: Tensor, right: Tensor) -> Tensor:
        if self.head is None:
            return pick(self.left, 2, left, parent) + pick(self.right, 2, right, parent)
        by_rank = pick(self.head, 2, parent) + pick(self.left, 2, left) + pick(self.right, 2, right)
        return log_math.logsumexp(by_rank, -1)


class _Expansion:
    """The table of some fixed factors, once a query has needed it."""

    def __init__(self, factors: Sequence[Tensor]) -> None:
        self._factors = factors
        self.table: Tensor | None = None
        self.spent = 0.0  # The time that Viterbi has lost without the table, over the table's own.

    def stands_for(self, factors: Sequence[Tensor]) -> bool:
        """Return whether these are the same numbers in memory, and need no gradient."""
        return not any(factor.requires_grad for factor in factors) and all(
            (a.device, a.dtype, a.shape, a.stride(), a.data_ptr())
            == (b.device, b.dtype, b.shape, b.stride(), b.data_ptr())
            for a, b in zip(factors, self._factors, strict=True)
        )


def _summed_over_ranks(head: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Return the log weights of the rules, `[N, len(left), len(right)]`, without gradients."""
    factors, shape = (head, left, right), (len(head), len(left), len(right))
    shifts = [log_math.shift(factor.amax(-1, keepdim=True)) for factor in factors]

    def in_real_numbers(dtype: torch.dtype, _: object) -> Attempt[Tensor]:
        pairs = zip(factors, shifts, strict=True)
        heads, lefts, rights = ((factor - shift).to(dtype).exp() for factor, shift in pairs)
        sums = products.matmul(heads, (lefts[:, None] * rights).flatten(0, 1).T).view(shape)
        failed = ~(sums.amin() >= log_math.smallest_exact(dtype))
        logs = sums.log_().add_(shifts[0][..., None]).add_(shifts[1] + shifts[2].T)
        return Attempt(logs, failed, lambda: failed)

    return retry_underflow(
        [partial(in_real_numbers, dtype) for dtype in widening_floats(head)],
        lambda _: log_math.log_matmul(head, (left[:, None] + right).flatten(0, 1).T).view(shape),
    )


class LowRankAlgebra(FactoredAlgebra):
    """`factors` holds one matrix `[symbols, R]` for each `Role`. None stands for the identity."""

    def __init__(self, semiring: Semiring, rules: Rules, factors: Sequence[Any]) -> None:
        super().__init__(semiring, rules.nonterminals, rules.symbols)
        self.factors = factors

    def project(self, role: Role, values: Tensor, first: int = 0) -> Tensor:
        factor = self.factors[role]
        return values if factor is None else self._times_rows(values, factor, role, first)

    def unproject(self, role: Role, by_rank: Tensor) -> Tensor:
        if (factor := self.factors[role]) is None:
            return by_rank
        return self.semiring.matmul(by_rank, self.constant(role, lambda: factor.mT))

    def head_of(self, parent: Tensor) -> Tensor:
        return pick(self.factors[Role.PARENT], 2, parent)

    def child_given(self, role: Role, parent: Tensor, sibling: Tensor) -> Tensor:
        if self.factors[Role.PARENT] is not None:
            return super().child_given(role, parent, sibling)
        # The parent is the rank, so one column of each factor is enough.
        ours, theirs = (pick(self.factors[each].mT, 2, parent) for each in (role, role.sibling))
        return self.semiring.matmul(sibling, theirs.unsqueeze(-1)) + ours.unsqueeze(-2)

    def links(self, role: Role, sibling: Tensor, among: Tensor | None = None) -> Tensor:
        head, children = self.factors[Role.PARENT], self.factors[role][..., : self.nonterminals, :]
        by_rank = (children * self.project(role.sibling, sibling)).mT
        return by_rank if head is None else head @ by_rank

    @cached_property
    def _both_sides(self) -> Tensor:
        """`[S, 2R]`: the left and right factors, so that one product projects a cell onto both."""
        return torch.cat(torch.broadcast_tensors(*self.factors[1:]), -1)

    def _as_children(self, values: Tensor, first: int) -> Sequence[Tensor]:
        return self._times_rows(values, self._both_sides, "both", first).chunk(2, -1)

    def _times_rows(self, values: Tensor, factor: Tensor, key: Hashable, first: int) -> Tensor:
        last = first + values.shape[-1]
        rows = self.constant((key, first, last), lambda: factor[..., first:last, :])
        return self.semiring.matmul(values, rows)
