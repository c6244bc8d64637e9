"""`Scorer`, the interface that parsing needs: from token ids to a distribution over trees.

Shapes in this package use B sentences of at most n tokens, V terminals, and S symbols. The first N
symbols have binary rules, and the last T emit terminals. The two groups may overlap.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any, ClassVar, Literal, NamedTuple, get_args

import torch
from torch import Tensor, nn

from grammar_torch import chart
from grammar_torch.chart.toolkit import pad_tokens
from grammar_torch.corpus import Bracket, Preprocessing, Span, Vocabulary
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.grammar.cfg.trees import Derivation, Reader, Reading
from grammar_torch.grammar.labeller import Labeller
from grammar_torch.grammar.prior.text_prior import PRIOR_WEIGHT, TextPrior
from grammar_torch.runtime.devices import HOST, upload

Decoder = Literal["viterbi", "mbr"]
Brackets = Sequence[Sequence[Span]] | None

#: The names of the fallbacks that `Scorer.attempts` can yield, in the order they are tried.
FALLBACKS = ("unseen terminal", "any start", "unpruned grammar")


class Potentials(NamedTuple):
    """The log weights of one batch of sentences: the first three arguments of `ParseDistribution`.

    `terms` has a row for each token of the batch, and may depend on the token's context. This sets
    it apart from the `emissions` of `RuleTables`, which have a row for each vocabulary entry. For a
    grammar with such a table, `terms = emissions[tokens]`, and `rules` and `root` are the same.
    """

    terms: Tensor  # [B, n, T]: each token's score under each preterminal
    rules: Tensor | chart.LowRankRules | chart.SparseRules  # if dense, [N, S, S] or [B, N, S, S]
    root: Tensor  # [N] or [S], with or without a batch axis


def mask_unseen(terms: Tensor, tokens: Tensor, log_weight: float = -math.inf) -> Tensor:
    """Return `terms [B, n, T]` with `log_weight` wherever `tokens [B, n]` holds -1.

    A vocabulary that has no unknown token encodes every unseen terminal as -1.
    """
    return terms.masked_fill(tokens[..., None] < 0, log_weight)


class Posterior(NamedTuple):
    """The input of minimum Bayes risk (MBR) decoding: log Z, span marginals and best symbols."""

    log_partition: Tensor  # [B]; -inf where a sentence has no derivation
    span_marginals: Tensor  # [B, n+1, n+1], indexed by start and end
    symbols: Tensor  # [B, n+1, n+1]: the most probable symbol of each span


class PhraseMarginals(NamedTuple):
    """The posterior probability that each span is a phrase: for each label, if `names` is given."""

    log_partition: Tensor  # [B]
    marginals: Tensor  # [B, n+1, n+1, len(names)], or [B, n+1, n+1, 1] if `names` is None
    names: Sequence[str] | None = None


class Traits(NamedTuple):
    """A grammar's settings apart from its weights. Its pruned or tabulated form inherits them."""

    preprocessing: Preprocessing = Preprocessing()
    decoder: Decoder = "viterbi"
    is_language_model: bool = True
    is_induced: bool = True
    labeller: Labeller | None = None
    prior: TextPrior | None = None

    def as_json(self) -> dict[str, Any]:
        """Return the traits as JSON values, without the labeller and the prior, which are large."""
        return {
            "preprocessing": asdict(self.preprocessing),
            "decoder": self.decoder,
            "is_induced": self.is_induced,
            "is_language_model": self.is_language_model,
        }

    @classmethod
    def from_json(cls, values: Mapping[str, Any], labeller: Labeller | None = None) -> Traits:
        """Rebuild the traits from `as_json`'s result. A missing key takes its default."""
        values = cls().as_json() | dict(values)
        if values["decoder"] not in get_args(Decoder):
            raise ValueError(f"unknown decoder {values['decoder']!r}")
        flags = bool(values["is_language_model"]), bool(values["is_induced"])
        return cls(Preprocessing(**values["preprocessing"]), values["decoder"], *flags, labeller)


