"""SuPar's `ConstituencyCRF`, whose spans are fenceposts as ours are."""

from typing import Any

import torch
from torch import Tensor

from grammar_torch.chart import Derivations, TreeCRF
from grammar_torch.chart.extending import (
    Brackets,
    Lengths,
    checked_scores,
    opaque,
    opaque_and_random,
)
from grammar_torch.compat.adapter import Adapter, checked_event, products
from grammar_torch.runtime.eager import eager


class ConstituencyCRF(Adapter):
    """Takes unlabelled `scores [B, n+1, n+1]`, `lens [B]` and `brackets`.

    `sample` fails in SuPar 1.1.4, and works here. `forward`, `backward` and `+` serve SuPar's own
    semirings, and are not offered.

    >>> ConstituencyCRF(torch.zeros(1, 4, 4), brackets=[[(1, 3)]]).argmax
    [[[0, 3], [0, 1], [1, 3], [1, 2], [2, 3]]]
    """

    @eager
    def __init__(
        self,
        scores: Tensor,
        lens: Lengths | None = None,
        *,
        brackets: Brackets | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self.scores = checked_scores("scores", scores, "[B, n+1, n+1]", 3, axes=2)
        super().__init__(TreeCRF(self.scores, lens, brackets=brackets), self.scores.shape[1:])

    @property
    def lens(self) -> Tensor:
        """`[B]`: the number of tokens in each sentence."""
        return self.distribution.lengths

    @property
    @opaque
    def mask(self) -> Tensor:
        """`[B, n+1, n+1]`: True at the spans of each sentence."""
        return self._spans()[0]

    @property
    def log_partition(self) -> Tensor:
        """`[B]`: log Z."""
        return self.distribution.log_partition

    @property
    def marginals(self) -> Tensor:
        """`[B, n+1, n+1]`: the probability that a span is a constituent."""
        return self.distribution.span_marginals

    @property
    @eager
    def argmax(self) -> list[list[list[int]]]:
        """Each sentence's best tree, as its spans `[i, j]` in preorder."""
        return _as_lists(self.distribution.argmax)

    @property
    def mode(self) -> Any:
        return self.argmax

    @opaque
    def kmax(self, k: int) -> Tensor:
        """Return the scores of the k best trees, `[B, k]`."""
        return self.distribution.score(self.distribution.topk(k)).T

    @eager
    def topk(self, k: int) -> list[tuple[list[list[int]], ...]]:
        """Return each sentence's k best trees as lists of spans. Those past its last are empty."""
        return list(zip(*map(_as_lists, self.distribution.topk(k)), strict=True))

    @opaque_and_random
    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw trees `[*sample_shape, B, n+1, n+1]`, with ones at their spans."""
        return self.distribution.sample(sample_shape).to_chart(1)[..., 0].to(self.scores.dtype)

    @opaque
    def score(self, value: Tensor) -> Tensor:
        """Sum to `[..., B]` the scores of the spans that `value [..., B, n+1, n+1]` marks."""
        return self._score(value, self.scores)

    def _score(self, value: Tensor, scores: Tensor) -> Tensor:
        real, crossing = self._spans()
        value = checked_event("value", value, self.batch_shape[0], self.event_shape) * real
        total = products(scores[: len(real)], value).sum((-2, -1))
        return total.masked_fill((value.bool() & crossing).any((-2, -1)), -torch.inf)

    @opaque
    def log_prob(self, value: Tensor) -> Tensor:
        """Return `score(value)` minus log Z, `[..., B]`."""
        return self.distribution._log_probability(
            lambda scores: self._score(value, scores.tensors[-1][..., 0])
        )


def _as_lists(trees: Derivations) -> list[list[list[int]]]:
    return [[span for span in tree if span[0] >= 0] for tree in trees.nodes[..., :2].tolist()]
