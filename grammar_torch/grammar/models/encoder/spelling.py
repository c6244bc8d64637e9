"""A fixed bias on the tag scores, which tells punctuation from words by their spelling.

A small treebank has too little punctuation to learn this from. It matters because EVALB skips a
sentence in which a punctuation mark is tagged as a word, or a word as punctuation.
"""

import functools
import re

from grammar_torch.corpus.tagsets import PARENTHESIS_NAMES, PUNCTUATION_TAGS

_PUNCTUATION = re.compile(r"[,.:;?!“”]+|--+|``|''|-[LR][RSC]B-")
_BIAS = 6.0  # In nats. Training includes the bias, so a corpus that disagrees can override it.


@functools.lru_cache(maxsize=2**13)
def tag_biases(word: str, tags: tuple[str, ...]) -> list[float]:
    """Return the bias to add to the score of each of `tags`, for `word`.

    Only punctuation tags are biased: up if the word is punctuation, down if it has a letter or a
    digit, and further up if the tag is spelt like the word.
    """
    word = PARENTHESIS_NAMES.get(word, word)
    sign = 1 if _PUNCTUATION.fullmatch(word) else -1 if any(map(str.isalnum, word)) else 0
    return [_BIAS * (sign + (tag == word)) if tag in PUNCTUATION_TAGS else 0.0 for tag in tags]
