"""Rule probabilities from counts."""

import math
from collections.abc import Callable

from torch import Tensor

from grammar_torch.runtime.devices import widest_float


def sum_by(values: Tensor, groups: Tensor, size: int) -> Tensor:
    return values.new_zeros(size).index_add(0, groups, values)


def relative_frequencies(
    log_weights: Tensor,
    counts: Tensor,
    normalise: Callable[[Tensor], Tensor],
    pseudo_count: float,
    floor: float,
) -> Tensor:
    """New log probabilities for rules `[R]`, in the widest float.

    `normalise` divides each rule's value by its parent's total, and may do so in place.
    """
    dtype = widest_float(counts.device)
    absent = log_weights.isneginf()
    shares = normalise(counts.to(dtype).clamp_min(0).add_(pseudo_count).masked_fill_(absent, 0))
    if shares.sum().isnan():  # 0 / 0: a parent was never used, and keeps the rules that it had.
        shares = shares.where(~shares.isnan(), normalise(log_weights.to(dtype).exp()))
    if floor:
        shares = normalise(shares.clamp_min_(floor).masked_fill_(absent, 0))
    return shares.log_().masked_fill_(absent, -math.inf)
