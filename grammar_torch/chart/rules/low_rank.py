"""Rules as three factors, which are never multiplied out for sums."""

from collections.abc import Sequence

import torch
from torch import Tensor

from grammar_torch.chart.numerics import log_math, products
from grammar_torch.chart.rules.base import Combiner, Rules, pick, require_scores
from grammar_torch.chart.rules.dense import DenseRules
from grammar_torch.chart.schedule.blocks import Schedule
from grammar_torch.chart.semirings import Semiring
from grammar_torch.errors import ChartError
from grammar_torch.runtime.devices import widest_float
from grammar_torch.runtime.limits import numbers_at_once, require_memory
from grammar_torch.runtime.progress import progress
from grammar_torch.runtime.synchronisation import deferred_checks

_KEEP_FACTORS = "Decode with minimum risk, which keeps the factors"


class LowRankRules(Rules):
    """`rule[A, B, C] = log Σ_r exp(head[A, r] + left[B, r] + right[C, r])`.

    `head` is `[N, R]`, `left` and `right` are `[S, R]`, and any of them may have B in front.
    With `head=None` the parent is the rank, as in the simple PCFG:
    `rule[A, B, C] = left[B, A] + right[C, A]`.

    >>> LowRankRules(torch.zeros(2, 4), torch.zeros(5, 4), torch.zeros(5, 4))
    LowRankRules(nonterminals=2, symbols=5, rank=4)
    """

    axes = 2

    def __init__(self, head: Tensor | None, left: Tensor, right: Tensor) -> None:
        self.head, self.left, self.right = head, left, right
        require_scores("rules.left", left, "[S, R] or [B, S, R]", 2, 3)
        require_scores("rules.right", right, "[S, R] or [B, S, R]", 2, 3)
        if head is not None:
            require_scores("rules.head", head, "[N, R], [B, N, R] or None", 2, 3)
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
        return LowRankRules(None if self.head is None else tensors[0], tensors[-2], tensors[-1])

    @property
    def stored_width(self) -> int:
        return self.rank

    def combiner(self, semiring: Semiring, schedule: Schedule, emitters: int) -> Combiner:
        return _LowRankCombiner(semiring, self, emitters)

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
        """`to_dense` at the speed of a matrix product, a few left children at a time."""
        size, what = self.symbols, f"Multiplying out {self!r}"
        require_memory(2 * self.nonterminals * size**2, head, what, _KEEP_FACTORS)
        table = head.new_empty(self.nonterminals, size, size)
        step = max(1, numbers_at_once(head.device, 2**21) // (size * max(self.rank, len(head))))
        with progress(what, size, "symbols") as advance:
            for left, target in zip(self.left.split(step), table.split(step, 1), strict=True):
                target.copy_(_summed_over_ranks(head, left, self.right))
                advance(len(left))
        return table

    def as_products(self) -> Rules:
        return self if self.head is None or self.rank == 1 else DenseRules(self.to_dense())

    def score(self, parent: Tensor, left: Tensor, right: Tensor) -> Tensor:
        if self.head is None:
            return pick(self.left, 2, left, parent) + pick(self.right, 2, right, parent)
        by_rank = pick(self.head, 2, parent) + pick(self.left, 2, left) + pick(self.right, 2, right)
        return log_math.logsumexp(by_rank, -1)

    def given_sibling(
        self, semiring: Semiring, parent: Tensor, sibling: Tensor, sibling_is_left: bool
    ) -> Tensor:
        theirs, ours = (self.left, self.right) if sibling_is_left else (self.right, self.left)
        if self.head is None:
            beside = semiring.matmul(sibling, pick(theirs.mT, 2, parent).unsqueeze(-1))
            return beside + pick(ours.mT, 2, parent).unsqueeze(-2)
        places = sibling.shape[1:3]
        by_rank = semiring.matmul(sibling.flatten(1, 2), theirs).unflatten(1, places)
        by_rank = by_rank + pick(self.head, 2, parent).unsqueeze(-2)
        return semiring.matmul(by_rank.flatten(1, 2), ours.mT).unflatten(1, places)


def _summed_over_ranks(head: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """`[N, left, right]`, by the quickest arithmetic in which no sum underflows."""
    factors, shape = (head, left, right), (len(head), len(left), len(right))
    shifts = [log_math.shift(factor.amax(-1, keepdim=True)) for factor in factors]
    for dtype in dict.fromkeys([head.dtype, widest_float(head.device)]):
        heads, lefts, rights = (
            (t - less).to(dtype).exp() for t, less in zip(factors, shifts, strict=True)
        )
        sums = products.matmul(heads, (lefts[:, None] * rights).flatten(0, 1).T).view(shape)
        if sums.amin() >= log_math.smallest_exact(dtype):
            return sums.log_().add_(shifts[0][..., None]).add_(shifts[1] + shifts[2].T)
    return log_math.log_matmul(head, (left[:, None] + right).flatten(0, 1).T).view(shape)


class _LowRankCombiner(Combiner):
    """A cell is projected once onto the ranks, as a left child and as a right one."""

    phrase_tables = 2

    def __init__(self, semiring: Semiring, rules: LowRankRules, emitters: int) -> None:
        self.semiring, self.head = semiring, rules.head
        sides = torch.cat(torch.broadcast_tensors(rules.left, rules.right), -1)  # [S, 2R]
        self.from_phrase = sides[..., : rules.nonterminals, :]
        self.from_word = sides[..., -emitters:, :]

    def store_words(self, words: Tensor) -> Sequence[Tensor]:
        return self.semiring.matmul(words, self.from_word).chunk(2, -1)

    def store_phrases(self, phrases: Tensor) -> Sequence[Tensor]:
        return self.semiring.matmul(phrases, self.from_phrase).chunk(2, -1)

    def combine(self, *children: Tensor) -> Tensor:
        by_rank = self.semiring.dot(*children)
        return by_rank if self.head is None else self.semiring.matmul(by_rank, self.head.mT)
