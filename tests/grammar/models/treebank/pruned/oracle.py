"""A toy grammar with subcategories, and all its trees of a sentence, listed one by one."""

import functools
import itertools
import math
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import nltk
import torch

from grammar_torch import Sentence, TreebankGrammar, Vocabulary
from grammar_torch.corpus.encoded import encode

# The unary rules form chains of up to three, but no cycle, so a sentence has finitely many trees.
TREES = [
    "(S (NP (N dogs)) (VP (V see) (NP (D the) (N fish))))",
    "(S (NP (N fish)) (VP (V fish) (NP (N dogs)) (PP (P like) (NP (N cats)))))",
    "(S (NP (NP (N cats)) (PP (P like) (NP (N fish)))) (VP (V like) (C (S (VP (V fish))))))",
    "(S (NP (D the) (N fish) (N dogs)) (VP (V see)))",
    "(S (VP (V like) (NP (N fish) (N dogs) (N cats))))",
    "(S (NP (N dogs)) (VP (V see) (C (S (NP (N cats)) (VP (V fish))))))",
]
CYCLIC = [*TREES, "(S (NP (NP (N dogs))) (VP (C (S (VP (V fish))))))"]


def sentence(text):
    return Sentence.from_tree(nltk.Tree.fromstring(text))


def toy_grammar(members=1, trees=TREES, splits=2):
    """Each member has random weights, and categories with various numbers of subcategories."""
    corpus = [replace(sentence(tree), is_full_tree=True) for tree in trees]
    vocabulary = Vocabulary.build([each.words for each in corpus])
    grammar = TreebankGrammar.for_corpus(corpus, vocabulary, horizontal=0, members=members).double()
    for number, member in enumerate(grammar.members):
        generator = torch.Generator().manual_seed(number)
        for _ in range(splits):
            member = member.split(generator)
        member = member.merged(member.pairs()[number::3]) if splits else member
        for weights in member.rules, member.root, member.lexicon.seen:
            weights *= torch.randn(len(weights), generator=generator).mul(1.5).exp()
        for table in member.layout.tables(member.rules):
            table /= table.sum(1, keepdim=True)
        member.lexicon.shares.zero_()  # Each word keeps its own tags, so the trees are few.
        grammar.members[number] = member
    return grammar


def encoded(grammar, given):
    return encode(given, grammar.preprocessing, grammar.vocabulary)


class Tree(NamedTuple):
    """A tree of categories. `edges` are its binary rules and unary chains, with their spans."""

    category: int
    inside: list  # for each member, a weight for each subcategory
    brackets: tuple
    edges: tuple
    chain: tuple


def all_trees(grammar, words):
    """Return (tree, its probability under each member)."""
    backbone, members = grammar.backbone, grammar.members
    tables = [(m.emissions(), m.rules, m.root) for m in members]
    ids, rules = grammar.vocabulary.encode(words), backbone.rules.tolist()

    def symbols(member, category, first=0):
        return slice(*(member.layout.offsets[category : category + 2] - first).tolist())

    def blocks(rule):
        return [m.layout.block(t[1], rule) for m, t in zip(members, tables, strict=True)]

    def shown(i, j, category):
        return ((i, j, label),) if (label := backbone.labels[category]) else ()

    def closed(tree, i, j):
        return tree._replace(edges=(*tree.edges, (i, j, tree.chain)))

    @functools.cache
    def over(i, j):
        found = []
        for tag in range(backbone.first_tag, len(backbone.labels)) if j - i == 1 else ():
            rows = [
                t[0][ids[i], symbols(m, tag, m.layout.first_tag)]
                for m, t in zip(members, tables, strict=True)
            ]
            if rows[0].any():
                found.append(Tree(tag, rows, shown(i, j, tag), ((i, tag),), (tag,)))
        for k in range(i + 1, j):
            for x, y in itertools.product(over(i, k), over(k, j)):
                for rule, (a, b, c) in enumerate(rules):
                    if (b, c) == (x.category, y.category):
                        parts = zip(blocks(rule), x.inside, y.inside, strict=True)
                        inside = [block @ right @ left for block, left, right in parts]
                        edges = (*x.edges, *y.edges, (i, k, j, rule))
                        found.append(
                            Tree(a, inside, shown(i, j, a) + x.brackets + y.brackets, edges, (a,))
                        )
        for x in found:  # The list grows.
            for rule, (a, b, c) in enumerate(rules):
                if (b, c) == (x.category, -1):
                    inside = [w[..., 0] @ v for w, v in zip(blocks(rule), x.inside, strict=True)]
                    found.append(
                        Tree(a, inside, shown(i, j, a) + x.brackets, x.edges, (a, *x.chain))
                    )
        return [closed(x, i, j) if x.category >= backbone.first_phrase else x for x in found]

    whole = []
    for tree in over(0, len(words)):
        parts = zip(members, tables, tree.inside, strict=True)
        weights = [t[2][symbols(m, tree.category)] @ inside for m, t, inside in parts]
        if weights[0] > 0:
            whole.append((tree._replace(edges=(*tree.edges, tree.category)), torch.stack(weights)))
    return whole


def posteriors(trees, field):
    """Return the posterior under each member of each of the trees' "edges" or "brackets"."""
    found, total = Counter(), sum(weights for _, weights in trees)
    for tree, weights in trees:
        for part in set(getattr(tree, field)):
            found[part] += weights / total
    return found


def max_rule_tree(trees, powers=1):
    scores = {edge: math.log((p**powers).prod()) for edge, p in posteriors(trees, "edges").items()}
    return max((tree for tree, _ in trees), key=lambda t: sum(map(scores.get, t.edges))).brackets


def brackets_of(parsed):
    """Return a parsed sentence's brackets and tags, in the order of `Tree.brackets`."""
    tags = [(at, at + 1, tag) for at, tag in enumerate(parsed.tags)]
    return tuple(sorted([*map(tuple, parsed.brackets), *tags], key=lambda b: (b[0], -b[1])))


def meeting(trees, given):
    """Keep the trees that have the given brackets and tags, and none of the non-phrases."""

    def meets(tree):
        phrases = [b for b in tree.brackets if b[2] not in "NVDP"]
        spans = {b[:2] for b in phrases}
        tags = [(at, at + 1, tag) for at, tag in enumerate(given.tags or ())]
        return spans.isdisjoint(given.non_phrases) and all(
            b in tree.brackets if b[2] else b[:2] in spans for b in [*given.brackets, *tags]
        )

    return [(tree, weights) for tree, weights in trees if meets(tree)]
