"""A sentence rewritten: with the treebank's spellings, or with binary brackets."""

from bisect import bisect_left
from dataclasses import replace
from itertools import chain

from grammar_torch.corpus.brackets import Bracket, in_preorder, require_nesting, shared_bracket
from grammar_torch.corpus.punctuation import is_punctuation
from grammar_torch.corpus.sentence import Sentence
from grammar_torch.corpus.tagsets import PARENTHESIS_NAMES
from grammar_torch.errors import CorpusError


def with_named_parentheses(sentence: Sentence) -> Sentence:
    """The sentence as a treebank spells it: each word or tag `(` is -LRB-, and `)` is -RRB-."""

    def named(tokens: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(map(PARENTHESIS_NAMES.get, tokens, tokens))

    tags = sentence.tags and named(sentence.tags)
    return replace(sentence, words=named(sentence.words), tags=tags)


def binarise(sentence: Sentence, *, rightwards: bool) -> Sentence:
    """Complete the brackets to a binary tree with unlabelled ones. Final punctuation goes high."""
    length = len(sentence)
    body_end, words, tags = length, sentence.words, sentence.tags or [None] * length
    while body_end > 1 and is_punctuation(words[body_end - 1], tags[body_end - 1]):
        body_end -= 1

    # Children come before their parents, so both tables hold only what is within the next phrase.
    ends = list(range(1, length + 1))  # Of the widest child that starts at each token.
    starting: list[list[Bracket]] = [[] for _ in words]  # By start, the narrowest first.

    def split(start: int, end: int) -> None:
        """Bracket the children of a phrase. `IndexError` means that they do not add up to it."""
        edges = [start]
        while (edge := ends[edges[-1]]) < end:
            edges.append(edge)
        if edge > end:
            raise IndexError
        if not rightwards or edges[-1] >= body_end:
            cut = max(2, bisect_left(edges, body_end) if rightwards else 0)
            starting[start] += [shared_bracket(start, edge) for edge in edges[cut:]]
            edges, end = edges[:cut], edges[cut] if cut < len(edges) else end
        for edge in edges[1:-1]:
            starting[edge].append(shared_bracket(edge, end))

    try:
        previous = length
        for bracket in reversed(sentence.brackets):
            start, end, _ = bracket
            if not 0 <= start <= previous:
                raise IndexError
            if (second := ends[start]) != end and ends[second] != end:
                split(start, end)
            starting[start].append(bracket)
            ends[start], previous = end, start
    except IndexError:
        return binarise(_in_order(sentence), rightwards=rightwards)
    if length and ends[0] < length:
        split(0, length)
        starting[0].append(shared_bracket(0, length))
    brackets = tuple(chain.from_iterable(reversed(starting)))[::-1]
    others = tuple(span for span in sentence.non_phrases if Bracket(*span) not in brackets)
    return replace(sentence, brackets=brackets, non_phrases=others)


def _in_order(sentence: Sentence) -> Sentence:
    """Sort the brackets of a sentence that was built by hand. Raise if they form no tree."""
    for start, end, _ in sentence.brackets:
        if not 0 <= start < end <= len(sentence):
            raise CorpusError(
                f"{sentence.source or 'a sentence'}: bracket {(start, end)} does not fit "
                f"{len(sentence)} words. Give fenceposts with 0 <= start < end <= {len(sentence)}."
            )
    ordered = replace(sentence, brackets=in_preorder(sentence.brackets))
    require_nesting(ordered)
    return ordered
