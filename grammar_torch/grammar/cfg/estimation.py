"""The M step of EM: rule probabilities from expected counts."""

import math
from collections.abc import Callable

from torch import Tensor

from grammar_torch.runtime.devices import widest_float


def sum_by(values: Tensor, groups: Tensor, size: int) -> Tensor:
    """Sum `values [R]` by their indices in `groups [R]`, and return the `[size]` totals."""
    return values.new_zeros(size).index_add(0, groups, values)


def relative_frequencies(
    log_weights: Tensor,
    counts: Tensor,
    normalise: Callable[[Tensor], Tensor],
    pseudo_count: float,
    floor: float,
) -> Tensor:
    """Return new log probabilities `[R]` for the rules, in the device's widest float.

        P(A → α) = (count(A → α) + pseudo_count) / Σ_β (count(A → β) + pseudo_count)

    Args:
        log_weights: `[R]`, the current log weights. A rule at -inf stays at -inf.
        counts: `[R]`, the expected counts.
        normalise: Divides each rule's value by the total of its parent. It may work in place.
        pseudo_count: Added to the count of every rule that is present.
        floor: Smaller probabilities are raised to this, and then all are normalised again.
    """
    dtype = widest_float(counts.device)
    absent = log_weights.isneginf()
    probs = normalise(counts.to(dtype).clamp_min(0).add_(pseudo_count).masked_fill_(absent, 0))
    if probs.sum().isnan():  # 0 / 0: a parent with no counts keeps its old probabilities.
        probs = probs.where(~probs.isnan(), normalise(log_weights.to(dtype).exp()))
    if floor:
        probs = normalise(probs.clamp_min_(floor).masked_fill_(absent, 0))
    return probs.log_().masked_fill_(absent, -math.inf)
