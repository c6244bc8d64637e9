"""`TextPrior`: a CRF over a sentence's unlabelled binary trees, with features from raw text."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, get_args

from torch import Tensor

from grammar_torch.chart import TreeCRF, length_batches
from grammar_torch.corpus import Preprocessing, Sentence, Span
from grammar_torch.corpus.corpus import SentenceLike, as_sentences
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.corpus.sentence import word_positions
from grammar_torch.errors import ConfigError, CorpusError
from grammar_torch.grammar.prior.chunker import Chunker
from grammar_torch.grammar.prior.cues import (
    CHUNK,
    EDGE_WEIGHTS,
    ROUND_WEIGHTS,
    SPAN_WEIGHTS,
    Cues,
    Weights,
    as_tensors,
    cue_names,
)
from grammar_torch.grammar.prior.fitting import GoldBatch, fit_weights
from grammar_torch.grammar.prior.habits import WordHabits
from grammar_torch.grammar.prior.marks import MarkedWords

Heads = Literal["auto", "initial", "final"]
WeightSet = Literal["fitted", "round"]

_SHARE = 0.5  # The prior's weight when its span marginals are interpolated with a grammar's.
# Scales the marginal of a span that cuts a compound. At 0, given brackets could leave no tree.
_CUTS_COMPOUND = 1e-3
#: A prior's cues use as much memory as a chart of this many symbols.
PRIOR_SYMBOLS = 16
_SHRINKAGE = 30  # Divided by the square of the number of trees, it is the cost of moving a weight.
_FITTED_LENGTHS = range(3, 101)  # A shorter sentence has only one tree.


class TextPrior:
    """A distribution over trees, from the punctuation and word statistics of raw text.

    A span's score is a weighted sum of cues: punctuation, paired quotes and parentheses, the words
    at its edges, recurring bigrams, and perhaps chunks. Create a prior with `from_text`. Assigned
    to `grammar.prior`, it is used in minimum-risk decoding and saved with the grammar.

    A grammar with a prior decodes by the mean of its own span marginals and the prior's, and its
    confidences follow that mean too. Real brackets overrule the prior. Under the round weights, a
    hyphenated compound is always a phrase. `prune`, `label` and `--init` keep a grammar's prior,
    and `grammar.prior = None` drops it.

    >>> prior = TextPrior.from_text(["the dog , the cat , a bird".split()])
    >>> prior.heads
    'initial'

    Args:
        habits: The word and bigram counts of the text.
        heads: Whether phrases are head-"initial" or head-"final". "auto" guesses from `habits`.
        weights: The weights of each cue, by name. The default is the fitted set in `cues.py`.
    """

    _chunker: Chunker | None = None

    def __init__(self, habits: WordHabits, heads: Heads, weights: Weights | None = None) -> None:
        if heads not in get_args(Heads):
            raise ConfigError(f"heads is {heads!r}. Choose auto, initial or final.")
        if heads == "auto":
            heads = "initial" if habits.heads_come_first() else "final"
        self.habits, self.heads = habits, heads
        # The weights are saved with the prior, so that new defaults cannot change its parses.
        self.weights = {**EDGE_WEIGHTS, **SPAN_WEIGHTS} if weights is None else weights

    @classmethod
    def from_text(
        cls, sentences: Iterable[SentenceLike], heads: Heads = "auto", weights: WeightSet = "fitted"
    ) -> "TextPrior":
        """Build a prior from the counts of `sentences`, which should keep their punctuation.

        `heads` says which end of a phrase has its head: "initial", "final", or "auto" to guess.
        The "fitted" `weights` come from English trees. The "round" ones come from no tree, and
        rely on a chunker that is learned from `sentences`.
        """
        if weights not in get_args(WeightSet):
            raise ConfigError(f"weights is {weights!r}. Choose fitted or round.")
        listed = as_sentences(sentences)
        text = [MarkedWords.of(s.words, kept) for s in listed if (kept := word_positions(s))]
        if not text:
            raise CorpusError("The text has only punctuation. Give sentences of words.")
        prior = cls(WordHabits.count(text), heads)
        if weights == "round":
            prior.weights = dict(ROUND_WEIGHTS)
            prior._chunker = Chunker.learn(text, prior.habits, prior.heads == "initial")
        return prior

    def fitted_to(self, trees: Iterable[SentenceLike]) -> "TextPrior":
        """Return a copy whose weights are fitted to `trees`, which should keep their punctuation.

        The trees need no labels. The fewer the trees, the closer the weights stay to this prior's.
        """
        batches = self._gold_batches(trees)
        if not batches:
            raise CorpusError(
                "The prior has no trees to be fitted to. Give sentences of 3 to 100 words that "
                "have brackets inside them."
            )
        fitted, count = copy.copy(self), sum(len(batch.lengths) for batch in batches)
        fitted.weights = fit_weights(self.weights, [batches], _SHRINKAGE / count**2)
        return fitted

    def cues(self, items: Sequence[EncodedSentence]) -> Cues:
        """Return the cues of a batch. Tokens that preprocessing dropped count as punctuation."""
        undropped = (item.original for item in items if not item.preprocessing.drop_punctuation)
        if any(len(word_positions(sentence)) < len(sentence) for sentence in undropped):
            raise ConfigError(
                "A prior reads the punctuation, so the grammar must not. Give the grammar a "
                "Preprocessing with drop_punctuation=True."
            )
        return self._cues([MarkedWords.of(item.original.words, item.kept()) for item in items])

    def span_marginals(
        self, items: Sequence[EncodedSentence], brackets: Sequence[Sequence[Span]] | None = None
    ) -> Tensor:
        """Return the span marginals `[B, n+1, n+1]` of the sentences `items`, on the CPU.

        With `brackets`, only trees that cross none of a sentence's brackets are counted.
        """
        scores = self.cues(items).scores(*as_tensors(self.weights))
        lengths = [len(item.token_ids) for item in items]
        return TreeCRF(scores, lengths, brackets=brackets).span_marginals.detach()

    def _advised(
        self,
        marginals: Tensor,
        items: Sequence[EncodedSentence],
        brackets: Sequence[Sequence[Span]] | None,
    ) -> Tensor:
        """Interpolate a grammar's span marginals `[B, n+1, n+1]` with these.

        A grammar sees no hyphens, so a prior with a chunker overrules it about compounds.
        """
        mean = marginals.lerp(self.span_marginals(items, brackets).to(marginals), _SHARE)
        for chart, item in zip(mean, items if self._chunker else (), strict=False):
            for i, j in MarkedWords.of(item.original.words, item.kept()).compounds():
                chart[:i, i + 1 : j] *= _CUTS_COMPOUND
                chart[i + 1 : j, j + 1 :] *= _CUTS_COMPOUND
                chart[i, j] = 1
        return mean.where(marginals > 0, 0)

    def as_json(self) -> dict[str, Any]:
        """Return the head direction, weights and counts as JSON-compatible values."""
        weights = {name: list(values) for name, values in self.weights.items()}
        chunker = {"chunker": self._chunker.counts} if self._chunker else {}
        return {"heads": self.heads, "weights": weights, **self.habits.as_json(), **chunker}

    @classmethod
    def from_json(cls, values: Mapping[str, Any]) -> "TextPrior":
        """Invert `as_json`. Raise `ValueError` if the values are invalid."""
        weights = values["weights"]
        for name in cue_names(weights):
            row = weights[name]
            if len(row) != len(ROUND_WEIGHTS[name]) or not all(map(math.isfinite, row)):
                raise ValueError(f"the prior's weights for {name!r} are {row!r}")
        if values["heads"] not in ("initial", "final"):
            raise ValueError(f"the prior's heads are {values['heads']!r}")
        prior = cls(WordHabits.from_json(values), values["heads"], weights)
        if CHUNK in weights and "chunker" in values:
            heads_first = prior.heads == "initial"
            prior._chunker = Chunker.from_json(values["chunker"], prior.habits, heads_first)
        elif CHUNK in weights or "chunker" in values:
            raise ValueError("the prior needs both a chunker and its weight, or neither")
        return prior

    def _cues(self, text: Sequence[MarkedWords]) -> Cues:
        cues = Cues.of(text, self.habits, self.heads == "initial")
        if CHUNK not in self.weights:
            return cues
        if self._chunker is None:
            raise ConfigError(
                "The prior has no chunker to weigh. Use from_text with round weights."
            )
        return cues.with_chunks(self._chunker.chunk_marginals(text))

    def _gold_batches(self, trees: Iterable[SentenceLike]) -> list[GoldBatch]:
        """Return the cues and gold spans of those `trees` that have a phrase to be found."""
        reading, gold = Preprocessing("words", drop_punctuation=True), []
        for tree in as_sentences(trees):
            untagged = Sentence(tree.words, None, tree.brackets)
            seen = reading.apply(untagged)
            if len(seen) in _FITTED_LENGTHS and any(1 < j - i < len(seen) for i, j in seen.spans):
                gold.append((MarkedWords.of(tree.words, reading.kept(untagged)), seen.spans))
        batches = []
        for group in length_batches([len(text.words) for text, _ in gold], PRIOR_SYMBOLS):
            text, spans = zip(*(gold[at] for at in group), strict=True)
            batches.append(GoldBatch.of(self._cues(text), spans, [len(t.words) for t in text]))
        return batches

    def __repr__(self) -> str:
        return f"<TextPrior of {len(self.habits.words):,} words, head-{self.heads}>"
