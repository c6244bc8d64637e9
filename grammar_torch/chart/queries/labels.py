"""Labelled brackets `(i, j, symbol)`, which restrict the symbols that a span may bear."""

import operator
from collections.abc import Sequence
from numbers import Number
from typing import Any

import torch
from torch import Tensor

from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.schedule.brackets import ListedBrackets
from grammar_torch.errors import ChartError, warn

_ANY = -1  # Stands for None in a tensor of brackets.


def warn_of_ignored_symbols(brackets: ListedBrackets) -> None:
    """Warn if a bracket has a number as its label. A string is taken for a treebank's category."""
    labels = (bracket[2] for row in brackets for bracket in row if len(bracket) > 2)
    if any(isinstance(label, Number | Tensor) and label != _ANY for label in labels):
        # The text never varies, so that a training loop shows it once.
        warn(
            "The symbols in brackets (i, j, symbol) are ignored. To require them, use "
            "bracket_loss(..., labelled=True); otherwise give pairs (i, j)."
        )


def with_symbols(
    weights: Weights, brackets: ListedBrackets, empty_label: int | None, *, whole_tree: bool
) -> Weights:
    """Return weights in which each bracketed span may bear only its own symbol.

    A bracket without a symbol allows any but the `empty_label`. If the brackets are a `whole_tree`,
    every other span must bear the `empty_label`.
    """
    symbols, device = weights.rules.symbols, weights.terms.device
    required = _required(brackets, symbols)
    if not required and not whole_tree:
        return weights
    rows = [(*place, symbol) for place, symbol in required.items()]
    *places, wanted = torch.tensor(rows, dtype=torch.long, device=device).view(-1, 4).unbind(1)
    every, wanted = torch.arange(symbols, device=device), wanted.unsqueeze(1)
    is_empty = every == (_ANY if empty_label is None else empty_label)
    spans = weights.with_span_axis(symbols).spans
    assert spans is not None
    fits = (every == wanted) | ((wanted == _ANY) & ~is_empty)
    if whole_tree:
        allowed = is_empty.repeat(*spans.shape[:3], 1).index_put_(tuple(places), fits)
        return weights._replace(spans=spans.where(allowed, -torch.inf))
    # Adding to a few spans costs nothing in backward, where a mask would take a pass over them all.
    penalties = spans.new_zeros(()).where(fits, -torch.inf)
    return weights._replace(spans=spans.index_put(tuple(places), penalties, accumulate=True))


def _required(brackets: ListedBrackets, symbols: int) -> dict[tuple[int, int, int], int]:
    """Return the symbol that each `(sentence, i, j)` must bear."""
    required: dict[tuple[int, int, int], int] = {}
    for sentence, row in enumerate(brackets):
        for bracket in row:
            symbol = _symbol_of(sentence, bracket, symbols)
            place = sentence, bracket[0], bracket[1]
            earlier = required.setdefault(place, symbol)
            if _ANY != earlier != symbol != _ANY:
                raise ChartError(
                    f"brackets[{sentence}] gives {place[1:]} both symbol {earlier} and {symbol}: "
                    "expected one symbol a span. Make a unary chain one symbol of its own."
                )
            required[place] = max(earlier, symbol)
    return required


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
