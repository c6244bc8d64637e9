"""Judge a grammar's brackets against held-out annotation, and fit its `Calibration` to them.

Partial annotation leaves most brackets unknown, and not at random. Let q be the probability that
a bracket is right. Its likelihood depends on how its sentence was annotated:

    full trees       right: q        wrong: 1 - q
    some brackets    right: r q      wrong: s (1 - q)     unknown: (1 - r) q + (1 - s) (1 - q)
    answers          as for full trees, but only on the spans that were asked

r is the chance that a right bracket was marked, and s that a wrong one is contradicted. Both are
fitted with q, and may depend on a bracket's width but not on its posterior. Questions are chosen
for being hard, so their q has an offset of its own, which the calibration leaves out.

A file that rejects any span is taken for answers. Without any full tree, an unlabelled grammar's
calibration cannot tell a missing bracket from a flat phrase.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from grammar_torch.corpus import Bracket
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.evaluation.verdicts import Coverage, Key
from grammar_torch.grammar.calibration import (
    FEATURES,
    Calibration,
    Claim,
    checksums,
    features,
    parts_of,
)
from grammar_torch.grammar.parsing.confidence import sentence_claims
from grammar_torch.grammar.parsing.results import Parse
from grammar_torch.grammar.scorer import Scorer

#: With fewer brackets that are known to be right or wrong, a fit would be mostly noise.
FEWEST_BRACKETS = 100

# The precisions of Gaussian priors. Those of q's features are centred on the posterior itself.
_OF_FEATURES, _OF_A_LABEL, _OF_ASKING, _OF_RATES = (0.1, 1.0, 1.0, 1.0, 0.1), 8.0, 2.0, 0.1
_IDENTITY = (0.0, 0.0, 0.0, 0.0, 4.0)


class Judged(NamedTuple):
    """A claim, whether it is right if that is known, and how its sentence was annotated."""

    claim: Claim
    is_right: bool | None
    coverage: Coverage


def judge(
    grammar: Scorer,
    encoded: Sequence[EncodedSentence],
    parses: Sequence[Parse],
    keys: Mapping[int, Key],
) -> Iterator[Judged]:
    """Judge the uncertain brackets of the parses that have `keys`, which are preprocessed."""
    for at, _, claims in sentence_claims(grammar, encoded, parses, keys):
        uncertain, key = [claim for claim in claims if claim], keys[at]
        brackets = [Bracket(*claim[:3]) for claim in uncertain]
        for claim, bracket, right in zip(uncertain, brackets, key.verdicts(brackets), strict=True):
            # Where no annotator would have looked, silence says nothing of r or s.
            yield Judged(claim, right, key.coverage if key.covers(bracket) else "asked")


def count_known(judged: Sequence[Judged]) -> int:
    return sum(each.is_right is not None for each in judged)


def fit_calibration(grammar: Scorer, judged: Sequence[Judged]) -> Calibration | None:
    """Return the calibration of `grammar` as it now is, or None if too few brackets are known."""
    if (known := count_known(judged)) < FEWEST_BRACKETS:
        return None
    judged = [each for each in judged if each.is_right is not None or each.coverage == "some"]
    labels = sorted({each.claim.label for each in judged if each.claim.label})
    weights = _fitted_weights(judged, labels).tolist()
    offsets = dict(zip(labels, weights[len(FEATURES) :], strict=False))
    state = grammar.decoder, parts_of(grammar), checksums(grammar)
    return Calibration(tuple(weights[: len(FEATURES)]), offsets, known, *state)


def _fitted_weights(judged: Sequence[Judged], labels: Sequence[str]) -> np.ndarray:
    """Return q's most probable weights: of the features, of the labels, and of being asked."""
    from scipy.optimize import minimize  # It is slow to import, and only training needs it.

    claims, verdicts, coverages = zip(*judged, strict=True)
    has_label = [[claim.label == label for label in labels] for claim in claims]
    is_asked, is_partial = (np.array(coverages) == kind for kind in ("asked", "some"))
    of_q = np.column_stack([features(claims), np.array(has_label), is_asked])
    of_rates = of_q[:, : FEATURES.index("logit")]
    right, wrong = (np.array([each is value for each in verdicts]) for value in (True, False))
    known = right | wrong

    sizes = of_q.shape[1], of_rates.shape[1]
    rest = [_OF_A_LABEL] * len(labels) + [_OF_ASKING] + [_OF_RATES] * 2 * sizes[1]
    precision, centre = np.array([*_OF_FEATURES, *rest]), np.pad(_IDENTITY, (0, len(rest)))

    def log_chance(logit: np.ndarray, happens: np.ndarray | bool) -> np.ndarray:
        return -np.logaddexp(0, np.where(happens, -logit, logit))

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        for_q, for_r, for_s = np.split(weights, np.cumsum(sizes))
        q, r, s = of_q @ for_q, of_rates @ for_r, of_rates @ for_s  # As logits.
        if_right = log_chance(q, True) + is_partial * log_chance(r, known)
        if_wrong = log_chance(q, False) + is_partial * log_chance(s, known)
        if_right[wrong] = if_wrong[right] = -np.inf
        total = np.logaddexp(if_right, if_wrong)
        belief = np.exp(if_right - total)  # That the bracket is right, given the annotation.
        q, r, s = (np.exp(log_chance(each, True)) for each in (q, r, s))
        by_r, by_s = is_partial * belief * (r - known), is_partial * (1 - belief) * (s - known)
        gradient = np.concatenate([(q - belief) @ of_q, by_r @ of_rates, by_s @ of_rates])
        pull = precision * (weights - centre)
        return pull @ (weights - centre) / 2 - total.sum(), gradient + pull

    return minimize(loss, centre, jac=True, method="L-BFGS-B").x[: sizes[0]]
