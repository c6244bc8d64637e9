"""Small grammars and treebanks, and a brute-force parser to hold the real one to."""

import math
from functools import cache
from itertools import combinations, pairwise, product

import nltk

from grammar_torch.corpus import Corpus, Sentence
from grammar_torch.grammar import Terminal
from grammar_torch.grammar.cfg.productions import START, by_parent

# Long rules, unary chains that compete with each other, and terminals among nonterminals.
ENGLISH = """
S -> NP VP [0.7] | VP [0.1] | S 'and' S [0.15] | 'if' S 'then' S [0.05]
NP -> Det N [0.4] | Name [0.2] | NP PP [0.15] | Det Adj N [0.13] | N [0.07] | 'fish' [0.05]
VP -> V NP [0.45] | V NP PP [0.25] | V [0.19] | VP PP [0.11]
PP -> P NP [1.0]
Name -> 'kim' [0.6] | N [0.4]
Det -> 'the' [1.0]
Adj -> 'big' [1.0]
N -> 'fish' [0.55] | 'net' [0.45]
V -> 'fish' [0.3] | 'saw' [0.7]
P -> 'with' [1.0]
"""
ENGLISH_SENTENCES = [
    line.split()
    for line in [
        "kim saw the big fish with the net",
        "fish",
        "fish fish",
        "if kim saw fish then fish fish with net",
        "kim saw and fish saw the net with kim",
    ]
]

TREES = [
    "(S (NP (DT the) (NN dog)) (VP (VBD saw) (NP (DT a) (JJ big) (NN cat))) (. .))",
    "(S (NP (PRP it)) (VP (VBD ran)) (. .))",
    "(S (NP (DT a) (JJ old) (NN cat)) (, ,) (VP (VBD saw) (NP (PRP it))) (. .))",
    "(S (VP (VB see) (NP (DT the) (NN dog))))",
]


def treebank(terminals="auto"):
    return Corpus.from_trees(map(nltk.Tree.fromstring, TREES), terminals)


def one_line(tree):
    return tree.pformat(margin=10**9)


def all_trees(productions, tokens, max_chain=6):
    """(probability, Penn text, spans) of every tree, the likeliest first."""
    groups = by_parent(productions)

    @cache
    def expand(symbol, i, j, chain):
        if isinstance(symbol, Terminal):
            return [(1.0, symbol.token, ())] * (tuple(tokens[i:j]) == (symbol.token,))
        found = []
        for _, children, weight in groups.get(symbol, ()) if chain <= max_chain else ():
            depth = chain + 1 if len(children) == 1 else 0
            for cuts in combinations(range(i + 1, j), len(children) - 1):
                pieces = zip(children, pairwise([i, *cuts, j]), strict=True)
                for parts in product(*(expand(c, *span, depth) for c, span in pieces)):
                    weights, texts, spans = zip(*parts, strict=True)
                    text = texts[0] if symbol == START else f"({symbol} {' '.join(texts)})"
                    found.append((weight * math.prod(weights), text, sum(spans, ((i, j),))))
        return found

    return sorted(expand(START, 0, len(tokens), 0), key=lambda tree: -tree[0])


@cache
def binary_trees(i, j):
    """Every binary tree over the tokens from i to j, as its spans of two or more."""
    if j - i == 1:
        return [frozenset()]
    halves = ((binary_trees(i, k), binary_trees(k, j)) for k in range(i + 1, j))
    return [a | b | {(i, j)} for left, right in halves for a in left for b in right]


def text(*lines):
    return [Sentence(tuple(line.split())) for line in lines]


RAW = text(
    "The old dog , of course , saw the cat .",
    "In New York , the cat ( a big one ) saw the old dog .",
    "`` The wild - type cat ran , '' the dog said .",
    "Of the dogs , the old dog ran .",
)
