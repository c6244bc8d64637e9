"""Terminals and their numbers."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, repeat
from typing import ClassVar

from grammar_torch.corpus.tagsets import PARENTHESIS_NAMES
from grammar_torch.corpus.word_classes import (
    UNKNOWN as UNKNOWN,
    candidates,
    first_word,
    is_class,
    learn_classes,
)
from grammar_torch.errors import ConfigError, CorpusError


class Vocabulary:
    """Distinct tokens, numbered from 0 in the order given.

    Where only one of `(` and `-LRB-` is listed, the other has its number too. So for `)`.
    A token such as `<unk:lower:ing>` is a word class, which stands for unlisted words that fit it.
    """

    def __init__(self, tokens: Iterable[str]) -> None:
        self.tokens = tuple(tokens)
        self._ids = {token: number for number, token in enumerate(self.tokens)}
        if len(self._ids) < len(self.tokens):
            repeated = Counter(self.tokens).most_common(1)[0][0]
            raise CorpusError(f"The vocabulary repeats {repeated!r}. List each token once.")
        for spellings in PARENTHESIS_NAMES.items():
            for listed, other in (spellings, spellings[::-1]):
                if listed in self._ids:
                    self._ids.setdefault(other, self._ids[listed])
        self.unknown_id = self._ids.get(UNKNOWN)

    @cached_property
    def classes(self) -> tuple[str, ...]:
        """The tokens that stand for unlisted words: `UNKNOWN`, and any word classes."""
        return tuple(filter(is_class, self.tokens))

    @cached_property
    def _has_word_classes(self) -> bool:
        return any(name != UNKNOWN for name in self.classes)

    @classmethod
    def build(
        cls,
        token_sequences: Iterable[Iterable[str]],
        min_count: int = 1,
        max_size: int | None = None,
        *,
        word_classes: bool = False,
    ) -> "Vocabulary":
        """UNKNOWN, then the `max_size` commonest tokens seen at least `min_count` times.

        Ties go alphabetically, so the order of the sentences does not matter.

        With `word_classes`, classes by shape and ending follow UNKNOWN, beyond `max_size`. They are
        learned from the tokens that are left out or, if none is, from those seen once. Each
        sequence is then a sentence.
        """
        if min_count < 1 or (max_size is not None and max_size < 1):
            raise ConfigError(
                f"The vocabulary's min_count ({min_count}) and max_size ({max_size}) "
                "must be at least 1."
            )
        sentences = list(map(tuple, token_sequences)) if word_classes else []
        counts = Counter(chain.from_iterable(sentences or token_sequences))
        del counts[UNKNOWN]
        frequent = [token for token, count in counts.items() if count >= min_count]
        frequent.sort(key=lambda token: (-counts[token], token))
        words = dict.fromkeys(frequent[:max_size])
        rare = counts.keys() - words or {token for token, count in counts.items() if count == 1}
        fitting = (
            candidates(token, at == first, words)
            for sentence, first in zip(sentences, map(first_word, sentences), strict=True)
            for at, token in enumerate(sentence)
            if token in rare and not is_class(token)
        )
        return cls(dict.fromkeys([*learn_classes(fitting), *words]))

    def encode(self, tokens: Iterable[str]) -> list[int]:
        """Each token's number. An unseen one gets its class's, or `unknown_id`, or else -1.

        A class may depend on whether the word opens its sentence, so give whole sentences.
        """
        if not self._has_word_classes:
            unseen = -1 if self.unknown_id is None else self.unknown_id
            return list(map(self._ids.get, tokens, repeat(unseen)))
        ids, first = self._ids, first_word(sentence := tuple(tokens))
        return [
            ids[token] if token in ids else self._class_id(token, at == first)
            for at, token in enumerate(sentence)
        ]

    def class_ids(self, sentence: Sequence[str]) -> list[int]:
        """The number that each token of `sentence` would get if it were unseen."""
        first = first_word(sentence)
        return [self._class_id(token, at == first) for at, token in enumerate(sentence)]

    @cached_property
    def _class_sizes(self) -> Counter[int]:
        """By its number, how many listed words each class would take if they were unseen."""
        words = [t for t in self.tokens if not is_class(t)] if self._has_word_classes else []
        fitting = ({self._class_id(word, True), self._class_id(word, False)} for word in words)
        return Counter(chain.from_iterable(fitting))

    def _share(self, token: str, number: int) -> float:
        """The share that `token` has of the probability of its `number`.

        A class stands for many words, so a new word would otherwise be as likely as a common one.
        It shares its class equally with as many others as the vocabulary has words of that class.
        """
        return 1.0 if token in self else 1 / (1 + self._class_sizes[number])

    def _class_id(self, token: str, is_first: bool) -> int:
        fitting = candidates(token, is_first, self._ids)
        return next((self._ids[name] for name in fitting if name in self._ids), -1)

    def _ids_of(self, tokens: Iterable[str]) -> list[int]:
        """Encode tokens for a caller that keeps them, and so never has to decode the numbers."""
        return self.encode(tokens)

    def __len__(self) -> int:
        return len(self.tokens)

    def __iter__(self) -> Iterator[str]:
        return iter(self.tokens)

    def __contains__(self, token: object) -> bool:
        return token in self._ids

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Vocabulary) and self.tokens == other.tokens

    def __hash__(self) -> int:
        return hash(self.tokens)

    def __repr__(self) -> str:
        more = " …" if len(self) > 8 else ""
        return f"<Vocabulary of {len(self):,} tokens: {' '.join(self.tokens[:8])}{more}>"


class OpenVocabulary(Vocabulary):
    """Every word, for a grammar that reads spellings. A word's number is a digest of it.

    So all copies agree without having met the same words, or in the same order.
    """

    #: What `encode` has seen, for a model that is then called with only the numbers.
    _words: ClassVar[dict[int, str]] = {}

    def __init__(self) -> None:
        super().__init__([UNKNOWN])

    def encode(self, tokens: Iterable[str]) -> list[int]:
        listed = list(tokens)
        numbers = self._ids_of(listed)
        self._words.update(zip(numbers, listed, strict=True))
        return numbers

    def _ids_of(self, tokens: Iterable[str]) -> list[int]:
        spellings = (token.encode(errors="surrogatepass") for token in tokens)
        return [int.from_bytes(hashlib.blake2b(s, digest_size=8).digest()) >> 1 for s in spellings]

    def decode(self, numbers: Iterable[int]) -> list[str]:
        try:
            return [self._words[number] for number in numbers]
        except KeyError as error:
            raise CorpusError(
                f"No word has the number {error}. Number words with this grammar's encode."
            ) from None

    def __contains__(self, token: object) -> bool:
        return isinstance(token, str)

    def __repr__(self) -> str:
        return "<Vocabulary of every word>"
