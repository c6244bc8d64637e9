"""Prefix probabilities by methods that share nothing with the chart."""

import math
from collections import defaultdict

import torch

from grammar_torch.grammar import Terminal
from grammar_torch.grammar.cfg.productions import START, by_parent

# Finitely many sentences, with long rules, competing unary chains and terminals among symbols.
FINITE = """
S -> NP VP [0.6] | VP [0.15] | 'if' NP 'then' VP [0.25]
NP -> Det N [0.4] | Name [0.25] | Det Adj N [0.2] | N [0.15]
VP -> V NP [0.5] | V NP 'too' [0.2] | V [0.3]
Name -> 'kim' [0.6] | N [0.4]
Det -> 'the' [1.0]
Adj -> 'big' [0.7] | 'fish' [0.3]
N -> 'fish' [0.55] | 'net' [0.45]
V -> 'fish' [0.3] | 'saw' [0.7]
"""


def branching(p):
    """Left recursive. Its derivations end with probability min(1, (1 - p) / p)."""
    return f"S -> S S [{p}] | 'a' [{1 - p}]"


def at_least(p, length):
    """Under `branching`, the probability of `length` or more tokens, given that there is an end."""
    shorter = sum(exactly(p, n) for n in range(1, length))
    return 1 - shorter


def exactly(p, n):
    catalan = math.comb(2 * n - 2, n - 1) // n
    return catalan * p ** (n - 1) * (1 - p) ** n / min(1, (1 - p) / p)


def every_derivation(productions):
    """(probability, Penn text, words, the rule that gives each word) for a finite language."""
    groups = by_parent(productions)

    def expand(symbol, rule):
        if isinstance(symbol, Terminal):
            return [(1.0, symbol.token, (symbol.token,), (rule,))]
        found = []
        for rule in groups.get(symbol, ()):
            partial = [(rule.probability, "", (), ())]
            for child in rule.children:
                partial = [
                    (p * q, f"{text} {more}", words + new, rules + last)
                    for p, text, words, rules in partial
                    for q, more, new, last in expand(child, rule)
                ]
            for p, text, *rest in partial:
                found.append((p, text[1:] if symbol == START else f"({symbol}{text})", *rest))
        return found

    return expand(START, None)


def every_prefix(productions):
    """The probability of each prefix, and of each sentence as its words and then None."""
    weights = defaultdict(float)
    for p, _, words, _ in every_derivation(productions):
        for end in range(len(words) + 2):
            weights[(*words, None)[:end]] += p
    return {prefix: weight / weights[()] for prefix, weight in weights.items()}


def by_fixed_point(emissions, rules, root, ids, steps=300):
    """One prefix's probability, from the grammar intersected with the automaton of `ids` Σ*.

    Takes log weights `[V, T]`, `[N, S, S]` and `[S]`. The last state loops on every token.
    """
    states, symbols = len(ids) + 1, len(root)
    emissions = torch.nn.functional.pad(emissions.exp(), (symbols - emissions.shape[1], 0))
    words = emissions.new_zeros(states, states, symbols)
    for state, token in enumerate(ids):
        words[state, state + 1] = emissions[token]
    words[-1, -1] = emissions.sum(0)
    weights = words
    for _ in range(steps):
        pairs = torch.einsum("ijb,jkc->ikbc", weights, weights).flatten(2)
        weights = words.clone()
        weights[..., : len(rules)] += pairs @ rules.exp().flatten(1).T
    return float(weights[0, -1] @ root.exp() / (weights[-1, -1] @ root.exp()))
