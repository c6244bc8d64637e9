"""Weights that all sentences share, and a scorer that caches them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from grammar_torch import chart
from grammar_torch.grammar.cfg.narrowing import narrow
from grammar_torch.grammar.cfg.trees import Reader
from grammar_torch.grammar.scorer import Potentials, Scorer, mask_unseen

#: The score of an unseen terminal under every preterminal, in the "unseen terminal" fallback.
UNSEEN_LOG_WEIGHT = math.log(1e-10)


class RuleTables(NamedTuple):
    """One number for each rule of a grammar: a log weight, or an expected count in EM.

    The tables describe the grammar and no particular sentence, so `emissions` has a row for each
    vocabulary entry. `Potentials` describe one batch, so their `terms` have a row for each token.
    The `potentials` method does that lookup. The fields are in the order of the chart's arguments.
    """

    emissions: Tensor  # [V, T]: the lexical rules
    rules: Any  # the binary rules: [N, S, S], [R] in a `SparsePCFG`, or any `chart.Rules`
    root: Tensor  # [S]: the start rules

    def potentials(self, tokens: Tensor, unseen: float = -math.inf) -> Potentials:
        """Look up `tokens [B, n]` in `emissions`. An id of -1 gets the log weight `unseen`."""
        terms = mask_unseen(self.emissions[tokens], tokens, unseen)
        return Potentials(terms, self.rules, self.root)

    def flat(self) -> Tensor:
        """Concatenate the tables into one vector. `rules` must be a tensor.

        The order is rules, emissions, root. Checkpoints store this layout, so it cannot change.
        """
        return torch.cat([self.rules.flatten(), self.emissions.flatten(), self.root])

    def unflatten(self, values: Tensor) -> RuleTables:
        """Split a vector in the layout of `flat` into views with the shapes of these tables."""
        sizes = [self.rules.numel(), self.emissions.numel(), len(self.root)]
        rules, emissions, root = values.split(sizes)
        return RuleTables(emissions.view(self.emissions.shape), rules.view(self.rules.shape), root)


class FixedWeights(Scorer):
    """A scorer that holds a grammar's tables, so that they are computed once for many batches.

    Args:
        source: The grammar, which supplies the vocabulary, the symbols and the reader.
        tables: Its log weights, with the rules in a form that the chart takes.
        unseen: The log weight of token id -1 under every preterminal.
    """

    def __init__(self, source: Scorer, tables: RuleTables, unseen: float = -math.inf) -> None:
        super().__init__(source.vocabulary, source.symbols)
        self.source, self.tables, self.unseen = source, tables, unseen

    @property
    def device(self) -> torch.device:
        return self.tables.root.device

    def forward(self, tokens: Tensor, lengths: Tensor) -> Potentials:
        return self.tables.potentials(tokens, self.unseen)

    def reader(self) -> Reader:
        return self.source.reader()

    def own_symbols(self) -> list[bool]:
        return self.source.own_symbols()

    def narrowed(self, tokens: Tensor) -> tuple[Scorer, Sequence[int]]:
        if not isinstance(self.tables.rules, chart.SparseRules):
            return super().narrowed(tokens)
        terms = self.tables.potentials(tokens, self.unseen).terms
        rules, symbols = narrow(self.tables.rules, terms, self.tables.root)
        return self._replacing(rules=rules, root=self.tables.root[symbols]), symbols.tolist()

    def allowing_unseen(self) -> FixedWeights:
        """Return a copy in which every preterminal can emit the terminals that none emitted."""
        emissions, rules, root = self.tables
        never_emitted = emissions.isneginf().all(-1, keepdim=True)
        emissions = emissions.masked_fill(never_emitted, UNSEEN_LOG_WEIGHT)
        return FixedWeights(self.source, RuleTables(emissions, rules, root), UNSEEN_LOG_WEIGHT)

    def starting_from(self, may_start: Sequence[bool]) -> FixedWeights:
        """Return a copy whose start weights are 1 where `may_start [S]` is True, and else 0."""
        return self._replacing(root=self.tables.root.new_tensor(may_start).log())

    def _replacing(self, **fields: Any) -> FixedWeights:
        return FixedWeights(self.source, self.tables._replace(**fields), self.unseen)
