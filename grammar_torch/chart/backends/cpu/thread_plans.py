"""How the dense and the sparse kernels divide a batch among torch's threads.

Each *team* of threads gets a range of sentences. A team is one thread, unless the batch has too few
sentences, or too long a one, to keep them all busy that way. The threads of a larger team divide
the cells of each width. Sparse rules, and corpus batches that share subtrees, get at most one
thread for each sentence.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from grammar_torch.chart.inputs.forest import AnyForest, Forest
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.rules.dense import folding_pays
from grammar_torch.chart.schedule.budgets import CHART_HINT
from grammar_torch.kernels.cpu.jobs import NODE_COLUMNS
from grammar_torch.kernels.cpu.plan import Outline, Work, make_plan
from grammar_torch.kernels.cpu.workspace import GrammarShape, dense_work
from grammar_torch.runtime.devices import HOST
from grammar_torch.runtime.limits import require_bytes

# Sentences that share their rules are filled together up to this many tokens, for fuller tiles.
_GROUP_TOKENS = 32
# Each thread has its own copy of the rule counts, so cap the total number of elements.
_MOST_COPIED_RULES = 2**27
# A team's threads meet after each level, so each needs this much `dense_work` in an average level.
_LEAST_SHARE = 200_000
# Those meetings make a team about this much slower than threads with sentences of their own.
_TEAM_COST = 1.15
# Later batches of the same lengths reuse a plan with up to this many spans, which is 0.6 MB.
_MOST_KEPT_SPANS = 2**15

ThreadOperands = tuple[Tensor, int, int]  # The `Operands` from `plan` to `splits`.


class _Key(NamedTuple):
    """All that a plan depends on, besides the sentences."""

    threads: int
    group_tokens: float
    sizes: tuple[int, int, int] | None  # N, S and T, if the threads may form teams.


def thread_plan(
    kind: str, forest: AnyForest, weights: Weights, shares_rules: bool
) -> ThreadOperands:
    """Return the plan for a forest, which caches it."""
    rules, group_tokens = weights.rules, _GROUP_TOKENS if kind == "dense" and shares_rules else 1
    copies = max(1, _MOST_COPIED_RULES // max(1, rules.tensors[0].shape[-3:].numel()))
    sizes = rules.nonterminals, rules.symbols, weights.terms.shape[-1]
    key = _Key(
        min(torch.get_num_threads(), copies), group_tokens, sizes if kind == "dense" else None
    )
    if not isinstance(forest, Forest) and forest.shares_subtrees:
        key = _Key(key.threads, math.inf, None)  # Only the sentences of a group share subtrees.
    if key in forest.plans:
        return forest.plans[key]
    lengths = list(forest.host_lengths)
    if not isinstance(forest, Forest):
        packed, tokens = forest.brackets, forest.tokens.numpy()
        brackets = packed.counts.tolist(), packed.spans
        outline = Outline.of_corpus(lengths, *brackets, tokens, forest.shares_subtrees)
        plan = _plan(outline, Work.of_corpus(outline, packed.cells, packed.splits), key)
    elif any(forest.brackets) or len(lengths) * forest.padded_length**2 > _MOST_KEPT_SPANS:
        outline = Outline.padded(lengths, forest.brackets, forest.padded_length)
        plan = _plan(outline, Work.of(lengths, forest.brackets), key)
    else:
        plan = _small_plan(tuple(lengths), forest.padded_length, key)
    return forest.plans.setdefault(key, plan)


@functools.lru_cache(maxsize=64)
def _small_plan(lengths: tuple[int, ...], padded_length: int, key: _Key) -> ThreadOperands:
    brackets = [()] * len(lengths)
    return _plan(Outline.padded(lengths, brackets, padded_length), Work.of(lengths, brackets), key)


def _plan(outline: Outline, work: Work, key: _Key) -> ThreadOperands:
    nodes, splits, team = sum(work.nodes), sum(work.splits), 1
    require_bytes(4 * (NODE_COLUMNS + 2) * nodes, HOST, f"A chart of {nodes:,} spans", CHART_HINT)
    if key.sizes and key.threads > 1:
        shape = GrammarShape(*key.sizes, 4, folding_pays(*key.sizes[:2]))
        sentences = zip(work.splits, work.nodes, outline.lengths, strict=True)
        its_splits, its_nodes, length = max(sentences)
        most = dense_work(shape, its_nodes, its_splits, 0, 0)
        limit = min(most // (length * _LEAST_SHARE), its_nodes // length)
        share = most / dense_work(shape, nodes, splits, 0, 0)
        team = _team_size(key.threads, limit, len(work.nodes), share)
    plan = make_plan(outline, work, key.threads // team, key.group_tokens)
    return torch.from_numpy(plan.array), team, splits


def _team_size(threads: int, limit: int, sentences: int, largest_share: float) -> int:
    """Return how many threads, up to `limit`, should fill each chart so that all finish soonest."""

    def time(size: int) -> float:
        busiest_team = max(largest_share, math.ceil(sentences / (threads // size)) / sentences)
        return busiest_team / size * (_TEAM_COST if size > 1 else 1)

    return min(range(1, min(threads, limit) + 1), key=time, default=1)
