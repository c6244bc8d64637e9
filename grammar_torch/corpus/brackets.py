"""Operations on the brackets of one sentence: order, crossing, walking and binarising."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import accumulate

from grammar_torch.corpus.punctuation import is_punctuation
from grammar_torch.corpus.sentence import Bracket, Sentence
from grammar_torch.corpus.tagsets import PARENTHESIS_NAMES
from grammar_torch.errors import CorpusError


def in_preorder(brackets: Iterable[Bracket]) -> tuple[Bracket, ...]:
    """By start, the wider first. Equal spans keep their order."""
    return tuple(sorted(brackets, key=lambda bracket: (bracket[0], -bracket[1])))


def first_crossing(brackets: Iterable[Bracket]) -> str | None:
    """A description of the first crossing pair among `brackets` in preorder, if there is one."""
    enclosing: list[Bracket] = []
    for bracket in brackets:
        while enclosing and enclosing[-1].end <= bracket.start:
            enclosing.pop()
        if enclosing and enclosing[-1].end < bracket.end:
            return f"brackets {enclosing[-1][:2]} and {bracket[:2]} cross"
        enclosing.append(bracket)
    return None


def require_nesting(sentence: Sentence) -> None:
    if crossing := first_crossing(sentence.brackets):
        raise CorpusError(
            f"{sentence.source or 'a sentence'}: {crossing}, so they form no tree. "
            "Keep a subset with Corpus.without_crossing(), or write the sentence as jsonl."
        )


def walk(sentence: Sentence) -> Iterator[Bracket | int | None]:
    """The tree from left to right: a Bracket opens, a position is a token, and None closes."""
    require_nesting(sentence)
    waiting = list(reversed(sentence.brackets))
    ends: list[int] = []
    for position in range(len(sentence)):
        while waiting and waiting[-1].start == position:
            ends.append(waiting[-1].end)
            yield waiting.pop()
        yield position
        while ends and ends[-1] == position + 1:
            ends.pop()
            yield None


def has_labelled_root(sentence: Sentence) -> bool:
    if not sentence.brackets:
        return False
    start, end, label = sentence.brackets[0]
    return end - start == len(sentence) and label is not None


def keep_positions(sentence: Sentence, kept: Sequence[int]) -> Sentence:
    """The sentence of only the `kept` tokens. Brackets shrink, and go once they are empty."""
    if len(kept) == len(sentence):
        return sentence
    survives = set(kept)
    moved = list(accumulate((at in survives for at in range(len(sentence))), initial=0))
    brackets = (Bracket(moved[i], moved[j], label) for i, j, label in sentence.brackets)
    return Sentence(
        tuple(sentence.words[position] for position in kept),
        sentence.tags and tuple(sentence.tags[position] for position in kept),
        in_preorder(bracket for bracket in brackets if bracket.start < bracket.end),
        sentence.source,
    )


def with_named_parentheses(sentence: Sentence) -> Sentence:
    """The sentence as a treebank spells it: each word or tag `(` is -LRB-, and `)` is -RRB-."""

    def named(tokens: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(map(PARENTHESIS_NAMES.get, tokens, tokens))

    tags = sentence.tags and named(sentence.tags)
    return Sentence(named(sentence.words), tags, sentence.brackets, sentence.source)


def binarise(sentence: Sentence, *, rightwards: bool) -> Sentence:
    """Complete the brackets to a binary tree with unlabelled ones. Final punctuation goes high."""
    length = len(sentence)
    body_end, words, tags = length, sentence.words, sentence.tags or [None] * length
    while body_end > 1 and is_punctuation(words[body_end - 1], tags[body_end - 1]):
        body_end -= 1

    added: list[Bracket] = []

    def split(edges: list[int]) -> None:
        """Bracket the children of a phrase, given the fenceposts around and between them."""
        while len(edges) > 3 and (not rightwards or edges[-2] >= body_end):
            edges.pop()
            added.append(Bracket(edges[0], edges[-1]))
        added.extend([Bracket(start, edges[-1]) for start in edges[1:-2]])

    phrases = [[0]]
    for step in walk(sentence):
        if step is None:
            phrases[-2].append(phrases[-1][-1])
            split(phrases.pop())
        elif isinstance(step, int):
            phrases[-1].append(step + 1)
        else:
            phrases.append([step.start])
    if len(phrases[0]) > 2:
        added.append(Bracket(0, length))
        split(phrases[0])
    return replace(sentence, brackets=in_preorder([*sentence.brackets, *added]))
