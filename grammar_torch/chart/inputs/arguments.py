"""Check the caller's tensors, and bring them to one dtype and one layout."""

import functools
from collections.abc import Sequence, Sized
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from grammar_torch.chart.rules import DenseRules, Rules
from grammar_torch.chart.rules.base import require_scores
from grammar_torch.chart.schedule.brackets import Lengths, listed_lengths
from grammar_torch.errors import ChartError


def as_tensor(name: str, value: Any) -> Any:
    """Copy a NumPy array into a tensor, and return anything else as it is."""
    if not isinstance(value, np.ndarray):
        return value
    try:
        return torch.from_numpy(value.astype(value.dtype.newbyteorder("="), order="C"))
    except TypeError as error:
        raise ChartError(f"{name} is an array of {value.dtype}: expected numbers.") from error


def checked_scores(name: str, value: Any, layout: str, *ndims: int, axes: int) -> Tensor:
    """Convert a NumPy array, check the scores as `require_scores` does, and return them."""
    value = as_tensor(name, value)
    require_scores(name, value, layout, *ndims, axes=axes)
    return value


def checked_rules(terms: Tensor, rules: Any, root: Any) -> tuple[Tensor | Rules, Tensor]:
    """Check that `rules` and `root` have the symbols and the device of `terms`, and return them."""
    if not isinstance(rules, Rules):
        layout = "[N, S, S], [B, N, S, S] or LowRankRules, with N <= S"
        rules = checked_scores("rules", rules, layout, 3, 4, axes=3)
        if not rules.shape[-3] <= rules.shape[-2] == rules.shape[-1]:
            raise ChartError(f"rules has shape {list(rules.shape)}: expected {layout}.")
    kind = as_rules(rules)
    nonterminals, symbols = kind.nonterminals, kind.symbols
    root = checked_scores("root", root, "[N], [S], [B, N] or [B, S]", 1, 2, axes=1)
    if root.shape[-1] not in (nonterminals, symbols):
        raise ChartError(
            f"root has shape {list(root.shape)}: expected a last axis of N = {nonterminals} or "
            f"S = {symbols}, as in rules."
        )
    if not symbols - nonterminals <= terms.shape[-1] <= symbols:
        raise ChartError(
            f"terms has shape {list(terms.shape)}, and rules has N = {nonterminals} of S = "
            f"{symbols} symbols: expected T from S - N = {symbols - nonterminals} to S."
        )
    require_device("root", root, terms.device)
    for tensor in kind.tensors:
        require_device("rules", tensor, terms.device)
    return rules, root


def as_rules(rules: Tensor | Rules) -> Rules:
    return rules if isinstance(rules, Rules) else DenseRules(rules)


def per_sentence(rules: Rules, root: Tensor) -> list[tuple[str, Tensor]]:
    """Return the tensors of a grammar that have a batch axis, each with its argument's name."""
    named = [("rules", tensor) for tensor in rules.tensors if tensor.ndim > rules.axes]
    return [*named, ("root", root)] if root.ndim > 1 else named


def checked_grammar(
    terms: Tensor, rules: Tensor | Rules, root: Tensor, sentences: int | None
) -> tuple[Tensor, Rules, Tensor]:
    """Check the weights, and return them in float32 or float64, with `root` over all S symbols.

    `sentences` is the length that a batch axis must have, or None if there must be no such axis.
    """
    rules, root = checked_rules(terms, rules, root)
    rules = as_rules(rules)
    for name, tensor in per_sentence(rules, root):
        if len(tensor) != sentences:
            wanted = "no batch axis" if sentences is None else f"B = {sentences}, as in terms"
            raise ChartError(f"{name} has shape {list(tensor.shape)}: expected {wanted}.")
    dtype = summing_dtype([terms, root, *rules.tensors])
    root = over_all_symbols(root.to(dtype), rules.symbols)
    return terms.to(dtype), rules.map(lambda tensor: tensor.to(dtype)), root


