"""What every class here has in common: a `ParseDistribution`, shown in a peer's shapes."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import register_kl

from grammar_torch.chart import ParseDistribution
from grammar_torch.chart.extending import Expandable, as_tensor, span_mask, summing_dtype
from grammar_torch.errors import ChartError


class Adapter(Expandable):
    """A peer's distribution class. It wraps our own `distribution`, which has further queries."""

    def __init__(self, distribution: ParseDistribution, event_shape: Sequence[int]) -> None:
        self.distribution = distribution
        super().__init__(distribution.batch_shape, event_shape)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.distribution!r})"

    @property
    def max(self) -> Tensor:
        """`[B]`: the log weight of the best tree."""
        return self.distribution.max

    @property
    def entropy(self) -> Tensor:  # type: ignore[override]
        """`[B]`: the entropy in nats."""
        return self.distribution.entropy()

    def cross_entropy(self, other: Self) -> Tensor:
        """Return `-E log other` in nats, `[B]`."""
        return self.distribution.cross_entropy(_underneath(other))

    def kl(self, other: Self) -> Tensor:
        """Return KL(self ‖ other) in nats, `[B]`."""
        return self.distribution.kl(_underneath(other))

    def _scores(self) -> Sequence[Tensor]:
        return self.distribution._scores()

    def _repeated(self, sentences: int) -> Self:
        twin = super()._repeated(sentences)
        twin.distribution = self.distribution.expand([sentences])
        return twin

    def _spans(self) -> tuple[Tensor, Tensor]:
        """Return masks `[B, n+1, n+1]` of the real spans, and of those that cross a bracket."""
        allowed = self.distribution.allowed
        real = span_mask(self.distribution.lengths, allowed.shape[-1] - 1)
        return real, real & ~allowed


@register_kl(Adapter, Adapter)
def _kl_divergence(p: Adapter, q: Adapter) -> Tensor:
    return p.kl(q)


def _underneath(other: Adapter) -> ParseDistribution:
    if not isinstance(other, Adapter):
        raise ChartError(
            f"other is a {type(other).__module__} class: expected one of grammar_torch.compat."
        )
    return other.distribution


def checked_event(name: str, value: Any, batch: int, event_shape: Sequence[int]) -> Tensor:
    """Check a tensor `[..., B, *event_shape]`, where B may be 1 or left out."""
    value, axes = as_tensor(name, value), len(event_shape)
    if not isinstance(value, Tensor):
        raise ChartError(f"{name} is a {type(value).__name__}: expected a tensor of counts.")
    sentences = value.shape[-axes - 1] if value.ndim > axes else 1
    if value.shape[-axes:] != tuple(event_shape) or (1 != batch != sentences != 1):
        wanted = ", ".join(map(str, ["...", batch, *event_shape]))
        raise ChartError(f"{name} has shape {list(value.shape)}: expected [{wanted}].")
    return value


def products(weights: Tensor, counts: Tensor) -> Tensor:
    """Return `weights * counts` in float32 at least. An unused part may weigh -inf."""
    weights = weights.to(summing_dtype([weights]))
    return weights.where(weights.isfinite() | (counts != 0), 0.0) * counts.to(weights.dtype)


def scattered(index: Sequence[Tensor], values: Tensor, shape: Sequence[int]) -> Tensor:
    """Sum `values [..., nodes]` into `[..., *shape]` at `index`, ignoring the zeros."""
    place = torch.zeros_like(index[0])
    for part, size in zip(index, shape, strict=True):
        place = place * size + part
    totals = values.new_zeros(*values.shape[:-1], torch.Size(shape).numel())
    return totals.scatter_add_(-1, place * (values != 0), values).unflatten(-1, tuple(shape))
