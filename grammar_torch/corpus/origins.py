"""Where each token was typed, so that a result for tokens can be joined to data about words."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

from grammar_torch.corpus.extras import PerToken
from grammar_torch.corpus.sentence import Sentence

#: The name of the extra that holds an `Origin` for each token.
ORIGINS = "grammar_torch.origins"

# A tokeniser respells quotes, dashes and ellipses, and drops invisible marks. So must a comparison.
_PLAIN = str.maketrans(
    dict.fromkeys('"“”„«»', "''")
    | dict.fromkeys("`‘’‚‹›", "'")
    | {"—": "--", "…": "..."}
    | dict.fromkeys("\u00ad\u200b\ue000", "")
)


class Origin(NamedTuple):
    """The typed word of which a token is a part."""

    number: int  # From 1, within its cell, its paragraph or its group of rows.
    typed: str
    source: str


def origins(sentence: Sentence) -> Sequence[Origin]:
    """The `Origin` of each token. Without a record, each token was typed as it is."""
    if ORIGINS in sentence.extras:
        return list(sentence.extras[ORIGINS])
    return [Origin(n, word, sentence.source) for n, word in enumerate(sentence.words, 1)]


def with_origins(sentence: Sentence, found: Sequence[Origin]) -> Sentence:
    return replace(sentence, extras={**sentence.extras, ORIGINS: PerToken(list(found))})


def plain_spelling(text: str) -> str:
    """The characters of `text` that tokenising leaves as they are, or respells alike."""
    return "".join(text.translate(_PLAIN).split())


def typed_word_of(tokens: Sequence[str], typed: Sequence[str]) -> list[int]:
    """For each of the `tokens` that were cut from the words `typed`, the index of its word.

    A token that the tokeniser added, such as a stop after an abbreviation, joins the one before.
    """
    pieces, words = ([*map(plain_spelling, each)] for each in (tokens, typed))
    text, ends = "".join(words), list(accumulate(map(len, words)))
    found, done = [0], 0
    for piece in pieces:
        is_added = piece == "." and not text.startswith(piece, done)
        if is_added or (start := text.find(piece, done)) < 0 or not piece:
            found.append(found[-1])
        else:
            found.append(bisect_right(ends, start))
            done = start + len(piece)
    return found[1:]
