"""The weight and the probability of the trees and brackets that a caller gives."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from grammar_torch.chart.inputs.arguments import checked_mask
from grammar_torch.chart.inputs.derivations import Derivations, LabelledSpan
from grammar_torch.chart.inputs.forest import Forest
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.interop.expanded_rules import log_partition
from grammar_torch.chart.queries.labels import with_symbols
from grammar_torch.chart.schedule.brackets import ListedBrackets, listed_brackets, nested_spans
from grammar_torch.errors import ChartError

AnyDerivations = Derivations | Sequence[Sequence[LabelledSpan]]


def log_share(part: Tensor, whole: Tensor) -> Tensor:
    """Return `part - whole`, the log probability of some derivations, or -inf if there are none.

    The two are summed in different orders, so rounding can put the part above the whole. That
    excess is subtracted as a constant, which leaves the gradient as it was.
    """
    share, is_none = part - whole, torch.minimum(part, whole) == -torch.inf
    return (share - share.detach().clamp_min(0)).masked_fill(is_none, -torch.inf)


def restricted(forest: Forest, brackets: ListedBrackets, mask: Tensor | None = None) -> Forest:
    """Return the derivations of `forest` that also respect `brackets` and `mask`."""
    if mask is not None:
        mask = checked_mask(mask, forest.chart_shape).to(forest.lengths.device, copy=True)
    if forest.mask is not None or any(forest.brackets):
        mask = forest.allowed if mask is None else forest.allowed & mask
    return replace(forest, brackets=nested_spans(brackets, forest.host_lengths), mask=mask)


def summed_weight(forest: Forest, weights: Weights, trees: Any, empty_label: int) -> Tensor:
    """Return `[..., B]`: the log weight of each tree, summed over all its binarisations.

    A binarisation adds spans that bear the `empty_label`, and no others.
    """
    if isinstance(trees, Derivations):
        ends = trees.nodes[..., 0, 1].to(forest.lengths.device)
        if (
            trees.shape[-1:] != forest.lengths.shape
            or ((ends >= 0) & (ends != forest.lengths)).any()
        ):
            raise ChartError(f"derivations: expected trees over {forest.host_lengths} tokens.")
        weight = summed_weight(forest, weights, trees.nodes, empty_label)
        return weight.where(ends >= 0, -torch.inf)
    if _axes(trees) > 3:
        return torch.stack([summed_weight(forest, weights, each, empty_label) for each in trees])
    listed = [
        [node for node in tree if node[2:3] != (empty_label,)]
        for tree in listed_brackets(trees, len(forest.host_lengths))
    ]
    within = restricted(forest, listed)
    return log_partition(within, with_symbols(weights, listed, empty_label, whole_tree=True))


def _axes(nested: Any) -> int:
    if isinstance(nested, list | tuple):
        return 1 + max(map(_axes, nested), default=0)
    return getattr(nested, "ndim", 0)


def straight_through(trees: Derivations, marginals: Tensor) -> Tensor:
    """Return the trees' one-hot chart, with the gradient of `marginals [B, n+1, n+1, S]`."""
    batch, size, _, symbols = marginals.shape
    if not isinstance(trees, Derivations) or trees.nodes.shape[-3:-1] != (batch, 2 * size - 3):
        raise ChartError(
            f"derivations is {trees!r}: expected this distribution's argmax, mbr, topk or sample."
        )
    return trees.to_chart(symbols) + (marginals - marginals.detach())
