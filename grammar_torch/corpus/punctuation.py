"""What counts as punctuation."""

import unicodedata
from functools import lru_cache

from grammar_torch.corpus.tagsets import PUNCTUATION_TAGS, WORD_TAGS

# Unicode files these under punctuation, but they are read aloud, or stand for a hidden word.
_WORD_LIKE = "#%&@§‰_"


def is_punctuation(word: str, tag: str | None = None) -> bool:
    """Judge by a Penn or Universal tag, else by the word, which may itself be a tag."""
    if tag is not None and (tag in WORD_TAGS or _is_mark(tag)):
        return tag not in WORD_TAGS
    return _is_mark(word)


@lru_cache(maxsize=2**16)
def _is_mark(symbol: str) -> bool:
    return symbol in PUNCTUATION_TAGS or (bool(symbol) and all(map(_is_mark_character, symbol)))


def _is_mark_character(character: str) -> bool:
    is_mark = character == "`" or unicodedata.category(character).startswith("P")
    return is_mark and character not in _WORD_LIKE
