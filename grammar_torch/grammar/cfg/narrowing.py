"""Before parsing with thousands of rules, set aside those that the tokens rule out."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from grammar_torch.chart import SparseRules

_BITS = 64


def narrow(rules: SparseRules, terms: Tensor, root: Tensor) -> tuple[SparseRules, Tensor]:
    """The rules that the batch `terms [B, n, T]` can use, over fewer symbols, and those symbols.

    The last T symbols are all kept, so `terms` serves as it is.
    """
    used = torch.as_tensor(_usable(rules, terms, root), device=root.device)
    columns = torch.stack([rules.parents, rules.lefts, rules.rights])[:, used]
    kept = torch.zeros_like(root, dtype=torch.bool)
    kept[columns] = kept[0] = kept[-terms.shape[-1] :] = True
    parents, lefts, rights = (kept.cumsum(0) - 1)[columns]
    sizes = {"nonterminals": int(kept[: rules.nonterminals].sum()), "symbols": int(kept.sum())}
    return SparseRules(parents, lefts, rights, rules.scores[used], **sizes), kept.nonzero()[:, 0]


def _usable(rules: SparseRules, terms: Tensor, root: Tensor) -> NDArray[np.intp]:
    """Some of the rules, among them all that are in a derivation.

    Each symbol has a set of fenceposts where it may start and one where it may end, as the bits of
    an integer. A rule needs its left child to end where its right child starts. Longer sentences
    and the others of the batch share bits, which can only keep a rule too many.
    """
    parents, lefts, rights = (i.cpu().numpy() for i in (rules.parents, rules.lefts, rules.rights))
    positions, emitters = terms.isfinite().any(0).nonzero().cpu().numpy().T
    emitters = emitters + rules.symbols - terms.shape[-1]
    fenceposts = np.zeros((2, rules.symbols), dtype=np.uint64)
    starts, ends = fenceposts
    for offset, row in enumerate(fenceposts):
        bits = np.uint64(1) << ((positions + offset) % _BITS).astype(np.uint64)
        np.bitwise_or.at(row, emitters, bits)

    before = None
    while before is None or (before != fenceposts).any():
        before, joined = fenceposts.copy(), np.flatnonzero(ends[lefts] & starts[rights])
        np.bitwise_or.at(starts, parents[joined], starts[lefts[joined]])
        np.bitwise_or.at(ends, parents[joined], ends[rights[joined]])

    reached, count = root.isfinite().cpu().numpy(), 0
    while len(used := joined[reached[parents[joined]]]) > count:
        reached[lefts[used]] = reached[rights[used]] = True
        count = len(used)
    return used if count else np.arange(1)
