"""Answers from a list of all derivations. They owe nothing to the chart, so they can check it."""

from functools import cached_property

import torch
from torch import Tensor

from grammar_torch.chart.check.cases import Case

Listed = tuple[Tensor, Tensor]  # The log weight and the top symbol of each derivation.


class Enumeration:
    """The derivations of a tiny case on the CPU, with some queries of `ParseDistribution`."""

    def __init__(self, case: Case) -> None:
        self._case, self._symbols = case, case.weights.rules.symbols
        spans = case.weights.with_span_axis(self._symbols).spans
        assert spans is not None
        self._spans = spans + torch.zeros_like(spans, requires_grad=True)
        self._subtrees = [self._list(sentence) for sentence in range(len(case.lengths))]
        wholes = [by_span[0, n] for by_span, n in zip(self._subtrees, case.lengths, strict=True)]
        self._scores = [scores + case.weights.root[symbols] for scores, symbols in wholes]
        self.log_partition = torch.stack([scores.logsumexp(0) for scores in self._scores])

    @cached_property
    def label_marginals(self) -> Tensor:
        return torch.autograd.grad(self.log_partition.sum(), self._spans, create_graph=True)[0]

    @property
    def inside(self) -> Tensor:
        chart = torch.full_like(self._spans, -torch.inf)
        for sentence, by_span in enumerate(self._subtrees):
            for (i, j), (scores, symbols) in by_span.items():
                for symbol in range(self._symbols):
                    chart[sentence, i, j, symbol] = scores[symbols == symbol].logsumexp(0)
        return chart

    def entropy(self) -> Tensor:
        return torch.stack(
            [-(each.softmax(0) * each.log_softmax(0)).sum() for each in self._scores]
        )

    def best_scores(self, count: int) -> Tensor:
        """Return `[count, B]`, with -inf past a sentence's last derivation."""
        padded = [torch.nn.functional.pad(s, (0, count), value=-torch.inf) for s in self._scores]
        return torch.stack([scores.topk(count).values for scores in padded], 1)

    def _list(self, sentence: int) -> dict[tuple[int, int], Listed]:
        """List the derivations of each span. A span that is not allowed has none."""
        (terms, rules, *_), length = self._case.weights, self._case.lengths[sentence]
        table = rules.to_dense()[sentence] if rules.per_sentence else rules.to_dense()
        emitters = torch.arange(self._symbols - terms.shape[-1], self._symbols)
        found: dict[tuple[int, int], Listed] = {}
        for i, k in ((i, i + width) for width in range(1, length + 1) for i in range(length)):
            if k > length:
                continue
            parts = [(terms[sentence, i], emitters)] if k == i + 1 else []
            parts += [_joined(table, found[i, j], found[j, k]) for j in range(i + 1, k)]
            scores, symbols = map(torch.cat, zip(*parts, strict=True))
            scores = scores + self._spans[sentence, i, k][symbols]
            kept = scores.isfinite() & self._allows(sentence, i, k)
            found[i, k] = scores[kept], symbols[kept]
        return found

    def _allows(self, sentence: int, i: int, k: int) -> bool:
        _, _, brackets, mask = self._case
        if brackets and any(i < a < k < b or a < i < b < k for a, b in brackets[sentence]):
            return False
        return mask is None or bool(mask[sentence, i, k])


def _joined(table: Tensor, left: Listed, right: Listed) -> Listed:
    """Put each pair of a left and a right derivation under each parent."""
    scores = table[:, left[1][:, None], right[1]] + left[0][:, None] + right[0]
    return scores.flatten(), torch.arange(len(table)).repeat_interleave(scores[0].numel())
