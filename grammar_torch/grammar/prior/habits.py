"""What a text shows of each word: how common it is, and whether it opens, closes or clings."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from grammar_torch.corpus import Preprocessing
from grammar_torch.grammar.prior.marks import MarkedWords

_SPELLING = Preprocessing(lowercase=True, fold_digits=True)
_ENDING = 2  # So many last letters speak for a rare word.
_BORROWED = 5  # They count as this many occurrences.
_LEAST_LOG_RATIO = -3.0
_COMMON = 1e-3  # A word with a smaller share of the tokens is not common at all.
_CHANCE_MARGIN = 5


class Tally(NamedTuple):
    """A word's occurrences: all, those that follow a mark, and those that precede one."""

    seen: float = 0
    opening: float = 0
    closing: float = 0


class Habit(NamedTuple):
    """`opens` and `closes` are log ratios to the average word."""

    opens: float
    closes: float
    commonness: float


class WordHabits:
    """Counts of `words`, and of the `pairs` that occur more than once with no mark between."""

    def __init__(self, words: Mapping[str, Tally], pairs: Mapping[tuple[str, str], int]) -> None:
        self.words, self.pairs = dict(words), dict(pairs)
        self._total = _sum(self.words.values())
        endings = defaultdict(list)
        for word, tally in self.words.items():
            endings[word[-_ENDING:]].append(tally)
        self._endings = {ending: _sum(tallies) for ending, tallies in endings.items()}
        self._habits = {word: self._habit(word) for word in self.words}

    @classmethod
    def count(cls, text: Iterable[MarkedWords]) -> "WordHabits":
        seen, opening, closing = Counter[str](), Counter[str](), Counter[str]()
        pairs = Counter[tuple[str, str]]()
        for sentence in text:
            words, parted = _SPELLING.normalise(tuple(sentence.words)), sentence.parted
            seen.update(words)
            opening.update(word for at, word in enumerate(words) if parted[at])
            closing.update(word for at, word in enumerate(words) if parted[at + 1])
            pairs.update(pair for at, pair in enumerate(pairwise(words)) if not parted[at + 1])
        tallies = {word: Tally(count, opening[word], closing[word]) for word, count in seen.items()}
        return cls(tallies, {pair: count for pair, count in pairs.items() if count > 1})

    def of(self, words: Sequence[str]) -> list[Habit]:
        spelled = _SPELLING.normalise(tuple(words))
        return [self._habits.get(word) or self._habit(word) for word in spelled]

    def bonds(self, words: Sequence[str]) -> list[float]:
        """For each two neighbours, how much more often than by chance they were seen together."""
        bonds = []
        for pair in pairwise(_SPELLING.normalise(tuple(words))):
            repeats = self.pairs.get(pair, 1) - 1
            chance = repeats and math.prod(self.words[w].seen for w in pair) / self._total.seen
            bonds.append(math.log1p(repeats / (1 + _CHANCE_MARGIN * chance)))
        return bonds

    def heads_come_first(self) -> bool:
        """Heads such as `of` and `that` are common words, so their side of a mark is commoner."""
        lean = sum((t.opening - t.closing) * math.log(t.seen) for t in self.words.values())
        return lean >= 0

    def as_json(self) -> dict[str, Any]:
        return {"words": self.words, "pairs": [[*pair, n] for pair, n in self.pairs.items()]}

    @classmethod
    def from_json(cls, values: Mapping[str, Any]) -> "WordHabits":
        words = {word: Tally(*counts) for word, counts in values["words"].items()}
        pairs = {(first, second): count for first, second, count in values["pairs"]}
        if not words or any(not 0 <= min(t) <= max(t) == t.seen > 0 for t in words.values()):
            raise ValueError("the prior's counts of words are impossible")
        if any(not (count > 1 and words.keys() >= {*pair}) for pair, count in pairs.items()):
            raise ValueError("the prior's counts of pairs are impossible")
        return cls(words, pairs)

    def _habit(self, word: str) -> Habit:
        own, total = self.words.get(word, Tally()), self._total
        rates = average = [total.opening / total.seen, total.closing / total.seen]
        for tally in (self._endings.get(word[-_ENDING:], Tally()), own):
            rates = [
                (count + _BORROWED * rate) / (tally.seen + _BORROWED)
                for count, rate in zip(tally[1:], rates, strict=True)
            ]
        opens, closes = (
            max(_LEAST_LOG_RATIO, math.log(rate / usual))
            for rate, usual in zip(rates, average, strict=True)
        )
        return Habit(opens, closes, math.log(max(1, own.seen / total.seen / _COMMON)))


def _sum(tallies: Iterable[Tally]) -> Tally:
    return Tally(*map(sum, zip(*tallies, strict=True)))
