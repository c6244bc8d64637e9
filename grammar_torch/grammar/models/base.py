"""The base classes: `Grammar`, and `TabularGrammar` for grammars that store explicit rules."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

from torch import Tensor, nn

from grammar_torch import chart
from grammar_torch.corpus import Preprocessing, Sentence, Terminals, Vocabulary
from grammar_torch.errors import GrammarError, warn
from grammar_torch.files.storage import PathLike
from grammar_torch.grammar.cfg.estimation import Multinomials
from grammar_torch.grammar.cfg.nltk_writer import nltk_pcfg
from grammar_torch.grammar.cfg.productions import Production
from grammar_torch.grammar.cfg.rule_summary import summarise_rules
from grammar_torch.grammar.cfg.sampling import Sampler
from grammar_torch.grammar.file_format.arguments import record_arguments
from grammar_torch.grammar.file_format.writing import save_grammar
from grammar_torch.grammar.models.growth import Added
from grammar_torch.grammar.models.rule_tables import FixedWeights, RuleTables
from grammar_torch.grammar.outputs import Potentials
from grammar_torch.grammar.overrides import (
    SCORING,
    is_overridden,
    is_users_class,
    pinned,
)
from grammar_torch.grammar.parsing.confidence import Confidence, confidences
from grammar_torch.grammar.parsing.encoding import DEFAULT_MAX_LENGTH, Sentences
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
from grammar_torch.grammar.prediction.table_check import require_tables
from grammar_torch.grammar.scorer import FALLBACKS, Decoder, Scorer
from grammar_torch.runtime.devices import moved

if TYPE_CHECKING:
    import nltk

# A summary samples from only this many rules of each kind for each symbol. The rest are very rare.
_SAMPLED_RULES = 2000


class Grammar(Scorer):
    """The base class of all grammars: a module that gives each sentence a distribution over trees.

    A subclass implements `forward`, and may override `collate`, `distribution` and
    `log_probability`. To be saved, it must also set `kind` and be registered with
    `register_grammar`. Its file records the arguments of its constructor. An unregistered subclass
    that only adds methods is saved as its parent, with a warning.

    A run passes `vocabulary`, `nonterminals` and the entries of `sizes` to the constructor by name.
    If the class has a class method `for_corpus(sentences, **arguments)`, the run calls that method
    instead, with the training sentences.

    A subclass that defines `reestimate`, as `TabularGrammar` does, trains by EM. To compile a
    grammar, call `grammar.compile()`, which keeps its class.

    Args:
        vocabulary: The terminals.
        symbols: The names of the symbols, in the order of the potentials' axes.
        preprocessing: How a sentence is turned into terminals.
        decoder: The default decoder: "viterbi", or "mbr" for minimum Bayes risk.
    """

    kind: ClassVar[str]
    #: The settings of a run that must have one value, each with the error for any other.
    _required_settings: ClassVar[dict[str, tuple[Any, str]]] = {}
    #: The settings for which it has defaults of its own.
    _default_settings: ClassVar[dict[str, Any]] = {}
    #: Whether it learns from labels, tags and missing brackets without being told to.
    _reads_annotation: ClassVar[bool] = False
    #: Whether it learns from the words of a tagged corpus, and not its tags, unless told otherwise.
    _prefers_words: ClassVar[bool] = False
    #: Whether training has named the symbols after a corpus's labels, so the file must list them.
    _is_renamed = False
    #: The digests of the annotated sentences that it has learned from, if its run recorded them.
    _learned: frozenset[int] | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if is_users_class(cls) and "__init__" in vars(cls):
            record_arguments(cls)

    def __init__(
        self,
        vocabulary: Vocabulary,
        symbols: Sequence[str],
        *,
        preprocessing: Preprocessing | None = None,
        decoder: Decoder = "viterbi",
    ) -> None:
        super().__init__(vocabulary, symbols, preprocessing=preprocessing, decoder=decoder)
        #: Grammars that are saved in this one's file but are not submodules, such as "unpruned".
        self.parts: dict[str, Grammar] = {}

    def __repr__(self) -> str:
        return super().__repr__().replace(self.extra_repr(), self._described(), 1)

    def parse(
        self, tokens: Sequence[str] | Sentence, *, decode: Decoder | None = None
    ) -> nltk.Tree:
        """Return the best tree of one sentence, with a warning if it took a fallback.

        Args:
            tokens: The sentence, as a list of tokens or a `Sentence`.
            decode: "viterbi" or "mbr". The default is the grammar's `decoder`.

        Raises:
            GrammarError: The sentence has no tree.
        """
        (parse,) = self.parse_all([tokens], decode=decode)
        return tree_or_raise(parse)

    def parse_all(self, sentences: Sentences, **options: Any) -> list[Parse]:
        """Return a `Parse` for each sentence, in input order. `options` go to `parse_corpus`."""
        return parse_corpus(self, sentences, **options)

    def confidences(self, sentences: Sentences, **options: Any) -> list[Confidence]:
        """Parse as `parse_all` does, and also return the probability of each bracket.

        If the grammar `is_calibrated`, `calibrate=False` gives its own posteriors instead.
        """
        return confidences(self, sentences, **options)

    def log_probabilities(self, sentences: Sentences, *, respect_brackets: bool = False) -> Tensor:
        """Compute the natural log probability of each sentence.

        Args:
            sentences: Lists of tokens, or `Sentence` objects.
            respect_brackets: Sum only over the trees that cross none of a sentence's brackets.

        Returns:
            A float64 tensor `[sentences]`, with -inf where a sentence has no derivation.
        """
        return log_probabilities(self, sentences, respect_brackets=respect_brackets)

    def surprisal(
        self,
        sentences: Sentences,
        *,
        latent: Latent = None,
        terminals: Terminals = "auto",
        max_length: int = DEFAULT_MAX_LENGTH,
    ) -> list[Surprisal]:
        """Compute -log₂ P(token | earlier tokens), and return one `Surprisal` for each sentence.

        Args:
            sentences: Lists of tokens, or `Sentence` objects.
            latent: A compound PCFG's latent vector, `[Z]` or `[sentences, Z]`.
            terminals: Read "tags" or "words", overriding the grammar's preprocessing.
            max_length: Refuse a sentence of more tokens than this.
        """
        return surprisal(self, sentences, latent, terminals, max_length, self._word_costs)

    def prefix_log_probabilities(
        self, tokens: Tensor, lengths: Tensor, *, latent: Latent = None
    ) -> PrefixScores:
        """Compute the log probability of every prefix (Jelinek and Lafferty 1991), with gradients.

        Args:
            tokens: Vocabulary ids `[B, n]`, from `encode`.
            lengths: The number of tokens in each sentence, `[B]`.
            latent: A compound PCFG's latent vector, `[Z]` or `[B, Z]`.

        Returns:
            The log probabilities of the prefixes `[B, n+1]` and of the whole sentences `[B]`.
        """
        return prefix_log_probabilities(self, tokens, lengths, latent)

    def prefix_state(self, prefix: Sequence[str] = (), *, latent: Latent = None) -> PrefixState:
        """Return the incremental parser's state after `prefix`, to extend one token at a time.

        `latent [Z]` is the latent vector of a compound PCFG.
        """
        return prefix_state(self, prefix, latent)

    def next_token(self, prefix: Sequence[str] = (), *, latent: Latent = None) -> NextToken:
        """Return the distribution over the next token and the sentence's end, given `prefix`.

        `latent [Z]` is the latent vector of a compound PCFG.
        """
        return prefix_state(self, prefix, latent).next_token()

    @property
    def _tree_labels(self) -> Sequence[str | None]:
        """The labels that its trees may have, without a labeller."""
        return self.symbols

    def _pretrained_parameters(self) -> list[nn.Parameter]:
        """Return the parameters that train at `encoder_learning_rate`."""
        return []

    def _word_costs(self, emissions: Tensor) -> Tensor | None:
        """Return -log P(word | preterminal) as `[V, T]`, or None if `emissions` determine it."""
        return None

    def grow(self, vocabulary: Vocabulary, sentences: Sequence[Sentence]) -> Added:
        """Make room, in place, for new terminals, labels and tags.

        A run calls it on its copy of `init`. An override extends the model's tables, and sets
        `self.vocabulary`. The default adds nothing, and warns of the terminals that are left out.

        Args:
            vocabulary: The grammar's own terminals with their numbers, and then the new ones.
            sentences: The training sentences, without the tokens that preprocessing drops.

        Returns:
            The names of what was added besides terminals, as in `{"label": ["NP"]}`.
        """
        if new := vocabulary.tokens[len(self.vocabulary) :]:
            warn(
                f"{type(self).__name__} cannot learn {len(new):,} new terminal(s), such as "
                f"{new[0]!r}, so they stay unknown. Give it a method grow, or train without init."
            )
        return {}

    def save(self, path: PathLike) -> None:
        """Write the grammar to `path`, as a safetensors file that `load_grammar` reads.

        The file holds the state dict, and the constructor's arguments that are JSON values. It
        holds no hook and no other attribute. A user's class is rebuilt and tried on a few
        sentences, with a warning if the copy differs. A run makes the same test before it trains,
        and refuses a model that fails it.
        """
        save_grammar(self, path)

    def tabular(self) -> TabularGrammar:
        """Return this grammar as explicit rules, which can be shown, pruned, sampled and exported.

        Raises:
            GrammarError: The grammar has no rules that are independent of the sentence.
        """
        raise GrammarError(
            f"{type(self).__name__} has no one table of rules to show, prune, sample or export. "
            "It can still parse and be evaluated. If it is your own class, and all sentences share "
            "its rules, define tabular() to return them as a gt.PCFG."
        )

    def settings(self) -> dict[str, Any]:
        """Return the JSON values from which `from_settings` rebuilds this grammar.

        A subclass needs neither method if its constructor takes `vocabulary` and JSON values.
        """
        return {}

    @classmethod
    def from_settings(
        cls, vocabulary: Vocabulary, settings: Mapping[str, Any], state: Mapping[str, Tensor]
    ) -> Self:
        """Build a grammar with the saved one's shapes. The caller then loads `state` into it.

        Args:
            vocabulary: The saved terminals.
            settings: What the saved grammar's `settings` returned.
            state: The saved state dict, for a constructor that needs tensors.
        """
        return cls(vocabulary, **settings)


class TabularGrammar(Grammar):
    """The base class of `PCFG` and `SparsePCFG`, which store one weight for each rule.

    One step of EM for either class, where the expected counts are the gradient of log Z:

        leaves = RuleTables(*(t.detach().requires_grad_() for t in g.tables()))
        log_z = batch.log_partition(leaves.emissions, g.chart_rules(leaves.rules), leaves.root)
        g.maximise(RuleTables(*torch.autograd.grad(log_z.sum(), leaves)))
    """

    rules: Tensor
    emissions: Tensor
    root: Tensor

    def weights(self, *, best_trees: bool = False) -> RuleTables:
        """Return the log weights that the chart parses with, with the rules as in `chart_rules`.

        One rule in normal form may stand for several of the original rules or unary chains. Its
        weight is their sum, or with `best_trees` their maximum, as Viterbi decoding needs.
        """
        raise NotImplementedError

    def chart_rules(self, scores: Tensor) -> Tensor | chart.SparseRules:
        """Convert `scores`, shaped like `self.rules`, to the `rules` argument of the chart."""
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
        """Run the M step in place: set each rule's probability to its relative frequency.

        A rule of probability 0 stays at 0, and a symbol with no counts keeps its probabilities.

        Args:
            rule_counts: The expected counts of the binary rules, shaped like `rules`.
            emission_counts: The expected counts of the lexical rules, `[V, T]`.
            root_counts: The expected counts of the start symbols, `[S]`.
            pseudo_count: Add this to the count of every rule.
            floor: Raise smaller probabilities to this value, and then renormalise.
        """
        raise NotImplementedError

    def productions(self, top: int | None = None) -> list[Production]:
        """Return the rules that have a probability above 0.

        With `top`, a subclass may save time by returning only the `top` most probable binary rules
        and the `top` most probable lexical rules of each parent.
        """
        raise NotImplementedError

    def _sampler(self, seed: int, max_length: int, is_for_summary: bool = False) -> Sampler:
        """Return what draws trees. For a summary, each node is named as in `productions`."""
        rules = self.productions(_SAMPLED_RULES) if is_for_summary else self.productions()
        return Sampler(rules, seed, max_length)

    def forward(self, tokens: Tensor, lengths: Tensor) -> Potentials:
        return (pinned(self, "look_up") or self.weights().potentials)(tokens)

    def tabular(self) -> TabularGrammar:
        require_tables(self, self.weights, "list its rules")
        return self

    @property
    def _is_lookup(self) -> bool:
        return not is_overridden(self, *SCORING)

    def tables(self) -> RuleTables:
        """Return `emissions`, `rules` and `root` as plain tensors, in the shapes of EM's counts."""
        return RuleTables(self.emissions, self.rules, self.root)

    def maximise(
        self, counts: RuleTables, *, pseudo_count: float = 0.0, floor: float = 0.0
    ) -> None:
        """Run the M step as `reestimate` does, from `counts` in the shapes of `tables()`."""
        self.reestimate(
            counts.rules, counts.emissions, counts.root, pseudo_count=pseudo_count, floor=floor
        )

    def precomputed(self, *, best_trees: bool = False) -> FixedWeights:
        return FixedWeights(self, self.weights(best_trees=best_trees))

    def _planned_tables(self) -> RuleTables | None:
        return self.weights() if self._is_lookup else None

    def _multinomials(self, counts: RuleTables) -> Multinomials:
        """Return the grammar's own rules as distributions, with their share of `counts`."""
        raise NotImplementedError

    def attempts(self, *, best_trees: bool = False) -> Iterator[tuple[str | None, Scorer]]:
        """Yield this grammar, and then the fallbacks of Schabes, Roth and Osborne (1993).

        The first fallback allows unseen terminals. A pruned grammar then allows any start symbol,
        and lastly tries the grammar that it was pruned from.
        """
        yield None, (fixed := self.precomputed(best_trees=best_trees))
        yield FALLBACKS[0], (fixed := fixed.allowing_unseen())
        if unpruned := self.parts.get("unpruned"):
            yield FALLBACKS[1], fixed.starting_from(self.own_symbols())
            for _, attempt in moved(unpruned, self.device).attempts(best_trees=best_trees):
                yield FALLBACKS[2], attempt

    def to_nltk(self) -> nltk.PCFG:
        """Return the rules as an `nltk.PCFG`."""
        return nltk_pcfg(self.tabular().productions())

    def _repr_html_(self) -> str | None:
        if not self._is_lookup:
            return None
        return summarise_rules(
            type(self).__name__, self, calibrated=self.is_calibrated
        )._repr_html_()
