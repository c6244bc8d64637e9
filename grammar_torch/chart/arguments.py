"""Check the caller's tensors, and bring them to one dtype and one layout."""

import functools
from numbers import Integral

import torch
from torch import Tensor

from grammar_torch.chart.brackets import Lengths, as_lengths
from grammar_torch.chart.rules import DenseRules, Rules
from grammar_torch.chart.rules.base import require_scores
from grammar_torch.errors import ChartError


def checked_grammar(
    terms: Tensor, rules: Tensor | Rules, root: Tensor, sentences: int | None
) -> tuple[Tensor, Rules, Tensor]:
    """The three in float32 or float64, with `root` over all S symbols.

    `sentences` is None where nothing may be given per sentence.
    """
    if not isinstance(rules, Rules):
        layout = "[N, S, S], [B, N, S, S] or LowRankRules, with N <= S"
        require_scores("rules", rules, layout, 3, 4)
        if not rules.shape[-3] <= rules.shape[-2] == rules.shape[-1]:
            raise ChartError(f"rules has shape {list(rules.shape)}: expected {layout}.")
        rules = DenseRules(rules)
    nonterminals, symbols = rules.nonterminals, rules.symbols
    require_scores("root", root, "[N], [S], [B, N] or [B, S]", 1, 2)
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
    for name, axes, tensor in [
        ("root", 1, root),
        *[("rules", rules.axes, t) for t in rules.tensors],
    ]:
        require_device(name, tensor, terms.device)
        if tensor.ndim > axes and len(tensor) != sentences:
            wanted = "no batch axis" if sentences is None else f"B = {sentences}, as in terms"
            raise ChartError(f"{name} has shape {list(tensor.shape)}: expected {wanted}.")

    dtypes = [tensor.dtype for tensor in (terms, root, *rules.tensors)]
    dtype = functools.reduce(torch.promote_types, dtypes, torch.float32)
    root = torch.nn.functional.pad(root.to(dtype), (0, symbols - root.shape[-1]), value=-torch.inf)
    return terms.to(dtype), rules.map(lambda tensor: tensor.to(dtype)), root


def checked_lengths(lengths: Lengths | None, batch: int, longest: int) -> list[int]:
    if lengths is None:
        return [longest] * batch
    listed = as_lengths(lengths).tolist()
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


def checked_mask(mask: Tensor, chart_shape: tuple[int, int, int]) -> Tensor:
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool or mask.shape != chart_shape:
        is_tensor = isinstance(mask, Tensor)
        found = f"{mask.dtype} {list(mask.shape)}" if is_tensor else type(mask).__name__
        raise ChartError(
            f"mask is {found}: expected torch.bool [B, n+1, n+1] = {list(chart_shape)}."
        )
    return mask


def require_span_scores(scores: Tensor, chart_shape: tuple[int, int, int], symbols: int) -> None:
    layout = f"[B, n+1, n+1] = {list(chart_shape)}, with or without a last axis of S = {symbols}"
    require_scores("span_scores", scores, layout, 3, 4)
    if scores.shape not in (chart_shape, (*chart_shape, symbols)):
        raise ChartError(f"span_scores has shape {list(scores.shape)}: expected {layout}.")


def require_device(name: str, tensor: Tensor, device: torch.device) -> None:
    if tensor.device != device:
        raise ChartError(f"{name} is on {tensor.device}: expected {device}, as terms is.")
