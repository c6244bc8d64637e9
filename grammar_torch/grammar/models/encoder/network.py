"""From an encoder's word states to the scores of spans and tags."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from grammar_torch.grammar.models.neural.layers import LSTM, linear, require_room

_WIDTHS = 16  # Wider spans share one vector.


class Scores(NamedTuple):
    """Only real spans are scored, so they are listed and not laid out as a chart."""

    spans: Tensor  # [spans, labels]
    places: Tensor  # [B, n+1, n+1]: each span's row, and 0 where there is no span
    tags: Tensor  # [B, n, tags]; from a grammar, log probabilities

    def chart(self) -> Tensor:
        """`[B, n+1, n+1, labels]`, as `TreeCRF` takes them."""
        return self.spans[self.places]


class SpanNetwork(nn.Module):
    """A BiLSTM over the words. A fencepost joins its two neighbours, and a span its two posts."""

    def __init__(
        self, inputs: int, labels: int, tags: int, hidden: int, depth: int, dropout: float
    ) -> None:
        super().__init__()
        require_room(24 * depth * hidden, hidden)
        self.dropout = nn.Dropout(dropout)
        self.narrow = linear(inputs, 2 * hidden)
        self.rightward, self.leftward = (
            nn.ModuleList(LSTM(2 * hidden, hidden, batch_first=True) for _ in range(depth))
            for _ in range(2)
        )
        self.edge = nn.Parameter(torch.zeros(2 * hidden))
        self.ends = linear(4 * hidden, 2 * hidden)
        self.widths = nn.Parameter(torch.zeros(_WIDTHS, hidden))
        self.norm = nn.LayerNorm(hidden)
        self.label = linear(hidden, labels)
        self.tag = linear(2 * hidden, tags) if tags else None

    def forward(self, states: Tensor, lengths: Tensor) -> Scores:
        """Score `states [B, n, inputs]`."""
        batch, longest, _ = states.shape
        posts = torch.arange(longest + 1, device=states.device)
        words = self._in_context(states, lengths)
        tags = self.tag(words) if self.tag else words[..., :0]

        edge = self.edge.expand(batch, 1, -1)
        words = words.where((posts[:-1] < lengths[:, None])[..., None], edge)
        fenceposts = torch.cat([torch.cat([edge, words], 1), torch.cat([words, edge], 1)], -1)
        as_start, as_end = self.ends(fenceposts).flatten(0, 1).chunk(2, -1)

        is_span = (posts[:, None] < posts) & (posts <= lengths[:, None, None])
        row, start, end = is_span.nonzero().unbind(1)
        spans = (
            as_start.index_select(0, row * len(posts) + start)
            + as_end.index_select(0, row * len(posts) + end)
            + self.widths.index_select(0, (end - start).clamp_max(_WIDTHS) - 1)
        )
        scores = self.label(self.norm(spans).relu())
        places = (is_span.flatten().cumsum(0).view_as(is_span) - 1) * is_span
        return Scores(scores.to(torch.promote_types(scores.dtype, torch.float32)), places, tags)

    def _in_context(self, states: Tensor, lengths: Tensor) -> Tensor:
        # Reversing each sentence within its length is several times faster than packing.
        positions = torch.arange(states.shape[1], device=states.device)
        mirror = ((lengths[:, None] - 1 - positions) % len(positions))[..., None]
        words = self.narrow(self.dropout(nn.functional.layer_norm(states, states.shape[-1:])))
        for rightward, leftward in zip(self.rightward, self.leftward, strict=True):
            given = self.dropout(words)
            backwards = leftward(given.take_along_dim(mirror, 1))[0].take_along_dim(mirror, 1)
            words = words + torch.cat([rightward(given)[0], backwards], -1)
        return self.dropout(words)
