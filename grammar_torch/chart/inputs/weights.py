"""The log weights on the parts of a derivation."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from grammar_torch.chart.rules import Rules


class Weights(NamedTuple):
    """The log weights of a batch, all of one dtype and on one device.

    The shapes below are those of a padded batch. For a `CorpusForest`, `terms` is one table
    `[V, T]`. Inside the definition, `terms` and `spans` follow the order of the schedule.
    """

    terms: Tensor  # [B, n, T]
    rules: Rules
    root: Tensor  # [S] or [B, S]
    spans: Tensor | None = None  # [B, n+1, n+1, 1] or [B, n+1, n+1, S]

    @classmethod
    def from_tensors(cls, tensors: Sequence[Tensor], like: Rules) -> "Weights":
        """Invert `tensors`. The rules get the structure of `like`."""
        end = 1 + len(like.tensors)
        return cls(tensors[0], like.with_tensors(tensors[1:end]), *tensors[end:])

    @property
    def tensors(self) -> list[Tensor]:
        """The terms, the rules' tensors, the root, and the span scores if there are any."""
        spans = [] if self.spans is None else [self.spans]
        return [self.terms, *self.rules.tensors, self.root, *spans]

    def map(self, function: Callable[[Tensor], Tensor]) -> "Weights":
        return Weights.from_tensors([function(tensor) for tensor in self.tensors], self.rules)

    def to(self, dtype: torch.dtype) -> "Weights":
        return self.map(lambda tensor: tensor.to(dtype))

    def with_span_axis(self, size: int) -> "Weights":
        """Broadcast the span scores to a last axis of at least `size`. Absent ones are zero."""
        batch, longest, _ = self.terms.shape
        spans = self.terms.new_zeros(1) if self.spans is None else self.spans
        shape = (batch, longest + 1, longest + 1, max(size, spans.shape[-1]))
        return self._replace(spans=spans.expand(shape))


class SpanChart(NamedTuple):
    """A log weight for each span and symbol. The spans that were skipped share a row of -inf."""

    rows: Tensor  # [rows, S]
    row_of_span: Tensor  # [B, n+1, n+1]

    def whole_sentences(self, lengths: Tensor) -> Tensor:
        """Return the row of each sentence's span `(0, length)`, as `[B, S]`."""
        return self.rows[self.row_of_span[:, 0].gather(1, lengths[:, None])[:, 0]]

    def best_at_root(self, lengths: Tensor, root: Tensor) -> Tensor:
        """Return `[B]`: the largest log weight of a whole sentence under any root symbol."""
        return (self.whole_sentences(lengths) + root).amax(-1)
