"""What every grammar shares. A subclass turns tokens into potentials, and the rest follows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self

import torch
from torch import Tensor, nn

from grammar_torch import chart
from grammar_torch.corpus import Bracket, Preprocessing, Sentence, Vocabulary
from grammar_torch.corpus.sentence import Span
from grammar_torch.errors import GrammarError
from grammar_torch.storage import PathLike

if TYPE_CHECKING:
    import nltk

    from grammar_torch.grammar.labeller import Labeller
    from grammar_torch.grammar.parsing import Parse
    from grammar_torch.grammar.tabular import TabularGrammar

Decoder = Literal["viterbi", "mbr"]
Brackets = Sequence[Sequence[Span]] | None
Derivation = Sequence[tuple[int, int, int]]  # (start, end, symbol), in preorder


class Potentials(NamedTuple):
    """The log weights that `ParseDistribution` takes."""

    terms: Tensor  # [B, n, T]
    rules: Tensor | chart.LowRankRules | chart.SparseRules
    root: Tensor  # [N] or [S], with or without a batch axis


class Posterior(NamedTuple):
    """What minimum-risk decoding needs to know of a batch."""

    log_partition: Tensor  # [B]; -inf where a sentence has no derivation
    span_marginals: Tensor  # [B, n+1, n+1]
    symbols: Tensor  # [B, n+1, n+1], the likeliest symbol of each span


class Reading(NamedTuple):
    """A tree over a grammar's terminals, in the symbols that its user knows."""

    brackets: tuple[Bracket, ...]  # preterminals included
    log_weight: float


#: (derivation, token ids, its log weight, k) -> the k best trees that it stands for, or fewer.
Reader = Callable[[Derivation, Sequence[int], float, int], list[Reading]]


class Grammar(nn.Module):
    """A module that gives each sentence a distribution over trees.

    A subclass implements `forward`. To be saved it also names its `kind`, lists that kind in
    `files.KINDS`, and returns its own constructor arguments from `settings`.
    """

    kind: ClassVar[str]
    #: True where `log_probability` is only a lower bound, as with a latent vector.
    likelihood_is_bound: ClassVar[bool] = False
    #: True where the weights depend on the sentence, and so can give it no probability.
    only_parses: ClassVar[bool] = False

    def __init__(
        self,
        vocabulary: Vocabulary,
        symbols: Sequence[str],
        *,
        preprocessing: Preprocessing | None = None,
        decoder: Decoder = "viterbi",
    ) -> None:
        super().__init__()
        self.vocabulary = vocabulary
        self.symbols = tuple(symbols)
        self.preprocessing = preprocessing or Preprocessing()
        self.decoder: Decoder = decoder
        self.is_language_model = True
        #: Induced symbols are arbitrary, so the input's tags replace them at the leaves of a parse.
        self.is_induced = True
        self.labeller: Labeller | None = None
        #: Grammars that share this one's file but are not among its parameters.
        self.parts: dict[str, Grammar] = {}

    def forward(self, tokens: Tensor, lengths: Tensor) -> Potentials:
        """Score `tokens [B, n]`: vocabulary ids, -1 where unseen, and 0 past `lengths [B]`."""
        raise NotImplementedError

    def distribution(
        self, tokens: Tensor, lengths: Tensor, brackets: Brackets = None, **constraints: Any
    ) -> chart.ParseDistribution:
        """The trees of a batch from `encode`. `constraints` are `mask` and `span_scores`."""
        terms, rules, root = self(tokens, lengths)
        return chart.ParseDistribution(
            terms, rules, root, lengths, brackets=brackets, **constraints
        )

    def log_probability(self, tokens: Tensor, lengths: Tensor, brackets: Brackets = None) -> Tensor:
        """Each sentence's natural log probability `[B]`. A latent vector's KL comes off here."""
        return self.distribution(tokens, lengths, brackets).log_partition

    def posterior(self, tokens: Tensor, lengths: Tensor, brackets: Brackets = None) -> Posterior:
        """The marginals that minimum-risk decoding follows. An ensemble averages them here."""
        distribution = self.distribution(tokens, lengths, brackets)
        marginals = distribution.label_marginals
        return Posterior(distribution.log_partition, marginals.sum(-1), marginals.max(-1).indices)

    def attempts(self, *, best_trees: bool = False) -> Iterator[tuple[str | None, Grammar]]:
        """The grammars to try on a sentence in turn, each with the name of its fallback."""
        yield None, self

    def narrowed(self, tokens: Tensor) -> tuple[Grammar, Sequence[int]]:
        """A grammar that scores `tokens` as this one does, and the numbers here of its symbols."""
        return self, range(len(self.symbols))

    def reader(self) -> Reader:
        """The function that turns this grammar's derivations into trees."""

        def read(derivation: Derivation, _: Sequence[int], weight: float, __: int) -> list[Reading]:
            brackets = tuple(Bracket(i, j, self.symbols[symbol]) for i, j, symbol in derivation)
            return [Reading(brackets, weight)]

        return read

    def tabular(self) -> TabularGrammar:
        """This grammar as fixed rules, which can be shown, pruned, sampled and exported."""
        raise GrammarError(
            f"A {type(self).__name__} has no one table of rules to show, prune, sample or export. "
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

    @property
    def device(self) -> torch.device:
        return next(self.parameters(), torch.empty(0)).device

    def encode(self, token_lists: Iterable[Sequence[str]]) -> tuple[Tensor, Tensor]:
        """`tokens [B, n]` and `lengths [B]` for terminals that are already preprocessed."""
        return self.pad([self.vocabulary.encode(tokens) for tokens in token_lists])

    def pad(self, token_ids: Sequence[Sequence[int]]) -> tuple[Tensor, Tensor]:
        """`tokens [B, n]` and `lengths [B]` on this grammar's device."""
        lengths = [len(ids) for ids in token_ids]
        longest = max(lengths)
        rows = [[*ids, *[0] * (longest - len(ids))] for ids in token_ids]
        return torch.tensor(rows, device=self.device), torch.tensor(lengths, device=self.device)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Switch off gradients, dropout and sampling for a while."""
        was_training = self.training
        try:
            with torch.no_grad():
                self.eval()
                yield
        finally:
            self.train(was_training)

    def parse(
        self, tokens: Sequence[str] | Sentence, *, decode: Decoder | None = None
    ) -> nltk.Tree:
        """The best tree of one sentence. Raises `GrammarError` if there is none."""
        (parse,) = self.parse_all([tokens], decode=decode)
        if parse.failure:
            words = " ".join(parse.sentence.words)
            raise GrammarError(f"No tree for {words!r}: {parse.failure}.")
        return parse.sentence.to_tree()

    def parse_all(
        self, sentences: Iterable[Sequence[str] | Sentence], **options: Any
    ) -> list[Parse]:
        """Parse in batches, and answer in input order. `options` are those of `parse_corpus`."""
        from grammar_torch.grammar.parsing import parse_corpus

        return parse_corpus(self, sentences, **options)

    def log_probabilities(
        self, sentences: Iterable[Sequence[str] | Sentence], *, respect_brackets: bool = False
    ) -> Tensor:
        """Each sentence's natural log probability, in float64; -inf without a derivation."""
        from grammar_torch.grammar.likelihood import log_probabilities

        return log_probabilities(self, sentences, respect_brackets=respect_brackets)

    def save(self, path: PathLike) -> None:
        """Write a safetensors file that `load_grammar` reads."""
        from grammar_torch.grammar.files import save_grammar

        save_grammar(self, path)

    def extra_repr(self) -> str:
        return f"symbols={len(self.symbols)}, terminals={len(self.vocabulary)}"
