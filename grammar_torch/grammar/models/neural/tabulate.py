"""Convert a neural grammar to explicit rules, which can be shown, pruned, sampled or exported."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from grammar_torch.chart import LowRankRules
from grammar_torch.corpus import Vocabulary
from grammar_torch.errors import warn
from grammar_torch.grammar.cfg.productions import START, Production, Terminal
from grammar_torch.grammar.models.base import TabularGrammar
from grammar_torch.grammar.models.dense import PCFG
from grammar_torch.grammar.models.sparse import SparsePCFG

#: Factored rules are expanded to a dense table only if it has at most this many entries.
MAX_RULES = 2**22
#: A larger grammar is truncated to about this many rules, divided equally among its symbols.
KEPT_RULES = 2**18


def as_table(
    vocabulary: Vocabulary,
    symbols: Sequence[str],
    emissions: Tensor,
    rules: Tensor | LowRankRules,
    root: Tensor,
) -> TabularGrammar:
    """Build a grammar with explicit rules from a neural grammar's log probabilities.

    Args:
        vocabulary: The V terminals.
        symbols: The names of the S symbols.
        emissions: The lexical rules, `[V, T]`.
        rules: The binary rules, `[N, S, S]` or factored.
        root: The start rules, `[S]`.

    Returns:
        A `PCFG`. If factored rules would exceed `MAX_RULES`, a `SparsePCFG` of each symbol's most
        probable rules, with a warning.
    """
    if isinstance(rules, LowRankRules):
        if rules.nonterminals * rules.symbols**2 > MAX_RULES:
            return _truncated(vocabulary, symbols, emissions, rules, root).to(root.device)
        rules = rules.to_dense()
    return PCFG(vocabulary, rules, emissions.contiguous(), root, symbols=symbols)


def _truncated(
    vocabulary: Vocabulary,
    symbols: Sequence[str],
    emissions: Tensor,
    rules: LowRankRules,
    root: Tensor,
) -> SparsePCFG:
    """Keep each symbol's most probable rules, and warn of how much probability they hold."""
    top = max(1, KEPT_RULES // len(symbols))
    kept = [
        Production(symbols[parent], (symbols[left], symbols[right]), probability)
        for parent, left, right, probability in _likeliest_pairs(rules, top)
    ]
    scores, tokens = emissions.T.topk(min(top, len(vocabulary)))
    preterminals = symbols[-len(scores) :]
    for name, row, ids in zip(preterminals, scores.tolist(), tokens.tolist(), strict=True):
        words = [Terminal(vocabulary.tokens[token]) for token in ids]
        kept += [Production(name, (w,), math.exp(s)) for w, s in zip(words, row, strict=True)]
    mass = sum(rule.probability for rule in kept) / len(symbols)
    warn(
        f"The grammar has {rules.nonterminals * rules.symbols**2:,} binary rules, too many to "
        f"write out. This uses each symbol's {top:,} likeliest rules, which hold {mass:.1%} of "
        "its probability on average.",
        stacklevel=4,
    )
    starts = zip(symbols, root.cpu().double().exp().tolist(), strict=True)
    kept += [Production(START, (name,), probability) for name, probability in starts]
    return SparsePCFG([rule for rule in kept if rule.probability > 0], vocabulary=vocabulary)


def _likeliest_pairs(rules: LowRankRules, top: int) -> Iterator[tuple[int, int, int, float]]:
    """Yield (parent, left, right, probability) for each parent's `top` most probable rules.

    Parents are expanded one at a time, so the full table `[N, S, S]` is never built.
    """
    left, right = rules.left.exp(), rules.right.exp()
    lefts = rights = torch.arange(rules.symbols, device=left.device)
    for parent in range(rules.nonterminals):
        if rules.head is None:
            # With independent children, the top pairs use only the top children of each side.
            (p_left, lefts), (p_right, rights) = (
                side[:, parent].topk(min(top, rules.symbols)) for side in (left, right)
            )
            pairs = p_left.outer(p_right)
        else:
            pairs = (left * rules.head[parent].exp()) @ right.T
        best, indices = pairs.flatten().topk(min(top, pairs.numel()))
        children = lefts[indices // len(pairs)].tolist(), rights[indices % len(pairs)].tolist()
        for b, c, probability in zip(*children, best.tolist(), strict=True):
            yield parent, b, c, probability
