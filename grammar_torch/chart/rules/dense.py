"""Rules as one tensor `[N, S, S]`."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from grammar_torch.chart.rules.algebra import Read, Role, RuleAlgebra
from grammar_torch.chart.rules.base import Rules, pick
from grammar_torch.chart.schedule.blocks import Block, Schedule
from grammar_torch.chart.schedule.rows import Strided, Window
from grammar_torch.chart.semirings import Real, Semiring

_VECTOR_WIDTH = 8
# On an accelerator, folding adds about 15 kernel launches to a block. At 10 TFLOP/s they take as
# long as forward and backward over this many multiplications, so a smaller block is not folded.
_MULTIPLICATIONS_WORTH_FOLDING = 2**28
_PHRASES, _WORD_PAIRS, _WORD_MATRICES = range(3)  # The tables of `_FoldingAlgebra`.


def folding_pays(nonterminals: int, symbols: int) -> bool:
    """Return whether to fold words into the rules: once preterminals double the pairs (q, r)."""
    return symbols**2 >= 2 * nonterminals**2


class DenseRules(Rules):
    """`weights [N, S, S]` or `[B, N, S, S]`, indexed by parent, left child and right child."""

    axes = 3

    def __init__(self, weights: Tensor) -> None:
        self.weights = weights
        self.nonterminals, self.symbols = weights.shape[-3], weights.shape[-1]

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return (self.weights,)

    def with_tensors(self, tensors: Sequence[Tensor]) -> "DenseRules":
        return DenseRules(*tensors)

    @property
    def stored_width(self) -> int:
        return self.symbols

    def algebra(self, semiring: Semiring) -> RuleAlgebra:
        return _DenseAlgebra(semiring, self)

    def inside_algebra(self, semiring: Semiring, schedule: Schedule, emitters: int) -> RuleAlgebra:
        # Folding uses each word several times, and autograd cannot add gradients in log space.
        may_fold = schedule.is_full and not semiring.log_gradients
        if not self.weights.is_cpu and isinstance(semiring, Real):
            multiplications = schedule.cells * self.nonterminals * self.symbols**2
            may_fold &= multiplications >= _MULTIPLICATIONS_WORTH_FOLDING * len(schedule.blocks)
        if may_fold and folding_pays(self.nonterminals, self.symbols):
            return _FoldingAlgebra(semiring, self, emitters)
        return self.algebra(semiring)

    def to_dense(self) -> Tensor:
        return self.weights

    def score(self, parent: Tensor, left: Tensor, right: Tensor) -> Tensor:
        return pick(self.weights, self.axes, parent, left, right)

    def aligned(self) -> Rules:
        unused = -self.nonterminals % _VECTOR_WIDTH
        # Copying every sentence's rules costs more than the padding saves.
        if self.per_sentence or not self.weights.is_cpu or not 0 < unused <= self.nonterminals // 7:
            return self
        return DenseRules(torch.nn.functional.pad(self.weights, (unused, 0) * 3))


class _DenseAlgebra(RuleAlgebra):
    """Every cell is a vector over all S symbols."""

    def __init__(self, semiring: Semiring, rules: DenseRules) -> None:
        super().__init__(semiring, rules.nonterminals, rules.symbols)
        self.weights, self.stores_phrases_as_given = rules.weights, semiring.zero == 0

    def join(self, role: Role, a: Tensor, b: Tensor) -> Tensor:
        return self.semiring.contract(a, b, self.constant(role, lambda: self._by(role).mT))

    def child_given(self, role: Role, parent: Tensor, sibling: Tensor) -> Tensor:
        children = pick(self.weights, 3, parent)  # [B, K, left, right]
        return self.semiring.matmul(sibling, children if role == Role.RIGHT else children.mT)

    def left_children(self, parents: Tensor, right: Tensor) -> Tensor:
        return self.semiring.matmul(parents, self._sum_out(Role.RIGHT, right))

    def links(self, role: Role, sibling: Tensor, among: Tensor | None = None) -> Tensor:
        return self._sum_out(role.sibling, sibling)[..., : self.nonterminals]

    def _by(self, role: Role) -> Tensor:
        """Return the rules as a matrix `[role, pairs of the other two roles]`."""
        return self.weights.movedim(role - 3, -3).flatten(-2)

    def _sum_out(self, role: Role, child: Tensor) -> Tensor:
        """Sum the rules against `child [B, 1, S]` in `role`, giving `[B, parent, other child]`."""
        pairs = self.semiring.matmul(child, self.constant((role, "given"), lambda: self._by(role)))
        return pairs.view(-1, self.nonterminals, self.symbols)


class _FoldingAlgebra(_DenseAlgebra):
    """An inside pass whose cells hold only the N nonterminals, and not the preterminals.

    A word can only be the left child of a span's first split, or the right child of its last. It is
    *folded* into the rules once for each of those roles, which leaves a matrix from the other
    child's symbol to the parent's. Every other split then costs N², not S².
    """

    def __init__(self, semiring: Semiring, rules: DenseRules, emitters: int) -> None:
        super().__init__(semiring, rules)
        self.stores_phrases_as_given = True
        phrase_left, word_left = _by_kind(rules.weights, -2, rules.nonterminals, emitters)
        two_phrases, last_word = _by_kind(phrase_left, -1, rules.nonterminals, emitters)
        first_word, two_words = _by_kind(word_left, -1, rules.nonterminals, emitters)
        self.two_phrases = two_phrases.flatten(-2).mT  # [(q, r), p]
        self.two_words = two_words.transpose(-3, -2).flatten(-2)  # [q, (p, r)]
        roles = first_word.movedim(-3, -1), last_word.transpose(-3, -1)
        self.one_word = torch.stack(roles, -3).flatten(-3)  # [word, (role, phrase, p)]

    def store_words(self, words: Tensor) -> Sequence[Tensor]:
        matmul = self.semiring.matmul
        awaiting_word = matmul(words, self.two_words).unflatten(-1, (self.nonterminals, -1))
        # The roll pairs the last word with the first, but no span reads that pair.
        pairs = matmul(words.roll(-1, -2).unsqueeze(-2), awaiting_word.mT).squeeze(-2)
        matrices = matmul(words, self.one_word).unflatten(-1, (2, -1)).flatten(-3, -2)
        never_read = torch.zeros_like(pairs)
        return [never_read, pairs, matrices]

    def reads(self, block: Block) -> Sequence[Read]:
        return _folded_reads(block)

    def combine(self, *children: Tensor) -> Tensor:
        if len(children) == 1:  # The spans of two words were computed by `store_words`.
            return children[0]
        left, right, after_first, before_last, words = children
        beside_words = torch.cat([after_first, before_last], -1)
        return self.semiring.contract(left, right, self.two_phrases, beside_words, words)


@functools.lru_cache(maxsize=2**12)
def _folded_reads(block: Block) -> Sequence[Read]:
    left, right = block.left, block.right
    assert isinstance(left, Strided) and isinstance(right, Strided)
    batch, cells, splits = left.shape
    longest = cells + splits
    if splits == 1:
        return [Read(_WORD_PAIRS, Strided((batch, cells), (longest, 1), 0))]
    first_and_last = Window((batch, cells, 2), (2 * longest, 2, 2 * splits + 1), 0)
    return [
        Read(_PHRASES, left.narrow(1, splits - 2), slice(1, -1)),
        Read(_PHRASES, right.narrow(1, splits - 2)),
        Read(_PHRASES, right.narrow(0, 1), slice(0, 1)),
        Read(_PHRASES, left.narrow(splits - 1, 1), slice(-1, None)),
        Read(_WORD_MATRICES, first_and_last),
    ]


def _by_kind(rules: Tensor, axis: int, nonterminals: int, emitters: int) -> Sequence[Tensor]:
    """Return the rules whose child on `axis` can be a phrase, and those where it can be a word."""
    if nonterminals + emitters == rules.shape[axis]:  # `split` has a cheaper backward.
        return rules.split([nonterminals, emitters], axis)
    return rules.narrow(axis, 0, nonterminals), rules.narrow(axis, -emitters, emitters)
