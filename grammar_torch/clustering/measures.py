"""The paper's two measures of how alike two groups' environments are, as distances in bits.

Each keeps a table of inner products. A merge changes one row and one column of it, so only the
distances from the merged group are computed again.
"""

from abc import ABC, abstractmethod
from typing import Literal, get_args

import numpy as np
from scipy.sparse import csr_array, diags_array

MeasureName = Literal["divergence", "bayes"]
OBSERVED_WEIGHT = 0.6  # The paper's λ.


def smoothed_log_ratios(counts: csr_array, environments: int, weight: float) -> csr_array:
    """log2 of P(e|g) = λ·N(g,e)/N(g) + (1-λ)/environments, over its value for an unseen e.

    `weight` is λ. The ratio is 1 wherever the count is 0, so the result is as sparse as `counts`.
    """
    ratios = diags_array(1 / counts.sum(axis=1)) @ counts
    ratios.data = _log_ratio(ratios.data, environments, weight)
    return ratios


class Measure(ABC):
    """Groups of the rows of `counts [items, environments]`, each known by one of its items."""

    def __init__(self, counts: csr_array, environments: int) -> None:
        self.counts, self.environments = counts, environments
        self.totals = counts.sum(axis=1)
        self.group_of = np.arange(counts.shape[0])

    def group_counts(self, group: int) -> np.ndarray:
        """N(group, e) for every environment."""
        return self.counts.T @ (self.group_of == group)

    def merge(self, kept: int, absorbed: int) -> None:
        """Move the items of `absorbed` into `kept`."""
        self.group_of[self.group_of == absorbed] = kept
        self.totals[kept] += self.totals[absorbed]

    @abstractmethod
    def distances(self, group: int, others: np.ndarray) -> np.ndarray:
        """The distance from `group` to each of `others`."""


class Divergence(Measure):
    """D(P‖Q) + D(Q‖P) = Σ_e (P - Q)·(log P - log Q), over smoothed P(e|g)."""

    def __init__(
        self, counts: csr_array, environments: int, weight: float = OBSERVED_WEIGHT
    ) -> None:
        super().__init__(counts, environments)
        self.weight = weight
        # _products[g, h] = Σ_e N(g,e) · log ratio(h,e)
        self._products = (counts @ smoothed_log_ratios(counts, environments, weight).T).toarray()

    def merge(self, kept: int, absorbed: int) -> None:
        super().merge(kept, absorbed)
        frequencies = self.group_counts(kept) / self.totals[kept]
        ratios = _log_ratio(frequencies, self.environments, self.weight)
        self._products[kept] += self._products[absorbed]
        self._products[:, kept] = np.bincount(self.group_of, self.counts @ ratios, len(self.totals))

    def distances(self, group: int, others: np.ndarray) -> np.ndarray:
        products, totals = self._products, self.totals
        outward = (products[group, group] - products[group, others]) / totals[group]
        inward = (products[others, others] - products[others, group]) / totals[others]
        return self.weight * (outward + inward)


class Bayes(Measure):
    """-log2 of SC(x ∪ y) / (SC(x)·SC(y)), where SC(g) = Π_{c in g} P(c|g)."""

    def __init__(self, counts: csr_array, environments: int) -> None:
        super().__init__(counts, environments)
        inverse_prior = diags_array(counts.sum() / counts.sum(axis=0).clip(min=1))
        # _products[c, g] = Σ_e P(e|c)·N(g,e)/P(e) = N(g)·P(c|g)/P(c), and P(c) cancels.
        self._products = (
            diags_array(1 / self.totals) @ counts @ inverse_prior @ counts.T
        ).toarray()
        self._log_sc = np.log2(self._products.diagonal() / self.totals)

    def merge(self, kept: int, absorbed: int) -> None:
        super().merge(kept, absorbed)
        self._products[:, kept] += self._products[:, absorbed]
        members = self._products[self.group_of == kept, kept]
        self._log_sc[kept] = np.log2(members / self.totals[kept]).sum()

    def distances(self, group: int, others: np.ndarray) -> np.ndarray:
        products, group_of = self._products, self.group_of
        items, ours = np.arange(len(group_of)), np.flatnonzero(group_of == group)
        our_terms = np.log2(products[np.ix_(ours, others)] + products[ours, group, None]).sum(
            axis=0
        )
        their_terms = np.bincount(group_of, np.log2(products[items, group_of] + products[:, group]))
        sizes = len(ours) + np.bincount(group_of)[others]
        log_total = np.log2(self.totals[group] + self.totals[others])
        log_sc_union = our_terms + their_terms[others] - sizes * log_total
        return self._log_sc[group] + self._log_sc[others] - log_sc_union


MEASURES: tuple[MeasureName, ...] = get_args(MeasureName)


def _log_ratio(frequencies: np.ndarray, environments: int, weight: float) -> np.ndarray:
    return np.log2(1 + frequencies * environments * weight / (1 - weight))
