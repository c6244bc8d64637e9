"""`TextPrior`: a distribution over the trees of a sentence, from counts of raw text alone."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from grammar_torch.chart import TreeCRF
from grammar_torch.corpus import Preprocessing, Sentence
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.corpus.sentence import Span
from grammar_torch.errors import ConfigError, CorpusError
from grammar_torch.grammar.prior.cues import EDGE_WEIGHTS, SPAN_WEIGHTS, Cues, Weights
from grammar_torch.grammar.prior.habits import WordHabits
from grammar_torch.grammar.prior.marks import MarkedWords

Heads = Literal["auto", "initial", "final"]
_WORDS = Preprocessing("words", drop_punctuation=True)
#: The prior's part in the marginals that a grammar parses by.
SHARE = 0.5


class TextPrior:
    """Soft brackets from punctuation, quotes, parentheses, edge words and pairs that recur.

    `from_text` makes one. A grammar that has it as its `prior` parses with it, and stores it.

    >>> prior = TextPrior.from_text([Sentence(tuple("the dog , the cat , a bird".split()))])
    >>> prior.heads
    'initial'
    """

    def __init__(self, habits: WordHabits, heads: Heads, weights: Weights | None = None) -> None:
        if heads not in get_args(Heads):
            raise ConfigError(f"heads is {heads!r}. Choose auto, initial or final.")
        if heads == "auto":
            heads = "initial" if habits.heads_come_first() else "final"
        self.habits, self.heads = habits, heads
        # A file holds the weights, so that it parses the same if a later release has others.
        self.weights = {**EDGE_WEIGHTS, **SPAN_WEIGHTS} if weights is None else weights

    @classmethod
    def from_text(cls, sentences: Iterable[Sentence], heads: Heads = "auto") -> "TextPrior":
        """Count the words of `sentences`. `heads` says which end of a phrase its head is at."""
        listed = list(sentences)
        if not all(isinstance(each, Sentence) for each in listed):
            raise CorpusError(
                "A prior counts Sentences. Give a corpus from read_corpus or Corpus.from_tokens."
            )
        text = [MarkedWords.of(s.words, kept) for s in listed if (kept := _WORDS.kept(s))]
        if not text:
            raise CorpusError("The text has only punctuation. Give sentences of words.")
        return cls(WordHabits.count(text), heads)

    def cues(self, items: Sequence[EncodedSentence]) -> Cues:
        """The marks are the tokens that the preprocessing of `items` has dropped."""
        undropped = (item.original for item in items if not item.preprocessing.drop_punctuation)
        if any(len(_WORDS.kept(sentence)) < len(sentence) for sentence in undropped):
            raise ConfigError(
                "A prior reads the punctuation, so the grammar must not. Give the grammar a "
                "Preprocessing with drop_punctuation=True."
            )
        text = [MarkedWords.of(item.original.words, item.kept()) for item in items]
        return Cues.of(text, self.habits, self.heads == "initial")

    def span_marginals(
        self, items: Sequence[EncodedSentence], brackets: Sequence[Sequence[Span]] | None = None
    ) -> Tensor:
        """`[B, n+1, n+1]`, on the CPU, of the trees that cross none of `brackets`."""
        edge_weights, span_weights = (
            torch.tensor([self.weights[name] for name in names], dtype=torch.float32, device="cpu")
            for names in (EDGE_WEIGHTS, SPAN_WEIGHTS)
        )
        scores = self.cues(items).scores(edge_weights, span_weights)
        lengths = [len(item.token_ids) for item in items]
        return TreeCRF(scores, lengths, brackets=brackets).span_marginals.detach()

    def as_json(self) -> dict[str, Any]:
        weights = {name: list(values) for name, values in self.weights.items()}
        return {"heads": self.heads, "weights": weights, **self.habits.as_json()}

    @classmethod
    def from_json(cls, values: Mapping[str, Any]) -> "TextPrior":
        weights = values["weights"]
        for name, usual in {**EDGE_WEIGHTS, **SPAN_WEIGHTS}.items():
            if len(weights[name]) != len(usual) or not all(map(math.isfinite, weights[name])):
                raise ValueError(f"the prior's weights for {name!r} are {weights[name]!r}")
        if values["heads"] not in ("initial", "final"):
            raise ValueError(f"the prior's heads are {values['heads']!r}")
        return cls(WordHabits.from_json(values), values["heads"], weights)

    def __repr__(self) -> str:
        return f"<TextPrior of {len(self.habits.words):,} words, head-{self.heads}>"
