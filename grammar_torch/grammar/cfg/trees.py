"""Types for the chart's binary derivations, and for the trees that a grammar makes of them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from grammar_torch.corpus import Bracket

Derivation = Sequence[tuple[int, int, int]]  # (start, end, symbol), in preorder


class Reading(NamedTuple):
    """A tree in the grammar's original symbols, recovered from a derivation of the chart."""

    brackets: tuple[Bracket, ...]  # preterminals included
    log_weight: float


#: Maps (derivation, token ids, log weight, k) to the derivation's k best trees, or fewer. There can
#: be several, because one node in Chomsky normal form may stand for different unary chains.
Reader = Callable[[Derivation, Sequence[int], float, int], list[Reading]]
