"""A derivation as the chart gives it, and the trees that it stands for."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from grammar_torch.corpus import Bracket

Derivation = Sequence[tuple[int, int, int]]  # (start, end, symbol), in preorder


class Reading(NamedTuple):
    """A tree over a grammar's terminals, in the symbols that its user knows."""

    brackets: tuple[Bracket, ...]  # preterminals included
    log_weight: float


#: (derivation, token ids, its log weight, k) -> the k best trees that it stands for, or fewer.
Reader = Callable[[Derivation, Sequence[int], float, int], list[Reading]]
