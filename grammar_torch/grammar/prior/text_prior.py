"""`TextPrior`: a CRF over a sentence's unlabelled binary trees, with features from raw text."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from grammar_torch.chart import TreeCRF
from grammar_torch.corpus import Span
from grammar_torch.corpus.corpus import SentenceLike, as_sentences
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.corpus.sentence import word_positions
from grammar_torch.errors import ConfigError, CorpusError
from grammar_torch.grammar.prior.cues import EDGE_WEIGHTS, SPAN_WEIGHTS, Cues, Weights
from grammar_torch.grammar.prior.habits import WordHabits
from grammar_torch.grammar.prior.marks import MarkedWords

Heads = Literal["auto", "initial", "final"]

#: The prior's weight when its span marginals are interpolated with a grammar's.
PRIOR_WEIGHT = 0.5


class TextPrior:
    """A distribution over trees, from the punctuation and word statistics of raw text.

    A span's score is a weighted sum of cues: punctuation, paired quotes and parentheses, the words
    at its edges, and recurring bigrams. Create a prior with `from_text`. Assigned to
    `grammar.prior`, it is used in minimum-risk decoding and saved with the grammar.

    >>> prior = TextPrior.from_text(["the dog , the cat , a bird".split()])
    >>> prior.heads
    'initial'

    Args:
        habits: The word and bigram counts of the text.
        heads: Whether phrases are head-"initial" or head-"final". "auto" guesses from `habits`.
        weights: The weights of each cue, by name. The default is the fitted set in `cues.py`.
    """

    def __init__(self, habits: WordHabits, heads: Heads, weights: Weights | None = None) -> None:
        if heads not in get_args(Heads):
            raise ConfigError(f"heads is {heads!r}. Choose auto, initial or final.")
        if heads == "auto":
            heads = "initial" if habits.heads_come_first() else "final"
        self.habits, self.heads = habits, heads
        # The weights are saved with the prior, so that new defaults cannot change its parses.
        self.weights = {**EDGE_WEIGHTS, **SPAN_WEIGHTS} if weights is None else weights

    @classmethod
    def from_text(cls, sentences: Iterable[SentenceLike], heads: Heads = "auto") -> "TextPrior":
        """Build a prior from the counts of `sentences`, which should keep their punctuation.

        `heads` says which end of a phrase has its head: "initial", "final", or "auto" to guess.
        """
        listed = as_sentences(sentences)
        text = [MarkedWords.of(s.words, kept) for s in listed if (kept := word_positions(s))]
        if not text:
            raise CorpusError("The text has only punctuation. Give sentences of words.")
        return cls(WordHabits.count(text), heads)

    def cues(self, items: Sequence[EncodedSentence]) -> Cues:
        """Return the cues of a batch. Tokens that preprocessing dropped count as punctuation."""
        undropped = (item.original for item in items if not item.preprocessing.drop_punctuation)
        if any(len(word_positions(sentence)) < len(sentence) for sentence in undropped):
            raise ConfigError(
                "A prior reads the punctuation, so the grammar must not. Give the grammar a "
                "Preprocessing with drop_punctuation=True."
            )
        text = [MarkedWords.of(item.original.words, item.kept()) for item in items]
        return Cues.of(text, self.habits, self.heads == "initial")

    def span_marginals(
        self, items: Sequence[EncodedSentence], brackets: Sequence[Sequence[Span]] | None = None
    ) -> Tensor:
        """Return the span marginals `[B, n+1, n+1]` of the sentences `items`, on the CPU.

        With `brackets`, only trees that cross none of a sentence's brackets are counted.
        """
        edge_weights, span_weights = (
            torch.tensor([self.weights[name] for name in names], dtype=torch.float32, device="cpu")
            for names in (EDGE_WEIGHTS, SPAN_WEIGHTS)
        )
        scores = self.cues(items).scores(edge_weights, span_weights)
        lengths = [len(item.token_ids) for item in items]
        return TreeCRF(scores, lengths, brackets=brackets).span_marginals.detach()

    def as_json(self) -> dict[str, Any]:
        """Return the head direction, weights and counts as JSON-compatible values."""
        weights = {name: list(values) for name, values in self.weights.items()}
        return {"heads": self.heads, "weights": weights, **self.habits.as_json()}

    @classmethod
    def from_json(cls, values: Mapping[str, Any]) -> "TextPrior":
        """Invert `as_json`. Raise `ValueError` if the values are invalid."""
        weights = values["weights"]
        for name, default in {**EDGE_WEIGHTS, **SPAN_WEIGHTS}.items():
            if len(weights[name]) != len(default) or not all(map(math.isfinite, weights[name])):
                raise ValueError(f"the prior's weights for {name!r} are {weights[name]!r}")
        if values["heads"] not in ("initial", "final"):
            raise ValueError(f"the prior's heads are {values['heads']!r}")
        return cls(WordHabits.from_json(values), values["heads"], weights)

    def __repr__(self) -> str:
        return f"<TextPrior of {len(self.habits.words):,} words, head-{self.heads}>"
