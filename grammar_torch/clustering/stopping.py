"""Where to stop merging. The paper picks a sharp peak of ΔE by eye; this is a rule for it.

The constants were chosen on the CRAFT treebank.
"""

from collections.abc import Sequence

from grammar_torch.clustering.measures import MeasureName
from grammar_torch.clustering.merging import Merge

ABOVE_CHANCE = 2.0
PEAK_HEIGHT = 0.7
DISTINCT_SHARE = 1 / 3


def merges_to_make(merges: Sequence[Merge], measure: MeasureName) -> int:
    """How many of `merges` come before the first sharp peak of the differential entropy.

    ΔE grows with the groups' frequency, so a peak alone would let the frequent groups swallow
    every rare one first. A merge of distinct groups therefore stops the process too.
    """
    highest = max((merge.differential_entropy for merge in merges), default=0.0)
    peaks = [_is_real(m) and m.differential_entropy >= PEAK_HEIGHT * highest for m in merges]
    made = [*peaks, True].index(True)
    distinct = [_joins_distinct_groups(merge) for merge in merges[:made]]
    if measure == "divergence":
        return [*distinct, True].index(True)
    # The posterior pairs off small groups early, alike or not, so only the last such merges go.
    while made and distinct[made - 1]:
        made -= 1
    return made


def _is_real(merge: Merge) -> bool:
    """Whether ΔE is more than sampling would give. The last term allows for rounding."""
    return merge.differential_entropy > ABOVE_CHANCE * merge.chance_entropy + 1e-12


def _joins_distinct_groups(merge: Merge) -> bool:
    """Whether ΔE lies well on the way from its chance value to the greatest it could be."""
    gain = merge.differential_entropy - merge.chance_entropy
    room = merge.greatest_entropy - merge.chance_entropy
    return _is_real(merge) and gain > DISTINCT_SHARE * room
