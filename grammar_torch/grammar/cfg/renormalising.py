"""Turn a weighted grammar into a PCFG with the same p(tree | sentence) (Smith and Johnson 2007).

With Z[A] the total weight of all derivations from A,

    p(A → B C) = w(A → B C) · Z[B] · Z[C] / Z[A].

The totals are finite once every emission is multiplied by a small enough constant. That constant
scales all the trees of one sentence alike.
"""

import math

from torch import Tensor
from torch.nn.functional import pad

from grammar_torch.chart.toolkit import least_fixed_point
from grammar_torch.errors import GrammarError

_LOG_SCALE_RANGE, _BISECTIONS, _STEPS = 100.0, 12, 200


def as_probabilities(
    emissions: Tensor, rules: Tensor, root: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Renormalise `emissions [V, T]`, `rules [N, S, S]` and `root [S]`, which are not logs."""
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
    """Return each symbol's weight summed over all its derivations, or None if that diverges."""

    def expand(totals: Tensor) -> Tensor:
        return lexical + pad(rules @ totals @ totals, (0, len(totals) - len(rules)))

    totals = least_fixed_point(expand, lexical, _STEPS, 1e-10)
    return totals if totals is not None and totals.isfinite().all() else None
