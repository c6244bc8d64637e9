"""Word statistics for the prior: frequency, position next to punctuation, and bigram association.

A "mark" is punctuation that separates two words, or a sentence boundary.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from grammar_torch.corpus import Preprocessing
from grammar_torch.grammar.prior.marks import MarkedWords

_FOLDING = Preprocessing(lowercase=True, fold_digits=True)
_SUFFIX_LENGTH = 2  # A rare word backs off to the words that share a suffix of this length.
_PSEUDO_COUNT = 5  # The weight of the back-off estimate, in occurrences.
_MIN_LOG_RATIO = -3.0
_COMMON_FREQUENCY = 1e-3  # Commonness is 0 up to this relative frequency.
_CHANCE_FACTOR = 5  # Scales a bigram's expected count, to discount chance co-occurrence.


class Tally(NamedTuple):
    """A word's counts: in all (`seen`), after a mark (`opening`) and before one (`closing`)."""

    seen: float = 0
    opening: float = 0
    closing: float = 0


class Habit(NamedTuple):
    """A word's features.

    Attributes:
        opens: log(P(follows a mark | word) / P(follows a mark)), smoothed.
        closes: The same for preceding a mark.
        commonness: log(relative frequency / 0.001), or 0 for a rarer word.
    """

    opens: float
    closes: float
    commonness: float


class WordHabits:
    """Unigram and bigram counts of a text, in lower case and with digits folded.

    Attributes:
        words: The counts of each word.
        pairs: The count of each bigram that occurs more than once with no mark inside it.
    """

    def __init__(self, words: Mapping[str, Tally], pairs: Mapping[tuple[str, str], int]) -> None:
        self.words, self.pairs = dict(words), dict(pairs)
        self._total = _sum(self.words.values())
        endings = defaultdict(list)
        for word, tally in self.words.items():
            endings[ending(word)].append(tally)
        self._endings = {letters: _sum(tallies) for letters, tallies in endings.items()}
        self._habits = {word: self._habit(word) for word in self.words}

    @classmethod
    def count(cls, text: Iterable[MarkedWords]) -> "WordHabits":
        """Count the words and bigrams of `text`."""
        seen, opening, closing = Counter[str](), Counter[str](), Counter[str]()
        pairs = Counter[tuple[str, str]]()
        for sentence in text:
            words, at_mark = folded(sentence.words), sentence.at_mark
            seen.update(words)
            opening.update(word for at, word in enumerate(words) if at_mark[at])
            closing.update(word for at, word in enumerate(words) if at_mark[at + 1])
            pairs.update(pair for at, pair in enumerate(pairwise(words)) if not at_mark[at + 1])
        tallies = {word: Tally(count, opening[word], closing[word]) for word, count in seen.items()}
        return cls(tallies, {pair: count for pair, count in pairs.items() if count > 1})

    def of(self, words: Sequence[str]) -> list[Habit]:
        """Return the features of each of `words`. An unseen word gets those of its suffix."""
        return [self._habits.get(word) or self._habit(word) for word in folded(words)]

    def bonds(self, words: Sequence[str]) -> list[float]:
        """Return the association of each two adjacent `words`, a smoothed mutual information.

            bond(a, b) = log(1 + (count(a, b) - 1) / (1 + 5 · count(a) · count(b) / tokens))

        It is 0 for a bigram that was seen once or never.
        """
        bonds = []
        for pair in pairwise(folded(words)):
            repeats = self.pairs.get(pair, 1) - 1
            chance = repeats and math.prod(self.words[w].seen for w in pair) / self._total.seen
            bonds.append(math.log1p(repeats / (1 + _CHANCE_FACTOR * chance)))
        return bonds

    def heads_come_first(self) -> bool:
        """Guess whether the language is head-initial.

        Heads such as `of` and `that` are frequent words. So the guess is yes if the words after
        marks have at least the total log frequency of the words before marks.
        """
        difference = sum((t.opening - t.closing) * math.log(t.seen) for t in self.words.values())
        return difference >= 0

    def as_json(self) -> dict[str, Any]:
        """Return the counts as JSON-compatible values."""
        return {"words": self.words, "pairs": [[*pair, n] for pair, n in self.pairs.items()]}

    @classmethod
    def from_json(cls, values: Mapping[str, Any]) -> "WordHabits":
        """Invert `as_json`. Raise `ValueError` if the counts are inconsistent."""
        words = {word: Tally(*counts) for word, counts in values["words"].items()}
        pairs = {(first, second): count for first, second, count in values["pairs"]}
        if not words or any(not 0 <= min(t) <= max(t) == t.seen > 0 for t in words.values()):
            raise ValueError("the prior's counts of words are impossible")
        if any(not (count > 1 and words.keys() >= {*pair}) for pair, count in pairs.items()):
            raise ValueError("the prior's counts of pairs are impossible")
        return cls(words, pairs)

    def _habit(self, word: str) -> Habit:
        """Compute a word's features. Its rates back off to its suffix's, then to the mean."""
        own, total = self.words.get(word, Tally()), self._total
        rates = average = [total.opening / total.seen, total.closing / total.seen]
        for tally in (self._endings.get(ending(word), Tally()), own):
            rates = [
                (count + _PSEUDO_COUNT * rate) / (tally.seen + _PSEUDO_COUNT)
                for count, rate in zip(tally[1:], rates, strict=True)
            ]
        opens, closes = (
            max(_MIN_LOG_RATIO, math.log(rate / mean))
            for rate, mean in zip(rates, average, strict=True)
        )
        return Habit(opens, closes, math.log(max(1, own.seen / total.seen / _COMMON_FREQUENCY)))


def folded(words: Sequence[str]) -> tuple[str, ...]:
    """Return `words` as they are counted: in lower case, and with digits folded."""
    return _FOLDING.normalise(tuple(words))


def ending(word: str) -> str:
    return word[-_SUFFIX_LENGTH:]


def _sum(tallies: Iterable[Tally]) -> Tally:
    return Tally(*map(sum, zip(*tallies, strict=True)))
