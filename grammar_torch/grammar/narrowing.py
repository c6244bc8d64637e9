"""Before parsing with thousands of rules, set aside those that the tokens rule out."""

import numpy as np
import torch
from torch import Tensor

from grammar_torch.chart import SparseRules

_BITS = 64


def usable_rules(rules: SparseRules, terms: Tensor, root: Tensor) -> SparseRules:
    """A subset of `rules` that holds every derivation of the batch `terms [B, n, T]`.

    Each symbol has a set of fenceposts where it may start and one where it may end, as the bits of
    an integer. A rule needs its left child to end where its right child starts. Longer sentences
    and the others of the batch share bits, which can only keep a rule too many.
    """
    parents, lefts, rights = (i.cpu().numpy() for i in (rules.parents, rules.lefts, rules.rights))
    positions, emitters = terms.isfinite().any(0).nonzero().cpu().numpy().T
    emitters = emitters + rules.symbols - terms.shape[-1]
    starts, ends = np.zeros((2, rules.symbols), dtype=np.uint64)
    for fenceposts, offset in [(starts, 0), (ends, 1)]:
        bits = np.uint64(1) << ((positions + offset) % _BITS).astype(np.uint64)
        np.bitwise_or.at(fenceposts, emitters, bits)

    while True:
        kept = np.flatnonzero(ends[lefts] & starts[rights])
        before = np.concatenate([starts, ends])
        np.bitwise_or.at(starts, parents[kept], starts[lefts[kept]])
        np.bitwise_or.at(ends, parents[kept], ends[rights[kept]])
        if np.array_equal(before, np.concatenate([starts, ends])):
            break

    reached, count = root.isfinite().cpu().numpy(), 0
    while len(used := kept[reached[parents[kept]]]) > count:
        reached[lefts[used]] = reached[rights[used]] = True
        count = len(used)

    index = torch.as_tensor(used if count else [0], device=rules.scores.device)
    columns = (each[index] for each in (rules.parents, rules.lefts, rules.rights, rules.scores))
    return SparseRules(*columns, nonterminals=rules.nonterminals, symbols=rules.symbols)
