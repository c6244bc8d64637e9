"""Merge the two nearest groups, again and again, and note what each merge costs in entropy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from grammar_torch.clustering.measures import Measure


class Merge(NamedTuple):
    """The group of item `absorbed` joins that of the earlier item `kept`. All else is in bits.

    `differential_entropy` is the paper's ΔE. `chance_entropy` is about what ΔE would be if the
    two groups were samples of one distribution, and `greatest_entropy` what it would be if they
    shared no environment.
    """

    kept: int
    absorbed: int
    distance: float
    differential_entropy: float
    chance_entropy: float
    greatest_entropy: float


def merge_all(measure: Measure) -> list[Merge]:
    """Every merge, from one group for each item down to a single group."""
    size, total = len(measure.totals), measure.totals.sum()
    # Each pair is kept once, under its earlier group, and each row remembers its nearest.
    distances = np.full((size, size), np.inf)
    for group in range(size - 1):
        distances[group, group + 1 :] = measure.distances(group, np.arange(group + 1, size))
    groups = np.arange(size)
    nearest = distances.argmin(axis=1)
    merges = []
    while len(groups) > 1:
        kept = int(groups[distances[groups, nearest[groups]].argmin()])
        absorbed = int(nearest[kept])
        entropies = _entropies(measure.group_counts(kept), measure.group_counts(absorbed)) / total
        merges.append(Merge(kept, absorbed, float(distances[kept, absorbed]), *entropies.tolist()))

        measure.merge(kept, absorbed)
        groups = groups[groups != absorbed]
        earlier, later = groups[groups < kept], groups[groups > kept]
        changed = measure.distances(kept, np.concatenate([earlier, later]))
        distances[:, absorbed] = np.inf
        distances[earlier, kept], distances[kept, later] = np.split(changed, [len(earlier)])

        stale = groups[np.isin(nearest[groups], (kept, absorbed))]
        nearest[earlier[distances[earlier, kept] < distances[earlier, nearest[earlier]]]] = kept
        nearest[stale] = distances[stale].argmin(axis=1)
    return merges


def partition(size: int, merges: Sequence[Merge]) -> list[list[int]]:
    """The groups of `size` items after `merges`, each in order, by their first items."""
    groups = {item: [item] for item in range(size)}
    for merge in merges:
        groups[merge.kept] += groups.pop(merge.absorbed)
    return [sorted(group) for group in groups.values()]


def _entropies(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The three entropies of `Merge`, times the number of brackets, from two groups' counts."""
    merged = a + b
    gained = _total_entropy(merged) - _total_entropy(a) - _total_entropy(b)
    greatest = _total_entropy(np.array([a.sum(), b.sum()]))
    return np.array([max(gained, 0), _chance(merged[merged > 0], greatest), greatest])


def _chance(merged: np.ndarray, greatest: float) -> float:
    """About the mean ΔE of a random split of `merged`, as in Miller's bias correction.

    Each environment adds half a nat, but no more than its brackets' share of the greatest ΔE.
    """
    shares = greatest * merged / merged.sum()
    return float(np.minimum(shares, 0.5 / np.log(2)).sum())


def _total_entropy(counts: np.ndarray) -> float:
    """N·H(counts / N), in bits."""
    seen = counts[counts > 0]
    return float(seen @ np.log2(seen.sum() / seen))
