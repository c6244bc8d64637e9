"""The signs that a span is a phrase, and the weight of each.

Names are for a language whose heads come first. For the other kind, start and end change places.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from grammar_torch.grammar.prior.habits import WordHabits
from grammar_torch.grammar.prior.marks import MarkedWords

Weights = Mapping[str, Sequence[float]]

# fmt: off
#: At a span's start and at its end, and then the same for each unit of log width. The inner word
#: is the span's own at that edge, and the outer one its neighbour, unless a mark parts them.
EDGE_WEIGHTS: Weights = {
    "mark":             ( 0.39,  0.44, -0.07,  0.36),
    "joining mark":     (-0.27, -0.13, -0.34, -0.12),
    "bond":             (-0.62, -0.17,  0.11, -0.23),
    "two capitals":     (-0.18, -0.07, -0.34, -0.09),
    "inner opens":      ( 0.26, -0.12, -0.08,  0.04),
    "inner closes":     (-0.01,  0.98, -0.03, -0.33),
    "inner is common":  ( 0.20, -0.17, -0.08,  0.05),
    "outer opens":      (-0.03, -0.21,  0.01,  0.14),
    "outer closes":     (-0.34, -0.05,  0.08, -0.09),
    "outer is common":  ( 0.24, -0.02, -0.15, -0.02),
}
SPAN_WEIGHTS: Weights = {
    "log width":                    (-0.29,),
    "from one mark to the next":    ( 0.26,),
    "starts short of a mark":       (-0.01,),
    "ends short of a mark":         (-0.21,),
    "is enclosed":                  ( 0.18,),
    "crosses an enclosure":         (-0.40,),
}
# fmt: on


class Cues(NamedTuple):
    """The last axes are in the order of the weights above."""

    edges: Tensor  # [B, n+1, 2, edge cues]: each fencepost as a start, and as an end
    spans: Tensor  # [B, n+1, n+1, span cues]
    heads_first: bool

    @classmethod
    def of(cls, text: Sequence[MarkedWords], habits: WordHabits, heads_first: bool) -> "Cues":
        rows = [_at_posts(sentence, habits) for sentence in text]
        posts = max(map(len, rows))
        at_posts = torch.tensor([row + row[-1:] * (posts - len(row)) for row in rows], device="cpu")
        own, before, after = at_posts.float().split([4, 3, 3], -1)
        if not heads_first:  # Read backwards, a word that opens closes.
            before, after = before[..., [1, 0, 2]], after[..., [1, 0, 2]]
        parted = own[..., 0] > 0
        free = ~parted[..., None]
        as_start = torch.cat([own, after, before * free], -1)
        as_end = torch.cat([own, before, after * free], -1)
        return cls(
            torch.stack([as_start, as_end], 2), _at_spans(text, parted, heads_first), heads_first
        )

    def scores(self, edge_weights: Tensor, span_weights: Tensor) -> Tensor:
        """`[B, n+1, n+1]`, for weights `[edge cues, 4]` and `[span cues, 1]`."""
        by_edge = edge_weights.unflatten(1, (2, 2))  # [cues, constant or by width, start or end]
        by_edge = by_edge if self.heads_first else by_edge.flip(2)
        start, end = torch.einsum("bpec,cke->ebpk", self.edges, by_edge)
        constant, by_width = (start[:, :, None] + end[:, None]).unbind(-1)
        scores = constant + by_width * self.spans[..., 0] + (self.spans @ span_weights)[..., 0]
        return scores.triu(2)


def _at_posts(sentence: MarkedWords, habits: WordHabits) -> list[list[float]]:
    """Each fencepost's own four cues, then the habits of the words before it and after it."""
    words, nothing = sentence.words, (0.0, 0.0, 0.0)
    bonds = [0.0, *habits.bonds(words), 0.0]
    capitals = [False, *(a[:1].isupper() and b[:1].isupper() for a, b in pairwise(words)), False]
    neighbours = pairwise([nothing, *habits.of(words), nothing])
    return [
        [parted, joined, bond * (not parted), capital and not parted, *before, *after]
        for parted, joined, bond, capital, (before, after) in zip(
            sentence.parted, sentence.joined, bonds, capitals, neighbours, strict=True
        )
    ]


def _at_spans(text: Sequence[MarkedWords], parted: Tensor, heads_first: bool) -> Tensor:
    posts = torch.arange(parted.shape[1], device="cpu")
    start, end = posts[:, None], posts[None]
    so_far = parted.cumsum(1)
    holds_mark = (so_far - parted.long())[:, None] > so_far[:, :, None]
    starts_at, ends_at = parted[:, :, None], parted[:, None]
    short = [holds_mark & ~starts_at, holds_mark & ~ends_at]
    enclosed, crosses = torch.zeros_like(holds_mark), torch.zeros_like(holds_mark)
    for row, sentence in enumerate(text):
        for i, j in sentence.enclosed:
            enclosed[row, i, j] = True
            crosses[row, :i, i + 1 : j] = crosses[row, i + 1 : j, j + 1 :] = True
    cues = [
        (end - start).clamp_min(1).float().log().expand_as(holds_mark),
        starts_at & ends_at & ~holds_mark,
        *(short if heads_first else short[::-1]),
        enclosed,
        crosses,
    ]
    return torch.stack([cue.float() for cue in cues], -1)
