"""`PCFG`: a dense table with a weight for every possible binary and lexical rule."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, Self

import torch
from torch import Tensor, nn

from grammar_torch.chart.toolkit import log_math
from grammar_torch.corpus import Preprocessing, Sentence, Vocabulary
from grammar_torch.errors import GrammarError, LimitError
from grammar_torch.grammar.cfg.estimation import Multinomials, relative_frequencies
from grammar_torch.grammar.cfg.productions import START, Production, Terminal
from grammar_torch.grammar.cfg.renormalising import as_probabilities
from grammar_torch.grammar.file_format.registry import register_grammar
from grammar_torch.grammar.models.base import TabularGrammar
from grammar_torch.grammar.models.growth import Added, shared_out, stand_ins
from grammar_torch.grammar.models.rule_tables import RuleTables

#: The most binary rules, N × S × S, that a dense table may hold.
MAX_TABLE_RULES = 2**27


@register_grammar
class PCFG(TabularGrammar):
    """A dense grammar in Chomsky normal form, as in Pereira and Schabes (1992).

    The first N of the S symbols have binary rules, and the last T emit terminals. If
    `is_language_model` is True, each symbol's weights are normalised whenever they are used, so the
    grammar is still a PCFG after a gradient step. Otherwise they are unnormalised, as in a CRF.

    Args:
        vocabulary: The V terminals.
        rules: The log weights of A → B C, `[N, S, S]`.
        emissions: The log weights of A → w, `[V, T]`.
        root: The log weights of the start symbols, `[S]`.
        symbols: S distinct names. The default is X0, X1, ...
        preprocessing: How a sentence is turned into terminals.
    """

    kind = "table"

    def __init__(
        self,
        vocabulary: Vocabulary,
        rules: Tensor,
        emissions: Tensor,
        root: Tensor,
        *,
        symbols: Sequence[str] | None = None,
        preprocessing: Preprocessing | None = None,
    ) -> None:
        size = len(root)
        names = [f"X{index}" for index in range(size)] if symbols is None else symbols
        if (
            (root.dim(), emissions.dim(), rules.shape[1:]) != (1, 2, (size, size))
            or (len(emissions), len(set(names))) != (len(vocabulary), size)
            or max(len(rules), emissions.shape[1]) > size
        ):
            raise GrammarError(
                f"Expected rules [N, S, S], emissions [{len(vocabulary)}, T], root [S] and S "
                f"distinct symbols, with N, T <= S; got {list(rules.shape)}, "
                f"{list(emissions.shape)}, {list(root.shape)} and {len(set(names))}."
            )
        super().__init__(vocabulary, names, preprocessing=preprocessing)
        self.rules = nn.Parameter(rules.detach().clone())
        self.emissions = nn.Parameter(emissions.detach().clone())
        self.root = nn.Parameter(root.detach().clone())

    @classmethod
    def random(
        cls,
        vocabulary: Vocabulary,
        nonterminals: int,
        *,
        seed: int = 0,
        preprocessing: Preprocessing | None = None,
        any_start: bool = False,
    ) -> Self:
        """Return a random grammar in which every symbol has both binary and lexical rules.

        The weights are log-normal, and each symbol gives half of its probability to lexical rules.
        The start symbol has them too, so a sentence of one token has a derivation.

        Args:
            vocabulary: The terminals.
            nonterminals: The number of symbols, N = T = S.
            seed: The seed of the weights.
            preprocessing: How a sentence is turned into terminals.
            any_start: Begin with a uniform start distribution, which training can change. Otherwise
                the first symbol is the only start symbol, as in Pereira and Schabes (1992).
        """
        generator = torch.Generator().manual_seed(seed)
        rules = _random_rules(nonterminals, nonterminals, generator)
        emissions = torch.randn(len(vocabulary), nonterminals, generator=generator).log_softmax(0)
        root = torch.zeros(nonterminals)
        if not any_start:
            root[1:] = -math.inf
        half = math.log(0.5)
        return cls(
            vocabulary,
            rules + half,
            emissions + half,
            root.log_softmax(0),
            preprocessing=preprocessing,
        )

    @classmethod
    def with_preterminals(
        cls,
        vocabulary: Vocabulary,
        nonterminals: int,
        *,
        seed: int = 0,
        preprocessing: Preprocessing | None = None,
        any_start: bool = False,
    ) -> Self:
        """Return a random grammar in which each terminal has a preterminal that emits only it.

        This is the second initialisation of Schabes, Roth and Osborne (1993). The first symbol is
        the start symbol, except that a preterminal starts a sentence of one token.

        Args:
            vocabulary: The V terminals.
            nonterminals: The number N of symbols with binary rules. There are N + V in all.
            seed: The seed of the binary rules' weights.
            preprocessing: How a sentence is turned into terminals.
            any_start: Let any of the N symbols be the start symbol.
        """
        terminals = len(vocabulary)
        generator = torch.Generator().manual_seed(seed)
        rules = _random_rules(nonterminals, nonterminals + terminals, generator)
        root = torch.zeros(nonterminals + terminals)
        starts = nonterminals if any_start else 1
        root[:starts], root[nonterminals:] = 0.99 / starts, 0.01 / terminals
        emissions = torch.eye(terminals).log()
        return cls(vocabulary, rules, emissions, root.log(), preprocessing=preprocessing)

    def weights(self, *, best_trees: bool = False) -> RuleTables:
        if not self.is_language_model:
            return self.tables()
        rules, emissions, first = self.rules, self.emissions, self._first_preterminal
        # Subtract each symbol's largest log weight first, so that `exp` cannot overflow.
        largest = self.root.new_full(self.root.shape, -math.inf)
        largest[: len(rules)] = rules.detach().amax((1, 2))
        largest[first:] = largest[first:].maximum(emissions.detach().amax(0))
        emissions, rules = self._subtract(emissions, rules, log_math.shift(largest))
        totals = self._parent_totals(emissions.exp(), rules.exp())
        log_totals = totals.masked_fill(totals == 0, 1).log()
        return RuleTables(*self._subtract(emissions, rules, log_totals), self.root.log_softmax(0))

    @torch.no_grad()
    def reestimate(
        self,
        rule_counts: Tensor,
        emission_counts: Tensor,
        root_counts: Tensor,
        *,
        pseudo_count: float = 0.0,
        floor: float = 0.0,
    ) -> None:
        rules = self._multinomials(RuleTables(emission_counts, rule_counts, root_counts))
        rules.assign(relative_frequencies(rules, pseudo_count, floor))

    def _multinomials(self, counts: RuleTables) -> Multinomials:
        tables, first = RuleTables(self.emissions, self.rules, self.root), self._first_preterminal
        unflatten = lru_cache(1)(tables.unflatten)  # An M step works on one vector, in place.

        def normalise(values: Tensor) -> Tensor:
            emissions, rules, root = unflatten(values)
            totals = self._parent_totals(emissions, rules)
            emissions /= totals[first:]
            rules /= totals[: len(rules), None, None]
            root /= root.sum()
            return values

        def assign(values: Tensor) -> None:
            for table, part in zip(tables, unflatten(values), strict=True):
                table.copy_(part)

        return Multinomials(tables.flat(), counts.flat(), normalise, assign)

    @torch.no_grad()
    def productions(self, top: int | None = None) -> list[Production]:
        emissions, rules, root = self._probabilities()
        names, tokens, size = self.symbols, self.vocabulary.tokens, len(self.symbols)
        found = [Production(START, (names[a],), p) for _, a, p in _top_entries(root[None], None)]
        for a, pair, p in _top_entries(rules.flatten(1), top):
            found.append(Production(names[a], (names[pair // size], names[pair % size]), p))
        for a, token, p in _top_entries(emissions.T, top):
            parent = names[self._first_preterminal + a]
            found.append(Production(parent, (Terminal(tokens[token]),), p))
        return found

    def grow(self, vocabulary: Vocabulary, sentences: Sequence[Sentence]) -> Added:
        if len(donors := stand_ins(self.vocabulary, vocabulary)):
            old = self.emissions
            table = shared_out(old.detach().cpu().double().exp(), donors).log()
            self.emissions = nn.Parameter(table.to(old), old.requires_grad)
            self.vocabulary = vocabulary
        return {}

    def extra_repr(self) -> str:
        rules = int(self.rules.isfinite().sum() + self.emissions.isfinite().sum())
        return f"{super().extra_repr()}, rules={rules}"

    def settings(self) -> dict[str, Any]:
        return {"symbols": self.symbols}

    @classmethod
    def from_settings(
        cls, vocabulary: Vocabulary, settings: Mapping[str, Any], state: Mapping[str, Tensor]
    ) -> Self:
        return cls(vocabulary, state["rules"], state["emissions"], state["root"], **settings)

    @property
    def _first_preterminal(self) -> int:
        return len(self.root) - self.emissions.shape[1]

    def _parent_totals(self, emissions: Tensor, rules: Tensor) -> Tensor:
        """Return `[S]`: the sum over each symbol's binary and lexical rules, in linear space."""
        if len(rules) == emissions.shape[1] == rules.shape[1]:
            return emissions.sum(0) + rules.sum((1, 2))
        totals = nn.functional.pad(emissions.sum(0), (self._first_preterminal, 0))
        totals[: len(rules)] += rules.sum((1, 2))
        return totals

    def _subtract(self, emissions: Tensor, rules: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        """Subtract from each rule's log weight the entry of its parent in `shift [S]`."""
        first = self._first_preterminal
        return emissions - shift[first:], rules - shift[: len(rules), None, None]

    def _probabilities(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return emissions, rules and root as probabilities, renormalising a CRF's weights.

        The results are in float64 on the CPU, since some devices lack float64.
        """
        emissions, rules, root = (table.cpu().double().exp() for table in self.weights())
        weights = emissions, rules, root
        return weights if self.is_language_model else as_probabilities(*weights)


def check_table_size(nonterminals: int, symbols: int) -> None:
    """Raise a `LimitError` if a dense table `[N, S, S]` would exceed `MAX_TABLE_RULES`."""
    if nonterminals * symbols**2 > MAX_TABLE_RULES:
        raise LimitError(
            f"A table of {nonterminals:,} × {symbols:,} × {symbols:,} rules is past the limit of "
            f"{MAX_TABLE_RULES:,}. Use fewer symbols, or a sparse or low-rank grammar."
        )


def _random_rules(nonterminals: int, symbols: int, generator: torch.Generator) -> Tensor:
    """Draw log probabilities `[N, S, S]`: for each parent, the log-softmax of Gaussian noise."""
    if nonterminals < 1:
        raise GrammarError(f"A grammar needs at least 1 nonterminal, not {nonterminals}.")
    check_table_size(nonterminals, symbols)
    scores = torch.randn(nonterminals, symbols**2, generator=generator)
    return scores.log_softmax(1).view(nonterminals, symbols, symbols)


def _top_entries(rows: Tensor, top: int | None) -> list[tuple[int, int, float]]:
    """Return (row, column, value) for the `top` largest positive values of each row."""
    values, columns = rows.sort(dim=1, descending=True, stable=True)
    values, columns = values[:, :top], columns[:, :top]
    kept = values > 0
    indices = kept.nonzero()[:, 0].tolist()
    return list(zip(indices, columns[kept].tolist(), values[kept].tolist(), strict=True))
