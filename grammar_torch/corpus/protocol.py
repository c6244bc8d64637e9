"""The tokens on which the field trains and scores induced grammars (Kim, Dyer and Rush 2019).

Punctuation and currency signs are left out, the rest is lower-cased, and a number is one N.
"""

import re
from typing import Literal, get_args

from grammar_torch.corpus.sentence import Sentence, word_positions
from grammar_torch.corpus.tagsets import is_tag
from grammar_torch.errors import ConfigError

Protocol = Literal["none", "kim-2019"]

#: Their grammars have no tree over one word, so such a sentence is neither trained on nor scored.
SHORTEST = 2
VOCABULARY_SIZE = 10_000
#: A number takes the stops and commas in it and after it, so `1,250.50` and `1.` are each one N.
NUMBER = re.compile(r"[0-9][0-9,.]*")

_CURRENCY_TAGS = ("$", "#")
_CURRENCY = re.compile(r"[A-Z]{0,3}\$|#")


def check_protocol(protocol: str) -> None:
    if protocol not in get_args(Protocol):
        raise ConfigError(f"protocol is {protocol!r}. Choose {' or '.join(get_args(Protocol))}.")


def protocol_positions(sentence: Sentence) -> list[int]:
    """The positions of the tokens that are neither punctuation nor a currency sign."""
    words, tags = sentence.words, sentence.tags
    return [at for at in word_positions(sentence) if not _is_currency(words[at], tags and tags[at])]


def _is_currency(word: str, tag: object) -> bool:
    """Judge by the tag, else by the word, which may be `US$`, or itself a tag such as `PRP$`."""
    if tag:
        return tag in _CURRENCY_TAGS
    return word in _CURRENCY_TAGS or (bool(_CURRENCY.fullmatch(word)) and not is_tag(word))
