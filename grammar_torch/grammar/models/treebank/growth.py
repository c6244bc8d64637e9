"""Room in a trained treebank grammar for the categories, rules and words of further trees.

What a member gave no probability gets its relative frequency, among the nodes that the member was
trained on and the new ones. A new category has one subcategory, until the next split.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from grammar_torch.grammar.cfg.estimation import sum_by
from grammar_torch.grammar.models.growth import halved
from grammar_torch.grammar.models.treebank.backbone import Backbone
from grammar_torch.grammar.models.treebank.binarising import NO_CHILD, TAG, Category, Node
from grammar_torch.grammar.models.treebank.layout import Layout, ragged
from grammar_torch.grammar.models.treebank.lexicon import Lexicon
from grammar_torch.grammar.models.treebank.refinement import Refinement


class Uses(NamedTuple):
    """How often some trees use each rule, each root and each (token, tag), by their numbers."""

    rules: Counter[int]
    roots: Counter[int]
    words: Counter[tuple[int, int]]

    @classmethod
    def of_trees(
        cls, backbone: Backbone, trees: Sequence[Sequence[Node]], tokens: Sequence[Sequence[int]]
    ) -> Self:
        uses = cls(Counter(), Counter(), Counter())
        for nodes, ids in zip(trees, tokens, strict=True):
            numbers = [backbone.category_ids[category] for category, _, _ in nodes] + [NO_CHILD]
            uses.roots[numbers[-2]] += 1
            for at, (category, left, right) in enumerate(nodes):
                if category.kind == TAG:
                    uses.words[ids[at], numbers[at]] += 1
                else:
                    uses.rules[backbone.rule_ids[numbers[at], numbers[left], numbers[right]]] += 1
        return uses


def wider_backbone(old: Backbone, trees: Sequence[Sequence[Node]]) -> Backbone:
    """Return a backbone with the categories and rules of `trees` too. The old keep their order."""
    if not trees:
        return old
    more = Backbone.of_trees(trees, old.binariser)
    listed = dict.fromkeys([*old.categories, *more.categories])
    categories = sorted(listed, key=lambda category: category.kind)
    numbers: dict[Category | None, int] = {None: NO_CHILD}
    numbers |= {category: at for at, category in enumerate(categories)}
    rules = set()
    for part in old, more:
        own = [numbers[category] for category in (*part.categories, None)]
        rules |= {(own[a], own[b], own[c]) for a, b, c in part.rule_ids}
    return Backbone(categories, sorted(rules), old.binariser)


def grown(member: Refinement, backbone: Backbone, uses: Uses, classes: Tensor) -> Refinement:
    """Return `member` over `backbone`, with room for `uses` and for K words of `classes`."""
    old = member.layout
    moved = torch.tensor([backbone.category_ids[each] for each in old.backbone.categories])
    layout = Layout(
        backbone, old.sizes.new_ones(len(backbone.names)).index_put((moved,), old.sizes)
    )
    _, within = ragged(old.sizes)
    symbols = layout.offsets[moved][old.categories] + within

    def placed(values: Tensor, default: int) -> Tensor:
        return values.new_full([layout.symbols], default).index_put((symbols,), values)

    frequencies = placed(member.frequencies + 1e-6, 1)
    totals = sum_by(frequencies, layout.categories, len(layout.sizes))
    shares = frequencies / totals[layout.categories]  # P(subcategory | category)
    seen = torch.zeros_like(totals).index_put((moved,), totals[moved].clamp_min(1))

    root = placed(member.root, 0)
    for category, count in uses.roots.items():
        if not root[is_own := layout.categories == category].any():
            root[is_own] = shares[is_own] * count / (count + seen.max())
    rules = _rules(member, layout, moved, uses.rules, shares, seen)
    tags = symbols[old.first_tag :] - layout.first_tag
    lexicon = _lexicon(member.lexicon, layout, tags, classes, uses.words, seen)
    paths = placed(member.paths, 1 << member.cycles)
    return Refinement(layout, paths, rules, root / root.sum(), frequencies, lexicon)


def _rules(
    member: Refinement,
    layout: Layout,
    moved: Tensor,
    counts: Counter[int],
    shares: Tensor,
    seen: Tensor,
) -> Tensor:
    """Return the weights `[E]`. `moved [C]` renumbers the categories, and `seen` counts them."""
    backbone, weights = layout.backbone, member.rules.new_zeros(layout.size)
    numbers = [*moved.tolist(), NO_CHILD]
    for (a, b, c), rule in member.layout.backbone.rule_ids.items():
        block = layout.block(weights, backbone.rule_ids[numbers[a], numbers[b], numbers[c]])
        block.copy_(member.layout.block(member.rules, rule) * seen[numbers[a]])
    children = [*shares.split(layout.sizes.tolist()), shares.new_ones(1)]
    for rule, count in counts.items():
        if not (block := layout.block(weights, rule)).any():
            _, left, right = backbone.rules[rule].tolist()
            block += count * children[left].outer(children[right])
    for table in layout.tables(weights):
        table /= table.sum(1, keepdim=True).clamp_min(torch.finfo(table.dtype).tiny)
    return weights


def _lexicon(
    old: Lexicon,
    layout: Layout,
    moved: Tensor,
    classes: Tensor,
    counts: Counter[tuple[int, int]],
    seen: Tensor,
) -> Lexicon:
    """Return the lexicon. `moved [T]` renumbers the tags' symbols, and `seen` counts categories."""
    first_tag, categories = layout.backbone.first_tag, layout.categories[layout.first_tag :]
    shares = old.shares.new_zeros(len(old.shares), len(categories)).index_copy(1, moved, old.shares)
    backoff = halved(old.backoff[:, None], classes, torch.ones(len(classes), 1).bool())[:, 0]
    all_classes = torch.cat([old.classes, classes])
    lexicon = Lexicon(old.words, moved[old.symbols], old.seen, all_classes, backoff, shares)

    table = lexicon.table()
    by_tag = table.new_zeros(len(table), len(layout.sizes) - first_tag)
    is_possible = by_tag.index_add(1, categories - first_tag, table) > 0
    for (word, tag), count in counts.items():
        by_tag[word, tag - first_tag] = count
    is_new = torch.arange(len(table)) >= len(old.classes)
    by_tag *= is_new[:, None] | ~is_possible
    # A new word that has no tag yet, and whose class has none either, may take any.
    is_lost = is_new & ~(is_possible.any(1) | by_tag.any(1))
    by_tag[is_lost] = 1 / by_tag.shape[1]

    added = by_tag[:, categories - first_tag]
    totals = seen[categories] + added.sum(0)
    kept, (words, symbols) = seen[categories] / totals, added.nonzero().T
    return lexicon._summed(
        torch.cat([lexicon.words, words]),
        torch.cat([lexicon.symbols, symbols]),
        torch.cat([lexicon.seen * kept[lexicon.symbols], (added / totals)[words, symbols]]),
        shares * kept,
    )
