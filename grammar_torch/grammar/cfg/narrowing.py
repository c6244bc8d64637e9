"""Filter a large sparse grammar down to the rules that a batch's tokens allow, before parsing."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from grammar_torch.chart import SparseRules

_MASK_BITS = 64


def narrow(rules: SparseRules, terms: Tensor, root: Tensor) -> tuple[SparseRules, Tensor]:
    """Drop the rules and symbols that no derivation of the batch can use.

    Args:
        rules: The binary rules, over S symbols.
        terms: `[B, n, T]`, the log weight of each token under each preterminal.
        root: `[S]`, the log weight of each start symbol.

    Returns:
        The remaining rules with their symbols renumbered, and the old index of each new symbol. All
        T preterminals are kept, so `terms` needs no change.
    """
    used = torch.as_tensor(_usable_rules(rules, terms, root), device=root.device)
    columns = torch.stack([rules.parents, rules.lefts, rules.rights])[:, used]
    kept = torch.zeros_like(root, dtype=torch.bool)
    kept[columns] = kept[0] = kept[-terms.shape[-1] :] = True
    parents, lefts, rights = (kept.cumsum(0) - 1)[columns]
    sizes = {"nonterminals": int(kept[: rules.nonterminals].sum()), "symbols": int(kept.sum())}
    return SparseRules(parents, lefts, rights, rules.scores[used], **sizes), kept.nonzero()[:, 0]


def _usable_rules(rules: SparseRules, terms: Tensor, root: Tensor) -> NDArray[np.intp]:
    """Return the indices of a superset of the rules that occur in a derivation of the batch.

    Each symbol has a set of fenceposts where it may start and a set where it may end, each stored
    as a 64-bit mask. A rule is usable if its left child may end where its right child may start,
    and its parent is reachable from the root. Positions are taken modulo 64, and all sentences
    share the masks. Both can keep extra rules, but never lose one.
    """
    parents, lefts, rights = (i.cpu().numpy() for i in (rules.parents, rules.lefts, rules.rights))
    positions, emitters = terms.isfinite().any(0).nonzero().cpu().numpy().T
    emitters = emitters + rules.symbols - terms.shape[-1]
    fenceposts = np.zeros((2, rules.symbols), dtype=np.uint64)
    starts, ends = fenceposts
    for offset, row in enumerate(fenceposts):
        bits = np.uint64(1) << ((positions + offset) % _MASK_BITS).astype(np.uint64)
        np.bitwise_or.at(row, emitters, bits)

    # Bottom up: propagate the masks from children to parents until they stop changing.
    before = None
    while before is None or (before != fenceposts).any():
        before, adjacent = fenceposts.copy(), np.flatnonzero(ends[lefts] & starts[rights])
        np.bitwise_or.at(starts, parents[adjacent], starts[lefts[adjacent]])
        np.bitwise_or.at(ends, parents[adjacent], ends[rights[adjacent]])

    # Top down: keep the rules whose parent is reachable from a start symbol.
    reached, count = root.isfinite().cpu().numpy(), 0
    while len(used := adjacent[reached[parents[adjacent]]]) > count:
        reached[lefts[used]] = reached[rights[used]] = True
        count = len(used)
    return used if count else np.arange(1)  # Never return an empty rule set.
