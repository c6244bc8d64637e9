"""Weights that are the same for every sentence."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from grammar_torch import chart
from grammar_torch.grammar.cfg.narrowing import narrow
from grammar_torch.grammar.cfg.trees import Reader
from grammar_torch.grammar.scorer import Potentials, Scorer

UNSEEN_LOG_WEIGHT = math.log(1e-10)


class RuleTables(NamedTuple):
    """Log weights or counts, in the order of the chart's arguments."""

    emissions: Tensor  # [V, T]
    rules: Any  # a tensor; for the chart, its other kinds of rules too
    root: Tensor  # [S]

    def potentials(self, tokens: Tensor, unseen: float = -math.inf) -> Potentials:
        """For `tokens [B, n]`. Every preterminal gives an id of -1 the log weight `unseen`."""
        terms = self.emissions[tokens].masked_fill(tokens[..., None] < 0, unseen)
        return Potentials(terms, self.rules, self.root)

    def flat(self) -> Tensor:
        """All the numbers end to end. Checkpoints hold this layout, which has the rules first."""
        return torch.cat([self.rules.flatten(), self.emissions.flatten(), self.root])

    def unflatten(self, values: Tensor) -> RuleTables:
        """Views of `values`, which are laid out as by `flat`, in the shapes of these tables."""
        sizes = [self.rules.numel(), self.emissions.numel(), len(self.root)]
        rules, emissions, root = values.split(sizes)
        return RuleTables(emissions.view(self.emissions.shape), rules.view(self.rules.shape), root)


class FixedWeights(Scorer):
    """The weights of `source`, worked out once for a run of batches."""

    def __init__(self, source: Scorer, weights: RuleTables, unseen: float = -math.inf) -> None:
        super().__init__(source.vocabulary, source.symbols)
        self.source, self.weights, self.unseen = source, weights, unseen

    @property
    def device(self) -> torch.device:
        return self.weights.root.device

    def forward(self, tokens: Tensor, lengths: Tensor) -> Potentials:
        return self.weights.potentials(tokens, self.unseen)

    def reader(self) -> Reader:
        return self.source.reader()

    def own_symbols(self) -> list[bool]:
        return self.source.own_symbols()

    def narrowed(self, tokens: Tensor) -> tuple[Scorer, Sequence[int]]:
        if not isinstance(self.weights.rules, chart.SparseRules):
            return super().narrowed(tokens)
        terms = self.weights.potentials(tokens, self.unseen).terms
        rules, symbols = narrow(self.weights.rules, terms, self.weights.root)
        return self._with(rules=rules, root=self.weights.root[symbols]), symbols.tolist()

    def allowing_unseen(self) -> FixedWeights:
        """With a tiny weight, under every symbol, for each terminal that none emits."""
        emissions = self.weights.emissions
        emissions = emissions.masked_fill(
            emissions.isneginf().all(-1, keepdim=True), UNSEEN_LOG_WEIGHT
        )
        return FixedWeights(
            self.source, self.weights._replace(emissions=emissions), UNSEEN_LOG_WEIGHT
        )

    def starting_from(self, may_start: Sequence[bool]) -> FixedWeights:
        return self._with(root=self.weights.root.new_tensor(may_start).log())

    def _with(self, **tables: Any) -> FixedWeights:
        return FixedWeights(self.source, self.weights._replace(**tables), self.unseen)
