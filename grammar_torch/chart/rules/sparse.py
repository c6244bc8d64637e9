"""Rules as a list, for grammars with many symbols and few rules."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from grammar_torch.chart.rules.base import Combiner, Rules, require_scores
from grammar_torch.chart.schedule.blocks import Schedule
from grammar_torch.chart.semirings import Semiring
from grammar_torch.errors import ChartError
from grammar_torch.runtime.limits import require_memory


class SparseRules(Rules):
    """The distinct rules `parents[k] → lefts[k] rights[k]`, of log weight `scores[k]`.

    All sentences share them, and every other rule is absent.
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
        if not isinstance(scores, Tensor) or scores.shape != (0,):
            require_scores("rules.scores", scores, "[rules]", 1)
        named = {"parents": parents, "lefts": lefts, "rights": rights}
        for name, index in named.items():
            limit = nonterminals if name == "parents" else symbols
            fits = isinstance(index, Tensor) and index.shape == scores.shape
            if not fits or index.is_floating_point() or ((index < 0) | (index >= limit)).any():
                raise ChartError(
                    f"rules.{name}: expected a tensor of {len(scores)} integers below {limit}."
                )
        with torch.inference_mode(False):  # Backward cannot keep an index made under inference.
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

    def combiner(self, semiring: Semiring, schedule: Schedule, emitters: int) -> Combiner:
        return _SparseCombiner(semiring, self)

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

    def given_sibling(
        self, semiring: Semiring, parent: Tensor, sibling: Tensor, sibling_is_left: bool
    ) -> Tensor:
        theirs, ours = (self.lefts, self.rights) if sibling_is_left else (self.rights, self.lefts)
        own_rules = self.scores.where(self.parents == parent[..., None, None], -torch.inf)
        return semiring.collect(semiring.select(sibling, theirs) + own_rules, ours, self.symbols)


class _SparseCombiner(Combiner):
    """A cell holds its score as the left child of each pair of children, and as the right."""

    phrase_tables = 2

    def __init__(self, semiring: Semiring, rules: SparseRules) -> None:
        self.semiring, self.rules = semiring, rules
        self.children = rules.pairs.flatten()

    def store_words(self, words: Tensor) -> Sequence[Tensor]:
        return self._sides(self.semiring.pad(words, self.rules.symbols - words.shape[-1], 0))

    def store_phrases(self, phrases: Tensor) -> Sequence[Tensor]:
        return self._sides(self.semiring.pad(phrases, 0, self.rules.symbols - phrases.shape[-1]))

    def _sides(self, cells: Tensor) -> Sequence[Tensor]:
        return self.semiring.select(cells, self.children).chunk(2, -1)

    def combine(self, *children: Tensor) -> Tensor:
        by_rule = self.semiring.select(self.semiring.dot(*children), self.rules.pair_of_rule)
        by_rule = self.semiring.times(by_rule, self.rules.scores)
        return self.semiring.collect(by_rule, self.rules.parents, self.rules.nonterminals)
