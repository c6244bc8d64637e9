"""Carrying a penalty from the `forward` that computes it to whoever asked for the distribution.

A distribution has no place for it, and a user's `distribution` may rebuild the result, or take it
from another grammar. So each penalty is noted on the way, with the potentials that it belongs to.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from torch import Tensor

from grammar_torch.grammar.overrides import pinned, pinning


class Noted(NamedTuple):
    source: str  # Of several penalties from one source, only the last counts.
    penalty: Tensor  # [B]
    potentials: Sequence[Any]  # terms, rules and root
    model: object  # The module that computed it, if that is known.


_EVERY_MODEL = object()


@contextmanager
def collecting() -> Iterator[list[Noted]]:
    """Yield the list of the penalties that any model notes inside the block."""
    noted: list[Noted] = []
    with pinning(_EVERY_MODEL, noted=noted):
        yield noted


def is_collecting() -> bool:
    return pinned(_EVERY_MODEL, "noted") is not None


def note(
    source: str, penalty: Tensor | None, potentials: Sequence[Any], model: object = None
) -> None:
    if penalty is not None and (noted := pinned(_EVERY_MODEL, "noted")) is not None:
        noted.append(Noted(source, penalty, potentials, model))


def total(noted: Sequence[Noted], model: object, potentials: Sequence[Any]) -> Tensor | None:
    """Return the sum of the penalties of `model`, whose distribution has these `potentials`.

    The penalty of a grammar inside it counts if the distribution uses that grammar's potentials,
    unless the model has returned a penalty of its own.
    """
    own = {each.source: each.penalty for each in noted if each.model is model}
    inner = {
        each.source: each.penalty
        for each in noted
        if any(ours is theirs for ours, theirs in zip(potentials, each.potentials, strict=True))
    }
    penalties = [*(own if "forward" in own else inner | own).values()]
    return sum(penalties[1:], penalties[0]) if penalties else None
