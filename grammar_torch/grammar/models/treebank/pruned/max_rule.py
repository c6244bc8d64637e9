"""Max-rule decoding (Petrov and Klein 2007): the tree whose edges have the highest posteriors."""

import numpy as np

from grammar_torch.chart.toolkit import Array


def best_edges(rules: Array, edges: Array, scores: Array) -> list[int]:
    """Return the edges of the tree with the highest sum of `scores`, or none if there is no tree.

    Args:
        rules: `[R, 3]`, as in `Blocks`.
        edges: One forest `[E, 4]`, whose first edge is one of its goal.
        scores: `[E]`.
    """
    if not len(edges):
        return []
    rule, start, split, end = edges.astype(np.int64).T
    side, symbols = end[0] + 1, rules[rule].T
    spans = np.stack([start * side + end, start * side + split, split * side + end])
    parents, lefts, rights = np.where(symbols < 0, -1, symbols * side**2 + spans).tolist()
    best, choices, own = {-1: 0.0}, {}, scores.tolist()  # Item -1 is a missing child.
    for at in reversed(range(len(edges))):
        if lefts[at] in best and rights[at] in best:
            score, parent = own[at] + best[lefts[at]] + best[rights[at]], parents[at]
            if parent not in best or score > best[parent]:
                best[parent], choices[parent] = score, at
    if symbols[0, 0] != rules[-1, 0] or parents[0] not in best:
        return []
    tree, waiting = [], [parents[0]]
    while waiting:
        if (item := waiting.pop()) >= 0:
            tree.append(at := choices[item])
            waiting += rights[at], lefts[at]
    return tree
