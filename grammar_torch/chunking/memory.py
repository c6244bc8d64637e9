"""The training text as it is, indexed so that any tile can be counted."""

from collections import Counter
from collections.abc import Sequence
from itertools import chain, filterfalse, pairwise, repeat

import numpy as np

from grammar_torch.chunking.suffixes import Integers, SuffixIndex
from grammar_torch.corpus import Corpus, Sentence
from grammar_torch.corpus.tagsets import is_tag

# BREAK parts stored sentences and UNSEEN parts queried ones, so that no match spans two.
BREAK, UNSEEN, OPEN, CLOSE, START, END, FIRST_TOKEN = range(7)
MARKS = {"[": OPEN, "]": CLOSE, "<s>": START, "</s>": END}


class Memory:
    """Two kinds of suffix index: of the plain text, and of each label's patterns in their context.

    The symbols are the sentences' terminals. Those of the lower-case `words` are told apart from
    other words of the same tag.
    """

    def __init__(self, sentences: Corpus, words: Sequence[str] = ()) -> None:
        self._terminals, self._words = sentences.terminals, frozenset(words)
        symbols = dict.fromkeys(chain.from_iterable(map(self.symbols, sentences)))
        if not any(sentence.tags for sentence in sentences) and _are_tags(sentences):
            self._terminals = "tags"  # Lines of tags are read as words, and serve tagged text too.
        self._ids = {symbol: index for index, symbol in enumerate(symbols, FIRST_TOKEN)}
        self._text, offsets = self.encode(sentences, between=BREAK)
        spans: dict[str | None, list[tuple[int, int]]] = {}
        for offset, sentence in zip(offsets.tolist(), sentences, strict=True):
            for start, end, label in sentence.brackets:
                spans.setdefault(label, []).append((offset + start, offset + end))
        self._spans = {label: np.array(found).T for label, found in spans.items()}
        self._longest = {label: int((j - i).max()) for label, (i, j) in self._spans.items()}
        self._patterns: dict[tuple[str | None, int], SuffixIndex] = {}
        self.totals = SuffixIndex(self._text, max(map(len, sentences), default=0) + 2)

    @property
    def longest(self) -> int:
        """The tokens in the longest pattern."""
        return max(self._longest.values(), default=0)

    def longest_of(self, label: str | None) -> int:
        return self._longest.get(label, 0)

    def symbols(self, sentence: Sentence) -> Sequence[str | tuple[str, str]]:
        """The terminals, with `(word, tag)` for each word that this memory tells apart."""
        tokens = sentence.tokens(self._terminals)
        if not self._words:
            return tokens
        pairs = zip(map(str.lower, sentence.words), tokens, strict=True)
        return [pair if pair[0] in self._words else pair[1] for pair in pairs]

    def encode(
        self, sentences: Sequence[Sentence], between: int = UNSEEN
    ) -> tuple[Integers, Integers]:
        """The sentences as one text with their edges marked, and where each one's tokens begin."""
        text, offsets = [between], []
        for sentence in sentences:
            text.append(START)
            offsets.append(len(text))
            text.extend(map(self._ids.get, self.symbols(sentence), repeat(UNSEEN)))
            text += END, between
        return np.array(text, dtype=np.int64), np.array(offsets, dtype=np.int64)

    def unseen(self, sentences: Sequence[Sentence]) -> Counter[str | tuple[str, str]]:
        symbols = chain.from_iterable(map(self.symbols, sentences))
        return Counter(filterfalse(self._ids.__contains__, symbols))

    def count(self, tile: Sequence[str], label: str | None) -> tuple[int, int]:
        """The positive and total counts of a tile, spelled with terminals and `MARKS`."""
        string = [MARKS.get(symbol) or self._ids.get(symbol, UNSEEN) for symbol in tile]
        # One edge stands for all the places past it.
        string = [
            x for x, after in pairwise([*string, BREAK]) if x != after or x not in (START, END)
        ]
        left = string.index(OPEN) if OPEN in string else 0
        right = string[::-1].index(CLOSE) if CLOSE in string else 0
        plain = [symbol for symbol in string if symbol not in (OPEN, CLOSE)]
        return self.positives(label, max(left, right)).count(string), self.totals.count(plain)

    def positives(self, label: str | None, context: int) -> SuffixIndex:
        """The index of a label's patterns, each with its brackets and `context` symbols a side."""
        if (label, context) not in self._patterns:
            depth = self.longest_of(label) + 2 * context + 2
            self._patterns[label, context] = SuffixIndex(self._situated(label, context), depth)
        return self._patterns[label, context]

    def _situated(self, label: str | None, context: int) -> Integers:
        """`left [ pattern ] right BREAK` for every pattern, end to end."""
        starts, ends = self._spans.get(label, np.zeros((2, 0), dtype=np.int64))
        sizes = ends - starts + 2 * context + 3
        place = np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes) - context
        close = np.repeat(ends - starts + 1, sizes)
        source = np.repeat(starts, sizes) + place - (place > 0) - (place > close)
        text = self._text.take(source, mode="clip")
        text[place == 0], text[place == close] = OPEN, CLOSE
        text[place > close + context] = BREAK
        return text


def _are_tags(sentences: Corpus) -> bool:
    return 2 * sum(is_tag(word) for s in sentences for word in s.words) > sentences.token_count


def build_memories(corpus: Corpus, frequent_words: int) -> list[Memory]:
    """A memory of the terminals, and if asked a second that also knows the commonest words."""
    if not frequent_words:
        return [Memory(corpus)]
    words = Counter(map(str.lower, chain.from_iterable(sentence.words for sentence in corpus)))
    return [Memory(corpus), Memory(corpus, [word for word, _ in words.most_common(frequent_words)])]
