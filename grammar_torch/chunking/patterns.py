"""Reduce a corpus to the patterns that a chunker is to learn or be scored on."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise

from grammar_torch.chunking.extraction import extract_patterns
from grammar_torch.chunking.settings import Pattern
from grammar_torch.corpus import Bracket, Corpus, Sentence
from grammar_torch.errors import CorpusError

_ROOTS = frozenset(["S", "TOP", "ROOT"])


def labels_of(sentences: Iterable[Sentence]) -> list[str | None]:
    """The distinct labels in alphabetical order. Unlabelled patterns have None."""
    labels = {bracket.label for sentence in sentences for bracket in sentence.brackets}
    return sorted(labels, key=lambda label: label or "")


def select_patterns(
    corpus: Corpus, pattern: Pattern | None, labels: Sequence[str] | None
) -> Corpus:
    """The corpus with its patterns as its only brackets, none of which overlap.

    They are extracted if a `pattern` is named, and else the brackets that have one of `labels`.
    """
    if pattern is not None:
        corpus = extract_patterns(corpus, pattern)
    elif all(map(_has_root, corpus)) and any(len(s.brackets) > 1 for s in corpus):
        # NLTK writes a chunked sentence as a tree, whose root is no pattern.
        corpus = Corpus((replace(s, brackets=s.brackets[1:]) for s in corpus), corpus.terminals)
    if labels is not None:
        corpus = Corpus((_with_labels(sentence, labels) for sentence in corpus), corpus.terminals)
    for number, sentence in enumerate(corpus, 1):
        if problem := _problem(sentence):
            raise CorpusError(f"{sentence.source or f'sentence {number}'}: {problem}")
    return corpus


def is_flat(corpus: Corpus) -> bool:
    """Whether every bracket fits its sentence, and overlaps no other."""
    return not any(map(_problem, corpus))


def _has_root(sentence: Sentence) -> bool:
    return any(
        b.end - b.start == len(sentence) and b.label in _ROOTS for b in sentence.brackets[:1]
    )


def _with_labels(sentence: Sentence, labels: Sequence[str]) -> Sentence:
    return replace(sentence, brackets=tuple(b for b in sentence.brackets if b.label in labels))


def _problem(sentence: Sentence) -> str | None:
    for bracket in sentence.brackets:
        if not 0 <= bracket.start < bracket.end <= len(sentence):
            return (
                f"the pattern {bracket[:2]} does not fit {len(sentence)} tokens. "
                f"Give fenceposts with 0 <= start < end <= {len(sentence)}."
            )
    for first, second in pairwise(sorted(sentence.brackets, key=lambda b: (b.start, -b.end))):
        if second.start < first.end:
            relation = "are nested" if second.end <= first.end else "overlap"
            return (
                f"the patterns {_quoted(sentence, first)} and {_quoted(sentence, second)} "
                f"{relation}, and a chunker's patterns may neither nest nor overlap. Take flat "
                "ones from a treebank with --pattern (such as base-np), or train a chunker for "
                "each kind with --labels."
            )
    return None


def _quoted(sentence: Sentence, bracket: Bracket) -> str:
    tokens = sentence.tokens()[bracket.start : bracket.end]
    shown = tokens if len(tokens) <= 6 else (*tokens[:3], "...", *tokens[-2:])
    return f"[{bracket.label or ''} {' '.join(shown)} ] at {bracket[:2]}"
