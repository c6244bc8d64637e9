"""The best derivations of a batch, by probability or by expected number of right spans."""

import math
from typing import NamedTuple

import torch

from grammar_torch import chart
from grammar_torch.grammar.base import Decoder, Derivation, Grammar
from grammar_torch.grammar.inputs import Batch


class Decoded(NamedTuple):
    """One sentence's derivations with their log weights, the best first."""

    derivations: list[tuple[Derivation, float]]
    log_partition: float | None = None  # where decoding came by it


def decode_batch(grammar: Grammar, batch: Batch, decoder: Decoder, count: int) -> list[Decoded]:
    narrow, symbols = grammar.narrowed(batch.tokens)
    results = (
        _minimum_risk(narrow, batch) if decoder == "mbr" else _most_probable(narrow, batch, count)
    )
    if narrow is grammar:
        return results
    return [
        Decoded([([(i, j, symbols[s]) for i, j, s in tree], w) for tree, w in derivations], log_z)
        for derivations, log_z in results
    ]


def _most_probable(grammar: Grammar, batch: Batch, count: int) -> list[Decoded]:
    distribution = grammar.distribution(batch.tokens, batch.lengths, batch.brackets)
    best = distribution.topk(count)
    ranks, weights = best.spans, distribution.score(best).tolist()
    return [
        Decoded([(rank[row], w[row]) for rank, w in zip(ranks, weights, strict=True) if rank[row]])
        for row in range(len(batch.positions))
    ]


def _minimum_risk(grammar: Grammar, batch: Batch) -> list[Decoded]:
    """The tree with the largest sum of span marginals, each span under its likeliest symbol."""
    posterior = grammar.posterior(batch.tokens, batch.lengths, batch.brackets)
    marginals = posterior.span_marginals
    # A span that no derivation has, such as one across a bracket, must not fill out the tree.
    scores = marginals.where(marginals > 0, -math.inf)
    trees = chart.TreeCRF(scores, batch.lengths).argmax.spans
    places = [(row, i, j) for row, tree in enumerate(trees) for i, j, _ in tree]
    index = torch.tensor(places, dtype=torch.long, device=marginals.device).view(-1, 3)
    symbols = iter(posterior.symbols[tuple(index.T)].tolist())
    return [
        Decoded([([(i, j, next(symbols)) for i, j, _ in tree], math.nan)] if tree else [], log_z)
        for tree, log_z in zip(trees, posterior.log_partition.tolist(), strict=True)
    ]
