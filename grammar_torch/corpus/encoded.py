"""A sentence as a grammar sees it. Parsing and training both start from this."""

from typing import TYPE_CHECKING, NamedTuple

from grammar_torch.corpus.preprocessing import Preprocessing
from grammar_torch.corpus.sentence import Sentence
from grammar_torch.corpus.vocabulary import Vocabulary

if TYPE_CHECKING:
    import numpy as np


class EncodedSentence(NamedTuple):
    """A sentence as it was read, after preprocessing, and as numbers."""

    original: Sentence
    seen: Sentence  # Its words are the terminals, and its brackets are those that the chart obeys.
    token_ids: list[int]
    preprocessing: Preprocessing
    is_full_tree: bool = False  # A span that has no bracket in `seen` is then no phrase.
    span_scores: "np.ndarray | None" = None  # [n+1, n+1]: a teacher's soft brackets, in nats.

    @property
    def reads_tags(self) -> bool:
        return self.preprocessing.terminals != "words"

    def kept(self) -> list[int]:
        """The position in `original` of each terminal."""
        return self.preprocessing.kept(self.original)


def encode(
    sentence: Sentence, preprocessing: Preprocessing, vocabulary: Vocabulary
) -> EncodedSentence:
    seen = preprocessing.apply(sentence)
    return EncodedSentence(sentence, seen, vocabulary.encode(seen.words), preprocessing)
