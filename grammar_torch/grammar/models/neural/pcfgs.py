"""The neural PCFGs whose rules do not depend on the sentence. Default sizes follow the papers."""

from grammar_torch.corpus import Preprocessing, Vocabulary
from grammar_torch.grammar.file_format.registry import register_grammar
from grammar_torch.grammar.models.neural.base import NeuralGrammar, size_or_double
from grammar_torch.grammar.models.neural.rule_networks import ChildNetwork, PairNetwork, RankNetwork


@register_grammar
class NeuralPCFG(NeuralGrammar):
    """A PCFG whose dense rule table is computed from symbol embeddings (Kim, Dyer and Rush 2019).

    The arguments are those of `NeuralGrammar`.

    >>> grammar = NeuralPCFG(Vocabulary(["a", "b"]), nonterminals=2, embedding=8)
    >>> grammar.parse(["a", "b", "a"]).leaves()
    ['a', 'b', 'a']
    """

    kind = "neural"

    def __init__(
        self,
        vocabulary: Vocabulary,
        nonterminals: int = 30,
        preterminals: int | None = None,
        *,
        embedding: int = 256,
        preprocessing: Preprocessing | None = None,
    ) -> None:
        super().__init__(vocabulary, preprocessing, nonterminals, preterminals, embedding=embedding)
        self.rule_network = PairNetwork(nonterminals, len(self.symbols), embedding)


@register_grammar
class LowRankPCFG(NeuralGrammar):
    """The TN-PCFG (Yang, Zhao and Tu 2021): P(A → B C) = Σ_r P(r | A) · P(B | r) · P(C | r).

    `rank` is the number of values of r, by default twice `nonterminals`. The other arguments are
    those of `NeuralGrammar`.
    """

    kind = "low-rank"

    def __init__(
        self,
        vocabulary: Vocabulary,
        nonterminals: int = 250,
        preterminals: int | None = None,
        *,
        rank: int | None = None,
        embedding: int = 256,
        preprocessing: Preprocessing | None = None,
    ) -> None:
        rank = size_or_double(rank, nonterminals)
        super().__init__(
            vocabulary, preprocessing, nonterminals, preterminals, embedding=embedding, rank=rank
        )
        self.rule_network = RankNetwork(embedding, rank)


@register_grammar
class SimplePCFG(NeuralGrammar):
    """The simple PCFG (Liu, Yang, Kim and Tu 2023): P(A → B C) = P(B | A) · P(C | A).

    The left and right children are independent given the parent, and each side has its own
    distribution. The arguments are those of `NeuralGrammar`.
    """

    kind = "simple"

    def __init__(
        self,
        vocabulary: Vocabulary,
        nonterminals: int = 4096,
        preterminals: int | None = None,
        *,
        embedding: int = 512,
        preprocessing: Preprocessing | None = None,
    ) -> None:
        super().__init__(vocabulary, preprocessing, nonterminals, preterminals, embedding=embedding)
        self.rule_network = ChildNetwork(embedding)
