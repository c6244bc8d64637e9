"""The categories and rules of a binarised treebank, which no split or merge changes."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import torch

from grammar_torch.grammar.models.treebank.binarising import (
    INTERMEDIATE,
    NO_CHILD,
    PHRASE,
    TAG,
    Binariser,
    Category,
    Node,
)
from grammar_torch.runtime.devices import HOST

Rule = tuple[int, int, int]


class Backbone:
    """C categories and R rules. Intermediates come first, then phrases, and then tags.

    Only tags emit words, and they have no rules. An intermediate is only ever a left child.

    Attributes:
        names: A distinct name for each category.
        labels: The label that a tree shows for each category, or None if it hides the node.
        rules: `[R, 3]`: parent, left and right, sorted. A unary rule's right child is `NO_CHILD`.
    """

    def __init__(
        self, categories: Sequence[Category], rules: Sequence[Rule], binariser: Binariser
    ) -> None:
        self.categories, self.binariser = tuple(categories), binariser
        kinds = [category.kind for category in categories]
        self.first_phrase = kinds.count(INTERMEDIATE)
        self.first_tag = self.first_phrase + kinds.count(PHRASE)
        self.labels = tuple(category.label for category in categories)
        names: dict[str, None] = {}
        for _, name, _ in categories:
            while name in names:  # A treebank may use one name for a phrase and for a tag.
                name += "'"
            names[name] = None
        self.names = tuple(names)
        self.rules = torch.tensor(rules, dtype=torch.int64, device=HOST).view(-1, 3)
        parents, lefts, rights = self.rules.T
        is_unary = rights == NO_CHILD
        if not (
            kinds == sorted(kinds)
            and set(kinds) - {INTERMEDIATE} == {PHRASE, TAG}
            and list(rules) == sorted(set(rules))
            and parents.unique().tolist() == list(range(self.first_tag))
            and ((lefts >= 0) & (self.rules < len(kinds)).all(1)).all()
            and (rights.where(~is_unary, parents.minimum(lefts)) >= self.first_phrase).all()
        ):
            raise ValueError("its rules do not fit its categories")

    @classmethod
    def of_trees(cls, trees: Iterable[Sequence[Node]], binariser: Binariser) -> Self:
        """Collect the categories and the rules of binarised `trees`."""
        found = {
            (category, nodes[left][0], None if right == NO_CHILD else nodes[right][0])
            for nodes in trees
            for category, left, right in nodes
            if left != NO_CHILD
        }
        used = {category for rule in found for category in rule if category}
        categories = sorted(used, key=lambda each: (each.kind, each.name, each.label or ""))
        number = {None: NO_CHILD} | {category: at for at, category in enumerate(categories)}
        return cls(
            categories, sorted((number[a], number[b], number[c]) for a, b, c in found), binariser
        )

    @cached_property
    def category_ids(self) -> dict[Category, int]:
        return {category: at for at, category in enumerate(self.categories)}

    @cached_property
    def rule_ids(self) -> dict[Rule, int]:
        return {(a, b, c): at for at, (a, b, c) in enumerate(self.rules.tolist())}

    @property
    def has_tags(self) -> bool:
        """Whether the trees had tags of their own."""
        return self.labels[-1] is not None

    def as_json(self) -> dict[str, Any]:
        return vars(self.binariser) | {
            "categories": [list(category) for category in self.categories],
            "rules": self.rules.tolist(),
        }

    @classmethod
    def from_json(cls, values: Mapping[str, Any]) -> Self:
        categories = [
            Category(kind, str(name), None if label is None else str(label))
            for kind, name, label in values["categories"]
        ]
        binariser = Binariser(values["vertical"], values["horizontal"])
        return cls(categories, [(a, b, c) for a, b, c in values["rules"]], binariser)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # It never changes.
