"""A sentence: its words, their tags where known, and its brackets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from itertools import accumulate
from typing import TYPE_CHECKING, Any, Literal

from grammar_torch.corpus import nltk_trees
from grammar_torch.corpus.brackets import Bracket, first_crossing, in_preorder
from grammar_torch.corpus.extras import NO_EXTRAS, checked_extras, kept_extras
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

    `extras` maps names to whatever comes with the sentence. A value belongs to the whole sentence
    unless it is a `PerToken` or a `PerSpan`. The mapping is copied, and cannot be changed.
    Neither `source` nor `extras` takes part in comparing sentences.
    """

    words: tuple[str, ...]
    tags: tuple[str, ...] | None = None
    brackets: tuple[Bracket, ...] = ()
    source: str = field(default="", compare=False)
    extras: Mapping[str, Any] = field(default=NO_EXTRAS, compare=False)

    def __post_init__(self) -> None:
        if self.extras is not NO_EXTRAS:
            extras = checked_extras(self.extras, len(self.words), self.source)
            object.__setattr__(self, "extras", extras)

    def __repr__(self) -> str:
        names = [each.name for each in fields(self) if each.name != "extras" or self.extras]
        return f"{type(self).__name__}({', '.join(f'{n}={getattr(self, n)!r}' for n in names)})"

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


def _restore(sentence: Sentence, state: list[Any]) -> None:
    """Unpickle. The state that release 0.2 wrote ends before the extras."""
    for each, value in zip(fields(sentence), [*state, NO_EXTRAS], strict=False):
        object.__setattr__(sentence, each.name, value)


# Before Python 3.11.4, `dataclass` replaces a `__setstate__` that is written in the class.
Sentence.__setstate__ = _restore  # type: ignore[attr-defined]


def keep_positions(sentence: Sentence, kept: Sequence[int]) -> Sentence:
    """The sentence of only the `kept` tokens, whose positions ascend.

    Brackets shrink, and go once they are empty. Extras of tokens and spans move with them.
    """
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
        kept_extras(sentence.extras, kept, moved),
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
