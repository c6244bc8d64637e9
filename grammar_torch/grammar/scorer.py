"""From token ids to potentials, and so to a distribution over trees."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any, ClassVar, Literal, NamedTuple, get_args

import torch
from torch import Tensor, nn

from grammar_torch import chart
from grammar_torch.chart.toolkit import pad_tokens
from grammar_torch.corpus import Bracket, Preprocessing, Vocabulary
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.corpus.sentence import Span
from grammar_torch.grammar.cfg.trees import Derivation, Reader, Reading
from grammar_torch.grammar.labeller import Labeller
from grammar_torch.grammar.prior.text_prior import SHARE, TextPrior
from grammar_torch.runtime.devices import HOST, upload

Decoder = Literal["viterbi", "mbr"]
Brackets = Sequence[Sequence[Span]] | None

#: The names of the fallbacks of `attempts`, in the order in which they are tried.
FALLBACKS = ("unseen terminal", "any start", "unpruned grammar")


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


class PhraseMarginals(NamedTuple):
    """The probability that each span is a phrase: under each of `names`, or else under any."""

    log_partition: Tensor  # [B]
    marginals: Tensor  # [B, n+1, n+1, names], or with a last axis of 1
    names: Sequence[str] | None = None


class Traits(NamedTuple):
    """How a grammar reads and parses, whatever its weights. One derived from it has the same."""

    preprocessing: Preprocessing = Preprocessing()
    decoder: Decoder = "viterbi"
    is_language_model: bool = True
    is_induced: bool = True
    labeller: Labeller | None = None
    prior: TextPrior | None = None

    def as_json(self) -> dict[str, Any]:
        """All but the labeller and the prior, which are large."""
        return {
            "preprocessing": asdict(self.preprocessing),
            "decoder": self.decoder,
            "is_induced": self.is_induced,
            "is_language_model": self.is_language_model,
        }

    @classmethod
    def from_json(cls, values: Mapping[str, Any], labeller: Labeller | None = None) -> Traits:
        """The inverse of `as_json`. What `values` leave out has its default."""
        values = cls().as_json() | dict(values)
        if values["decoder"] not in get_args(Decoder):
            raise ValueError(f"unknown decoder {values['decoder']!r}")
        flags = bool(values["is_language_model"]), bool(values["is_induced"])
        return cls(Preprocessing(**values["preprocessing"]), values["decoder"], *flags, labeller)


class Scorer(nn.Module):
    """Gives a batch of token ids its distribution over trees. Parsing asks no more of a grammar."""

    #: True where `log_probability` is only a lower bound, as with a latent vector.
    likelihood_is_bound: ClassVar[bool] = False
    #: True where the weights depend on the sentence, and so can give it no probability.
    only_parses: ClassVar[bool] = False
    #: False where there are only span marginals, and so no most probable tree.
    ranks_trees: ClassVar[bool] = True
    #: Soft brackets from raw text, which have a say in minimum-risk decoding and in confidence.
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
        """The preprocessing, decoder, labeller, prior and flags. Assign them to copy them."""
        return Traits(*(getattr(self, name) for name in Traits._fields))

    @traits.setter
    def traits(self, traits: Traits) -> None:
        for name, value in traits._asdict().items():
            setattr(self, name, value)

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
        """The marginals that minimum-risk decoding follows. A subclass may give others."""
        distribution = self.distribution(tokens, lengths, brackets)
        marginals = distribution.label_marginals
        return Posterior(distribution.log_partition, marginals.sum(-1), marginals.max(-1).indices)

    def phrase_marginals(
        self, tokens: Tensor, lengths: Tensor, brackets: Brackets = None, by_name: bool = True
    ) -> PhraseMarginals:
        """The marginals of the spans that a tree shows, without those that only binarise it.

        `by_name` keeps apart the labels of a grammar that has any.
        """
        narrow, symbols = self.narrowed(tokens)
        if all(is_own := self.own_symbols()):
            log_z, marginals, _ = narrow.posterior(tokens, lengths, brackets)
            return PhraseMarginals(log_z, marginals[..., None])
        distribution = narrow.distribution(tokens, lengths, brackets)
        marginals = distribution.label_marginals
        shown = marginals.new_tensor([is_own[symbol] for symbol in symbols])
        return PhraseMarginals(distribution.log_partition, marginals @ shown[:, None])

    def advisers(self) -> Sequence[Scorer]:
        """The grammars that `advised` asks, each of which reads a sentence in its own way."""
        return ()

    def advised(
        self, marginals: Tensor, items: Sequence[EncodedSentence], brackets: Brackets
    ) -> Tensor:
        """A batch's span `marginals [B, n+1, n+1]`, once the prior has had its say."""
        if self.prior is None:
            return marginals
        soft = self.prior.span_marginals(items, brackets).to(marginals)
        return marginals.lerp(soft, SHARE).where(marginals > 0, 0)  # What is impossible stays so.

    def own_symbols(self) -> list[bool]:
        """For each of `symbols`, False if only binarisation needs it."""
        return [True] * len(self.symbols)

    def precomputed(self, *, best_trees: bool = False) -> Scorer:
        """An equal scorer for a run of batches, with what they all share worked out once."""
        return self

    def attempts(self, *, best_trees: bool = False) -> Iterator[tuple[str | None, Scorer]]:
        """The scorers to try on a sentence in turn: this one, and then each named fallback."""
        yield None, self.precomputed(best_trees=best_trees)

    def narrowed(self, tokens: Tensor) -> tuple[Scorer, Sequence[int]]:
        """A grammar that scores `tokens` as this one does, and the numbers here of its symbols."""
        return self, range(len(self.symbols))

    def reader(self) -> Reader:
        """The function that turns this grammar's derivations into trees."""

        def read(derivation: Derivation, _: Sequence[int], weight: float, __: int) -> list[Reading]:
            brackets = tuple(Bracket(i, j, self.symbols[symbol]) for i, j, symbol in derivation)
            return [Reading(brackets, weight)]

        return read

    @property
    def device(self) -> torch.device:
        return next(self.parameters(), torch.empty(0)).device

    def encode(self, token_lists: Iterable[Sequence[str]]) -> tuple[Tensor, Tensor]:
        """`tokens [B, n]` and `lengths [B]` for terminals that are already preprocessed."""
        return self.pad([self.vocabulary.encode(tokens) for tokens in token_lists])

    def pad(self, token_ids: Sequence[Sequence[int]]) -> tuple[Tensor, Tensor]:
        """`tokens [B, n]` and `lengths [B]` on this grammar's device."""
        return upload(pad_tokens(token_ids, 0, HOST), self.device)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Switch off gradients, dropout and sampling for a while."""
        modes = [(module, module.training) for module in self.modules()]  # They may differ.
        try:
            with torch.no_grad():
                self.eval()
                yield
        finally:
            for module, was_training in modes:
                module.training = was_training

    def extra_repr(self) -> str:
        return f"symbols={len(self.symbols)}, terminals={len(self.vocabulary)}"
