"""Weights that all sentences share, and a scorer that caches them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import partial, wraps
from typing import Any, NamedTuple

import torch
from torch import Tensor

from grammar_torch import chart
from grammar_torch.grammar.batch import PaddedBatch
from grammar_torch.grammar.cfg.narrowing import narrow
from grammar_torch.grammar.cfg.trees import Reader
from grammar_torch.grammar.outputs import Potentials, mask_unseen
from grammar_torch.grammar.overrides import is_overridden, pinning
from grammar_torch.grammar.scorer import Scorer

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
        """Concatenate the tables into one vector.

        The order is rules, emissions, root. Checkpoints store this layout, so it cannot change.
        """
        return torch.cat([part.flatten() for part in self._parts()])

    def unflatten(self, values: Tensor) -> RuleTables:
        """Split a vector in the layout of `flat` into views with the shapes of these tables."""
        parts = self._parts()
        pieces = zip(values.split([part.numel() for part in parts]), parts, strict=True)
        *rules, emissions, root = (piece.view(part.shape) for piece, part in pieces)
        is_dense = isinstance(self.rules, Tensor)
        return RuleTables(emissions, rules[0] if is_dense else self.rules.with_tensors(rules), root)

    def _parts(self) -> list[Tensor]:
        rules = [self.rules] if isinstance(self.rules, Tensor) else self.rules.tensors
        return [*rules, self.emissions, self.root]


class GrammarView(Scorer):
    """A scorer that stands for the grammar `source`, and has whatever else that grammar has."""

    def __init__(self, source: Scorer) -> None:
        super().__init__(source.vocabulary, source.symbols)
        self.source = source

    @property
    def _model(self) -> Scorer:
        return self.source

    @property
    def _symbols_in_training(self) -> int:
        return self.source._symbols_in_training

    def __getattr__(self, name: str) -> Any:
        source = vars(self).get("_modules", {}).get("source")
        if source is None or name.startswith("_"):
            raise AttributeError(name)
        return source if name == "source" else getattr(source, name)

    def _annotation_log_likelihoods(self, batch: PaddedBatch) -> Tensor | None:
        return self.source._annotation_log_likelihoods(batch)


def _unless_overridden(method: Any) -> Any:
    """Return a method of `FixedWeights` that gives way to the grammar's override of `method`."""

    @wraps(method)
    def call(self: FixedWeights, *batch: Any, **keywords: Any) -> Any:
        if not is_overridden(self.source, method.__name__):
            return method(self, *batch, **keywords)
        with self._pinning():
            return getattr(self.source, method.__name__)(*batch, **keywords)

    return call


class FixedWeights(GrammarView):
    """A view of a grammar that holds its tables, so that they are computed once for many batches.

    The grammar's own methods still do the work. The tables are pinned to it during each call, and
    its `forward` takes them in place of computing its own.

    Args:
        source: The grammar.
        tables: Its log weights, with the rules in a form that the chart takes.
        unseen: The log weight of token id -1 under every preterminal.
    """

    def __init__(self, source: Scorer, tables: RuleTables, unseen: float = -math.inf) -> None:
        super().__init__(source)
        self.tables, self.unseen = tables, unseen

    def forward(self, tokens: Tensor, lengths: Tensor, **inputs: Any) -> Any:
        with self._pinning():
            return self.source(tokens, lengths, **inputs)

    def _pinning(self) -> AbstractContextManager[None]:
        return pinning(self.source, look_up=partial(self.tables.potentials, unseen=self.unseen))

    distribution = _unless_overridden(Scorer.distribution)
    log_probability = _unless_overridden(Scorer.log_probability)
    posterior = _unless_overridden(Scorer.posterior)
    phrase_marginals = _unless_overridden(Scorer.phrase_marginals)

    def reader(self) -> Reader:
        return self.source.reader()

    def own_symbols(self) -> list[bool]:
        return self.source.own_symbols()

    def narrowed(self, tokens: Tensor) -> tuple[Scorer, Sequence[int]]:
        # An override may refer to the symbols by their numbers, which narrowing changes.
        is_plain = self.source._is_lookup and not is_overridden(self.source, "posterior")
        if not (isinstance(self.tables.rules, chart.SparseRules) and is_plain):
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
