"""torch-struct's `TreeCRF`, whose span `[i, j]` holds the tokens i to j inclusive."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from grammar_torch import chart
from grammar_torch.chart import Derivations
from grammar_torch.chart.extending import (
    Brackets,
    Lengths,
    Weights,
    checked_scores,
    decoding,
    opaque,
    pick,
    query,
    summing_dtype,
)
from grammar_torch.compat.adapter import checked_event, products, scattered
from grammar_torch.compat.structs import Struct, StructDistribution
from grammar_torch.errors import ChartError
from grammar_torch.runtime.eager import eager


class CKY_CRF(Struct):
    """The algorithm of `TreeCRF`, in any semiring.

    Under `SparseMaxSemiring` the marginals are torch-struct's, and the total differs from
    torch-struct's by a constant for each length.
    """

    def marginals(
        self,
        logpotentials: Tensor,
        lengths: Lengths | None = None,
        _raw: bool = False,
        *,
        brackets: Brackets | None = None,
    ) -> Tensor:
        """Return the gradients of `sum`, in the shape `[B, n, n, labels]` of `logpotentials`."""
        return self._marginals(logpotentials, lengths, brackets, _raw)

    def score(self, potentials: Tensor, parts: Tensor, batch_dims: Sequence[int] = (0,)) -> Tensor:
        """Return the weight of the one-hot `parts`, whose first axes are the `batch_dims`."""
        return self.semiring.prod(products(potentials, parts).flatten(len(batch_dims)))

    def _distribution(
        self, potentials: Tensor, lengths: Lengths | None, brackets: Brackets | None
    ) -> "TreeCRF":
        return TreeCRF(potentials, lengths, brackets=brackets)


class TreeCRF(StructDistribution):
    """Takes `log_potentials [B, n, n, labels]`, where `[i, j]` scores tokens i to j inclusive.

    Trees and marginals have that shape too. `brackets` are fenceposts, as everywhere else.

    >>> TreeCRF(torch.zeros(1, 3, 3, 1), brackets=[[(0, 2)]]).argmax[0, :, :, 0].tolist()
    [[1.0, 1.0, 1.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]]
    """

    struct = CKY_CRF

    @eager
    def __init__(
        self,
        log_potentials: Tensor,
        lengths: Lengths | None = None,
        args: dict[str, Any] | None = None,
        validate_args: bool | None = None,
        *,
        brackets: Brackets | None = None,
    ) -> None:
        layout = "[B, n, n, labels]"
        scores = checked_scores("log_potentials", log_potentials, layout, 4, axes=3)
        if scores.shape[1] != scores.shape[2]:
            raise ChartError(f"log_potentials has shape {list(scores.shape)}: expected {layout}.")
        self.args = args or {}
        crf = _InclusiveCRF(scores, lengths, brackets)
        super().__init__(crf, scores.shape[1:], (scores, lengths, brackets))

    @property
    def count(self) -> Tensor:
        """`[B]`, a whole number in the type of the scores. `distribution.count` is in float64."""
        return self.distribution.count.to(summing_dtype(self._scores()))

    @opaque
    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log probability `[..., B]` of one-hot trees `[..., B, n, n, labels]`."""
        value = checked_event("value", value, self.batch_shape[0], self.event_shape)
        real, crossing = (_inclusive(spans.unsqueeze(-1)) for spans in self._spans())
        value = value * real
        used = value != 0
        impossible = (used & crossing).any((-3, -2, -1)) | ~used.any((-3, -2, -1))

        def weigh(scores: Weights) -> Tensor:
            total = products(_inclusive(scores.tensors[-1][: len(real)]), value).sum((-3, -2, -1))
            return total.masked_fill(impossible, -torch.inf)

        return self.distribution._log_probability(weigh)

    def _marginals(self) -> Tensor:
        return _inclusive(self.distribution.label_marginals).contiguous()

    def _gradients(self, semiring: Any) -> Tensor:
        return _inclusive(self.distribution.with_semiring(semiring).label_marginals).contiguous()

    def _one_hot(self, derivations: Derivations) -> Tensor:
        start, end, label = derivations.nodes.unbind(-1)
        ones = (start >= 0).to(self.distribution.terms.dtype)
        return scattered((start, end - 1, label), ones, self.event_shape)


def _inclusive(spans: Tensor) -> Tensor:
    """`[B, n+1, n+1, labels]` by fenceposts as `[B, n, n, labels]` by tokens."""
    return spans[:, :-1, 1:]


def _by_fenceposts(spans: Tensor) -> Tensor:
    return torch.nn.functional.pad(spans, (0, 0, 1, 0, 0, 1))


class _InclusiveCRF(chart.TreeCRF):
    """Keeps the caller's scores as they are laid out, and shifts them for each query."""

    span_scores: Tensor

    def __init__(self, scores: Tensor, lengths: Lengths | None, brackets: Brackets | None) -> None:
        batch, longest, _, labels = scores.shape
        outline = scores.new_empty(()).expand(batch, longest + 1, longest + 1, labels)
        super().__init__(outline, lengths, brackets=brackets)
        self.span_scores = scores

    @property
    @query
    def max(self) -> Tensor:
        """A best tree gives each span its best label, so only that one's score need be shifted."""
        scores, forest = self.span_scores, self._forest
        if not 0 < len(scores) == self.batch_shape[0]:
            return super().max
        best_labels = scores.detach().amax(-1, keepdim=True).to(self._dtype)
        weights = decoding.span_only(_by_fenceposts(best_labels))
        trees = decoding.best(forest, weights, 1)[0]
        start, end, _ = trees.nodes.clamp_min(0).unbind(-1)
        parts = pick(scores, 3, start, end - 1).max(-1).values.to(self._dtype)
        total = parts.where(end > start, 0.0).sum(-1).where(trees.found, -torch.inf)
        return total.masked_fill(forest.holds_nan(weights), torch.nan)

    def _span_weights(self) -> Tensor:
        return _by_fenceposts(self.span_scores)
