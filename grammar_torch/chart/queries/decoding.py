"""Best trees, samples and minimum-risk trees of a forest, and the weight of any tree."""

import torch
from torch import Tensor

from grammar_torch.chart.backends import passes
from grammar_torch.chart.definition.cells import Chart
from grammar_torch.chart.definition.inside import inside, log_inside
from grammar_torch.chart.inputs.derivations import Derivations
from grammar_torch.chart.inputs.forest import Forest, SpanChart, Weights
from grammar_torch.chart.queries.backtrace import Best, Random, descend
from grammar_torch.chart.rules import SpanRules
from grammar_torch.chart.rules.base import pick
from grammar_torch.chart.schedule.brackets import Brackets, nested_spans
from grammar_torch.chart.semirings import Max, in_log_space
from grammar_torch.errors import ChartError
from grammar_torch.runtime.devices import widest_float


def inside_chart(forest: Forest, weights: Weights) -> SpanChart:
    """Log inside scores, in the widest float."""
    schedule, widest = forest.schedule, widest_float(weights.terms.device)
    cells = log_inside(schedule, forest.arrange(weights)).values() if schedule.blocks else None
    return forest.by_span(forest.words(weights).to(widest), cells, weights.rules.symbols)


@torch.no_grad()
def best(forest: Forest, weights: Weights, count: int) -> Derivations:
    """The `[count, B]` derivations of greatest weight, best first."""
    weights = weights._replace(rules=weights.rules.as_products())
    if count == 1 and (nodes := passes.best_nodes(forest, weights)) is not None:
        return Derivations(nodes.unsqueeze(0))
    schedule, cells = forest.schedule, None
    if schedule.blocks:
        cells = inside(Chart(Max(), schedule, forest.arrange(weights))).values()
    chart = forest.by_span(forest.words(weights), cells, weights.rules.symbols)
    return descend(Max(), forest, chart, weights, Best(count))


@torch.no_grad()
def samples(
    forest: Forest, weights: Weights, count: int, generator: torch.Generator | None
) -> Derivations:
    """`[count, B]` independent draws."""
    chart = inside_chart(forest, weights)
    weights = weights.map(lambda part: part.to(chart.rows.dtype))
    # Drawn beforehand: fresh noise for a second, exact try would count against unlikely trees.
    shape = (3 * max(forest.host_lengths), len(forest.lengths), count)
    noise = torch.rand(shape, dtype=chart.rows.dtype, device=chart.rows.device, generator=generator)
    return in_log_space(lambda log: descend(log, forest, chart, weights, Random(noise)))


def span_only(span_scores: Tensor) -> Weights:
    """A grammar under which a tree weighs the sum of its `span_scores [B, n+1, n+1, labels]`."""
    batch, posts, _, labels = span_scores.shape
    terms = span_scores.new_zeros(batch, posts - 1, labels)
    return Weights(terms, SpanRules(labels, terms), terms.new_zeros(labels), span_scores)


@torch.no_grad()
def minimum_risk(
    span_marginals: Tensor, symbols: Tensor, host_lengths: list[int], brackets: Brackets | None
) -> Derivations:
    """The trees with the most expected correct spans, each span under its entry in `symbols`.

    Both tensors are `[B, n+1, n+1]`. `brackets` that the marginals already respect only save time.
    """
    longest = span_marginals.shape[-1] - 1
    spans = nested_spans(brackets or [()] * len(host_lengths), host_lengths)
    lengths = torch.tensor(host_lengths, device=symbols.device)
    forest = Forest(host_lengths, lengths, longest, spans, None, symbols=1, may_list=True)
    # A span that no derivation has, such as one across a bracket, must not fill out the tree.
    gains = span_marginals.where(span_marginals > 0, -torch.inf)
    start, end, _ = best(forest, span_only(gains.unsqueeze(-1)), 1).nodes[0].unbind(-1)
    labels = pick(symbols, 2, start, end).masked_fill(start < 0, -1)
    return Derivations(torch.stack([start, end, labels], -1))


def weight_of(forest: Forest, weights: Weights, derivations: Derivations) -> Tensor:
    """The log weight of each derivation, `[..., B]`; -inf if it is missing or not allowed."""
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
