"""Before parsing with thousands of rules, set aside those that the tokens rule out."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from grammar_torch.chart import SparseRules
from grammar_torch.chart.rules.base import Combiner
from grammar_torch.chart.schedule import Schedule
from grammar_torch.chart.semirings import Semiring

_BITS = 64


def narrow(rules: SparseRules, terms: Tensor, root: Tensor) -> tuple[SparseRules, Tensor]:
    """The rules that the batch `terms [B, n, T]` can use, over fewer symbols, and those symbols.

    The last T symbols are all kept, so `terms` serves as it is.
    """
    used = torch.as_tensor(_usable(rules, terms, root), device=root.device)
    columns = torch.stack([rules.parents, rules.lefts, rules.rights])[:, used]
    kept = torch.zeros_like(root, dtype=torch.bool)
    kept[columns] = kept[0] = kept[-terms.shape[-1] :] = True
    parents, lefts, rights = (kept.cumsum(0) - 1)[columns]
    sizes = {"nonterminals": int(kept[: rules.nonterminals].sum()), "symbols": int(kept.sum())}
    return _PairedRules(parents, lefts, rights, rules.scores[used], **sizes), kept.nonzero()[:, 0]


def _usable(rules: SparseRules, terms: Tensor, root: Tensor) -> NDArray[np.intp]:
    """Some of the rules, among them all that are in a derivation.

    Each symbol has a set of fenceposts where it may start and one where it may end, as the bits of
    an integer. A rule needs its left child to end where its right child starts. Longer sentences
    and the others of the batch share bits, which can only keep a rule too many.
    """
    parents, lefts, rights = (i.cpu().numpy() for i in (rules.parents, rules.lefts, rules.rights))
    positions, emitters = terms.isfinite().any(0).nonzero().cpu().numpy().T
    emitters = emitters + rules.symbols - terms.shape[-1]
    fenceposts = np.zeros((2, rules.symbols), dtype=np.uint64)
    starts, ends = fenceposts
    for offset, row in enumerate(fenceposts):
        bits = np.uint64(1) << ((positions + offset) % _BITS).astype(np.uint64)
        np.bitwise_or.at(row, emitters, bits)

    before = None
    while before is None or (before != fenceposts).any():
        before, joined = fenceposts.copy(), np.flatnonzero(ends[lefts] & starts[rights])
        np.bitwise_or.at(starts, parents[joined], starts[lefts[joined]])
        np.bitwise_or.at(ends, parents[joined], ends[rights[joined]])

    reached, count = root.isfinite().cpu().numpy(), 0
    while len(used := joined[reached[parents[joined]]]) > count:
        reached[lefts[used]] = reached[rights[used]] = True
        count = len(used)
    return used if count else np.arange(1)


class _PairedRules(SparseRules):
    """Folding unary chains gives many rules the same children, whose splits are summed once."""

    def combiner(self, semiring: Semiring, schedule: Schedule, emitters: int) -> Combiner:
        return _PairCombiner(semiring, self)


class _PairCombiner(Combiner):
    phrase_tables = 2

    def __init__(self, semiring: Semiring, rules: SparseRules) -> None:
        self.semiring, self.rules = semiring, rules
        pairs, self.pair = (rules.lefts * rules.symbols + rules.rights).unique(return_inverse=True)
        self.children = torch.cat([pairs // rules.symbols, pairs % rules.symbols])

    def store_words(self, words: Tensor) -> Sequence[Tensor]:
        return self._sides(words, self.rules.symbols - words.shape[-1], 0)

    def store_phrases(self, phrases: Tensor) -> Sequence[Tensor]:
        return self._sides(phrases, 0, self.rules.symbols - phrases.shape[-1])

    def _sides(self, cells: Tensor, before: int, after: int) -> Sequence[Tensor]:
        cells = self.semiring.pad(cells, before, after)
        return self.semiring.select(cells, self.children).chunk(2, -1)

    def combine(self, *children: Tensor) -> Tensor:
        by_rule = self.semiring.select(self.semiring.dot(*children), self.pair)
        by_rule = self.semiring.times(by_rule, self.rules.scores)
        return self.semiring.collect(by_rule, self.rules.parents, self.rules.nonterminals)
