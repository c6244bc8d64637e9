"""Characters as tokens, for sequences and for scripts that have no spaces.

White space is no token, and an accent stays with its letter.
"""

import unicodedata
from dataclasses import replace
from itertools import accumulate
from typing import Any

from grammar_torch.corpus.brackets import Bracket, in_preorder
from grammar_torch.corpus.extras import PerSpan, PerToken
from grammar_torch.corpus.formats.document import Document, Oversized, check_length
from grammar_torch.corpus.origins import origins, with_origins
from grammar_torch.corpus.sentence import Sentence


def in_characters(document: Document, sentences: list[Sentence]) -> list[Sentence]:
    """Split each word. Brackets keep their text, and a word's tag labels a bracket around it."""
    split = []
    for sentence in sentences:
        words = list(map(_characters, sentence.words))
        posts = list(accumulate(map(len, words), initial=0))
        try:
            check_length(posts[-1])
        except Oversized as problem:
            name, _, number = sentence.source.rpartition(":")
            # A question's source is a line of another file.
            is_here = name == document.name and number.isdecimal()
            line = int(number) - document.lines_before if is_here else 1
            document.reject(problem, line, len(sentences) > 1)
            continue
        tagged = [(at, at + 1, tag) for at, tag in enumerate(sentence.tags or ())]
        moved = (Bracket(posts[i], posts[j], name) for i, j, name in [*sentence.brackets, *tagged])
        extras = {k: v for k, v in sentence.extras.items() if not isinstance(v, PerToken | PerSpan)}
        if document.options.keep_origins:  # Each character keeps the values of its word.
            for name, values in with_origins(sentence, origins(sentence)).extras.items():
                if isinstance(values, PerToken):
                    pairs = zip(values, words, strict=True)
                    extras[name] = PerToken([value for value, word in pairs for _ in word])
        if sentence.extras.keys() - extras.keys():
            document.remark_on_file("Left out the extras of words and spans, which were split")
        if tokens := tuple(character for word in words for character in word):
            brackets = in_preorder(bracket for bracket in moved if bracket.start < bracket.end)
            ruled_out = tuple((posts[i], posts[j]) for i, j in sentence.non_phrases)
            parts: dict[str, Any] = {
                "brackets": brackets,
                "extras": extras,
                "non_phrases": ruled_out,
            }
            split.append(replace(sentence, words=tokens, tags=None, **parts))
    return split


def _characters(word: str) -> list[str]:
    """An accent stays with its letter."""
    characters: list[str] = []
    for character in "".join(word.split()):
        if characters and unicodedata.category(character)[0] == "M":
            characters[-1] += character
        else:
            characters.append(character)
    return characters
