"""Incremental parsing: read a sentence one token at a time, and predict the next token."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from grammar_torch.chart.toolkit import PrefixChart, log_math, require_in_range
from grammar_torch.corpus import Preprocessing, Sentence, Vocabulary
from grammar_torch.corpus.encoded import EncodedSentence, encode
from grammar_torch.errors import ConfigError, CorpusError
from grammar_torch.grammar.prediction.language_model import (
    Latent,
    checked_latent,
    language_model,
    look_up,
)
from grammar_torch.grammar.scorer import Scorer
from grammar_torch.runtime.devices import plain_arithmetic


@dataclass(frozen=True, eq=False, repr=False)
class NextToken:
    """The distribution of the token that follows a prefix, including the end of the sentence.

    `log_probabilities [V + 1]` has an entry for each token of `vocabulary`, and a last one for the
    end. After an impossible prefix, every probability is 0 and so is the entropy. `prefix` holds
    the terminals so far.
    """

    vocabulary: Vocabulary
    log_probabilities: Tensor
    prefix: tuple[str, ...] = ()

    def probability(self, token: str) -> float:
        """Return the probability of `token`.

        An unknown token gets a share of its word class's, or else that of `<unk>`, or else 0.
        """
        token_id = self.vocabulary.encode([*self.prefix, token])[-1]
        share = self.vocabulary._share(token, token_id)
        return 0.0 if token_id < 0 else share * math.exp(self.log_probabilities[token_id])

    @property
    def end(self) -> float:
        """The probability that the sentence ends here."""
        return math.exp(self.log_probabilities[-1])

    @property
    def entropy(self) -> float:
        """The entropy in bits, over the tokens and the end of the sentence."""
        nats = torch.special.entr(self.log_probabilities.exp()).sum()
        return max(0.0, float(nats) / math.log(2))

    def top(self, count: int = 10) -> list[tuple[str | None, float]]:
        """Return up to `count` (token, probability) pairs, most probable first.

        The token None is the end of the sentence. Tokens of probability 0 are left out.
        """
        if count < 0:
            raise ConfigError(f"count is {count}. Give 0 or more.")
        logs, ids = self.log_probabilities.sort(descending=True, stable=True)
        names = [*self.vocabulary.tokens, None]
        ranked = zip(ids[:count].tolist(), logs[:count].tolist(), strict=True)
        return [(names[token_id], math.exp(log)) for token_id, log in ranked if log > -math.inf]

    def __repr__(self) -> str:
        listed = [f"{'end' if token is None else repr(token)} {p:.3g}" for token, p in self.top(5)]
        return f"<NextToken of {self.entropy:.3g} bits: {', '.join(listed) or 'none'}>"


class PrefixState:
    """The state of an incremental parse after `tokens`. `grammar.prefix_state` creates one.

    A state is immutable, so beam search can branch by calling `advance` on it several times.

    Each step takes time quadratic in the prefix's length. States carry no gradients.
    """

    def __init__(
        self,
        vocabulary: Vocabulary,
        preprocessing: Preprocessing,
        tokens: tuple[str, ...],
        chart: PrefixChart,
        terminals: tuple[str, ...] = (),
    ) -> None:
        self._vocabulary, self._preprocessing, self._chart = vocabulary, preprocessing, chart
        self.tokens, self._terminals = tokens, terminals

    def advance(self, token: str) -> "PrefixState":
        """Return the state after `token`. Only the spans that end at the new token are computed.

        A token that preprocessing drops is added to `tokens`, and changes no probability.
        """
        if not isinstance(token, str):
            raise CorpusError(f"The token is {token!r}. Give one string.")
        chart, emissions = self._chart, self._chart.grammar.emissions
        terminals = self._terminals + self._preprocessing._terminals(Sentence((token,)))
        # A word's class depends on whether it opens the sentence.
        if ids := self._vocabulary.encode(terminals)[len(self._terminals) :]:
            with plain_arithmetic(emissions.device):
                chart = chart.advance(
                    look_up(emissions, torch.tensor(ids, device=emissions.device))
                )
        tokens = *self.tokens, token
        return PrefixState(self._vocabulary, self._preprocessing, tokens, chart, terminals)

    def next_token(self) -> NextToken:
        """Return P(next token | prefix), over the vocabulary and the end of the sentence."""
        chart = self._chart
        with plain_arithmetic(chart.parents.device):
            longer = torch.cat([chart.log_longer_prefixes(), chart.log_sentence()[None]])
        require_in_range(log_prefix := chart.log_prefix())
        return NextToken(self._vocabulary, longer - log_math.shift(log_prefix), self._terminals)

    @property
    def log_probability(self) -> float:
        """The natural log of the probability that a sentence starts with these tokens."""
        return float(self._chart.log_prefix())

    @property
    def sentence_log_probability(self) -> float:
        """The natural log of the probability that a sentence is exactly these tokens."""
        return float(self._chart.log_sentence())

    def __repr__(self) -> str:
        return f"<PrefixState after {' '.join(self.tokens)!r}>"


def prefix_state(grammar: Scorer, prefix: Sequence[str], latent: Latent) -> PrefixState:
    """Return the state after the tokens `prefix`. `latent` is a compound PCFG's vector `[Z]`."""
    item = encode_prefix(grammar, prefix)
    chart = read_prefix(grammar, item, checked_latent(grammar, latent))
    words, terminals = item.original.words, item.seen.words
    return PrefixState(grammar.vocabulary, grammar.preprocessing, words, chart, terminals)


def encode_prefix(grammar: Scorer, prefix: Sequence[str]) -> EncodedSentence:
    """Validate, preprocess and encode `prefix`, which may be empty."""
    if isinstance(prefix, Sentence):
        prefix = prefix.tokens(grammar.preprocessing.terminals)
    tokens = tuple(prefix)
    if isinstance(prefix, str) or not all(isinstance(token, str) for token in tokens):
        raise CorpusError(
            f"The prefix is {repr(prefix)[:60]}. Give a list of tokens, as from str.split."
        )
    return encode(Sentence(tokens), grammar.preprocessing, grammar.vocabulary)


def read_prefix(grammar: Scorer, item: EncodedSentence, latent: Tensor | None) -> PrefixChart:
    """Return the prefix chart after the tokens of `item`. `latent` comes from `checked_latent`."""
    with grammar.evaluating():
        model = language_model(grammar, latent)
        tokens = torch.tensor(item.token_ids, dtype=torch.long, device=grammar.device)
        with plain_arithmetic(tokens.device):
            return PrefixChart.of(model, look_up(model.emissions, tokens))
