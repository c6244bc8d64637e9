"""Symbols in brackets: the symbols that each span is left with."""

import operator
import warnings
from collections.abc import Sequence
from numbers import Number
from typing import Any

import torch
from torch import Tensor

from grammar_torch.chart.inputs.forest import Weights
from grammar_torch.chart.schedule.brackets import ListedBrackets
from grammar_torch.errors import ChartError, GrammarTorchWarning

_ANY = -1  # How a padded tensor says None.


def warn_of_ignored_symbols(brackets: ListedBrackets) -> None:
    """A name is only a treebank's note, but a number was surely meant as a symbol."""
    labels = (bracket[2] for row in brackets for bracket in row if len(bracket) > 2)
    if any(isinstance(label, Number | Tensor) and label != _ANY for label in labels):
        # The text never varies, so that a training loop shows it once.
        warnings.warn(
            "The symbols in brackets (i, j, symbol) are ignored. To require them, use "
            "bracket_loss(..., labelled=True); otherwise give pairs (i, j).",
            GrammarTorchWarning,
            stacklevel=2,
        )


def with_symbols(
    weights: Weights, brackets: ListedBrackets, empty_label: int | None, *, whole_tree: bool
) -> Weights:
    """`weights`, with each bracketed span held to its symbol, or else to any but the empty one.

    Under `whole_tree`, every other span is held to the empty one.
    """
    symbols, device = weights.rules.symbols, weights.terms.device
    demands = _demands(brackets, symbols)
    if not demands and not whole_tree:
        return weights
    rows = [(*place, symbol) for place, symbol in demands.items()]
    *places, wanted = torch.tensor(rows, dtype=torch.long, device=device).view(-1, 4).unbind(1)
    every, wanted = torch.arange(symbols, device=device), wanted.unsqueeze(1)
    is_empty = every == (_ANY if empty_label is None else empty_label)
    spans = weights.with_span_axis(symbols).spans
    assert spans is not None
    left = (is_empty if whole_tree else torch.ones_like(is_empty)).repeat(*spans.shape[:3], 1)
    left[tuple(places)] = (every == wanted) | ((wanted == _ANY) & ~is_empty)
    return weights._replace(spans=spans.where(left, -torch.inf))


def _demands(brackets: ListedBrackets, symbols: int) -> dict[tuple[int, int, int], int]:
    demands: dict[tuple[int, int, int], int] = {}
    for sentence, row in enumerate(brackets):
        for bracket in row:
            symbol = _symbol_of(sentence, bracket, symbols)
            place = sentence, bracket[0], bracket[1]
            earlier = demands.setdefault(place, symbol)
            if _ANY != earlier != symbol != _ANY:
                raise ChartError(
                    f"brackets[{sentence}] gives {place[1:]} both symbol {earlier} and {symbol}: "
                    "expected one symbol a span. Make a unary chain one symbol of its own."
                )
            demands[place] = max(earlier, symbol)
    return demands


def _symbol_of(sentence: int, bracket: Sequence[Any], symbols: int) -> int:
    if len(bracket) < 3 or bracket[2] is None:
        return _ANY
    try:
        if _ANY <= (symbol := operator.index(bracket[2])) < symbols:
            return symbol
    except TypeError:
        pass
    raise ChartError(
        f"brackets[{sentence}] holds {tuple(bracket)}: expected a symbol's number, from 0 to "
        f"{symbols - 1}, or None for any."
    )
