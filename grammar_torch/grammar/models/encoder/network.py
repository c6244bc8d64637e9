"""The trainable network that maps an encoder's word states to span and tag scores."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from grammar_torch.grammar.models.neural.layers import LSTM, bidirectional, check_memory, linear

_MAX_WIDTH = 16  # Spans of this many words or more share one width embedding.


class Scores(NamedTuple):
    """The span and tag scores of a batch. Only valid spans are scored, so they form a flat list."""

    spans: Tensor  # [spans, labels]
    places: Tensor  # [B, n+1, n+1]: the row in `spans` of each (start, end), or 0 if it is invalid
    tags: Tensor  # [B, n, tags]: logits, which `EncoderGrammar` turns into log probabilities

    def chart(self) -> Tensor:
        """Return the span scores as a chart `[B, n+1, n+1, labels]`, which `TreeCRF` takes."""
        return self.spans[self.places]

    def root_rows(self, lengths: Tensor) -> Tensor:
        """Return `[B]`: the row in `spans` of each whole sentence."""
        return self.places[torch.arange(len(lengths), device=lengths.device), 0, lengths]


class SpanNetwork(nn.Module):
    """A residual BiLSTM over the words, with a span classifier and a tagger on top.

    A fencepost is represented by the states of the words on its two sides, with the learned vector
    `edge` beyond the sentence. With f_i for fencepost i, the label scores of span (i, j) are

        label(ReLU(LayerNorm(W_start · f_i + W_end · f_j + widths[j - i])))

    Args:
        inputs: The size of the encoder's word states.
        labels: The number of span labels.
        tags: The number of tags, which may be 0.
        hidden: The hidden size of the span classifier, and of each direction of the BiLSTM.
        depth: The number of BiLSTM layers.
        dropout: The dropout probability.
    """

    def __init__(
        self, inputs: int, labels: int, tags: int, hidden: int, depth: int, dropout: float
    ) -> None:
        super().__init__()
        check_memory(24 * max(depth, 1) * hidden, hidden)
        self.dropout = nn.Dropout(dropout)
        self.narrow = linear(inputs, 2 * hidden)
        self.rightward, self.leftward = (
            nn.ModuleList(LSTM(2 * hidden, hidden, batch_first=True) for _ in range(depth))
            for _ in range(2)
        )
        self.edge = nn.Parameter(torch.zeros(2 * hidden))
        self.ends = linear(4 * hidden, 2 * hidden)
        self.widths = nn.Parameter(torch.zeros(_MAX_WIDTH, hidden))
        self.norm = nn.LayerNorm(hidden)
        self.label = linear(hidden, labels)
        self.tag = linear(2 * hidden, tags) if tags else None

    def forward(self, states: Tensor, lengths: Tensor) -> Scores:
        """Score the spans and tags of the word `states [B, n, inputs]`, given `lengths [B]`."""
        batch, longest, _ = states.shape
        n_fenceposts = longest + 1
        index = torch.arange(n_fenceposts, device=states.device)
        words = self._contextualise(states, lengths)
        tags = self.tag(words) if self.tag else words[..., :0]

        edge = self.edge.expand(batch, 1, -1)
        words = words.where((index[:-1] < lengths[:, None])[..., None], edge)
        fenceposts = torch.cat([torch.cat([edge, words], 1), torch.cat([words, edge], 1)], -1)
        as_start, as_end = self.ends(fenceposts).flatten(0, 1).chunk(2, -1)

        is_span = (index[:, None] < index) & (index <= lengths[:, None, None])
        row, start, end = is_span.nonzero().unbind(1)
        spans = (
            as_start.index_select(0, row * n_fenceposts + start)
            + as_end.index_select(0, row * n_fenceposts + end)
            + self.widths.index_select(0, (end - start).clamp_max(_MAX_WIDTH) - 1)
        )
        scores = self.label(self.norm(spans).relu())
        places = (is_span.flatten().cumsum(0).view_as(is_span) - 1) * is_span
        return Scores(scores.to(torch.promote_types(scores.dtype, torch.float32)), places, tags)

    def _contextualise(self, states: Tensor, lengths: Tensor) -> Tensor:
        """Project `states [B, n, inputs]` to `[B, n, 2 * hidden]`, and apply the BiLSTM layers."""
        words = self.narrow(self.dropout(nn.functional.layer_norm(states, states.shape[-1:])))
        for rightward, leftward in zip(self.rightward, self.leftward, strict=True):
            words = words + bidirectional(rightward, leftward, self.dropout(words), lengths)
        return self.dropout(words)
