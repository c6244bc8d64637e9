"""Grammars whose weights are the same for every sentence, which EM can therefore re-estimate."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from grammar_torch import chart
from grammar_torch.chart import log_math
from grammar_torch.grammar.base import Grammar, Potentials, Reader
from grammar_torch.grammar.narrowing import narrow
from grammar_torch.grammar.productions import Production

if TYPE_CHECKING:
    import nltk

FALLBACKS = ("unseen terminal", "any start", "unpruned grammar")
UNSEEN_LOG_WEIGHT = math.log(1e-10)


class Weights(NamedTuple):
    """Log weights, in the order that `CorpusBatch.log_partition` takes them."""

    emissions: Tensor  # [V, T]
    rules: Tensor | chart.SparseRules
    root: Tensor  # [S]

    def potentials(self, tokens: Tensor, unseen: float = -math.inf) -> Potentials:
        """For `tokens [B, n]`. Every preterminal gives an id of -1 the log weight `unseen`."""
        terms = self.emissions[tokens].masked_fill(tokens[..., None] < 0, unseen)
        return Potentials(terms, self.rules, self.root)


class TabularGrammar(Grammar):
    """The common face of `PCFG` and `SparsePCFG`.

    One step of EM, for either:

        leaves = [t.detach().requires_grad_() for t in (g.rules, g.emissions, g.root)]
        rules, emissions, root = leaves
        log_z = batch.log_partition(emissions, g.chart_rules(rules), root)
        g.reestimate(*torch.autograd.grad(log_z.sum(), leaves))
    """

    rules: Tensor
    emissions: Tensor
    root: Tensor

    def weights(self, *, best_trees: bool = False) -> Weights:
        """What the chart reads. For `best_trees`, merged rules weigh as their best, not the sum."""
        raise NotImplementedError

    def chart_rules(self, scores: Tensor) -> Tensor | chart.SparseRules:
        """A tensor shaped like `rules`, in the form that the chart takes."""
        return scores

    def reestimate(
        self,
        rule_counts: Tensor,
        emission_counts: Tensor,
        root_counts: Tensor,
        *,
        pseudo_count: float = 0.0,
        floor: float = 0.0,
    ) -> None:
        """The M step, in place. Absent rules stay absent, and an unused symbol keeps its rules."""
        raise NotImplementedError

    def productions(self, top: int | None = None) -> list[Production]:
        """The rules. `top` permits leaving out all but that many of each kind for each parent."""
        raise NotImplementedError

    def own_symbols(self) -> list[bool]:
        """For each of `symbols`, False if only binarisation needs it."""
        return [True] * len(self.symbols)

    def forward(self, tokens: Tensor, lengths: Tensor) -> Potentials:
        return self.weights().potentials(tokens)

    def tabular(self) -> TabularGrammar:
        return self

    def attempts(self, *, best_trees: bool = False) -> Iterator[tuple[str | None, Grammar]]:
        """Itself, then the 1993 paper's fallbacks. Only a pruned grammar has the last two."""
        weights = self.weights(best_trees=best_trees)
        yield None, _Fixed(self, weights, -math.inf)
        unseen = weights.emissions.isneginf().all(-1, keepdim=True)
        weights = weights._replace(
            emissions=weights.emissions.masked_fill(unseen, UNSEEN_LOG_WEIGHT)
        )
        yield FALLBACKS[0], _Fixed(self, weights, UNSEEN_LOG_WEIGHT)
        if unpruned := self.parts.get("unpruned"):
            starts = weights.root.new_tensor(self.own_symbols()).log()
            yield FALLBACKS[1], _Fixed(self, weights._replace(root=starts), UNSEEN_LOG_WEIGHT)
            for _, attempt in unpruned.to(self.device).attempts(best_trees=best_trees):
                yield FALLBACKS[2], attempt

    def to_nltk(self) -> nltk.PCFG:
        from grammar_torch.grammar.exchange import to_nltk

        return to_nltk(self)

    def _repr_html_(self) -> str:
        from grammar_torch.grammar.summary import summarise

        return summarise(self)._repr_html_()


class _Fixed(Grammar):
    """A grammar's weights, worked out once for a run of batches."""

    def __init__(self, source: Grammar, weights: Weights, unseen: float) -> None:
        super().__init__(source.vocabulary, source.symbols)
        self.source, self.fixed, self.unseen = source, weights, unseen

    def forward(self, tokens: Tensor, lengths: Tensor) -> Potentials:
        return self.fixed.potentials(tokens, self.unseen)

    def narrowed(self, tokens: Tensor) -> tuple[Grammar, Sequence[int]]:
        terms, rules, root = self.fixed.potentials(tokens, self.unseen)
        if not isinstance(rules, chart.SparseRules):
            return super().narrowed(tokens)
        rules, symbols = narrow(rules, terms, root)
        weights = Weights(self.fixed.emissions, rules, root[symbols])
        return _Fixed(self.source, weights, self.unseen), symbols.tolist()

    def reader(self) -> Reader:
        return self.source.reader()


def sum_by(values: Tensor, groups: Tensor, size: int) -> Tensor:
    return values.new_zeros(size).index_add(0, groups, values)


def relative_frequencies(
    log_weights: Tensor,
    counts: Tensor,
    normalise: Callable[[Tensor], Tensor],
    pseudo_count: float,
    floor: float,
) -> Tensor:
    """New log probabilities for rules `[R]`, in the widest float.

    `normalise` divides each rule's value by its parent's total, and may do so in place.
    """
    dtype = log_math.widest_float(counts.device)
    absent = log_weights.isneginf()
    shares = normalise(counts.to(dtype).clamp_min(0).add_(pseudo_count).masked_fill_(absent, 0))
    if shares.sum().isnan():  # 0 / 0: a parent was never used, and keeps the rules that it had.
        shares = shares.where(~shares.isnan(), normalise(log_weights.to(dtype).exp()))
    if floor:
        shares = normalise(shares.clamp_min_(floor).masked_fill_(absent, 0))
    return shares.log_().masked_fill_(absent, -math.inf)
