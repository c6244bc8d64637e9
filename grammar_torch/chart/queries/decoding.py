"""Viterbi trees, the k best, samples and minimum-risk trees, and the weight of any tree."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from grammar_torch.chart.backends import passes
from grammar_torch.chart.backends.extremes import within_range
from grammar_torch.chart.backends.protocol import Query, Viterbi
from grammar_torch.chart.backends.selection import choose
from grammar_torch.chart.inputs.derivations import Derivations
from grammar_torch.chart.inputs.forest import Forest
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.rules import SpanRules
from grammar_torch.chart.rules.base import pick
from grammar_torch.chart.schedule.brackets import Brackets, nested_spans
from grammar_torch.chart.schedule.budgets import require_trees
from grammar_torch.errors import ChartError
from grammar_torch.runtime.devices import widest_float


@torch.no_grad()
def best(forest: Forest, weights: Weights, count: int) -> Derivations:
    """Return the `[count, B]` derivations of greatest weight, best first, by CKY."""
    return Derivations(within_range(forest, weights, partial(passes.viterbi, forest, count=count)))


@torch.no_grad()
def samples(
    forest: Forest, weights: Weights, count: int, generator: torch.Generator | None
) -> Derivations:
    """Return `[count, B]` independent draws from the distribution over derivations."""
    device, widest = weights.terms.device, widest_float(weights.terms.device)
    require_trees(count, len(forest.lengths), forest.padded_length, device)
    # A retry must reuse the noise. Fresh noise would bias the draws against unlikely trees.
    shape = (3 * max(forest.host_lengths), len(forest.lengths), count)
    noise = torch.rand(shape, dtype=widest, device=device, generator=generator)

    def draw(weights: Weights) -> Viterbi:
        backend, plan = choose(Query.SAMPLE, forest, weights)
        return backend.sample(plan, weights, partial(passes.log_chart, forest, weights), noise)

    return Derivations(within_range(forest, weights, draw))


def span_only(span_scores: Tensor) -> Weights:
    """Return weights under which a tree scores the sum of `span_scores [B, n+1, n+1, labels]`."""
    batch, n_fenceposts, _, labels = span_scores.shape
    terms = span_scores.new_zeros(batch, n_fenceposts - 1, labels)
    return Weights(terms, SpanRules(labels, terms), terms.new_zeros(labels), span_scores)


@torch.no_grad()
def minimum_risk(
    span_marginals: Tensor, symbols: Tensor, host_lengths: list[int], brackets: Brackets | None
) -> Derivations:
    """Return the `[B]` trees with the most expected correct spans (Goodman 1996).

    Args:
        span_marginals: `[B, n+1, n+1]`.
        symbols: `[B, n+1, n+1]`, the symbol to put on each span, or `[B, n+1, n+1, S]`, a score
            for each symbol, of which the best is taken.
        host_lengths: The number of tokens in each sentence.
        brackets: Brackets that the marginals already respect. They only save time.
    """
    spans: list[Any] = [[]] * len(host_lengths)
    if brackets and any(brackets):
        spans = nested_spans(brackets, host_lengths)
    lengths = torch.tensor(host_lengths, device=symbols.device)
    forest = Forest(host_lengths, lengths, span_marginals.shape[-1] - 1, spans)
    # A span that no derivation has, such as one across a bracket, must not complete the tree.
    gains = span_marginals.where(span_marginals > 0, -torch.inf)
    start, end, _ = passes.viterbi(forest, span_only(gains.unsqueeze(-1)), 1).nodes[0].unbind(-1)
    labels = pick(symbols, symbols.ndim - 1, start, end)
    labels = labels.argmax(-1) if symbols.ndim == 4 else labels
    return Derivations(torch.stack([start, end, labels.masked_fill(start < 0, -1)], -1))


def weight_of(forest: Forest, weights: Weights, derivations: Derivations) -> Tensor:
    """Return the log weight of each derivation, `[..., B]`, or -inf for an impossible one."""
    rules, (batch, _, emitters) = weights.rules, weights.terms.shape
    nodes = _checked_nodes(forest, rules.symbols, derivations)  # [B, K, nodes, 3]
    symbol, left, right, is_phrase = (part.flatten(1) for part in Derivations(nodes).rules())
    start, end, _ = nodes.flatten(1, 2).clamp_min(0).unbind(-1)

    emitter = symbol - (rules.symbols - emitters)
    as_word = pick(weights.terms, 2, start, emitter.clamp_min(0)).where(emitter >= 0, -torch.inf)
    as_phrase = rules.score(symbol.clamp_max(rules.nonterminals - 1), left, right)
    parts = as_word.where(~is_phrase, as_phrase.where(symbol < rules.nonterminals, -torch.inf))
    if weights.spans is not None:
        parts = parts + pick(weights.spans, 3, start, end, symbol % weights.spans.shape[-1])
    if forest.mask is not None or any(forest.brackets):
        parts = parts.where(pick(forest.allowed, 2, start, end), -torch.inf)

    total = parts.where(end > start, 0.0).view(nodes.shape[:3]).sum(-1)
    total = total + pick(weights.root, 1, nodes[:, :, 0, 2])
    possible = (nodes[:, :, 0, 0] >= 0) & (total != -torch.inf)
    return total.where(possible, -torch.inf).T.reshape(*derivations.shape[:-1], batch)


def _checked_nodes(forest: Forest, symbols: int, derivations: Derivations) -> Tensor:
    batch = len(forest.lengths)
    if derivations.shape[-1:] != (batch,):
        raise ChartError(
            f"derivations has shape {list(derivations.shape)}: expected [..., {batch}]."
        )
    nodes = derivations.nodes.to(forest.lengths.device)
    nodes = nodes.reshape(-1, *nodes.shape[-3:]).transpose(0, 1)
    ends = nodes[:, :, 0, 1]
    if ((ends >= 0) & (ends != forest.lengths[:, None])).any() | (nodes[..., 2] >= symbols).any():
        raise ChartError(
            f"derivations: expected trees over {forest.host_lengths} tokens, with symbols below "
            f"{symbols}."
        )
    return nodes