def summing_dtype(tensors: Sequence[Tensor]) -> torch.dtype:
    """Return the widest of the tensors' dtypes, and at least float32."""
    return functools.reduce(torch.promote_types, {t.dtype for t in tensors}, torch.float32)


def over_all_symbols(root: Tensor, symbols: int) -> Tensor:
    """Pad root weights `[..., N]` with -inf to `[..., S]`."""
    missing = symbols - root.shape[-1]
    return torch.nn.functional.pad(root, (0, missing), value=-torch.inf) if missing else root


def common_batch(named: Sequence[tuple[str, Any]]) -> int:
    """Return the size that the first axes of these arrays broadcast to."""
    batch, source = 1, ""
    for name, array in named:
        if batch == 1:
            batch, source = array.shape[0], name
        elif array.shape[0] not in (1, batch):
            raise ChartError(
                f"{name} has shape {list(array.shape)}: expected B = {batch}, as in {source}, or 1."
            )
    return batch


def count_entries(listed: Any) -> int | None:
    """Return the number of sentences in `lengths` or `brackets`, or None if it has no `len`."""
    is_scalar = getattr(listed, "ndim", None) == 0
    return len(listed) if isinstance(listed, Sized) and not is_scalar else None


def checked_lengths(lengths: Lengths | None, batch: int, longest: int) -> list[int]:
    if lengths is None:
        return [longest] * batch
    listed = listed_lengths(lengths)
    if len(listed) == 1 and isinstance(lengths, Tensor | np.ndarray):
        listed *= batch
    if len(listed) != batch:
        raise ChartError(f"lengths has {len(listed)} entries: expected B = {batch}.")
    for sentence, length in enumerate(listed):
        if not 1 <= length <= longest:
            raise ChartError(f"lengths[{sentence}] is {length}: expected 1 to n = {longest}.")
    return listed


def checked_count(name: str, count: object) -> int:
    if not isinstance(count, Integral) or int(count) < 1:
        raise ChartError(f"{name} has {count!r}: expected an integer of 1 or more.")
    return int(count)


def checked_shape(name: str, shape: Any) -> torch.Size:
    sizes = shape if isinstance(shape, Sequence) else [shape]
    return torch.Size(checked_count(name, size) for size in sizes)


def checked_symbol(name: str, symbol: object, symbols: int) -> int | None:
    if symbol is None:
        return None
    if (
        isinstance(symbol, bool)
        or not isinstance(symbol, Integral)
        or not 0 <= int(symbol) < symbols
    ):
        raise ChartError(f"{name} is {symbol!r}: expected a symbol from 0 to {symbols - 1}.")
    return int(symbol)


def checked_mask(mask: Any, chart_shape: tuple[int, int, int]) -> Tensor:
    """Check a mask of spans, and return it expanded to `chart_shape`."""
    mask, shapes = as_tensor("mask", mask), (chart_shape, (1, *chart_shape[1:]))
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool or mask.shape not in shapes:
        is_tensor = isinstance(mask, Tensor)
        found = f"{mask.dtype} {list(mask.shape)}" if is_tensor else type(mask).__name__
        raise ChartError(
            f"mask is {found}: expected torch.bool [B, n+1, n+1] = {list(chart_shape)}."
        )
    return mask.expand(chart_shape)


def checked_span_scores(scores: Any, terms: Tensor, symbols: int) -> Tensor:
    spans = (terms.shape[1] + 1,) * 2
    layout = f"[B, n+1, n+1] = {[len(terms), *spans]}, with or without a last axis of S = {symbols}"
    scores = checked_scores("span_scores", scores, layout, 3, 4, axes=2)
    if scores.shape[1:] not in (spans, (*spans, symbols)):
        raise ChartError(f"span_scores has shape {list(scores.shape)}: expected {layout}.")
    require_device("span_scores", scores, terms.device)
    return scores


def require_device(name: str, tensor: Tensor, device: torch.device) -> None:
    if tensor.device != device:
        raise ChartError(f"{name} is on {tensor.device}: expected {device}, as terms is.")
