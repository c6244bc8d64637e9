"""The two pruned passes for one sentence, in logarithms, which cannot underflow.

They define what the kernels compute, and stand in where those cannot be used.
"""

from collections import defaultdict

import numpy as np
from scipy.special import logsumexp

from grammar_torch.chart.pruned.forests import Array, BlockWeights, SpanFactors

_Item = tuple[int, int, int]  # start, end and symbol


@np.errstate(divide="ignore")
def list_edges(
    weights: BlockWeights, tokens: Array, spans: SpanFactors, threshold: float
) -> tuple[float, Array]:
    """Return log Z under a grammar without subcategories, and the probable edges `[E, 4]`.

    An item's posterior is shared among its edges, and only those that get `threshold` pass it on.
    `spans.kinds` is `[n+1, n+1]`.
    """
    blocks, length = weights.blocks, len(tokens)
    parents, lefts, rights = blocks.rules.T
    is_word, symbols = blocks.is_word, len(blocks.sizes)
    by_parent = [np.flatnonzero(parents == parent) for parent in range(symbols)]
    # The extra symbol stands for a missing child.
    inside = np.full((length + 1, length + 1, symbols + 1), -np.inf)

    def scores(start: int, end: int, rules: Array) -> Array:
        """Return the log weight of each edge `[split, rule]`, for the splits after `start`."""
        table = np.full((end - start, len(rules)), -np.inf)
        splits, words, offsets = slice(start + 1, end), is_word[rules], blocks.offsets[rules]
        table[:-1] = inside[start, splits][:, lefts[rules]] + inside[splits, end][:, rights[rules]]
        table[-1] = np.where(rights[rules] < 0, inside[start, end, lefts[rules]], -np.inf)
        table[:, ~words] += np.log(weights.rules[offsets[~words]])
        if end - start == 1:
            table[-1, words] = np.log(weights.emissions[tokens[start], offsets[words]])
        return table + np.log(spans.factors[spans.kinds[start, end], rules])

    cells = [(i, j) for j in range(1, length + 1) for i in reversed(range(j))]
    cells = [cell for cell in cells if spans.kinds[cell] >= 0]
    for start, end in cells:
        for parent, rules in enumerate(by_parent):
            table = scores(start, end, rules)
            inside[start, end, parent] = np.logaddexp.reduce(table[table > -np.inf])
    log_z, edges = inside[0, length, symbols - 1], []
    flows = np.full_like(inside, -np.inf)
    flows[0, length, symbols - 1] = 0.0 if log_z > -np.inf else -np.inf
    for start, end in reversed(cells):
        for parent in reversed(range(symbols)):
            if flows[start, end, parent] == -np.inf:
                continue
            rules, outside = (
                by_parent[parent],
                flows[start, end, parent] - inside[start, end, parent],
            )
            table = scores(start, end, rules).T + outside
            for at, step in np.argwhere((table >= np.log(threshold)) & (table > -np.inf)):
                rule, split = rules[at], start + 1 + step
                edges.append((rule, start, split, end))
                for child in (start, split, lefts[rule]), (split, end, rights[rule]):
                    flows[child] = np.logaddexp(flows[child], table[at, step])
    return log_z, np.array(edges, np.int32).reshape(-1, 4)


@np.errstate(divide="ignore")
def refine(
    weights: BlockWeights, tokens: Array, edges: Array, counts: BlockWeights | None = None
) -> tuple[float, Array]:
    """Return log Z over a forest's subcategories, and the posterior of each edge.

    `counts.rules` gains the gradient of log Z, and `counts.emissions` the expected counts.
    """
    blocks = weights.blocks

    def block(tables: BlockWeights, rule: int, start: int) -> Array:
        if not blocks.is_word[rule]:
            return blocks.block(tables.rules, rule)
        row = tables.emissions[tokens[start], blocks.offsets[rule] :]
        return row[: blocks.sizes[blocks.rules[rule, 0]], None, None]

    def items(rule: int, start: int, split: int, end: int) -> list[_Item]:
        parent, left, right = blocks.rules[rule].tolist()
        return [(start, end, parent), (start, split, left), (split, end, right)]

    def children(left: _Item, right: _Item) -> Array:
        lefts, rights = (np.zeros(1) if item[2] < 0 else inside[item] for item in (left, right))
        return np.add.outer(lefts, rights)

    inside: dict[_Item, Array] = defaultdict(lambda: np.full(1, -np.inf))
    for edge in reversed(edges.tolist()):
        parent, left, right = items(*edge)
        scores = np.log(block(weights, *edge[:2])) + children(left, right)
        inside[parent] = np.logaddexp(inside[parent], logsumexp(scores, (1, 2)))
    goal, posteriors = (0, len(tokens), len(blocks.sizes) - 1), np.zeros(len(edges))
    if (log_z := inside[goal].item()) == -np.inf:
        return log_z, posteriors
    outside: dict[_Item, Array] = defaultdict(lambda: np.full(1, -np.inf), {goal: -inside[goal]})
    for at, edge in enumerate(edges.tolist()):
        parent, left, right = items(*edge)
        above, log_weights = outside[parent][:, None, None], np.log(block(weights, *edge[:2]))
        around = above + children(left, right)
        posteriors[at] = (shares := np.exp(around + log_weights)).sum()
        for child, sibling, scores in (
            (left, right, log_weights),
            (right, left, log_weights.swapaxes(1, 2)),
        ):
            if child[2] >= 0:
                beside = 0.0 if sibling[2] < 0 else inside[sibling]
                outside[child] = np.logaddexp(
                    outside[child], logsumexp(above + scores + beside, (0, 2))
                )
        if counts is not None:
            # The gradient by a weight of 0 may overflow, and nothing depends on it.
            gradient = np.exp(np.where(log_weights > -np.inf, around, -np.inf))
            block(counts, *edge[:2])[:] += shares if left[2] < 0 else gradient
    return log_z, posteriors
