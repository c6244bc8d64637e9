"""Classes for rare and unseen words, from their shape and their ending.

A class is a token of the vocabulary, such as `<unk:lower:ing>`. Its name is its whole definition,
so whatever stores the tokens stores the classes. A word belongs to the narrowest listed class that
fits it. No language is assumed: shapes come from Unicode, and endings from the corpus.

An ending has up to three letters. A class is kept if 20 of the rare words, and one in 250, fall to
it. A script without case is classed by the scripts of a word's first and last letters.
"""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import pairwise

UNKNOWN = "<unk>"
_LONGEST_ENDING = 3
#: A class needs this many rare words, and this share of them, so that its weights can be learned.
_LEAST_WORDS, _LEAST_SHARE = 20, 1 / 250
_NAME = re.compile(r"<unk:[a-z][a-z+]*(:[^\s:<>]+)?>")

#: The names of the classes that fit a word, from the narrowest to `UNKNOWN`.
Candidates = tuple[str, ...]


def is_class(token: object) -> bool:
    return token == UNKNOWN or (isinstance(token, str) and bool(_NAME.fullmatch(token)))


def first_word(tokens: Sequence[str]) -> int:
    """The position of the first token that has a letter or a digit, or else `len(tokens)`."""
    return next((at for at, t in enumerate(tokens) if any(map(str.isalnum, t))), len(tokens))


def candidates(word: str, is_first: bool, known: Container[str]) -> Candidates:
    """The classes that fit `word`.

    Args:
        word: Any token.
        is_first: Whether it opens its sentence, where a capital says little.
        known: The listed words. A capitalised form of one is seldom a new name.
    """
    shape, *marks = _shape(word)
    if shape == "capital":
        marks = ["first"] * is_first + ["known"] * (word.lower() in known) + marks
    shapes = ["+".join([shape, *marks[:count]]) for count in range(len(marks), -1, -1)]
    with_endings = (f"{shapes[0]}:{ending}" for ending in _endings(word))
    return *(f"<unk:{name}>" for name in (*with_endings, *shapes)), UNKNOWN


def learn_classes(rare: Iterable[Candidates]) -> list[str]:
    """Choose the classes for the `rare` words, each given by its candidates. `UNKNOWN` is first.

    From the narrowest up, a class is kept if enough words are left for it. Otherwise they fall to
    their next candidate. So every class, and `UNKNOWN` too, is the class of some rare word.
    """
    words: Counter[str] = Counter()
    wider: dict[str, str] = {}
    by_depth: dict[int, set[str]] = defaultdict(set)
    for names in rare:
        words[names[0]] += 1
        wider.update(pairwise(names))
        for depth, name in enumerate(reversed(names)):
            by_depth[depth].add(name)
    least = max(_LEAST_WORDS, _LEAST_SHARE * words.total())
    kept = set()
    for depth in range(len(by_depth) - 1, 0, -1):
        for name in by_depth[depth]:
            if words[name] >= least:
                kept.add(name)
            else:
                words[wider[name]] += words[name]

    def falls_to_unknown(name: str) -> bool:
        return name == UNKNOWN or (wider[name] not in kept and falls_to_unknown(wider[name]))

    # A word of a shape that the corpus lacks will get `UNKNOWN`, so that must be learned too.
    if kept and not words[UNKNOWN]:
        kept.remove(min(filter(falls_to_unknown, kept), key=lambda name: (words[name], name)))
    return [UNKNOWN, *sorted(kept)]


@lru_cache(maxsize=2**16)
def _shape(word: str) -> tuple[str, ...]:
    """The kind of the word's letters, and then what else it holds."""
    letters = list(filter(str.isalpha, word))
    has_digit = any(map(str.isdigit, word))
    marks = ["hyphen"] * any(unicodedata.category(c) == "Pd" for c in word)
    if not letters:
        return ("number", *marks) if has_digit else ("symbol",)
    marks = ["digit"] * has_digit + marks
    if word.islower():
        return "lower", *marks
    if word.isupper():
        return "upper", *marks
    if any(letter.isupper() or letter.istitle() for letter in letters):
        return "mixed" if letters[0].islower() else "capital", *marks
    # Without case, the script says most: a Japanese verb begins in kanji and ends in hiragana.
    return *dict.fromkeys(map(_script, (letters[0], letters[-1]))), *marks


def _script(letter: str) -> str:
    """The first word of the letter's Unicode name, such as `katakana`. Names never change."""
    return re.split("[^a-z]", unicodedata.name(letter, "letter").lower())[0]


def _endings(word: str) -> Iterator[str]:
    """The word's last letters, longest first, leaving it a stem. Vowel signs count as letters."""
    word = word.lower()
    for length in range(min(_LONGEST_ENDING, len(word) - 1), 0, -1):
        if all(unicodedata.category(c)[0] in "LM" for c in word[-length:]):
            yield word[-length:]
