"""A sentence: its words, their tags where known, and its brackets."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import TYPE_CHECKING, Literal

from grammar_torch.corpus import nltk_trees
from grammar_torch.corpus.brackets import Bracket, first_crossing, in_preorder
from grammar_torch.corpus.punctuation import is_punctuation
from grammar_torch.corpus.tagsets import EMPTY_TAG

if TYPE_CHECKING:
    from nltk import Tree

Span = tuple[int, int]
Terminals = Literal["auto", "tags", "words"]


@dataclass(frozen=True, slots=True)
class Sentence:
    """Words with optional tags, and any number of brackets.

    `brackets` are in preorder: by start, the wider first, a unary chain from the top down.
    One-word phrases are brackets; tags are not. `source` is the `file:line` that messages name.
    """

    words: tuple[str, ...]
    tags: tuple[str, ...] | None = None
    brackets: tuple[Bracket, ...] = ()
    source: str = field(default="", compare=False)

    def __len__(self) -> int:
        return len(self.words)

    def tokens(self, terminals: Terminals = "auto") -> tuple[str, ...]:
        """The terminals that a grammar sees: the tags if there are any, unless words are asked."""
        return self.words if terminals == "words" or self.tags is None else self.tags

    @property
    def spans(self) -> list[Span]:
        """The distinct bracketed spans of two or more tokens, in preorder."""
        return list(dict.fromkeys([(i, j) for i, j, _ in self.brackets if j - i > 1]))

    def to_tree(self) -> "Tree":
        """An `nltk.Tree`. A missing label is "", as is that of a root that had to be added."""
        return nltk_trees.to_tree(self)

    def _repr_svg_(self) -> str | None:
        """The tree, for a notebook. Brackets that cross form none, and the repr stands in."""
        return None if first_crossing(self.brackets) else nltk_trees.to_svg(self)

    @staticmethod
    def from_tree(
        tree: "Tree", *, keep_function_tags: bool = False, keep_empty_elements: bool = False
    ) -> "Sentence":
        """Read an `nltk.Tree` whose leaves are tagged words, bare words or `(word, tag)` pairs."""
        sentence = Sentence(*nltk_trees.from_tree(tree, keep_function_tags))
        return sentence if keep_empty_elements else without_empty_elements(sentence)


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


def without_empty_elements(sentence: Sentence) -> Sentence:
    """Remove the empty elements, such as traces, and the brackets that held only those."""
    if sentence.tags is None:
        return sentence
    spoken = [at for at, tag in enumerate(sentence.tags) if tag != EMPTY_TAG]
    return keep_positions(sentence, spoken)


def word_positions(sentence: Sentence) -> list[int]:
    """Return the positions of the tokens that are not punctuation."""
    marks = map(is_punctuation, sentence.words, sentence.tags or [None] * len(sentence))
    return [position for position, is_mark in enumerate(marks) if not is_mark]
