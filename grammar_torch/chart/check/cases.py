"""Random batches with each kind of rules, which are the same on every device and in every dtype."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from grammar_torch.chart.crf import TreeCRF
from grammar_torch.chart.distribution import ParseDistribution
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.queries.decoding import span_only
from grammar_torch.chart.rules import DenseRules, LowRankRules, Rules, SpanRules, SparseRules
from grammar_torch.runtime.devices import HOST

_MOST_SPARSE_RULES = 2000
_FORCED = "GRAMMAR_TORCH_BACKEND"
Draw = Callable[..., Tensor]


class Size(NamedTuple):
    lengths: tuple[int, ...]
    nonterminals: int  # A labelled span CRF has this many labels.
    preterminals: int  # This is also the rank of low-rank rules.

    @property
    def symbols(self) -> int:
        return self.nonterminals + self.preterminals


def _sparse(draw: Draw, size: Size) -> Rules:
    shape = torch.Size([size.nonterminals, size.symbols, size.symbols])
    scores = draw(min(shape.numel() // 2, _MOST_SPARSE_RULES))
    chosen = torch.randperm(shape.numel(), generator=torch.Generator().manual_seed(0))
    parents, lefts, rights = torch.unravel_index(chosen[: len(scores)], shape)
    return SparseRules(parents, lefts, rights, scores, nonterminals=shape[0], symbols=shape[1])


def _factors(draw: Draw, size: Size, rank: int) -> tuple[Tensor, Tensor]:
    return draw(size.symbols, rank), draw(size.symbols, rank)


#: How to draw each kind of rules.
KINDS: dict[str, Callable[[Draw, Size], Rules]] = {
    "span CRF": lambda draw, size: SpanRules(1, draw(0)),
    "labelled span CRF": lambda draw, size: SpanRules(size.nonterminals, draw(0)),
    "dense": lambda draw, size: DenseRules(draw(size.nonterminals, size.symbols, size.symbols)),
    "dense per sentence": lambda draw, size: DenseRules(
        draw(len(size.lengths), size.nonterminals, size.symbols, size.symbols)
    ),
    "low-rank": lambda draw, size: LowRankRules(
        draw(size.nonterminals, size.preterminals), *_factors(draw, size, size.preterminals)
    ),
    "simple": lambda draw, size: LowRankRules(None, *_factors(draw, size, size.nonterminals)),
    "sparse": _sparse,
}


class Case(NamedTuple):
    """The arguments of one distribution."""

    weights: Weights
    lengths: tuple[int, ...]
    brackets: list[list[tuple[int, int]]] | None = None
    mask: Tensor | None = None

    @classmethod
    def of(
        cls,
        kind: str,
        size: Size,
        restricted: bool = False,
        device: torch.device = HOST,
        dtype: torch.dtype = torch.float64,
    ) -> "Case":
        """Draw a case. A `restricted` one has span scores, absent rules, brackets and a mask.

        That mask leaves the last sentence no derivation.
        """
        generator, batch, n = torch.Generator().manual_seed(0), len(size.lengths), max(size.lengths)

        def draw(*shape: int, absent: float = 0.0) -> Tensor:
            scores = torch.randn(shape, generator=generator, dtype=torch.float32)
            scores[torch.rand(shape, generator=generator) < absent] = -torch.inf
            return scores.to(dtype).to(device).requires_grad_()

        rules = KINDS[kind](lambda *shape: draw(*shape, absent=0.1 * restricted), size)
        chart = batch, n + 1, n + 1
        if isinstance(rules, SpanRules):
            weights = span_only(draw(*chart, rules.symbols))
        else:
            spans = draw(*chart, rules.symbols) if restricted else None
            weights = Weights(draw(batch, n, size.preterminals), rules, draw(rules.symbols), spans)
        if not restricted:
            return cls(weights, size.lengths)
        mask = torch.ones(chart, dtype=torch.bool)
        mask[0, 1, 3] = mask[-1, 0, size.lengths[-1]] = False
        brackets = [[(length // 4, length)] * (length > 1) for length in size.lengths]
        return cls(weights, size.lengths, brackets, mask.to(device))

    @property
    def leaves(self) -> list[Tensor]:
        return [tensor for tensor in self.weights.tensors if tensor.requires_grad]

    def distribution(self) -> ParseDistribution:
        (terms, rules, root, spans), lengths, brackets, mask = self
        if isinstance(rules, SpanRules) and spans is not None:
            return TreeCRF(spans, lengths, brackets=brackets, mask=mask)
        return ParseDistribution(
            terms, rules, root, lengths, brackets=brackets, mask=mask, span_scores=spans
        )


@contextmanager
def forcing(backend: str) -> Iterator[None]:
    """Force a back end by name, in all threads, since a GPU's backward has a thread of its own."""
    before, os.environ[_FORCED] = os.environ.get(_FORCED), backend
    try:
        yield
    finally:
        del os.environ[_FORCED]
        os.environ.update({_FORCED: before} if before else {})
