"""From a labelled tree to binary and unary nodes, with parent annotation and markovisation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from grammar_torch.corpus import Bracket, Sentence
from grammar_torch.errors import CorpusError

#: The kinds of category, in the order in which a grammar numbers them.
INTERMEDIATE, PHRASE, TAG = range(3)
#: The label of the root that is added to a sentence if no bracket covers all of it.
ROOT = "ROOT"
#: Stands for a child that a node does not have.
NO_CHILD = -1


class Category(NamedTuple):
    """A symbol before any split. `label` is what a tree shows, and None hides the node."""

    kind: int
    name: str
    label: str | None


#: A category, and the positions of its left and right child in the list of nodes.
Node = tuple[Category, int, int]


@dataclass(frozen=True)
class Binariser:
    """Binarises to the left, so that `A -> B C D` becomes `A -> @A D` and `@A -> B C`.

    The two orders are those of Klein and Manning (2003).

    Args:
        vertical: The labels in a phrase's category: 1 for its own, and 2 to add its parent's.
        horizontal: The number of the siblings to its right that an intermediate category
            remembers. None remembers all, which keeps the probability of every long rule.
    """

    vertical: int = 1
    horizontal: int | None = None

    def nodes(self, tree: Sentence, tags: Sequence[str] | None) -> list[Node]:
        """Return a node for each token, and then those of the phrases, children first.

        Without `tags`, each token gets a hidden tag that is named after its phrase.
        """
        brackets = phrases(tree)
        nodes: list[Node] = [(_tag(tag), NO_CHILD, NO_CHILD) for tag in tags or [""] * len(tree)]
        # The node and the end of the widest subtree so far that starts at each token.
        subtrees = [(at, at + 1) for at in range(len(tree))]
        for (start, end, _), category in reversed(
            [*zip(brackets, self._categories(brackets), strict=True)]
        ):
            children, at = [], start
            while at < end:
                child, at = subtrees[at]
                children.append(child)
                if tags is None and child < len(tree):
                    nodes[child] = (Category(TAG, f"@{category.label}/", None), NO_CHILD, NO_CHILD)
            if at > end:
                raise CorpusError(f"{tree.source}: brackets cross. Give a treebank of trees.")
            left = children[0]
            for at in range(2, len(children)):
                stop = None if self.horizontal is None else at + self.horizontal
                siblings = (nodes[child][0].label or "" for child in children[at:stop])
                nodes.append((_intermediate(category.name, *siblings), left, children[at - 1]))
                left = len(nodes) - 1
            nodes.append((category, left, children[-1] if len(children) > 1 else NO_CHILD))
            subtrees[start] = (len(nodes) - 1, end)
        return nodes

    def _categories(self, brackets: Sequence[Bracket]) -> Iterator[Category]:
        above: list[Bracket] = []
        for bracket in brackets:
            while above and above[-1].end <= bracket.start:
                above.pop()
            above.append(bracket)
            yield _phrase(*[each.label for each in above[: -self.vertical - 1 : -1]])


def phrases(tree: Sentence) -> tuple[Bracket, ...]:
    """Return the brackets under one root. An unlabelled bracket around them all is dropped."""
    brackets, whole = tree.brackets, (0, len(tree))
    if brackets and brackets[0][:2] == whole and not brackets[0].label:
        brackets = brackets[1:]
    return brackets if brackets and brackets[0][:2] == whole else (Bracket(*whole, ROOT), *brackets)


def is_labelled(tree: Sentence) -> bool:
    """Return whether `tree` has a labelled bracket, and no unlabelled one below its root."""
    return any(b.label for b in tree.brackets) and all(b.label for b in phrases(tree))


# A treebank has millions of nodes and few categories, so these are cached.
@lru_cache(maxsize=2**14)
def _tag(tag: str) -> Category:
    return Category(TAG, tag, tag)


@lru_cache(maxsize=2**14)
def _phrase(*labels: str) -> Category:
    return Category(PHRASE, "^".join(labels), labels[0])


@lru_cache(maxsize=2**14)
def _intermediate(phrase: str, *siblings: str) -> Category:
    return Category(INTERMEDIATE, "/".join([f"@{phrase}", *siblings]), None)
