"""The M step of EM: rule probabilities from expected counts."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from grammar_torch.runtime.devices import widest_float


def sum_by(values: Tensor, groups: Tensor, size: int) -> Tensor:
    """Sum `values [R]` by their indices in `groups [R]`, and return the `[size]` totals."""
    return values.new_zeros(size).index_add(0, groups, values)


class Multinomials(NamedTuple):
    """A grammar's R rules as one distribution for each parent."""

    log_weights: Tensor  # [R]. A rule at -inf is absent, and stays so.
    counts: Tensor  # [R]: the expected counts
    normalise: Callable[[Tensor], Tensor]  # Divides by each parent's total, maybe in place.
    assign: Callable[[Tensor], None]  # Gives the grammar these log weights.


def relative_frequencies(rules: Multinomials, pseudo_count: float, floor: float) -> Tensor:
    """Return new log probabilities `[R]` for the rules, in the device's widest float.

        P(A → α) = (count(A → α) + pseudo_count) / Σ_β (count(A → β) + pseudo_count)

    Probabilities below `floor` are raised to it, and then all are normalised again.
    """
    log_weights, counts, normalise, _ = rules
    dtype = widest_float(counts.device)
    absent = log_weights.isneginf()
    probs = normalise(counts.to(dtype).clamp_min(0).add_(pseudo_count).masked_fill_(absent, 0))
    if probs.sum().isnan():  # 0 / 0: a parent with no counts keeps its old probabilities.
        probs = probs.where(~probs.isnan(), normalise(log_weights.to(dtype).exp()))
    if floor:
        probs = normalise(probs.clamp_min_(floor).masked_fill_(absent, 0))
    return probs.log_().masked_fill_(absent, -math.inf)


def variational_weights(
    rules: Multinomials, concentration: float, floor: float
) -> tuple[Tensor, float]:
    """Compute the M step of variational Bayes for a PCFG (Kurihara and Sato 2006).

    Each parent's rules have a symmetric Dirichlet prior, and the posterior q = Dirichlet(a) with
    a = count + `concentration`. The next E step weighs a rule by

        log W(A → α) = E_q log P(A → α) = ψ(a(A → α)) - ψ(Σ_β a(A → β))

    Returns:
        log W `[R]`, which is at least log `floor`, and KL(q ‖ prior) in nats.
    """
    present = ~rules.log_weights.isneginf()
    counts = rules.counts.to(widest_float(present.device)).clamp_min(0)
    posterior = (counts + concentration) * present
    shares = rules.normalise(posterior.clone())[present]
    sizes = 1 / rules.normalise(present.to(counts))[present]  # The number of the parent's rules.
    posterior, counts = posterior[present], counts[present]
    totals = posterior / shares
    expected = posterior.digamma() - totals.digamma()
    # Each rule takes an equal part of the terms that belong to its parent.
    of_parents = (totals.lgamma() - (sizes * concentration).lgamma()) / sizes
    kl = of_parents - posterior.lgamma() + math.lgamma(concentration) + counts * expected
    least = math.log(max(floor, torch.finfo(torch.float32).tiny))
    log_weights = expected.new_full(present.shape, -math.inf)
    return log_weights.masked_scatter(present, expected.clamp_min(least)), float(kl.sum())
