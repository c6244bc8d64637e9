"""What the neural grammars share: embeddings, the start and lexical rules, and files."""

import copy
import math
from typing import Any

from torch import Tensor, nn

from grammar_torch import chart
from grammar_torch.corpus import Preprocessing, Vocabulary
from grammar_torch.errors import GrammarError
from grammar_torch.grammar.cfg.rule_summary import summarise_rules
from grammar_torch.grammar.models.base import Grammar, TabularGrammar
from grammar_torch.grammar.models.neural.layers import Choice, embeddings, require_room
from grammar_torch.grammar.models.neural.tabulate import as_table
from grammar_torch.grammar.models.rule_tables import RuleTables
from grammar_torch.grammar.scorer import Potentials, Scorer


class NeuralGrammar(Grammar):
    """N nonterminals that rewrite to pairs, then T preterminals that emit terminals.

    Any of the S = N + T symbols may start a sentence, so one of a single token has a derivation.
    A subclass passes on its sizes by name, and sets `rule_network` to a module that takes the
    embeddings `[N, width]` and `[S, width]` and gives the log probabilities of the binary rules.

    Args:
        preterminals: By default twice `nonterminals`, as in all the papers.
    """

    rule_network: nn.Module

    def __init__(
        self,
        vocabulary: Vocabulary,
        preprocessing: Preprocessing | None,
        nonterminals: int,
        preterminals: int | None,
        *,
        embedding: int,
        **other_sizes: int,
    ) -> None:
        preterminals = size_or_double(preterminals, nonterminals)
        sizes = {"nonterminals": nonterminals, "preterminals": preterminals, "embedding": embedding}
        sizes = {name: checked_size(name, size) for name, size in (sizes | other_sizes).items()}
        if not len(vocabulary):
            raise GrammarError("The vocabulary is empty. Give at least one terminal.")
        require_room(nonterminals + preterminals, max(nonterminals, embedding, len(vocabulary)))
        symbols = [f"X{a}" for a in range(nonterminals)] + [f"T{a}" for a in range(preterminals)]
        super().__init__(vocabulary, symbols, preprocessing=preprocessing, decoder="mbr")
        self.sizes, self.nonterminals = sizes, nonterminals
        latent = sizes.get("latent", 0)
        self.embeddings = embeddings(len(symbols), embedding)
        self.start = embeddings(1, embedding)
        self.root_network = Choice(embedding, latent, len(symbols))
        self.emission_network = Choice(embedding, latent, len(vocabulary))
        self._fixed: RuleTables | None = None

    def probabilities(self) -> RuleTables:
        """The log probabilities of all rules: emissions `[V, T]`, binary rules, and root `[S]`."""
        return RuleTables(
            self.emission_network(self.embeddings[self.nonterminals :], None).T,
            self.rule_network(self.embeddings[: self.nonterminals], self.embeddings),
            self.root_network(self.start, None)[0],
        )

    def forward(self, tokens: Tensor, lengths: Tensor) -> Potentials:
        return RuleTables(*(self._fixed or self.probabilities())).potentials(tokens)

    def precomputed(self, *, best_trees: bool = False) -> Scorer:
        fixed = copy.copy(self)  # A copy, so that whatever a subclass overrides still holds.
        emissions, rules, root = self.probabilities()
        if best_trees and isinstance(rules, chart.Rules):
            rules = rules.as_products()
        fixed._fixed = RuleTables(emissions, rules, root)
        return fixed

    def tabular(self) -> TabularGrammar:
        """A `PCFG` of the same rules; past `tabulate.MAX_RULES`, the likeliest, with a warning."""
        with self.evaluating():
            table = as_table(self.vocabulary, self.symbols, *self.probabilities())
        table.traits = self.traits
        return table

    def settings(self) -> dict[str, Any]:
        return dict(self.sizes)

    def __repr__(self) -> str:
        weights = sum(parameter.numel() for parameter in self.parameters())
        sizes = self.sizes | {"terminals": len(self.vocabulary), "parameters": weights}
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in sizes.items())})"

    def _repr_html_(self) -> str:
        return summarise_rules(type(self).__name__, self.tabular())._repr_html_()


def without_unseen(terms: Tensor, tokens: Tensor) -> Tensor:
    """No symbol emits token -1, which a vocabulary without an unknown token gives."""
    return terms.masked_fill(tokens.unsqueeze(-1) < 0, -math.inf)


def checked_size(name: str, size: object) -> int:
    if isinstance(size, bool) or not isinstance(size, int) or size < 1:
        raise GrammarError(f"The size {name} is {size!r}. Give a whole number, 1 or more.")
    return size


def size_or_double(size: int | None, nonterminals: int) -> int:
    return 2 * checked_size("nonterminals", nonterminals) if size is None else size
