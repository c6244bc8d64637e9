"""A sentence: its words, their tags where known, and its brackets."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, NamedTuple

if TYPE_CHECKING:
    from nltk import Tree

Span = tuple[int, int]
Terminals = Literal["auto", "tags", "words"]


class Bracket(NamedTuple):
    """A phrase over the half-open span of fenceposts `(start, end)`."""

    start: int
    end: int
    label: str | None = None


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
        from grammar_torch.corpus.nltk_trees import to_tree

        return to_tree(self)

    def _repr_svg_(self) -> str | None:
        """The tree, for a notebook. Brackets that cross form none, and the repr stands in."""
        from grammar_torch.corpus.brackets import first_crossing

        return None if first_crossing(self.brackets) else self.to_tree()._repr_svg_()

    @staticmethod
    def from_tree(
        tree: "Tree", *, keep_function_tags: bool = False, keep_empty_elements: bool = False
    ) -> "Sentence":
        """Read an `nltk.Tree` whose leaves are tagged words, bare words or `(word, tag)` pairs."""
        from grammar_torch.corpus.nltk_trees import from_tree

        return from_tree(tree, keep_function_tags, keep_empty_elements)
