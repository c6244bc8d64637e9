"""Toy corpora, a user's own module, and EM done by listing every derivation."""

import itertools
import math
import random

import torch
from torch import nn

from grammar_torch.corpus import Corpus

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


def toy_corpus(count, seed=0, longest=7):
    """Random strings of mixed lengths, most with one bracket."""
    generator = random.Random(seed)
    rows = [generator.choices("abc", k=1 + (3 * at) % longest) for at in range(count)]
    brackets = [[(1, 3)] if len(row) > 2 and at % 3 else [] for at, row in enumerate(rows)]
    return Corpus.from_tokens(rows, brackets)


def probabilities(grammar):
    return torch.cat([part.detach().exp().flatten() for part in grammar.weights()])


def assert_same_grammar(first, second, tolerance=0.0):
    for (name, a), b in zip(first.state_dict().items(), second.state_dict().values(), strict=True):
        torch.testing.assert_close(a.exp(), b.exp(), atol=tolerance, rtol=0, msg=name)


def enumerated_em_step(grammar, corpus, penalty=math.inf, pseudo_count=0.0):
    """The new (rules, emissions) of a table with S = N = T, and the old one's bits per token."""
    emissions, rules, _ = (part.detach().double().exp() for part in grammar.weights())
    tables = {"rule": rules.numpy(), "emission": emissions.numpy()}
    counts = {name: table * 0 + pseudo_count for name, table in tables.items()}
    bits = 0.0
    for sentence in corpus:
        ids = grammar.vocabulary.encode(sentence.words)

        def derivations(symbol, i, k, ids=ids, sentence=sentence):
            if k == i + 1:
                return [(tables["emission"][ids[i], symbol], [("emission", (ids[i], symbol))])]
            crossed = sum(i < a < k < b or a < i < b < k for a, b in sentence.spans)
            cost = math.exp(-penalty * crossed) if crossed else 1.0
            return [
                (cost * tables["rule"][symbol, q, r] * p * s, [("rule", (symbol, q, r)), *x, *y])
                for j, q, r in itertools.product(range(i + 1, k), *[range(len(rules))] * 2)
                for p, x in derivations(q, i, j)
                for s, y in derivations(r, j, k)
            ]

        found = derivations(0, 0, len(ids))
        total = sum(weight for weight, _ in found)
        bits -= math.log2(total)
        for weight, used in found:
            for name, index in used:
                counts[name][index] += weight / total
    rule_counts, emission_counts = map(torch.tensor, counts.values())
    totals = rule_counts.sum((1, 2)) + emission_counts.sum(0)
    return rule_counts / totals[:, None, None], emission_counts / totals, bits / corpus.token_count


class OwnGrammar(nn.Module):
    """No Grammar: 3 nonterminals and 4 preterminals, in torch-struct's layout."""

    def __init__(self, vocabulary_size):
        super().__init__()
        generator = torch.Generator().manual_seed(0)
        self.words = nn.Parameter(torch.randn(vocabulary_size, 4, generator=generator))
        self.pairs = nn.Parameter(torch.randn(3, 49, generator=generator))
        self.start = nn.Parameter(torch.zeros(3))

    def forward(self, tokens, lengths):
        rules = self.pairs.log_softmax(1).view(3, 7, 7)
        return self.words.log_softmax(0)[tokens], rules, self.start.log_softmax(0)
