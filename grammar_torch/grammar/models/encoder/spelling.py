"""What a word's spelling says of its tag, before any training.

A few trees show too little punctuation to learn it from, and EVALB leaves out a sentence in which
a mark is taken for a word, or a word for a mark.
"""

import functools
import re

from grammar_torch.corpus.tagsets import PARENTHESIS_NAMES, PUNCTUATION_TAGS

_MARK = re.compile(r"[,.:;?!“”]+|--+|``|''|-[LR][RSC]B-")
_NATS = 6.0  # It is part of the trained score, so a corpus that disagrees can overrule it.


@functools.lru_cache(maxsize=2**14)
def tag_leanings(word: str, tags: tuple[str, ...]) -> list[float]:
    """To add to each tag's score. A mark leans to punctuation, and most to a tag of its name."""
    word = PARENTHESIS_NAMES.get(word, word)
    leaning = 1 if _MARK.fullmatch(word) else -1 if any(map(str.isalnum, word)) else 0
    return [_NATS * (leaning + (tag == word)) if tag in PUNCTUATION_TAGS else 0.0 for tag in tags]
