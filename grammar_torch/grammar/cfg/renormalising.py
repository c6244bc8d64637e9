"""A PCFG that gives each sentence's trees the same odds as a table of free weights does.

Dividing each rule by its parent's total weight over all derivations, and multiplying by its
children's, does that. Those totals are finite once every terminal is
scaled by a small enough constant, which no choice among one sentence's trees can notice.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from grammar_torch.errors import GrammarError

_LOG_SCALE_RANGE, _BISECTIONS, _STEPS = 100.0, 12, 200


def as_probabilities(
    emissions: Tensor, rules: Tensor, root: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Take and return weights, not logs: `emissions [V, T]`, `rules [N, S, S]`, `root [S]`."""
    first_preterminal = len(root) - emissions.shape[1]
    lexical = pad(emissions.sum(0), (first_preterminal, 0))
    # The largest scale that works gives long sentences, and so binary rules, the most weight.
    low, high, found = -_LOG_SCALE_RANGE, _LOG_SCALE_RANGE, None
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        totals = _totals(math.exp(middle) * lexical, rules)
        if totals is None:
            high = middle
        else:
            low, found = middle, totals
    if found is None:
        raise GrammarError("These weights are too large to be turned into probabilities.")
    inverse = found.reciprocal().where(found > 0, 0)
    return (
        emissions * math.exp(low) * inverse[first_preterminal:],
        rules * inverse[: len(rules), None, None] * found[:, None] * found,
        root * found / (root @ found),
    )


def _totals(lexical: Tensor, rules: Tensor) -> Tensor | None:
    """Each symbol's weight summed over all its derivations, or None if that does not settle."""
    totals = lexical
    for _ in range(_STEPS):
        before, totals = (
            totals,
            lexical + pad(rules @ totals @ totals, (0, len(totals) - len(rules))),
        )
        if not totals.isfinite().all():
            break
        if torch.allclose(totals, before, rtol=1e-10, atol=0):
            return totals
    return None
