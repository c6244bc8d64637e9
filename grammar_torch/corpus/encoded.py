"""A sentence as a grammar sees it. Parsing and training both start from this."""

from dataclasses import replace
from typing import NamedTuple

from grammar_torch.corpus.preprocessing import Preprocessing
from grammar_torch.corpus.sentence import Sentence, keep_positions
from grammar_torch.corpus.vocabulary import Vocabulary


class EncodedSentence(NamedTuple):
    """A sentence as it was read, after preprocessing, and as numbers."""

    original: Sentence
    seen: Sentence  # Its words are the terminals, and its brackets are those that the chart obeys.
    token_ids: list[int]
    preprocessing: Preprocessing
    is_full_tree: bool = False  # A span that has no bracket in `seen` is then no phrase.

    @property
    def reads_tags(self) -> bool:
        return self.preprocessing.terminals != "words"

    def kept(self) -> list[int]:
        """The position in `original` of each terminal."""
        return self.preprocessing.kept(self.original)

    def preprocessed(self) -> Sentence:
        """The kept tokens of `original`, with the terminals in place of its words or its tags."""
        kept = keep_positions(self.original, self.kept())
        if self.reads_tags and kept.tags is not None:
            return replace(kept, tags=self.seen.words)
        return replace(kept, words=self.seen.words)


def encode(
    sentence: Sentence, preprocessing: Preprocessing, vocabulary: Vocabulary
) -> EncodedSentence:
    seen = preprocessing.apply(sentence)
    return EncodedSentence(sentence, seen, vocabulary._ids_of(seen.words), preprocessing)
