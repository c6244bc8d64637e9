"""The features (cues) of the prior's log-linear span model, and two sets of their weights.

    score(i, j) = Σ_c (a_c + a'_c · log(j - i)) · start_c(i)
                + Σ_c (b_c + b'_c · log(j - i)) · end_c(j) + Σ_d w_d · span_d(i, j)

The names describe a head-initial language. For a head-final one, start and end are swapped. Saved
priors use the names as keys. `benchmarks/accuracy/prior_weights.py` fits the first set.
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
#: The weights (a, b, a', b') of each edge cue. The inner word is just inside the span's edge. The
#: outer word is just outside, and its cues are 0 if punctuation separates the two. A "mark" is
#: punctuation or a sentence boundary. `WordHabits` defines bond, opens, closes and common.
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
#: The weight w of each span cue. A span starts or ends "short of a mark" if it contains a mark, and
#: that edge is not at one. An enclosure is the text between paired quotes or parentheses.
SPAN_WEIGHTS: Weights = {
    "log width":                    (-0.29,),
    "from one mark to the next":    ( 0.26,),
    "starts short of a mark":       (-0.01,),
    "ends short of a mark":         (-0.21,),
    "is enclosed":                  ( 0.18,),
    "crosses an enclosure":         (-0.40,),
}
#: A span cue that only a prior with a chunker has: the probability that the span is a chunk.
CHUNK = "is a chunk"
#: Weights that were fitted to no tree. Every cue that is not named has none.
ROUND_WEIGHTS: Weights = {
    **dict.fromkeys(EDGE_WEIGHTS, (0, 0, 0, 0)),
    **dict.fromkeys(SPAN_WEIGHTS, (0,)),
    CHUNK:                          ( 5,),
    "mark":                         ( 0,    1,   0, 0),
    "inner closes":                 ( 0,    0.5, 0, 0),
    "joining mark":                 (-2,   -2,   0, 0),
    "two capitals":                 (-1,   -1,   0, 0),
    "bond":                         (-0.5, -0.5, 0, 0),
    "from one mark to the next":    ( 1,),
    "starts short of a mark":       (-1,),
    "ends short of a mark":         (-1,),
    "is enclosed":                  ( 1,),
    "crosses an enclosure":         (-1,),
}
# fmt: on


def cue_names(weights: Weights) -> list[str]:
    """Return the names of the edge cues and then of the span cues, in the order of their axes."""
    return [*EDGE_WEIGHTS, *SPAN_WEIGHTS, *[CHUNK] * (CHUNK in weights)]


def as_tensors(weights: Weights) -> tuple[Tensor, Tensor]:
    """Return the weights `[edge cues, 4]` and `[span cues, 1]`, on the CPU."""
    rows, n = [weights[name] for name in cue_names(weights)], len(EDGE_WEIGHTS)
    edges, spans = (
        torch.tensor(r, dtype=torch.float32, device="cpu") for r in (rows[:n], rows[n:])
    )
    return edges, spans


class Cues(NamedTuple):
    """The cues of a batch. The last axes follow the order of `cue_names`."""

    edges: Tensor  # [B, n+1, 2, edge cues]: each fencepost as a start, and as an end
    spans: Tensor  # [B, n+1, n+1, span cues]
    heads_first: bool

    @classmethod
    def of(cls, text: Sequence[MarkedWords], habits: WordHabits, heads_first: bool) -> "Cues":
        """Compute the cues of the sentences `text`, padded to the longest, on the CPU."""
        rows = [_fencepost_cues(sentence, habits) for sentence in text]
        size = max(map(len, rows))
        padded = torch.tensor([row + row[-1:] * (size - len(row)) for row in rows], device="cpu")
        gap, before, after = padded.float().split([4, 3, 3], -1)
        if not heads_first:  # Mirroring the sentence swaps "opens" and "closes".
            before, after = before[..., [1, 0, 2]], after[..., [1, 0, 2]]
        at_mark = gap[..., 0] > 0
        no_mark = ~at_mark[..., None]
        as_start = torch.cat([gap, after, before * no_mark], -1)
        as_end = torch.cat([gap, before, after * no_mark], -1)
        spans = _span_cues(text, at_mark, heads_first)
        return cls(torch.stack([as_start, as_end], 2), spans, heads_first)

    def with_chunks(self, chunks: Tensor) -> "Cues":
        """Return these cues with the last one, `chunks [B, n+1, n+1]`."""
        return self._replace(spans=torch.cat([self.spans, chunks[..., None]], -1))

    def scores(self, edge_weights: Tensor, span_weights: Tensor) -> Tensor:
        """Return span scores `[B, n+1, n+1]`, from weights `[edge cues, 4]` and `[span cues, 1]`.

        Spans of fewer than two words score 0.
        """
        by_edge = edge_weights.unflatten(1, (2, 2))  # [cues, constant or by width, start or end]
        by_edge = by_edge if self.heads_first else by_edge.flip(2)
        start, end = torch.einsum("bpec,cke->ebpk", self.edges, by_edge)
        constant, by_width = (start[:, :, None] + end[:, None]).unbind(-1)
        scores = constant + by_width * self.spans[..., 0] + (self.spans @ span_weights)[..., 0]
        return scores.triu(2)


def _fencepost_cues(sentence: MarkedWords, habits: WordHabits) -> list[list[float]]:
    """Return ten cues for each fencepost.

    They are mark, joining mark, bond and two capitals, then the `Habit` of the word before the
    fencepost, and then that of the word after it.
    """
    words, no_word = sentence.words, (0.0, 0.0, 0.0)
    bonds = [0.0, *habits.bonds(words), 0.0]
    capitals = [False, *(a[:1].isupper() and b[:1].isupper() for a, b in pairwise(words)), False]
    neighbours = pairwise([no_word, *habits.of(words), no_word])
    return [
        [at_mark, joined, bond * (not at_mark), capital and not at_mark, *before, *after]
        for at_mark, joined, bond, capital, (before, after) in zip(
            sentence.at_mark, sentence.joined, bonds, capitals, neighbours, strict=True
        )
    ]


def _span_cues(text: Sequence[MarkedWords], at_mark: Tensor, heads_first: bool) -> Tensor:
    """Return the span cues `[B, n+1, n+1, span cues]`. `at_mark [B, n+1]` flags the marks."""
    fenceposts = torch.arange(at_mark.shape[1], device="cpu")
    start, end = fenceposts[:, None], fenceposts[None]
    n_marks = at_mark.cumsum(1)
    has_mark = (n_marks - at_mark.long())[:, None] > n_marks[:, :, None]
    starts_at, ends_at = at_mark[:, :, None], at_mark[:, None]
    short = [has_mark & ~starts_at, has_mark & ~ends_at]
    enclosed, crosses = torch.zeros_like(has_mark), torch.zeros_like(has_mark)
    for row, sentence in enumerate(text):
        for i, j in sentence.enclosed:
            enclosed[row, i, j] = True
            crosses[row, :i, i + 1 : j] = crosses[row, i + 1 : j, j + 1 :] = True
    cues = [
        (end - start).clamp_min(1).float().log().expand_as(has_mark),
        starts_at & ends_at & ~has_mark,
        *(short if heads_first else short[::-1]),
        enclosed,
        crosses,
    ]
    return torch.stack([cue.float() for cue in cues], -1)
