"""Where to stop merging. The paper picks a sharp peak of ΔE by eye; this is a rule for it.

The constants have the best mean ARI over samples of the CRAFT treebank. The leap's were chosen on
samples of a small grammar.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from grammar_torch.clustering.agglomeration import Merge
from grammar_torch.clustering.measures import MeasureName

DISTINCT = 0.3
LEAP_FACTOR, LEAP_FLOOR = 5.0, 0.1
_ROUNDING = 1e-12


def merges_to_make(merges: Sequence[Merge], measure: MeasureName) -> int:
    """How many of `merges` come before the highest peak of the differential entropy, at most.

    ΔE grows with the groups' frequency, so its peak alone would let the frequent groups swallow
    every rare one first. Each merge's contrast, which does not grow so, can stop it sooner.

    A leap stops it: a merge that, like all later ones, has a contrast above `LEAP_FLOOR` and
    `LEAP_FACTOR` times that of any earlier merge. So does a contrast above `DISTINCT`.
    """
    if not merges:
        return 0
    entropies = np.array([merge.differential_entropy for merge in merges])
    contrasts = np.array([contrast(merge) for merge in merges])
    peak = _first((contrasts > 0) & (entropies == entropies.max()))

    # Under a true context-free grammar every merge within a category is mere chance.
    highest_before = np.maximum.accumulate([0, *contrasts[:-1]])
    lowest_after = np.minimum.accumulate(contrasts[::-1])[::-1]
    leap = _first(lowest_after > np.maximum(LEAP_FACTOR * highest_before, LEAP_FLOOR))

    distinct = contrasts[: min(peak, leap)] > DISTINCT
    if measure == "divergence":
        return _first(distinct)
    # The posterior pairs off small groups early, alike or not, so only the last such merges go.
    return len(distinct) - _first(~distinct[::-1])


def contrast(merge: Merge) -> float:
    """ΔE from 0, where sampling could explain it, to 1, where no environment is shared.

    It is 0 unless ΔE is twice its chance value, or halfway from there to the greatest.
    """
    gain = merge.differential_entropy - merge.chance_entropy
    room = merge.greatest_entropy - merge.chance_entropy
    # With few brackets, twice chance can lie past the greatest ΔE, and everything would merge.
    margin = min(merge.chance_entropy, room / 2)
    return gain / room if gain > margin + _ROUNDING else 0.0


def _first(flags: Iterable[bool]) -> int:
    """The position of the first true flag, or the number of flags."""
    return [*flags, True].index(True)
