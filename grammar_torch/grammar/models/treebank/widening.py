"""Rules that a few full trees lack, and that many partial trees are likely to need.

They are added only if `horizontal` is 0, and the partial trees have at least half as many words as
the full ones. Otherwise all rules come from the full trees.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import product

from grammar_torch.grammar.models.treebank.backbone import Backbone, Rule
from grammar_torch.grammar.models.treebank.binarising import NO_CHILD, Node

#: A rule is added if the partial trees are expected to use it this often.
_LEAST_USES = 0.25
#: It starts with at most this count.
_MOST_COUNT = 0.1


def likely_rules(
    backbone: Backbone, trees: Iterable[Sequence[Node]], ratio: float
) -> dict[Rule, float]:
    """Guess at unseen binary rules, and return a small count for each.

    The guess is that a phrase chooses its two children independently, and just as its intermediate
    category does. So the intermediates must remember no siblings.

    Args:
        backbone: The categories and rules of `trees`.
        trees: The binarised full trees.
        ratio: The number of words in partial trees for each word in a full one.
    """
    ids, by_phrase = backbone.category_ids, defaultdict(list)
    for nodes in trees:
        for parent, left, right in nodes:
            if right != NO_CHILD:
                rule = ids[parent], ids[nodes[left][0]], ids[nodes[right][0]]
                by_phrase[parent.name.removeprefix("@")].append(rule)
    likely = {}
    for uses in by_phrase.values():
        parts = (Counter(column).items() for column in zip(*uses, strict=True))
        for (a, parents), (b, lefts), (c, rights) in product(*parts):
            expected = parents * lefts * rights / len(uses) ** 2
            if ratio * expected >= _LEAST_USES and (a, b, c) not in backbone.rule_ids:
                likely[a, b, c] = _MOST_COUNT * min(expected, 1)
    return likely
