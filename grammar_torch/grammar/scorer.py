"""`Scorer`, the interface that parsing needs: from token ids to a distribution over trees.

Shapes in this package use B sentences of at most n tokens, V terminals, and S symbols. The first N
symbols have binary rules, and the last T emit terminals. The two groups may overlap.
"""

from __future__ import annotations

import random
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, get_args

import torch
from torch import Tensor, nn

from grammar_torch import chart
from grammar_torch.chart.toolkit import constrained, pad_tokens
from grammar_torch.corpus import Bracket, Preprocessing, Sentence, Vocabulary
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.errors import GrammarError
from grammar_torch.grammar import penalties
from grammar_torch.grammar.batch import Brackets, PaddedBatch
from grammar_torch.grammar.calibration import Calibration
from grammar_torch.grammar.cfg.trees import Derivation, Reader, Reading
from grammar_torch.grammar.demands import Demand
from grammar_torch.grammar.labeller import Labeller
from grammar_torch.grammar.outputs import ModelOutput, Potentials, checked_output
from grammar_torch.grammar.overrides import accepted, is_overridden, pinned, pinning
from grammar_torch.grammar.prior.text_prior import TextPrior
from grammar_torch.runtime.devices import HOST, upload
from grammar_torch.runtime.nesting import map_tensors

Decoder = Literal["viterbi", "mbr"]

#: The names of the fallbacks that `Scorer.attempts` can yield, in the order they are tried.
FALLBACKS = ("unseen terminal", "any start", "unpruned grammar")
#: The fallback of a parser that cannot meet all the labels of a sentence's given brackets.
GIVEN_LABELS = "given labels"
#: The keywords of `distribution` that belong to the chart. Any other is an input of `forward`.
CONSTRAINTS = ("brackets", "mask", "span_scores", "empty_label", "validate_args")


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


class SentenceMarginals(NamedTuple):
    """The unpadded `PhraseMarginals` of the sentence at `position` in the corpus."""

    position: int
    marginals: Tensor  # [n+1, n+1, names], or [n+1, n+1, 1] if `names` is None
    names: Sequence[str] | None


class FoundTree(NamedTuple):
    """The tree of the sentence at `position`, in preorder, and the fallback that found it."""

    position: int
    brackets: tuple[Bracket, ...]
    fallback: str | None


