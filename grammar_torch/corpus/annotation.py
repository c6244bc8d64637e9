"""Telling full trees, where a span without a bracket is no phrase, from partial brackets."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Literal

from grammar_torch.corpus.sentence import Sentence

Annotation = Literal["auto", "full", "partial"]

# Shares of the spans that a binary tree would have. The WSJ and CRAFT have about 0.6.
_LEAST_OF_A_FILE, _LEAST_OF_A_SENTENCE = 0.45, 0.2
_LEAST_JUDGED_ALONE = 200  # Tokens. Smaller files are judged together.


def full_trees(sentences: Sequence[Sentence], annotation: Annotation = "auto") -> list[bool]:
    """Which sentences to take for full trees. One without any bracket never is.

    Under "auto", such a sentence has a bracket around the whole of it, and the sentences of its
    file that have one are nested, and bracketed as densely as a treebank.
    """
    if annotation != "auto":
        return [annotation == "full" and bool(sentence.brackets) for sentence in sentences]
    files = defaultdict(list)
    for at, sentence in enumerate(sentences):
        if sentence.brackets and sentence.brackets[0][:2] == (0, len(sentence)):
            files[sentence.source.rpartition(":")[0]].append(at)
    groups: list[list[int]] = [[]]
    for rooted in files.values():
        if all(len(sentences[at].spans) < 2 for at in rooted):
            continue  # Each is one chunk, such as a headline in a file of chunks.
        if sum(len(sentences[at]) for at in rooted) < _LEAST_JUDGED_ALONE:
            groups[0] += rooted
        else:
            groups.append(rooted)
    is_full = [False] * len(sentences)
    for group in groups:
        spans = {at: len(sentences[at].spans) for at in group}
        most = {at: len(sentences[at]) - 1 for at in group}
        if sum(spans.values()) >= _LEAST_OF_A_FILE * sum(most.values()):
            for at in group:
                is_full[at] = spans[at] >= _LEAST_OF_A_SENTENCE * most[at]
    return is_full
