"""What every grammar can do, and what those with one table of rules can do besides."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

from torch import Tensor

from grammar_torch import chart
from grammar_torch.corpus import Preprocessing, Sentence, Terminals, Vocabulary
from grammar_torch.errors import GrammarError
from grammar_torch.files.storage import PathLike
from grammar_torch.grammar.cfg.nltk_writer import nltk_pcfg
from grammar_torch.grammar.cfg.productions import Production
from grammar_torch.grammar.cfg.rule_summary import summarise_rules
from grammar_torch.grammar.file_format.writing import save_grammar
from grammar_torch.grammar.models.rule_tables import FixedWeights, RuleTables
from grammar_torch.grammar.parsing.confidence import Confidence, confidences
from grammar_torch.grammar.parsing.encoding import DEFAULT_MAX_LENGTH
from grammar_torch.grammar.parsing.likelihood import log_probabilities
from grammar_torch.grammar.parsing.parse import parse_corpus
from grammar_torch.grammar.parsing.results import Parse, tree_or_raise
from grammar_torch.grammar.prediction.language_model import (
    Latent,
    PrefixScores,
    prefix_log_probabilities,
)
from grammar_torch.grammar.prediction.state import NextToken, PrefixState, prefix_state
from grammar_torch.grammar.prediction.surprisal import Surprisal, surprisal
from grammar_torch.grammar.scorer import FALLBACKS, Decoder, Potentials, Scorer
from grammar_torch.runtime.devices import moved

if TYPE_CHECKING:
    import nltk


class Grammar(Scorer):
    """A module that gives each sentence a distribution over trees.

    A subclass implements `forward`. To be saved it also names its `kind`, returns its own
    constructor arguments from `settings`, and is given to `register_grammar`.
    """

    kind: ClassVar[str]

    def __init__(
        self,
        vocabulary: Vocabulary,
        symbols: Sequence[str],
        *,
        preprocessing: Preprocessing | None = None,
        decoder: Decoder = "viterbi",
    ) -> None:
        super().__init__(vocabulary, symbols, preprocessing=preprocessing, decoder=decoder)
        #: Grammars that share this one's file but are not among its parameters.
        self.parts: dict[str, Grammar] = {}

    def parse(
        self, tokens: Sequence[str] | Sentence, *, decode: Decoder | None = None
    ) -> nltk.Tree:
        """The best tree of one sentence. Warns of a fallback; without a tree, `GrammarError`."""
        (parse,) = self.parse_all([tokens], decode=decode)
        return tree_or_raise(parse)

    def parse_all(
        self, sentences: Iterable[Sequence[str] | Sentence], **options: Any
    ) -> list[Parse]:
        """Parse in batches, and answer in input order. `options` are those of `parse_corpus`."""
        return parse_corpus(self, sentences, **options)

    def confidences(
        self, sentences: Iterable[Sequence[str] | Sentence], **options: Any
    ) -> list[Confidence]:
        """As `parse_all`, with the posterior probability of each bracket."""
        return confidences(self, sentences, **options)

    def log_probabilities(
        self, sentences: Iterable[Sequence[str] | Sentence], *, respect_brackets: bool = False
    ) -> Tensor:
        """Each sentence's natural log probability, in float64; -inf without a derivation."""
        return log_probabilities(self, sentences, respect_brackets=respect_brackets)

    def surprisal(
        self,
        sentences: Iterable[Sequence[str] | Sentence],
        *,
        latent: Latent = None,
        terminals: Terminals = "auto",
        max_length: int = DEFAULT_MAX_LENGTH,
    ) -> list[Surprisal]:
        """The bits of each token given those before it. `latent` is for a compound PCFG."""
        return surprisal(self, sentences, latent, terminals, max_length, self._word_costs)

    def prefix_log_probabilities(
        self, tokens: Tensor, lengths: Tensor, *, latent: Latent = None
    ) -> PrefixScores:
        """The log probability of every prefix of a batch from `encode`, with gradients."""
        return prefix_log_probabilities(self, tokens, lengths, latent)

    def prefix_state(self, prefix: Sequence[str] = (), *, latent: Latent = None) -> PrefixState:
        """The state after reading `prefix`, which then takes one token at a time."""
        return prefix_state(self, prefix, latent)

    def next_token(self, prefix: Sequence[str] = (), *, latent: Latent = None) -> NextToken:
        """The distribution of the token after `prefix`, or the end."""
        return prefix_state(self, prefix, latent).next_token()

    def _word_costs(self, emissions: Tensor) -> Tensor | None:
        """-log P(word | preterminal) as `[V, T]`, where the `emissions` do not already say it."""
        return None

    def save(self, path: PathLike) -> None:
        """Write a safetensors file that `load_grammar` reads."""
        save_grammar(self, path)

    def tabular(self) -> TabularGrammar:
        """This grammar as fixed rules, which can be shown, pruned, sampled and exported."""
        raise GrammarError(
            f"{type(self).__name__} has no one table of rules to show, prune, sample or export. "
            "It can still parse and be evaluated."
        )

    def settings(self) -> dict[str, Any]:
        """The JSON values that `from_settings` needs."""
        return {}

    @classmethod
    def from_settings(
        cls, vocabulary: Vocabulary, settings: Mapping[str, Any], state: Mapping[str, Tensor]
    ) -> Self:
        """A grammar of the right shape, into which `state` is then loaded."""
        return cls(vocabulary, **settings)


class TabularGrammar(Grammar):
    """The common face of `PCFG` and `SparsePCFG`.

    One step of EM, for either:

        leaves = RuleTables(*(t.detach().requires_grad_() for t in g.tables()))
        log_z = batch.log_partition(leaves.emissions, g.chart_rules(leaves.rules), leaves.root)
        g.maximise(RuleTables(*torch.autograd.grad(log_z.sum(), leaves)))
    """

    rules: Tensor
    emissions: Tensor
    root: Tensor

    def weights(self, *, best_trees: bool = False) -> RuleTables:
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

    def forward(self, tokens: Tensor, lengths: Tensor) -> Potentials:
        return self.weights().potentials(tokens)

    def tabular(self) -> TabularGrammar:
        return self

    def tables(self) -> RuleTables:
        """`emissions`, `rules` and `root` together."""
        return RuleTables(self.emissions, self.rules, self.root)

    def maximise(
        self, counts: RuleTables, *, pseudo_count: float = 0.0, floor: float = 0.0
    ) -> None:
        """`reestimate`, from counts in the order that the chart takes and gives them."""
        self.reestimate(
            counts.rules, counts.emissions, counts.root, pseudo_count=pseudo_count, floor=floor
        )

    def precomputed(self, *, best_trees: bool = False) -> FixedWeights:
        return FixedWeights(self, self.weights(best_trees=best_trees))

    def attempts(self, *, best_trees: bool = False) -> Iterator[tuple[str | None, Scorer]]:
        """Itself, then the 1993 paper's fallbacks. Only a pruned grammar has the last two."""
        yield None, (fixed := self.precomputed(best_trees=best_trees))
        yield FALLBACKS[0], (fixed := fixed.allowing_unseen())
        if unpruned := self.parts.get("unpruned"):
            yield FALLBACKS[1], fixed.starting_from(self.own_symbols())
            for _, attempt in moved(unpruned, self.device).attempts(best_trees=best_trees):
                yield FALLBACKS[2], attempt

    def to_nltk(self) -> nltk.PCFG:
        return nltk_pcfg(self.productions())

    def _repr_html_(self) -> str:
        return summarise_rules(type(self).__name__, self)._repr_html_()