class OwnParser(Protocol):
    """What answers for a grammar whose whole chart is too large to fill in the usual way.

    Each method takes a corpus and positions in it, and leaves out those that it has no answer for.
    """

    def trees(
        self,
        encoded: Sequence[EncodedSentence],
        positions: Sequence[int],
        respect_brackets: bool,
        fallback: bool,
    ) -> Iterable[FoundTree]:
        """Return the trees of minimum risk."""

    def marginals(
        self,
        encoded: Sequence[EncodedSentence],
        positions: Sequence[int],
        respect_brackets: bool,
        by_name: bool,
    ) -> Iterable[SentenceMarginals]:
        """Return the posteriors of phrases, for each label if `by_name`."""

    def log_probabilities(
        self, encoded: Sequence[EncodedSentence], positions: Sequence[int], respect_brackets: bool
    ) -> dict[int, float]:
        """Return exact log probabilities by position. The usual chart scores the others."""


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
            "preprocessing": self.preprocessing._as_json(),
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

    Training, parsing and scoring use only this interface. A subclass implements `forward`, and may
    override `collate`, `distribution` and `log_probability`.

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
    #: The calibration that was last fitted, which may have gone stale since.
    _calibration: Calibration | None = None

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
        self.is_language_model = not self.only_parses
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

    @property
    def is_calibrated(self) -> bool:
        """Whether `confidences` gives calibrated probabilities, and not the grammar's posteriors.

        That ends with any change to the weights, and with the gain or loss of a labeller or prior.
        """
        return self._current_calibration() is not None

    def _current_calibration(self, decoder: Decoder | None = None) -> Calibration | None:
        """Return the calibration if it holds for `decoder`, by default the grammar's own."""
        found = self._calibration
        holds = found and found.decoder == (decoder or self.decoder) and found.holds_for(self)
        return found if holds else None

    def collate(self, sentences: Sequence[Sentence]) -> dict[str, Any]:
        """Return the side inputs of a batch, which `forward` receives as keywords.

        Override it to give the model spellings, or the sentences' `extras`. Tensors in the result
        are moved to the model's device.

        Args:
            sentences: The B sentences after preprocessing, so each has as many words as its row of
                `tokens` has ids.
        """
        return {}

    def forward(self, tokens: Tensor, lengths: Tensor) -> Potentials | ModelOutput:
        """Compute the potentials of a batch. What `collate` returns follows as keywords.

        Args:
            tokens: Vocabulary ids `[B, n]`, with -1 for an unseen terminal and 0 as padding.
            lengths: The number of tokens in each sentence, `[B]`.
        """
        raise NotImplementedError

    def __call__(self, *batch: Any, **inputs: Any) -> Any:
        """Call `forward` with the current batch's side inputs, and collect its penalty.

        Doing both here means that no override of `distribution` can lose either.
        """
        output = super().__call__(*batch, **(pinned(self._model, "inputs") or {}) | inputs)
        if isinstance(output, ModelOutput):
            potentials = output.terms, output.rules, output.root
            penalties.note("forward", output.penalty, potentials, self._model)
        elif isinstance(output, tuple | list) and len(output) == 4:
            penalties.note("forward", output[3], output[:3], self._model)
        return output

    def distribution(
        self, tokens: Tensor, lengths: Tensor, brackets: Brackets = None, **constraints: Any
    ) -> chart.ParseDistribution:
        """Return the distribution over the trees of each sentence in a batch.

        To call it yourself, pass the side inputs too, as `**grammar.collate(sentences)`. None of
        them may then be named `mask` or `span_scores`. In training and parsing, an override
        receives the side inputs for which it has parameters.

        Args:
            tokens: Vocabulary ids `[B, n]`, from `encode`.
            lengths: The number of tokens in each sentence, `[B]`.
            brackets: For each sentence, the (start, end) spans that its trees must not cross.
            **constraints: `mask` and `span_scores`, as `ParseDistribution` takes them. Any other
                keyword goes to `forward`.
        """
        inputs, constraints = split_keywords(constraints)
        output = checked_output(self(tokens, lengths, **inputs), lengths, self._model)
        added = None if output.span_scores is None else constraints.pop("span_scores", None)
        if output.span_scores is not None:
            constraints["span_scores"] = output.span_scores
        trees = chart.ParseDistribution(
            output.terms, output.rules, output.root, lengths, brackets=brackets, **constraints
        )
        return constrained(trees, span_scores=added)

    def log_probability(
        self, tokens: Tensor, lengths: Tensor, brackets: Brackets = None, **constraints: Any
    ) -> Tensor:
        """Return each sentence's natural log probability `[B]`, for a batch as in `distribution`.

        This is log Z less the penalty, if `forward` gives one. Training for likelihood maximises
        it, and every cross-entropy reports it.
        """
        added = constraints.pop("span_scores", None)
        trees, penalty = self._penalised(tokens, lengths, brackets, **constraints)
        log_z = constrained(trees, span_scores=added).log_partition
        return log_z if penalty is None else log_z - penalty

    def posterior(self, tokens: Tensor, lengths: Tensor, brackets: Brackets = None) -> Posterior:
        """Compute the span marginals for MBR decoding (Goodman 1996).

        The arguments are as in `distribution`. The decoder maximises the sum of these marginals
        over a tree's spans, so a subclass may return other gains in their place.
        """
        distribution = self._conditioned(self._call("distribution", tokens, lengths, brackets))
        marginals = distribution.label_marginals
        return Posterior(distribution.log_partition, marginals.sum(-1), marginals.max(-1).indices)

    def phrase_marginals(
        self, tokens: Tensor, lengths: Tensor, brackets: Brackets = None, by_name: bool = True
    ) -> PhraseMarginals:
        """Compute the marginals of phrases, leaving out the spans that binarisation introduces.

        `tokens`, `lengths` and `brackets` are as in `distribution`. With `by_name`, a grammar that
        predicts phrase labels returns one marginal for each label. Other grammars ignore it.
        """
        with self._narrowing(tokens) as (scorer, symbols):
            if all(is_own := self.own_symbols()):
                log_z, marginals, _ = scorer.posterior(tokens, lengths, brackets)
                return PhraseMarginals(log_z, marginals[..., None])
            distribution = self._conditioned(
                scorer._call("distribution", tokens, lengths, brackets)
            )
        marginals = distribution.label_marginals
        is_phrase = marginals.new_tensor([is_own[symbol] for symbol in symbols])
        return PhraseMarginals(distribution.log_partition, marginals @ is_phrase[:, None])

    def advisers(self) -> Sequence[Scorer]:
        """Return the grammars whose marginals `advised` uses. Each has its own preprocessing."""
        return ()

    def advised(
        self, marginals: Tensor, items: Sequence[EncodedSentence], brackets: Brackets
    ) -> Tensor:
        """Interpolate the span marginals with the prior's, if there is one.

        Args:
            marginals: The span marginals of a batch, `[B, n+1, n+1]`.
            items: The B sentences of the batch.
            brackets: For each sentence, the spans that its trees must not cross.

        Returns:
            Marginals `[B, n+1, n+1]`. A span that the grammar rules out stays at 0.
        """
        return marginals if self.prior is None else self.prior._advised(marginals, items, brackets)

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

    def _symbols_meeting(self, demand: Demand) -> Sequence[bool]:
        """Return a flag for each of `symbols`, which is False if it cannot meet a span's demand.

        A label that the grammar lacks says only that the span is a phrase.
        """
        if demand.is_word or demand.is_phrase is None:
            return [True] * len(self.symbols)
        own = self.own_symbols()
        if demand.labels and any(named := self._symbols_over(demand.labels[0])):
            return named
        return [each == demand.is_phrase for each in own]

    def _symbols_over(self, label: str) -> Sequence[bool]:
        """Return a flag for each of `symbols`, which is True if its node may bear `label`."""
        if self.labeller is not None:  # The tree's labels are then not the symbols.
            return ()
        return [self._symbol_name(at) == label for at in range(len(self.symbols))]

    def _conditioned(self, trees: chart.ParseDistribution) -> chart.ParseDistribution:
        """Return `trees` without the symbols that the current batch's annotation forbids."""
        if (forbidden := pinned(self._model, "forbidden")) is None:
            return trees
        return constrained(trees, span_scores=forbidden.span_scores(trees.terms))

    @contextmanager
    def _narrowing(self, tokens: Tensor) -> Iterator[tuple[Scorer, Sequence[int]]]:
        """Yield `narrowed(tokens)`, and let `_conditioned` number the symbols as it does."""
        scorer, symbols = self.narrowed(tokens)
        forbidden = pinned(self._model, "forbidden")
        with pinning(self._model, forbidden=forbidden and forbidden.narrowed(symbols)):
            yield scorer, symbols

    def _symbol_name(self, symbol: int) -> str:
        return self.symbols[symbol]

    @property
    def device(self) -> torch.device:
        """The device of the parameters or buffers, or the default device if there are none."""
        found = next(chain(self.parameters(), self.buffers()), None)
        return (torch.empty(0) if found is None else found).device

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

    def _described(self) -> str:
        return f"{self.extra_repr()}, {'calibrated' if self.is_calibrated else 'uncalibrated'}"

    @property
    def _model(self) -> nn.Module:
        """The module that the user knows. A scorer that wraps a grammar returns that grammar."""
        return self

    @property
    def _is_lookup(self) -> bool:
        """Whether the model is known to do no more than look its tokens up in tables of rules."""
        return False

    @property
    def _symbols_in_training(self) -> int:
        """The number of symbols in the charts of a training step, which sizes its pieces."""
        return len(self.symbols)

    def _planned_tables(self) -> Any:
        """Return `RuleTables` if a corpus's cached schedules give the model's own scores."""
        return None

    def _own_parser(self, *others: Scorer) -> OwnParser | None:
        """Return the grammar's own parser if it has one, or that of its product with `others`."""
        return None

    def _prefix_weights(self) -> Any:
        """Return `RuleTables` if they give prefix probabilities faster than `forward`'s would."""
        return None

    def _model_method(self, name: str) -> Any:
        return getattr(self._model, name, getattr(self, name))

    def _batch(
        self,
        items: Sequence[EncodedSentence],
        brackets: Brackets = None,
        padded: Sequence[Tensor] = (),
    ) -> PaddedBatch:
        """Pad and collate `items`. `padded` holds their tokens and lengths, if they are ready."""
        tokens, lengths = padded or self.pad([item.token_ids for item in items])
        batch = PaddedBatch(self._model, items, tokens, lengths, brackets=brackets)
        collate = self._model_method("collate")
        if getattr(collate, "__func__", None) is not Scorer.collate:
            is_whole = getattr(self._model, "_collates_originals", False)
            inputs = collate([item.original for item in items] if is_whole else batch.sentences)
            if not isinstance(inputs, Mapping) or inputs.keys() & {"tokens", "lengths"}:
                raise GrammarError(
                    f"{type(self._model).__name__}.collate must return a dict of the keywords that "
                    "forward takes after tokens and lengths."
                )
            batch.inputs = map_tensors(self._placed_input, dict(inputs))
        return batch

    def _probe(self) -> tuple[Tensor, Tensor]:
        """Return the `tokens` and `lengths` of a few random sentences, the same at every call."""
        chance, ids = random.Random(0), range(len(self.vocabulary))
        return self.pad([chance.choices(ids, k=length) for length in (12, 5, 2, 1)])

    def _placed_input(self, tensor: Tensor) -> Tensor:
        """Move `tensor` to the model's device, and widen it for a model in double precision."""
        weights = next(self._model.parameters(), tensor)
        widens = tensor.is_floating_point() and weights.dtype == torch.float64
        return tensor.to(self.device, torch.float64 if widens else None)

    def _call(self, name: str, *batch: Any, **keywords: Any) -> Any:
        """Call the method `name`. A user's override also gets the side inputs that it accepts."""
        if (inputs := pinned(self._model, "inputs")) and is_overridden(self._model, name):
            keywords = accepted(self._model_method(name), split_keywords(inputs)[0]) | keywords
        return getattr(self, name)(*batch, **keywords)

    def _penalised(
        self, *batch: Any, **constraints: Any
    ) -> tuple[chart.ParseDistribution, Tensor | None]:
        """Return the `distribution` of a batch, and the model's penalty `[B]` if it has one."""
        with penalties.collecting() as noted:
            trees = self._call("distribution", *batch, **constraints)
        penalty = penalties.total(noted, self._model, (trees.terms, trees.rules, trees.root))
        if penalty is not None and (log := pinned(self._model, "penalty_log")) is not None:
            log.append(penalty)
        return trees, penalty

    @contextmanager
    def _logging_penalties(self) -> Iterator[list[Tensor]]:
        """Yield a list that gains the penalty of each distribution that is scored in the block."""
        outer = pinned(self._model, "penalty_log")
        with pinning(self._model, penalty_log=(log := [] if outer is None else outer)):
            yield log

    def _annotation_log_likelihoods(self, batch: PaddedBatch) -> Tensor | None:
        """Return log P(annotation | text) `[B]`, if the model reads more of it than the spans."""
        return None


def split_keywords(keywords: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split the keywords of `distribution` into inputs of `forward` and the chart's constraints."""
    inputs = dict(keywords)
    constraints = {name: inputs.pop(name) for name in CONSTRAINTS if name in inputs}
    return inputs, constraints
