"""Merged starts: train a PCFG with twice the symbols, then merge symbols down to the target.

In most poor local optima of EM, one symbol covers two unrelated categories. Spare symbols make that
rare.

The wide grammar trains for `WIDE_ITERATIONS`. Up to `MERGE_ROUNDS` rounds then merge the pairs that
leave the expected trees likeliest, with `ROUND_ITERATIONS` of EM after each. This uses only the
training data, and runs on the CPU of rank 0.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from grammar_torch.grammar import PCFG
from grammar_torch.grammar.models.rule_tables import RuleTables
from grammar_torch.training.data.loader import Batch
from grammar_torch.training.modules.estimation import expected_counts
from grammar_torch.training.modules.progress import bits_per_token, loss_totals

WIDE_ITERATIONS = 50
MERGE_ROUNDS, ROUND_ITERATIONS = 5, 4
MERGING_ITERATIONS = WIDE_ITERATIONS + MERGE_ROUNDS * ROUND_ITERATIONS
MERGING_COST = 3  # The cost of a merging iteration, in iterations at the final size.
MERGE_PSEUDO_COUNT = 1e-3  # Added after each round of merges, so that dead rules can return.
FLOOR = 1e-12

#: Called after each E step with the number of symbols and the loss in bits per token.
LossHook = Callable[[int, float], None]


def merge(counts: RuleTables, kept: int, dropped: int) -> RuleTables:
    """Return the counts of the same trees after symbol `dropped` is renamed to `kept`.

    `counts` has emissions `[V, S]`, rules `[S, S, S]` and root `[S]`. The result has S - 1 symbols.
    """
    emissions, rules, root = counts
    renaming = torch.eye(len(root), dtype=root.dtype)
    renaming[dropped] = renaming[kept]
    renaming = renaming[:, torch.arange(len(root)) != dropped]
    rules = torch.einsum("abc,ax,by,cz->xyz", rules, renaming, renaming, renaming)
    return RuleTables(emissions @ renaming, rules, root @ renaming)


def best_merge(counts: RuleTables) -> tuple[int, int]:
    """Return the symbols (a, b), a < b, whose merge loses the least log-likelihood of `counts`.

    Under relative frequencies, that log-likelihood is Σ_rules n log n - Σ_symbols N log N, where N
    is a symbol's total count as a parent. The loss is approximate if a rule contains a or b more
    than once in all.
    """
    emissions, rules, root = counts
    by_position = [rules.movedim(axis, 0).flatten(1) for axis in range(3)]
    uses = torch.cat([*by_position, emissions.T, root[:, None]], 1)
    totals = rules.sum((1, 2)) + emissions.sum(0)
    costs = _pooling_gains(totals[:, None]) - _pooling_gains(uses)
    first, second = torch.triu_indices(len(costs), len(costs), 1)
    best = costs[first, second].argmin()
    return int(first[best]), int(second[best])


def merged_start(
    random_table: Callable[[int], PCFG], symbols: int, batch: Batch, record: LossHook
) -> PCFG:
    """Train a PCFG of `2 * symbols` symbols by EM, and merge it down to `symbols` in rounds.

    Args:
        random_table: Returns a random PCFG with the given number of symbols.
        symbols: The number of symbols of the result.
        batch: The whole training corpus.
        record: Called after each E step.
    """
    grammar = random_table(2 * symbols)
    counts = _train(grammar, batch, WIDE_ITERATIONS, record)
    while excess := len(counts.root) - symbols:
        for _ in range(min(excess, math.ceil(symbols / MERGE_ROUNDS))):
            counts = merge(counts, *best_merge(counts))
        grammar = random_table(len(counts.root))
        grammar.maximise(counts, pseudo_count=MERGE_PSEUDO_COUNT)
        counts = _train(grammar, batch, ROUND_ITERATIONS, record)
    return grammar


def _train(grammar: PCFG, batch: Batch, iterations: int, record: LossHook) -> RuleTables:
    """Run EM on `grammar` in place, and return the counts of the last E step."""
    for _ in range(iterations):
        scores, counts = expected_counts(grammar, batch)
        record(len(counts.root), bits_per_token(*loss_totals(scores, batch)[:2].tolist()))
        grammar.maximise(counts, floor=FLOOR)
    return counts


def _pooling_gains(rows: Tensor) -> Tensor:
    """Return how much Σ n log n grows when two of `rows`, `[S, K]`, are added together.

    The result is `[S, S]`, and is valid only above the diagonal.
    """
    rows = rows.double()
    alone = rows.xlogy(rows).sum(1)
    pooled = rows.new_zeros(len(rows), len(rows))
    for first, row in enumerate(rows):
        together = rows[first + 1 :] + row
        pooled[first, first + 1 :] = together.xlogy(together).sum(1)
    return pooled - alone[:, None] - alone
