"""Try the kernels on a small case before they are trusted on a device."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from grammar_torch.chart.backends.protocol import Query
from grammar_torch.chart.backends.torch_path import DEFINITION
from grammar_torch.chart.definition.layout import Layout
from grammar_torch.chart.inputs.forest import Forest
from grammar_torch.chart.inputs.gradients import total_and_gradients
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.rules import DenseRules, LowRankRules, Rules, SpanRules
from grammar_torch.runtime.devices import HOST

Sizes = tuple[int, int, int]  # Tokens, nonterminals and ranks.

#: These fill more than one tile of the kernels' loops. The interpreter is too slow for them.
SIZES: dict[type[Rules], Sizes] = {
    SpanRules: (35, 17, 0),
    DenseRules: (12, 33, 0),
    LowRankRules: (12, 33, 257),
}
_SIZES_FOR_INTERPRETER = 4, 2, 3
# The user may have allowed TF32, which keeps three digits of each product.
_TOLERANCES = {torch.float32: 1e-2, torch.float64: 1e-8}


def compare(
    passes_of: Callable[[Forest, Rules], Any],
    query: Query,
    kind: type[Rules],
    dtype: torch.dtype,
    device: torch.device,
    sizes: Sizes | None = None,
) -> None:
    """Raise unless the passes give what the definition gives in float64 on the host."""
    sizes = sizes or (SIZES[kind] if device.type == "cuda" else _SIZES_FOR_INTERPRETER)
    forest, weights = small_case(query, kind, dtype, device, sizes)
    found = answers(passes_of(forest, weights.rules), query, weights)
    expected = _by_definition(query, *small_case(query, kind, torch.float64, HOST, sizes))
    for ours, theirs in zip(found, expected, strict=True):
        error = (ours.to(HOST) - theirs).double().norm()
        if not error <= (_TOLERANCES[dtype] * theirs.norm() if theirs.is_floating_point() else 0):
            raise ArithmeticError(f"their answer for {kind.__name__} differs from the torch path's")


def small_case(
    query: Query, kind: type[Rules], dtype: torch.dtype, device: torch.device, sizes: Sizes
) -> tuple[Forest, Weights]:
    """Return three sentences of mixed lengths, with a bracket and with labelled span scores."""
    (tokens, nonterminals, ranks), generator = sizes, torch.Generator(HOST).manual_seed(0)

    def scores(*shape: int) -> Tensor:
        drawn = torch.randn(shape, generator=generator, dtype=torch.float32, device=HOST)
        return drawn.to(device, dtype)

    rules: Rules
    emitters, symbols = nonterminals + 1, nonterminals + 3
    if kind is SpanRules:
        rules, emitters, symbols = SpanRules(nonterminals, scores(0)), nonterminals, nonterminals
    elif kind is DenseRules:
        rules = DenseRules(scores(nonterminals, symbols, symbols))
    elif query is Query.VITERBI:
        rules = LowRankRules(None, scores(symbols, nonterminals), scores(symbols, nonterminals))
    else:
        rules = LowRankRules(*(scores(size, ranks) for size in (nonterminals, symbols, symbols)))
    lengths, spans = [tokens, 1, 3], scores(3, tokens + 1, tokens + 1, symbols)
    forest = Forest(lengths, torch.tensor(lengths, device=device), tokens, [[], [], [(1, 3)]])
    return forest, Weights(scores(3, tokens, emitters), rules, scores(symbols), spans)


def answers(passes: Any, query: Query, weights: Weights) -> list[Tensor]:
    """Return the best trees and their scores, or else log Z and all its gradients."""
    if query is Query.VITERBI:
        return list(passes.viterbi(weights)[:2])
    inside, wanted = passes.inside(weights), [True] * len(weights.tensors)
    return [inside.value, *passes.outside(weights, inside, torch.ones_like(inside.value), wanted)]


def _by_definition(query: Query, forest: Forest, weights: Weights) -> list[Tensor]:
    layout = Layout.of(forest, weights.rules)
    if query is Query.VITERBI:
        nodes, scores, _ = DEFINITION.viterbi(layout, weights, 1)
        return [nodes, scores]
    log_z, counts = total_and_gradients(
        lambda each: DEFINITION.inside(layout, each, True).value, weights
    )
    return [log_z, *counts]
