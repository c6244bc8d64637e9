"""The two commonest uses of the chart in a neural parser, each as one call."""

from torch import Tensor

from grammar_torch.chart.brackets import Brackets, Lengths
from grammar_torch.chart.decoding import span_only
from grammar_torch.chart.distribution import ParseDistribution
from grammar_torch.chart.rules import Rules
from grammar_torch.chart.rules.base import require_scores
from grammar_torch.errors import ChartError


class TreeCRF(ParseDistribution):
    """Binary trees weighted by their spans alone: `[B, n+1, n+1]`, or `[B, n+1, n+1, labels]`.

    >>> import torch
    >>> TreeCRF(torch.zeros(1, 5, 5)).count.tolist()
    [5.0]
    """

    def __init__(
        self,
        span_scores: Tensor,
        lengths: Lengths | None = None,
        *,
        brackets: Brackets | None = None,
        mask: Tensor | None = None,
    ) -> None:
        layout = "[B, n+1, n+1] or [B, n+1, n+1, labels], with n >= 1"
        shape = require_scores("span_scores", span_scores, layout, 3, 4).shape
        if not 1 < shape[1] == shape[2]:
            raise ChartError(f"span_scores has shape {list(shape)}: expected {layout}.")
        terms, rules, root, _ = span_only(span_scores.reshape(*shape[:3], -1))
        super().__init__(
            terms, rules, root, lengths, brackets=brackets, mask=mask, span_scores=span_scores
        )


def bracket_loss(
    terms: Tensor,
    rules: Tensor | Rules,
    root: Tensor,
    lengths: Lengths | None = None,
    *,
    brackets: Brackets | None = None,
    mask: Tensor | None = None,
    span_scores: Tensor | None = None,
) -> Tensor:
    """`[B]`: log Z(all) - log Z(brackets), for the arguments of `ParseDistribution`.

    That is minus the log-probability that a derivation respects the `brackets` and the `mask`.
    """
    everything = ParseDistribution(terms, rules, root, lengths, span_scores=span_scores)
    return everything.bracket_loss(brackets, mask=mask)
