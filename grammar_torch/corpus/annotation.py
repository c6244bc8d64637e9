"""Telling full trees, where a span without a bracket is no phrase, from partial brackets."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean
from typing import Literal

from grammar_torch.corpus.sentence import Sentence, word_positions

Annotation = Literal["auto", "full", "partial"]

# Shares of the spans that a binary tree would have. The WSJ and CRAFT have about 0.6.
_LEAST_OF_A_FILE, _LEAST_OF_A_SENTENCE = 0.45, 0.2
_LEAST_JUDGED_ALONE = 200  # Tokens. Smaller files are judged together.
_LEAST_SPANS = 6  # The mean of trees that are not whole by chance.


def is_annotated(sentence: Sentence) -> bool:
    return bool(sentence.brackets or sentence.non_phrases)


def full_trees(sentences: Sequence[Sentence], annotation: Annotation = "auto") -> list[bool]:
    """Which sentences to take for full trees. One without any bracket never is.

    Under "auto", a sentence's own `is_full_tree` decides. Where that is None, a full tree has a
    bracket around the whole of it, and the sentences of its file that have one are nested, and
    bracketed as densely as a treebank.

    Density is the share of the spans that a binary tree would have. A file's rooted sentences need
    45% together, and each of them needs 20%. Files with under 200 tokens of rooted sentences are
    judged together. A sentence with `non_phrases` is partial, unless its `is_full_tree` is True.
    """
    if annotation != "auto":
        return [annotation == "full" and bool(sentence.brackets) for sentence in sentences]
    files = defaultdict(list)
    for at, sentence in enumerate(sentences):
        if sentence.brackets and sentence.brackets[0][:2] == (0, len(sentence)):
            files[sentence.source.rpartition(":")[0]].append(at)
    groups: list[list[int]] = [[]]
    for rooted in files.values():
        rooted = _without_the_thinned(sentences, rooted)
        if all(sentences[at].is_full_tree is False for at in rooted):
            continue  # Answers to questions must not thin the small treebanks that they join.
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
    for at, sentence in enumerate(sentences):
        if sentence.is_full_tree is not None or sentence.non_phrases:
            is_full[at] = bool(sentence.is_full_tree and sentence.brackets)
    return is_full


def _without_the_thinned(sentences: Sequence[Sentence], file: list[int]) -> list[int]:
    """Leave out the sentences that say they are partial, if the others were left whole by design.

    If brackets were dropped throughout a file, the sentences that happened to lose none have few.
    """
    others = [at for at in file if sentences[at].is_full_tree is not False]
    if not 0 < len(others) < len(file):
        return file
    return others if fmean(len(sentences[at].spans) for at in others) >= _LEAST_SPANS else file


def spans_its_words(sentence: Sentence) -> bool:
    """Whether one bracket holds every word. Some treebanks leave punctuation outside the root."""
    spans = [bracket[:2] for bracket in sentence.brackets]
    if (0, len(sentence)) in spans:
        return True
    words = word_positions(sentence)
    return bool(words) and any(i <= words[0] and words[-1] < j for i, j in spans)
