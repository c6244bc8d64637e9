"""What the scores share: pairing sentences, and counting crossings."""

from collections.abc import Iterable, Sequence
from typing import Self

from grammar_torch.corpus import Sentence, Span
from grammar_torch.corpus.corpus import SentenceLike, as_sentence, as_sentences, listed_sentences
from grammar_torch.corpus.sentence import without_empty_elements, without_false_tags
from grammar_torch.display.tables import TableReport
from grammar_torch.errors import CorpusError

Parses = Sequence[Sentence | None]
"""One parse for each gold sentence; None where the parser found none."""

# The same, and the gold trees, in any form that a caller may give.
GivenParses = Iterable[SentenceLike | None]
Gold = Iterable[SentenceLike]

#: The label of the flat tree that keeps the place of a sentence without a parse.
NO_PARSE = "NOPARSE"


class AdditiveScores(TableReport):
    """A report whose dataclass fields are all sums over sentences."""

    @classmethod
    def total(cls, parts: Iterable[Self]) -> Self:
        """Add up `parts`, field by field."""
        return cls(*map(sum, zip(*(vars(part).values() for part in parts), strict=True)))


def is_placeholder(tree: Sentence) -> bool:
    return bool(tree.brackets) and tree.brackets[0].label == NO_PARSE


def count_crossing(spans: Iterable[Span], gold: Sequence[Span], length: int) -> int:
    """How many of `spans` cross a span of `gold`, in near-linear time.

    (i, j) crosses when a gold span around j starts after i, or one around i ends before j.
    """
    starts = _latest_starts(gold, length)
    mirrored = _latest_starts([(length - j, length - i) for i, j in gold], length)
    return sum(starts[j] > i or mirrored[length - i] > length - j for i, j in spans)


def _latest_starts(spans: Sequence[Span], length: int) -> list[int]:
    """For each fencepost, the latest start of a span that holds it strictly inside; else 0."""
    waiting, around, starts = sorted(spans, reverse=True), [(0, length + 1)], []
    for fencepost in range(length + 1):
        while around[-1][1] <= fencepost:
            around.pop()
        starts.append(around[-1][0])
        while waiting and waiting[-1][0] == fencepost:
            around.append(waiting.pop())
    return starts


def place(number: int, *sentences: Sentence | None) -> str:
    """`sentence 3 (gold.mrg:7, test.mrg:3)`, with as many sources as are known."""
    sources = dict.fromkeys(s.source for s in sentences if s is not None and s.source)
    sources.pop(name := f"sentence {number}", None)  # A sentence from memory has this as source.
    return name + (f" ({', '.join(sources)})" if sources else "")


def first_difference(gold: Sequence[str], test: Sequence[str]) -> str:
    """Say where two unequal lists of tokens part."""
    shared = min(len(gold), len(test))
    at = next((k for k in range(shared) if gold[k] != test[k]), shared)
    expected, found = (repr(side[at]) if at < len(side) else "missing" for side in (gold, test))
    lengths = "" if len(gold) == len(test) else f" ({len(gold)} tokens against {len(test)})"
    return f"token {at + 1} is {expected} in gold and {found} in test{lengths}"


def in_step(gold: Gold, test: GivenParses) -> tuple[list[Sentence], list[Sentence | None]]:
    """Return both as lists of sentences, of which there must be equally many."""
    truths, given = as_sentences(gold), list(listed_sentences(test))
    parses = [None if each is None else as_sentence(each, n) for n, each in enumerate(given, 1)]
    require_same_number(truths, parses)
    for at, (truth, parse) in enumerate(zip(truths, parses, strict=True)):
        if (
            parse
            and hasattr(given[at], "leaves")
            and {*truth.tokens()}.isdisjoint(parse.tags or ())
        ):
            parses[at] = without_false_tags(parse, {bracket.label for bracket in truth.brackets})
    return truths, parses


def require_same_number(gold: Parses, test: Parses) -> None:
    """Refuse lists of unequal length, and name the sentence where they fall out of step."""
    if len(gold) == len(test):
        return
    pairs = enumerate(zip(gold, test, strict=False))
    shared = min(len(gold), len(test))
    at = next((k for k, (g, t) in pairs if g and t and not same_tokens(g, t)), shared)
    where = place(at + 1, *gold[at : at + 1], *test[at : at + 1])
    raise CorpusError(
        f"Gold has {len(gold)} sentences and test has {len(test)}; they first differ at {where}. "
        "Give one parse for each gold sentence, in the same order."
    )


def same_tokens(gold: Sentence, test: Sentence) -> bool:
    """Whether `test` is over the words of `gold`, or over its tags."""
    spoken = without_empty_elements(gold)
    return without_empty_elements(test).words in (spoken.words, spoken.tags)


def paired(gold: Gold, predicted: GivenParses) -> list[tuple[Sentence, Sentence | None]]:
    """Each gold sentence with its parse, which must be over the same words or their tags.

    A NOPARSE tree becomes None: it crosses nothing, and would otherwise count as right.
    """
    pairs = list(zip(*in_step(gold, predicted), strict=True))
    for number, (truth, parse) in enumerate(pairs, 1):
        if parse is not None and parse.words not in (truth.words, truth.tags):
            over_tags = truth.tags is not None and set(parse.words) <= set(truth.tags)
            difference = first_difference(
                truth.tokens("tags" if over_tags else "words"), parse.words
            )
            raise CorpusError(
                f"{place(number, truth, parse)}: {difference}. "
                "Give one parse for each gold sentence, over the same tokens and in the same order."
            )
    return [(truth, None if parse and is_placeholder(parse) else parse) for truth, parse in pairs]
