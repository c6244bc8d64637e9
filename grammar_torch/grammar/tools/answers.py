"""Gather what several files say of the same sentence, so that nothing is asked twice."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from grammar_torch.corpus import Bracket, Sentence, Span
from grammar_torch.corpus.annotation import full_trees
from grammar_torch.corpus.brackets import in_preorder
from grammar_torch.corpus.transforms.editing import with_named_parentheses
from grammar_torch.errors import warn


class Unfinished(NamedTuple):
    """A `sentence` with the answers that agree, and every span that has been `answered`."""

    sentence: Sentence
    answered: frozenset[Span]


_NONE: frozenset[Span] = frozenset()


def unfinished(sentences: Sequence[Sentence]) -> list[Unfinished]:
    """Return each distinct sentence that has no full tree, under its first copy's source.

    Warn if the answers on one of them contradict each other.
    """
    copies: dict[tuple[str, ...], list[Sentence]] = defaultdict(list)
    finished = set()
    for sentence, is_full in zip(sentences, full_trees(sentences), strict=True):
        words = with_named_parentheses(sentence).words  # Treebanks and prose spell them apart.
        copies[words].append(sentence)
        if is_full:
            finished.add(words)
    found, disputed = [], []
    for words, alike in copies.items():
        if words in finished:
            continue
        answered = frozenset(span for each in alike for span in _answered(each)) or _NONE
        merged = _merged(alike) if answered or len(alike) > 1 else alike[0]
        found.append(Unfinished(merged, answered))
        if answered and not all(_agrees(merged, each) for each in alike):
            disputed.append(merged.source)
    if disputed:
        warn(
            f"The answers on {len(disputed):,} sentence(s) contradict each other, the first from "
            f"{disputed[0]}. Training learns both answers, and ask heeds the later one. "
            "Delete the wrong one."
        )
    return found


def _answered(sentence: Sentence) -> set[Span]:
    return {*((start, end) for start, end, _ in sentence.brackets), *sentence.non_phrases}


def _merged(copies: Sequence[Sentence]) -> Sentence:
    """Return the first copy with the answers of all. Where two disagree, the later one holds."""
    brackets: list[Bracket] = []
    non_phrases: set[Span] = set()
    for copy in reversed(copies):
        settled = non_phrases | {bracket[:2] for bracket in brackets}
        non_phrases |= set(copy.non_phrases) - settled
        for bracket in copy.brackets:
            if bracket[:2] not in settled and not any(_cross(bracket, b) for b in brackets):
                brackets.append(bracket)
    return replace(
        copies[0],
        tags=next((copy.tags for copy in copies if copy.tags), None),
        brackets=in_preorder(brackets),
        non_phrases=tuple(sorted(non_phrases)),
    )


def _agrees(merged: Sentence, copy: Sentence) -> bool:
    """Whether `merged` has kept each of the phrases and non-phrases of `copy`."""
    phrases = {bracket[:2] for bracket in merged.brackets}
    has_phrases = all(bracket[:2] in phrases for bracket in copy.brackets)
    return has_phrases and set(copy.non_phrases) <= set(merged.non_phrases)


def _cross(a: Bracket, b: Bracket) -> bool:
    return a.start < b.start < a.end < b.end or b.start < a.start < b.end < a.end
