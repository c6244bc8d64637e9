"""Fit the weights of the prior's cues to gold trees."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from grammar_torch.chart import TreeCRF
from grammar_torch.corpus import Span
from grammar_torch.grammar.prior.cues import Cues, Weights, as_tensors, cue_names

# Gold trees are not binary. So the target is all binary trees, each gaining this for a gold span.
_REWARD = 3.0
_STEPS = 40


class GoldBatch(NamedTuple):
    """The cues of some sentences, their gold spans `[B, n+1, n+1]` as 0 or 1, and their lengths."""

    cues: Cues
    gold: Tensor
    lengths: Tensor

    @classmethod
    def of(cls, cues: Cues, spans: Sequence[Sequence[Span]], lengths: Sequence[int]) -> "GoldBatch":
        gold = cues.spans.new_zeros(cues.spans.shape[:3])
        for row, own in zip(gold, spans, strict=True):
            for span in own:
                row[span] = 1
        return cls(cues, gold, torch.tensor(lengths, device=gold.device))

    def misses(self, edge_weights: Tensor, span_weights: Tensor) -> Tensor:
        """Return `[B]`: a smooth count of the gold spans that are missed, for each word."""
        scores = self.cues.scores(edge_weights, span_weights)
        plain, rewarded = (TreeCRF(s, self.lengths) for s in (scores, scores + _REWARD * self.gold))
        return (plain.log_partition - rewarded.log_partition) / self.lengths / _REWARD


@torch.inference_mode(False)
@torch.enable_grad()
def fit_weights(
    start: Weights, corpora: Sequence[Sequence[GoldBatch]], shrinkage: float
) -> Weights:
    """Return the weights that miss the fewest gold spans, in the mean over `corpora`.

    Their squared distance from `start` costs `shrinkage`.
    """
    initial = as_tensors(start)
    edges, spans = weights = [each.clone().requires_grad_() for each in initial]
    optimiser = torch.optim.LBFGS(weights, max_iter=_STEPS, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        means = [torch.cat([b.misses(edges, spans) for b in corpus]).mean() for corpus in corpora]
        moved = sum((now - was).square().sum() for now, was in zip(weights, initial, strict=True))
        total = torch.stack(means).mean() + shrinkage * moved
        total.backward()
        return total

    optimiser.step(loss)
    return dict(zip(cue_names(start), [*edges.tolist(), *spans.tolist()], strict=True))
