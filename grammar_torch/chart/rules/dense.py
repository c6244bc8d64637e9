"""Rules as one tensor `[N, S, S]`."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from grammar_torch.chart.rules.base import Combiner, Read, Rules, pick
from grammar_torch.chart.schedule.blocks import Block, Schedule
from grammar_torch.chart.schedule.rows import Strided, Window
from grammar_torch.chart.semirings import Real, Semiring

_VECTOR_LANES = 8
# For each block. At 10 TFLOP/s, forward and backward take as long over these as over 15 launches.
_MULTIPLICATIONS_WORTH_FOLDING = 2**28
_PHRASES, _WORD_PAIRS, _WORD_MATRICES = range(3)  # the tables of folded rules


class DenseRules(Rules):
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

    def combiner(self, semiring: Semiring, schedule: Schedule, emitters: int) -> Combiner:
        # Folding pays once preterminals would double the pairs of children. It uses each word
        # several times, which gradients in log space cannot add up.
        has_preterminals = self.symbols**2 >= 2 * self.nonterminals**2
        may_fold = has_preterminals and schedule.is_full and not semiring.log_gradients
        if may_fold and not self._waits_for_launches(semiring, schedule):
            return _FoldingCombiner(semiring, self, emitters)
        return _DenseCombiner(semiring, self)

    def _waits_for_launches(self, semiring: Semiring, schedule: Schedule) -> bool:
        """Whether the products are so small that folding's extra launches would cost more."""
        multiplications = schedule.cells * self.nonterminals * self.symbols**2
        return (
            not self.weights.is_cpu
            and isinstance(semiring, Real)
            and multiplications < _MULTIPLICATIONS_WORTH_FOLDING * len(schedule.blocks)
        )

    def to_dense(self) -> Tensor:
        return self.weights

    def score(self, parent: Tensor, left: Tensor, right: Tensor) -> Tensor:
        return pick(self.weights, self.axes, parent, left, right)

    def given_sibling(
        self, semiring: Semiring, parent: Tensor, sibling: Tensor, sibling_is_left: bool
    ) -> Tensor:
        children = pick(self.weights, self.axes, parent)  # [B, K, left, right]
        return semiring.matmul(sibling, children if sibling_is_left else children.mT)

    def aligned(self) -> Rules:
        idle = -self.nonterminals % _VECTOR_LANES
        # Copying every sentence's rules costs more than the padding saves.
        if self.per_sentence or not self.weights.is_cpu or not 0 < idle <= self.nonterminals // 7:
            return self
        return DenseRules(torch.nn.functional.pad(self.weights, (idle, 0) * 3))


class _DenseCombiner(Combiner):
    """Every cell is a vector over all S symbols."""

    phrase_tables = 1

    def __init__(self, semiring: Semiring, rules: DenseRules) -> None:
        self.semiring, self.symbols = semiring, rules.symbols
        self.rules = rules.weights.flatten(-2).mT  # [(q, r), p]
        self.stores_phrases_as_given = semiring.zero == 0

    def store_words(self, words: Tensor) -> Sequence[Tensor]:
        return [self.semiring.pad(words, self.symbols - words.shape[-1], 0)]

    def store_phrases(self, phrases: Tensor) -> Sequence[Tensor]:
        return [self.semiring.pad(phrases, 0, self.symbols - phrases.shape[-1])]

    def combine(self, *children: Tensor) -> Tensor:
        left, right = children
        return self.semiring.contract(left, right, self.rules)


class _FoldingCombiner(Combiner):
    """Cells hold the N nonterminals only. Each word is folded into the rules once.

    A word can be the left child of a span's first split, or the right child of its last. In each
    role it becomes a matrix from the other child's symbol to the parent's.
    """

    phrase_tables = 1
    stores_phrases_as_given = True

    def __init__(self, semiring: Semiring, rules: DenseRules, emitters: int) -> None:
        self.semiring, self.nonterminals = semiring, rules.nonterminals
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
        # The last word is paired with the first; no span reads that pair.
        pairs = matmul(words.roll(-1, -2).unsqueeze(-2), awaiting_word.mT).squeeze(-2)
        matrices = matmul(words, self.one_word).unflatten(-1, (2, -1)).flatten(-3, -2)
        never_read = torch.zeros_like(pairs)
        return [never_read, pairs, matrices]

    def store_phrases(self, phrases: Tensor) -> Sequence[Tensor]:
        return [phrases]

    def reads(self, block: Block) -> Sequence[Read]:
        return _folded_reads(block)

    def combine(self, *children: Tensor) -> Tensor:
        if len(children) == 1:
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
    """The rules whose child on `axis` can be a phrase, and those where it can be a word."""
    if nonterminals + emitters == rules.shape[axis]:  # The gradient of a split is cheaper.
        return rules.split([nonterminals, emitters], axis)
    return rules.narrow(axis, 0, nonterminals), rules.narrow(axis, -emitters, emitters)
