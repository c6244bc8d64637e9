"""A start made by training twice the symbols, and then merging them pair by pair.

With symbols to spare, EM seldom has to make one of them do two jobs, which is what most of its poor
local optima come to.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from grammar_torch.grammar import PCFG
from grammar_torch.grammar.models.rule_tables import RuleTables
from grammar_torch.training.data.loader import Batch
from grammar_torch.training.modules.em import expected_counts
from grammar_torch.training.modules.progress import bits_per_token, loss_totals

WIDE_ITERATIONS = 50
MERGE_ROUNDS, ROUND_ITERATIONS = 5, 4
MERGING_ITERATIONS = WIDE_ITERATIONS + MERGE_ROUNDS * ROUND_ITERATIONS
MERGING_COST = 3  # Of one such iteration, in those of the grammar that it leads to.
MERGE_PSEUDO_COUNT = 1e-3  # Added after each round of merges, so that dead rules can return.
FLOOR = 1e-12

#: Is told the number of symbols and the loss of each pass.
LossHook = Callable[[int, float], None]


def merge(counts: RuleTables, kept: int, dropped: int) -> RuleTables:
    """The counts of the same trees, with the symbol `dropped` renamed to `kept`."""
    emissions, rules, root = counts
    renaming = torch.eye(len(root), dtype=root.dtype)
    renaming[dropped] = renaming[kept]
    renaming = renaming[:, torch.arange(len(root)) != dropped]
    rules = torch.einsum("abc,ax,by,cz->xyz", rules, renaming, renaming, renaming)
    return RuleTables(emissions @ renaming, rules, root @ renaming)


def best_merge(counts: RuleTables) -> tuple[int, int]:
    """The two symbols, in order, whose merging leaves the counted trees likeliest.

    That is an estimate where a rule holds the pair more than once.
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
    """A grammar of `symbols` symbols, from `random_table(2 * symbols)` trained on `batch`."""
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
    """Plain EM, in place. Returns the counts behind the last update."""
    for _ in range(iterations):
        scores, counts = expected_counts(grammar, batch)
        record(len(counts.root), bits_per_token(*loss_totals(scores, batch)[:2].tolist()))
        grammar.maximise(counts, floor=FLOOR)
    return counts


def _pooling_gains(rows: Tensor) -> Tensor:
    """[S, S], above the diagonal: how the counts' sum of n log n grows if two rows are added."""
    rows = rows.double()
    alone = rows.xlogy(rows).sum(1)
    pooled = rows.new_zeros(len(rows), len(rows))
    for first, row in enumerate(rows):
        together = rows[first + 1 :] + row
        pooled[first, first + 1 :] = together.xlogy(together).sum(1)
    return pooled - alone[:, None] - alone
