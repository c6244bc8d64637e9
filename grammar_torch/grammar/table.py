"""The papers' grammar: a weight for every binary and every lexical rule."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from grammar_torch.corpus import Preprocessing, Vocabulary
from grammar_torch.errors import GrammarError, LimitError
from grammar_torch.grammar.productions import START, Production, Terminal
from grammar_torch.grammar.renormalising import as_probabilities
from grammar_torch.grammar.tabular import TabularGrammar, Weights, relative_frequencies

MAX_TABLE_RULES = 2**27


class PCFG(TabularGrammar):
    """Log weights `rules [N, S, S]`, `emissions [V, T]` and `root [S]`.

    The first N of the S symbols rewrite to pairs, and the last T emit terminals. While
    `is_language_model`, each symbol's weights are normalised on use, so that gradient steps leave
    a PCFG. Otherwise they are free, as in a CRF.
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
        """Any symbol may do anything: weights exp(normal), half of each symbol's mass lexical.

        The first symbol is the start, as in the papers, unless `any_start` lets that be learned.
        It has lexical rules like the others, so sentences of one token have a derivation.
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
    ) -> Self:
        """The 1993 paper's second start: each terminal has a preterminal that emits nothing else.

        The first symbol starts every sentence but those of one token, which a preterminal starts.
        """
        terminals = len(vocabulary)
        generator = torch.Generator().manual_seed(seed)
        rules = _random_rules(nonterminals, nonterminals + terminals, generator)
        root = torch.zeros(nonterminals + terminals)
        root[0], root[nonterminals:] = 0.99, 0.01 / terminals
        emissions = torch.eye(terminals).log()
        return cls(vocabulary, rules, emissions, root.log(), preprocessing=preprocessing)

    def weights(self, *, best_trees: bool = False) -> Weights:
        if not self.is_language_model:
            return Weights(self.emissions, self.rules, self.root)
        size, first = len(self.root), self._first_preterminal
        binary = _log_total(self.rules.flatten(1))
        lexical = _log_total(self.emissions.T)
        padded = [
            nn.functional.pad(binary, (0, size - len(binary)), value=-math.inf),
            nn.functional.pad(lexical, (first, 0), value=-math.inf),
        ]
        totals = _log_total(torch.stack(padded, -1)).nan_to_num(neginf=0.0)
        return Weights(
            self.emissions - totals[first:],
            self.rules - totals[: len(binary), None, None],
            self.root.log_softmax(0),
        )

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
        size = len(self.root)
        symbols = torch.arange(size, device=self.device)
        tables = (self.rules, self.emissions, self.root)
        parents = (
            symbols[: len(self.rules), None, None].expand_as(self.rules),
            symbols[self._first_preterminal :].expand_as(self.emissions),
            torch.full_like(symbols, size),
        )
        counts = (rule_counts, emission_counts, root_counts)
        flat = [torch.cat([part.flatten() for part in each]) for each in (tables, counts, parents)]
        updated = relative_frequencies(flat[0], flat[1], flat[2], pseudo_count, floor)
        for table, part in zip(tables, updated.split([t.numel() for t in tables]), strict=True):
            table.copy_(part.view_as(table))

    @torch.no_grad()
    def productions(self, top: int | None = None) -> list[Production]:
        emissions, rules, root = self._probabilities()
        names, tokens, size = self.symbols, self.vocabulary.tokens, len(self.symbols)
        found = [Production(START, (names[a],), p) for _, a, p in _largest(root[None], None)]
        for a, pair, p in _largest(rules.flatten(1), top):
            found.append(Production(names[a], (names[pair // size], names[pair % size]), p))
        for a, token, p in _largest(emissions.T, top):
            parent = names[self._first_preterminal + a]
            found.append(Production(parent, (Terminal(tokens[token]),), p))
        return found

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

    def _probabilities(self) -> tuple[Tensor, Tensor, Tensor]:
        emissions, rules, root = self.weights()
        assert isinstance(rules, Tensor)
        weights = emissions.double().exp(), rules.double().exp(), root.double().exp()
        return weights if self.is_language_model else as_probabilities(*weights)


def check_table_size(nonterminals: int, symbols: int) -> None:
    if nonterminals * symbols**2 > MAX_TABLE_RULES:
        raise LimitError(
            f"A table of {nonterminals:,} × {symbols:,} × {symbols:,} rules is past the limit of "
            f"{MAX_TABLE_RULES:,}. Use fewer symbols, or a sparse or low-rank grammar."
        )


def _random_rules(nonterminals: int, symbols: int, generator: torch.Generator) -> Tensor:
    if nonterminals < 1:
        raise GrammarError(f"A grammar needs at least 1 nonterminal, not {nonterminals}.")
    check_table_size(nonterminals, symbols)
    scores = torch.randn(nonterminals, symbols**2, generator=generator)
    return scores.log_softmax(1).view(nonterminals, symbols, symbols)


def _log_total(rows: Tensor) -> Tensor:
    """logsumexp of each row, whose gradient is 0 and not NaN for a row of -inf."""
    empty = rows.isneginf().all(-1)
    return rows.masked_fill(empty[:, None], 0).logsumexp(-1).masked_fill(empty, -math.inf)


def _largest(rows: Tensor, top: int | None) -> list[tuple[int, int, float]]:
    """(row, column, value) of each row's `top` largest values above 0."""
    values, columns = rows.sort(dim=1, descending=True, stable=True)
    values, columns = values[:, :top], columns[:, :top]
    kept = values > 0
    indices = kept.nonzero()[:, 0].tolist()
    return list(zip(indices, columns[kept].tolist(), values[kept].tolist(), strict=True))
