"""A sentence rewritten: with the treebank's spellings, or with binary brackets."""

from dataclasses import replace

from grammar_torch.corpus.brackets import Bracket, in_preorder, walk
from grammar_torch.corpus.punctuation import is_punctuation
from grammar_torch.corpus.sentence import Sentence
from grammar_torch.corpus.tagsets import PARENTHESIS_NAMES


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
