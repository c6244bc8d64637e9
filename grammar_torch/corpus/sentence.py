"""A sentence: its words, their tags where known, and its brackets."""

from collections.abc import Mapping, Sequence, Set as AbstractSet
from dataclasses import dataclass, field, fields, replace
from itertools import accumulate
from typing import TYPE_CHECKING, Any, Literal, Self

from grammar_torch.corpus import nltk_trees
from grammar_torch.corpus.brackets import Bracket, first_crossing, in_preorder
from grammar_torch.corpus.extras import NO_EXTRAS, checked_extras, kept_extras
from grammar_torch.corpus.fields import Malformed, plain_fields
from grammar_torch.corpus.punctuation import is_punctuation
from grammar_torch.corpus.tagsets import EMPTY_TAG, category
from grammar_torch.errors import CorpusError
from grammar_torch.runtime.frozen import rebuildable

if TYPE_CHECKING:
    from nltk import Tree

Span = tuple[int, int]
Terminals = Literal["auto", "tags", "words"]

_ONLY_BRACKETS = frozenset([Bracket])


@rebuildable
@dataclass(frozen=True, slots=True)
class Sentence:
    """Words with optional tags, and any number of brackets.

    `brackets` are in preorder: by start, the wider first, a unary chain from the top down.
    One-word phrases are brackets; tags are not. `source` is the `file:line` that messages name.
    Lists and arrays may stand for the tuples, and `(i, j)` or `(i, j, label)` for a `Bracket`.

    `extras` maps names to whatever comes with the sentence. A value belongs to the whole sentence
    unless it is a `PerToken` or a `PerSpan`. The mapping is copied, and cannot be changed.

    `is_full_tree` says whether a span without a bracket is no phrase, or merely unknown. None
    leaves that to be judged from the brackets. `non_phrases` lists spans known to be no phrase.

    `source`, `extras` and `is_full_tree` take no part in comparing sentences.
    """

    words: tuple[str, ...]
    tags: tuple[str, ...] | None = None
    brackets: tuple[Bracket, ...] = ()
    source: str = field(default="", compare=False)
    extras: Mapping[str, Any] = field(default=NO_EXTRAS, compare=False)
    is_full_tree: bool | None = field(default=None, compare=False)
    non_phrases: tuple[Span, ...] = ()

    def __post_init__(self) -> None:
        if not (  # The readers make millions of sentences, whose fields need no work.
            type(self.words) is type(self.brackets) is type(self.non_phrases) is tuple
            and (self.tags is None or type(self.tags) is tuple)
            and _ONLY_BRACKETS.issuperset(map(type, self.brackets))
            and not self.non_phrases
        ):
            try:
                plain = plain_fields(self.words, self.tags, self.brackets, self.non_phrases)
            except Malformed as problem:
                raise CorpusError(f"{self.source or 'a sentence'}: {problem}.") from None
            for name, value in plain.items():
                object.__setattr__(self, name, value)
        if self.is_full_tree is not None and type(self.is_full_tree) is not bool:
            if self.is_full_tree not in (True, False):
                raise CorpusError(
                    f"{self.source or 'a sentence'}: is_full_tree is {self.is_full_tree!r}. "
                    "Give True, False or None."
                )
            object.__setattr__(self, "is_full_tree", bool(self.is_full_tree))
        if self.extras is not NO_EXTRAS:
            extras = checked_extras(self.extras, len(self.words), self.source)
            object.__setattr__(self, "extras", extras)

    def __repr__(self) -> str:
        shown = fields(self)[:4] + tuple(
            each for each in fields(self)[4:] if getattr(self, each.name) != each.default
        )
        names = [each.name for each in shown]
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

    def to(self, *_: Any, **__: Any) -> Self:
        """Return the sentence itself. Lightning calls this when it moves a batch to a device."""
        return self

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
    """Unpickle. The state that release 0.2 wrote lacks the later fields."""
    for at, each in enumerate(fields(sentence)):
        object.__setattr__(sentence, each.name, state[at] if at < len(state) else each.default)


# Before Python 3.11.4, `dataclass` replaces a `__setstate__` that is written in the class.
Sentence.__setstate__ = _restore  # type: ignore[attr-defined]


def keep_positions(sentence: Sentence, kept: Sequence[int]) -> Sentence:
    """The sentence of only the `kept` tokens, whose positions ascend.

    Brackets shrink, and go once they are empty. Extras of tokens and spans move with them.
    A span is no longer known to be no phrase if it loses its first or last token, or if a bracket
    shrinks to it.
    """
    if len(kept) == len(sentence):
        return sentence
    survives = set(kept)
    moved = list(accumulate((at in survives for at in range(len(sentence))), initial=0))
    brackets = [Bracket(moved[i], moved[j], label) for i, j, label in sentence.brackets]
    others = {(moved[i], moved[j]) for i, j in sentence.non_phrases if {i, j - 1} <= survives}
    return Sentence(
        tuple(sentence.words[position] for position in kept),
        sentence.tags and tuple(sentence.tags[position] for position in kept),
        in_preorder(bracket for bracket in brackets if bracket.start < bracket.end),
        sentence.source,
        kept_extras(sentence.extras, kept, moved),
        sentence.is_full_tree,
        tuple(others.difference(bracket[:2] for bracket in brackets)) if others else (),
    )


def rebracketed(sentence: Sentence, brackets: tuple[Bracket, ...], **changes: Any) -> Sentence:
    """The sentence under other brackets, without what its own annotation said of other spans."""
    return replace(sentence, brackets=brackets, is_full_tree=None, non_phrases=(), **changes)


def without_false_tags(sentence: Sentence, phrases: AbstractSet[str | None]) -> Sentence:
    """Read the tags of an `nltk.Tree` as one-word phrases, if one is among the labels `phrases`.

    A tree without tags, such as `(S (NP dogs) (VP bark))`, may look as if it had them.
    """
    labels = [category(tag) for tag in sentence.tags or ()] if phrases else []
    if phrases.isdisjoint(labels):
        return sentence
    added = (Bracket(at, at + 1, label) for at, label in enumerate(labels))
    return replace(sentence, tags=None, brackets=in_preorder([*sentence.brackets, *added]))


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
