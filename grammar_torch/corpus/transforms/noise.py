"""Seeded damage to brackets, for measuring what missing and misplaced ones cost."""

import random
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from grammar_torch.corpus.brackets import Bracket, first_crossing, in_preorder
from grammar_torch.corpus.sentence import Sentence, Span
from grammar_torch.errors import ConfigError


def drop_brackets(sentences: Sequence[Sentence], share: float, seed: int) -> list[Sentence]:
    chosen = _choose_spans(sentences, share, random.Random(seed))
    return [
        _keeping(sentence, tuple(b for b in sentence.brackets if b[:2] not in chosen[at]))
        for at, sentence in enumerate(sentences)
    ]


def displace_brackets(sentences: Sequence[Sentence], share: float, seed: int) -> list[Sentence]:
    generator = random.Random(seed)
    chosen = _choose_spans(sentences, share, generator)
    return [_displace(sentence, chosen[at], generator) for at, sentence in enumerate(sentences)]


def without_crossing(sentence: Sentence, generator: random.Random) -> Sentence:
    """Take the spans in random order, and keep each that crosses none kept before it."""
    if first_crossing(sentence.brackets) is None:
        return sentence
    spans = sentence.spans
    generator.shuffle(spans)
    kept: set[Span] = set()
    for i, j in spans:
        if not any(i < start < j < end or start < i < end < j for start, end in kept):
            kept.add((i, j))
    brackets = tuple(b for b in sentence.brackets if b[:2] in kept or b.end - b.start == 1)
    return replace(sentence, brackets=brackets)


def _keeping(sentence: Sentence, brackets: tuple[Bracket, ...]) -> Sentence:
    """The sentence with only these of its brackets. If it loses any, it is no full tree."""
    if len(brackets) == len(sentence.brackets):
        return sentence
    return replace(sentence, brackets=brackets, is_full_tree=False)


def _choose_spans(
    sentences: Sequence[Sentence], share: float, generator: random.Random
) -> dict[int, set[Span]]:
    """That share of the spans that constrain a parse. A larger share includes a smaller one."""
    if not 0 <= share <= 1:
        raise ConfigError(f"The share of brackets is {share}. Give a number from 0 to 1.")
    candidates = [
        (at, (i, j))
        for at, sentence in enumerate(sentences)
        for i, j in sentence.spans
        if j - i < len(sentence)
    ]
    generator.shuffle(candidates)
    chosen = defaultdict(set)
    for at, span in candidates[: round(share * len(candidates))]:
        chosen[at].add(span)
    return chosen


def _displace(sentence: Sentence, chosen: set[Span], generator: random.Random) -> Sentence:
    length = len(sentence)
    taken = {*sentence.spans, *sentence.non_phrases}
    moved = {}
    for i, j in sorted(chosen):
        # The nearest free span: one edge moves, or failing that the whole bracket slides.
        for step in range(1, length):
            one_edge = [(i - step, j), (i + step, j), (i, j - step), (i, j + step)]
            slid = [(i - step, j - step), (i + step, j + step)]
            if free := _free(one_edge, taken, length) or _free(slid, taken, length):
                moved[i, j] = generator.choice(free)
                taken.add(moved[i, j])
                break
    brackets = (Bracket(*moved.get((i, j), (i, j)), label) for i, j, label in sentence.brackets)
    return replace(sentence, brackets=in_preorder(brackets))


def _free(spans: list[Span], taken: set[Span], length: int) -> list[Span]:
    fitting = ((i, j) for i, j in spans if i >= 0 and j <= length and 1 < j - i < length)
    return [span for span in fitting if span not in taken]
