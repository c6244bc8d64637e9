"""Terminals and their numbers."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, repeat
from typing import ClassVar

from grammar_torch.corpus.tagsets import PARENTHESIS_NAMES
from grammar_torch.errors import ConfigError, CorpusError

UNKNOWN = "<unk>"


class Vocabulary:
    """Distinct tokens, numbered from 0 in the order given.

    Where only one of `(` and `-LRB-` is listed, the other has its number too. So for `)`.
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

    @classmethod
    def build(
        cls,
        token_sequences: Iterable[Iterable[str]],
        min_count: int = 1,
        max_size: int | None = None,
    ) -> "Vocabulary":
        """UNKNOWN, then the `max_size` commonest tokens seen at least `min_count` times.

        Ties go alphabetically, so the order of the sentences does not matter.
        """
        if min_count < 1 or (max_size is not None and max_size < 1):
            raise ConfigError(
                f"The vocabulary's min_count ({min_count}) and max_size ({max_size}) "
                "must be at least 1."
            )
        counts = Counter(chain.from_iterable(token_sequences))
        del counts[UNKNOWN]
        frequent = [token for token, count in counts.items() if count >= min_count]
        frequent.sort(key=lambda token: (-counts[token], token))
        return cls([UNKNOWN, *frequent[:max_size]])

    def encode(self, tokens: Iterable[str]) -> list[int]:
        """Each token's number. An unseen one gets `unknown_id`, or -1 where there is none."""
        unseen = -1 if self.unknown_id is None else self.unknown_id
        return list(map(self._ids.get, tokens, repeat(unseen)))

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
