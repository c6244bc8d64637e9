"""The choice between the compiled passes over given trees and their definition."""

from torch import Tensor

from grammar_torch.chart.backends.cpu.gold_trees import compiled_tree_sums
from grammar_torch.chart.backends.selection import wants_cpu_kernels
from grammar_torch.chart.definition.gold_trees import GoldNodes, TreeSums, tree_sums


def gold_tree_sums(nodes: GoldNodes, weights: Tensor, keep_nodes: bool = False) -> TreeSums:
    """Compute `tree_sums`. Without `keep_nodes`, its `inside` and `outside` may be empty."""
    weights = weights.detach()
    sums = compiled_tree_sums(nodes, weights, keep_nodes) if wants_cpu_kernels() else None
    return sums or tree_sums(nodes, weights)
