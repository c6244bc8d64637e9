"""A neural grammar's rules written out, to be shown, pruned, sampled or exported."""

import math
import warnings
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from grammar_torch.chart import LowRankRules
from grammar_torch.corpus import Vocabulary
from grammar_torch.errors import GrammarTorchWarning
from grammar_torch.grammar.cfg.productions import START, Production, Terminal
from grammar_torch.grammar.models.base import TabularGrammar
from grammar_torch.grammar.models.dense import PCFG
from grammar_torch.grammar.models.sparse import SparsePCFG

#: The most binary rules that are written out in full.
MAX_RULES = 2**22
#: How many rules, over all its symbols, stand for a grammar that has more.
KEPT_RULES = 2**18


def as_table(
    vocabulary: Vocabulary,
    symbols: Sequence[str],
    emissions: Tensor,
    rules: Tensor | LowRankRules,
    root: Tensor,
) -> TabularGrammar:
    """From log probabilities, all the rules if there is room, or else each symbol's likeliest."""
    if isinstance(rules, LowRankRules):
        if rules.nonterminals * rules.symbols**2 > MAX_RULES:
            return _likeliest(vocabulary, symbols, emissions, rules, root).to(root.device)
        rules = rules.to_dense()
    return PCFG(vocabulary, rules, emissions.contiguous(), root, symbols=symbols)


def _likeliest(
    vocabulary: Vocabulary,
    symbols: Sequence[str],
    emissions: Tensor,
    rules: LowRankRules,
    root: Tensor,
) -> SparsePCFG:
    top = max(1, KEPT_RULES // len(symbols))
    kept = [
        Production(symbols[parent], (symbols[left], symbols[right]), probability)
        for parent, left, right, probability in _likeliest_pairs(rules, top)
    ]
    scores, tokens = emissions.T.topk(min(top, len(vocabulary)))
    for name, row, ids in zip(
        symbols[-len(scores) :], scores.tolist(), tokens.tolist(), strict=True
    ):
        words = [Terminal(vocabulary.tokens[token]) for token in ids]
        kept += [Production(name, (w,), math.exp(s)) for w, s in zip(words, row, strict=True)]
    share = sum(rule.probability for rule in kept) / len(symbols)
    warnings.warn(
        f"The grammar has {rules.nonterminals * rules.symbols**2:,} binary rules, too many to "
        f"write out. This uses each symbol's {top:,} likeliest rules, which hold {share:.1%} of "
        "its probability on average.",
        GrammarTorchWarning,
        stacklevel=4,
    )
    starts = zip(symbols, root.cpu().double().exp().tolist(), strict=True)
    kept += [Production(START, (name,), probability) for name, probability in starts]
    return SparsePCFG([rule for rule in kept if rule.probability > 0], vocabulary=vocabulary)


def _likeliest_pairs(rules: LowRankRules, top: int) -> Iterator[tuple[int, int, int, float]]:
    """(parent, left, right, probability), one parent at a time so that no table is built."""
    left, right = rules.left.exp(), rules.right.exp()
    lefts = rights = torch.arange(rules.symbols, device=left.device)
    for parent in range(rules.nonterminals):
        if rules.head is None:
            # Among independent children, the best pairs are made of the best of each.
            (of_left, lefts), (of_right, rights) = (
                side[:, parent].topk(min(top, rules.symbols)) for side in (left, right)
            )
            pairs = of_left.outer(of_right)
        else:
            pairs = (left * rules.head[parent].exp()) @ right.T
        best, places = pairs.flatten().topk(min(top, pairs.numel()))
        children = lefts[places // len(pairs)].tolist(), rights[places % len(pairs)].tolist()
        for b, c, probability in zip(*children, best.tolist(), strict=True):
            yield parent, b, c, probability
