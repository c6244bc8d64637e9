"""`NeuralGrammar`: the symbol embeddings, start rules and lexical rules of the neural PCFGs."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from grammar_torch import chart
from grammar_torch.corpus import Preprocessing, Sentence, Vocabulary
from grammar_torch.errors import GrammarError
from grammar_torch.grammar.cfg.rule_summary import summarise_rules
from grammar_torch.grammar.file_format.allowance import claim
from grammar_torch.grammar.models.base import Grammar, TabularGrammar
from grammar_torch.grammar.models.growth import Added, grow_softmax, stand_ins
from grammar_torch.grammar.models.neural.layers import Choice, check_memory, embeddings
from grammar_torch.grammar.models.neural.tabulate import as_table
from grammar_torch.grammar.models.rule_tables import FixedWeights, RuleTables
from grammar_torch.grammar.outputs import Potentials
from grammar_torch.grammar.overrides import SCORING, is_overridden, pinned
from grammar_torch.grammar.prediction.table_check import require_tables
from grammar_torch.grammar.scorer import Scorer

_NUMBERS_PER_NAME = 32  # A symbol's name takes about the memory of this many weights.


class NeuralGrammar(Grammar):
    """The base class of PCFGs whose rule probabilities are computed from symbol embeddings.

    N nonterminals have binary rules, and T further preterminals emit terminals. Any of the S = N +
    T symbols may be the start symbol, so a sentence of one token has a derivation.

    A subclass sets `rule_network` to a module that maps the embeddings of the parents
    `[N, embedding]` and of all symbols `[S, embedding]` to the binary rules' log probabilities.

    The nonterminals are named X0, X1 and so on, and the preterminals T0, T1 and so on.

    Args:
        vocabulary: The V terminals.
        preprocessing: How a sentence is turned into terminals.
        nonterminals: N.
        preterminals: T. None means 2N, as in Kim, Dyer and Rush (2019) and the later papers.
        embedding: The size of a symbol's embedding.
        **other_sizes: The subclass's own sizes, which are validated and saved in `settings`.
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
        check_memory(nonterminals + preterminals, max(nonterminals, embedding, len(vocabulary)))
        claim(_NUMBERS_PER_NAME * (nonterminals + preterminals))
        symbols = [f"X{a}" for a in range(nonterminals)] + [f"T{a}" for a in range(preterminals)]
        super().__init__(vocabulary, symbols, preprocessing=preprocessing, decoder="mbr")
        self.sizes, self.nonterminals = sizes, nonterminals
        latent = sizes.get("latent", 0)
        self.embeddings = embeddings(len(symbols), embedding)
        self.start = embeddings(1, embedding)
        self.root_network = Choice(embedding, latent, len(symbols))
        self.emission_network = Choice(embedding, latent, len(vocabulary))

    def probabilities(self) -> RuleTables:
        """Compute the log probabilities of the lexical `[V, T]`, binary and start `[S]` rules."""
        return RuleTables(
            self.emission_network(self.embeddings[self.nonterminals :], None).T,
            self.rule_network(self.embeddings[: self.nonterminals], self.embeddings),
            self.root_network(self.start, None)[0],
        )

    def forward(self, tokens: Tensor, lengths: Tensor) -> Potentials:
        # A user's override of `probabilities` may return a plain tuple.
        return (pinned(self, "look_up") or RuleTables(*self.probabilities()).potentials)(tokens)

    def precomputed(self, *, best_trees: bool = False) -> Scorer:
        emissions, rules, root = self.probabilities()
        if best_trees and isinstance(rules, chart.LowRankRules):
            rules = rules._as_fixed()  # The k best, and the torch path, multiply the factors out.
        return FixedWeights(self, RuleTables(emissions, rules, root))

    @property
    def _is_lookup(self) -> bool:
        return not is_overridden(self, *SCORING)

    def tabular(self) -> TabularGrammar:
        """Return a `PCFG` with the same rule probabilities.

        Factored rules that would expand to more than `tabulate.MAX_RULES` give a `SparsePCFG` of
        the most probable rules instead, with a warning.
        """
        require_tables(self, self.probabilities, "list its rules")
        with self.evaluating():
            table = as_table(self.vocabulary, self.symbols, *self.probabilities())
        table.traits = self.traits
        return table

    def grow(self, vocabulary: Vocabulary, sentences: Sequence[Sentence]) -> Added:
        output: Any = self.emission_network.rest[-1]
        grow_softmax(output, stand_ins(self.vocabulary, vocabulary))
        self.vocabulary = vocabulary
        return {}

    def settings(self) -> dict[str, Any]:
        return dict(self.sizes)

    def __repr__(self) -> str:
        n_parameters = sum(parameter.numel() for parameter in self.parameters())
        sizes = self.sizes | {"terminals": len(self.vocabulary), "parameters": n_parameters}
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in sizes.items())})"

    def _repr_html_(self) -> str | None:
        if not self._is_lookup:
            return None
        return summarise_rules(type(self).__name__, self.tabular())._repr_html_()


def checked_size(name: str, size: object) -> int:
    """Return `size` if it is a positive integer, and raise a `GrammarError` otherwise."""
    if isinstance(size, bool) or not isinstance(size, int) or size < 1:
        raise GrammarError(f"The size {name} is {size!r}. Give a whole number, 1 or more.")
    return size


def size_or_double(size: int | None, nonterminals: int) -> int:
    """Return `size`, or twice `nonterminals` if `size` is None."""
    return 2 * checked_size("nonterminals", nonterminals) if size is None else size
