"""Corpora drawn from a known grammar, whose labels are the true categories."""

import random

from nltk import Tree

from grammar_torch.corpus import Corpus

RULES = {
    "S": {"NP VP": 8, "ADVP comma NP VP": 2},
    "NP": {"det noun": 8, "det adj noun": 4, "pron": 4, "name": 3, "det noun PP": 2},
    "VP": {"verb NP": 5, "verb": 2, "aux verb": 1, "verb NP PP": 2, "say that S": 1},
    "PP": {"prep NP": 4, "prep prep NP": 1},
    "ADVP": {"adv": 2, "very adv": 1},
}


def sample(count, seed=0):
    generator = random.Random(seed)

    def expand(symbol):
        if symbol not in RULES:
            return Tree(symbol, ["_"])
        [children] = generator.choices(list(RULES[symbol]), RULES[symbol].values())
        return Tree(symbol, [expand(child) for child in children.split()])

    return Corpus.from_trees(expand("S") for _ in range(count))


def labels(corpus):
    return [bracket.label for sentence in corpus for bracket in sentence.brackets]