class Scorer(nn.Module):
    """A module that maps a batch of token ids to a distribution over trees.

    Parsing uses only this interface. A subclass implements `forward`, or overrides `distribution`.

    Args:
        vocabulary: The terminals.
        symbols: The names of the S symbols.
        preprocessing: How a sentence is turned into terminals.
        decoder: The default decoder: "viterbi", or "mbr" for minimum Bayes risk.
    """

    #: True if `log_probability` is only a lower bound, such as the compound PCFG's ELBO.
    likelihood_is_bound: ClassVar[bool] = False
    #: True if the weights are conditioned on the whole sentence, so they define no P(sentence).
    only_parses: ClassVar[bool] = False
    #: False if the model has only span marginals, and so no Viterbi tree, as in an ensemble.
    ranks_trees: ClassVar[bool] = True
    #: Span marginals from cues in raw text, which are mixed into MBR decoding and confidences.
    prior: TextPrior | None = None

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

    @property
    def traits(self) -> Traits:
        """The preprocessing, decoder, labeller, prior and flags. Assigning sets them all."""
        return Traits(*(getattr(self, name) for name in Traits._fields))

    @traits.setter
    def traits(self, traits: Traits) -> None:
        for name, value in traits._asdict().items():
            setattr(self, name, value)

    def forward(self, tokens: Tensor, lengths: Tensor) -> Potentials:
        """Compute the potentials of a batch.

        Args:
            tokens: Vocabulary ids `[B, n]`, with -1 for an unseen terminal and 0 as padding.
            lengths: The number of tokens in each sentence, `[B]`.
        """
        raise NotImplementedError

    def distribution(
        self, tokens: Tensor, lengths: Tensor, brackets: Brackets = None, **constraints: Any
    ) -> chart.ParseDistribution:
        """Return the distribution over the trees of each sentence in a batch.

        Args:
            tokens: Vocabulary ids `[B, n]`, from `encode`.
            lengths: The number of tokens in each sentence, `[B]`.
            brackets: For each sentence, the (start, end) spans that its trees must not cross.
            **constraints: `mask` and `span_scores`, as `ParseDistribution` takes them.
        """
        potentials: Potentials = self(tokens, lengths)
        return chart.ParseDistribution(*potentials, lengths, brackets=brackets, **constraints)

    def log_probability(self, tokens: Tensor, lengths: Tensor, brackets: Brackets = None) -> Tensor:
        """Return each sentence's natural log probability `[B]`, for a batch as in `distribution`.

        This is log Z. A model with a latent variable overrides it to subtract the KL term.
        """
        return self.distribution(tokens, lengths, brackets).log_partition

    def posterior(self, tokens: Tensor, lengths: Tensor, brackets: Brackets = None) -> Posterior:
        """Compute the span marginals for MBR decoding (Goodman 1996).

        The arguments are as in `distribution`. The decoder maximises the sum of these marginals
        over a tree's spans, so a subclass may return other gains in their place.
        """
        distribution = self.distribution(tokens, lengths, brackets)
        marginals = distribution.label_marginals
        return Posterior(distribution.log_partition, marginals.sum(-1), marginals.max(-1).indices)

    def phrase_marginals(
        self, tokens: Tensor, lengths: Tensor, brackets: Brackets = None, by_name: bool = True
    ) -> PhraseMarginals:
        """Compute the marginals of phrases, leaving out the spans that binarisation introduces.

        `tokens`, `lengths` and `brackets` are as in `distribution`. With `by_name`, a grammar that
        predicts phrase labels returns one marginal for each label. Other grammars ignore it.
        """
        scorer, symbols = self.narrowed(tokens)
        if all(is_own := self.own_symbols()):
            log_z, marginals, _ = scorer.posterior(tokens, lengths, brackets)
            return PhraseMarginals(log_z, marginals[..., None])
        distribution = scorer.distribution(tokens, lengths, brackets)
        marginals = distribution.label_marginals
        is_phrase = marginals.new_tensor([is_own[symbol] for symbol in symbols])
        return PhraseMarginals(distribution.log_partition, marginals @ is_phrase[:, None])

    def advisers(self) -> Sequence[Scorer]:
        """Return the grammars whose marginals `advised` uses. Each has its own preprocessing."""
        return ()

    def advised(
        self, marginals: Tensor, items: Sequence[EncodedSentence], brackets: Brackets
    ) -> Tensor:
        """Interpolate the span marginals with the prior's, if there is one, at `PRIOR_WEIGHT`.

        Args:
            marginals: The span marginals of a batch, `[B, n+1, n+1]`.
            items: The B sentences of the batch.
            brackets: For each sentence, the spans that its trees must not cross.

        Returns:
            Marginals `[B, n+1, n+1]`. A span that the grammar rules out stays at 0.
        """
        if self.prior is None:
            return marginals
        from_prior = self.prior.span_marginals(items, brackets).to(marginals)
        return marginals.lerp(from_prior, PRIOR_WEIGHT).where(marginals > 0, 0)

    def own_symbols(self) -> list[bool]:
        """Return a flag for each of `symbols`, which is False if binarisation introduced it."""
        return [True] * len(self.symbols)

    def precomputed(self, *, best_trees: bool = False) -> Scorer:
        """Return an equivalent scorer that caches the weights which all batches share.

        Pass `best_trees` if the scorer is for Viterbi or k-best decoding, which needs a maximum
        where the inside pass needs a sum. Call this again after the parameters change.
        """
        return self

    def attempts(self, *, best_trees: bool = False) -> Iterator[tuple[str | None, Scorer]]:
        """Yield the (name, scorer) pairs to try in turn, until one derives the sentence.

        The first is `precomputed(best_trees=best_trees)`, with the name None. The others are
        fallbacks, with names from `FALLBACKS`.
        """
        yield None, self.precomputed(best_trees=best_trees)

    def narrowed(self, tokens: Tensor) -> tuple[Scorer, Sequence[int]]:
        """Drop the rules and symbols that the batch `tokens [B, n]` cannot use, if that pays.

        Returns:
            A scorer that gives this batch the same trees and weights, and the index in
            `self.symbols` of each symbol in its charts.
        """
        return self, range(len(self.symbols))

    def reader(self) -> Reader:
        """Return the function that converts a derivation from the chart into labelled brackets."""

        def read(derivation: Derivation, _: Sequence[int], weight: float, __: int) -> list[Reading]:
            brackets = tuple(Bracket(i, j, self._symbol_name(at)) for i, j, at in derivation)
            return [Reading(brackets, weight)]

        return read

    def _symbol_name(self, symbol: int) -> str:
        return self.symbols[symbol]

    @property
    def device(self) -> torch.device:
        """The device of the parameters, or the default device if there are none."""
        return next(self.parameters(), torch.empty(0)).device

    def encode(self, token_lists: Iterable[Sequence[str]]) -> tuple[Tensor, Tensor]:
        """Return `tokens [B, n]` and `lengths [B]` for sentences of preprocessed terminals."""
        return self.pad([self.vocabulary.encode(tokens) for tokens in token_lists])

    def pad(self, token_ids: Sequence[Sequence[int]]) -> tuple[Tensor, Tensor]:
        """Pad lists of ids with 0, and return `tokens [B, n]` and `lengths [B]` on `device`."""
        return upload(pad_tokens(token_ids, 0, HOST), self.device)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Enter evaluation mode without gradients, and restore each submodule's mode on exit."""
        modes = [(module, module.training) for module in self.modules()]
        try:
            with torch.no_grad():
                self.eval()
                yield
        finally:
            for module, was_training in modes:
                module.training = was_training

    def extra_repr(self) -> str:
        return f"symbols={len(self.symbols)}, terminals={len(self.vocabulary)}"
