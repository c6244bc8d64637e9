"""The map from a bracket's posterior to the probability that it is right.

It is a logistic regression (Platt 1999) on the posterior's logit, the bracket's width and its
label. `tools/calibrating.py` fits it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

FEATURES = ("bias", "width", "one word", "whole sentence", "logit")
_SUREST = 1 - 1e-5  # Beyond this, a posterior in single precision is mostly rounding.


class Claim(NamedTuple):
    """A predicted bracket over a sentence of `length` terminals.

    `label` is None if the `posterior` is only that of the span's being a phrase.
    """

    start: int
    end: int
    label: str | None
    posterior: float
    length: int


def features(claims: Sequence[Claim]) -> np.ndarray:
    """Return `[claims, FEATURES]`, each at about unit scale."""
    rows = [(each.end - each.start, each.length, each.posterior) for each in claims]
    width, length, posterior = np.array(rows, float).reshape(-1, 3).T
    posterior = posterior.clip(1 - _SUREST, _SUREST)
    logit = np.log(posterior / (1 - posterior))
    columns = np.ones_like(width), np.log(width / 4), width == 1, width == length, logit / 4
    return np.stack(columns, 1)


@dataclass(frozen=True)
class Calibration:
    """A fitted map, and the state of the grammar for which it holds.

    Attributes:
        weights: One for each of `FEATURES`.
        labels: What each label adds to the logit.
        brackets: The number of held-out brackets that it was fitted to.
        decoder: The decoder that predicted them.
        parts: Which of "labeller" and "prior" the grammar had. Each changes what is predicted.
        checksums: The `checksums` of the grammar's weights.
    """

    weights: tuple[float, ...]
    labels: dict[str, float]
    brackets: int
    decoder: str
    parts: tuple[str, ...]
    checksums: tuple[float, ...]

    def holds_for(self, grammar: nn.Module) -> bool:
        """Return whether `grammar` is as it was, but for the rounding of another device or type."""
        now = checksums(grammar)
        is_same = (self.parts, len(self.checksums)) == (parts_of(grammar), len(now))
        return is_same and bool(np.allclose(self.checksums, now, rtol=1e-5, atol=1e-12))

    def as_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, values: Mapping[str, Any]) -> Self:
        """Rebuild what `as_json` returned. Raise `ValueError` if it could give no probabilities."""
        weights = tuple(map(float, values["weights"]))
        labels = {label: float(offset) for label, offset in values["labels"].items()}
        if len(weights) != len(FEATURES) or not math.isfinite(sum([*weights, *labels.values()])):
            raise ValueError(f"the calibration does not hold {len(FEATURES)} finite weights")
        state = tuple(values["parts"]), tuple(map(float, values["checksums"]))
        return cls(weights, labels, int(values["brackets"]), values["decoder"], *state)


def probabilities(claims: Sequence[Claim], calibration: Calibration | None) -> list[float]:
    """Return the probability that each claim is right. Uncalibrated, that is its posterior."""
    if calibration is None:
        return [each.posterior for each in claims]
    offsets = [calibration.labels.get(each.label or "", 0.0) for each in claims]
    logits = features(claims) @ np.array(calibration.weights) + offsets
    return np.exp(-np.logaddexp(0, -logits)).tolist()


def parts_of(grammar: nn.Module) -> tuple[str, ...]:
    return tuple(name for name in ("labeller", "prior") if getattr(grammar, name) is not None)


def checksums(grammar: nn.Module) -> tuple[float, ...]:
    """Return the mean magnitude of each tensor. Any training changes some, whoever's loop it is."""
    labeller: Any = grammar.labeller
    state = sorted((grammar.state_dict() | (labeller.state() if labeller else {})).items())
    tensors = (each for _, each in state if isinstance(each, Tensor) and each.numel())
    with torch.no_grad():
        return tuple(float(each.float().nan_to_num(0, 0, 0).abs().mean()) for each in tensors)
