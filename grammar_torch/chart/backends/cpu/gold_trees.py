"""The compiled inside and outside on given trees."""

import torch
from torch import Tensor

from grammar_torch.chart.backends.cpu.tensors import PRECISIONS, doubles, require_room
from grammar_torch.chart.definition.gold_trees import GoldNodes, TreeSums
from grammar_torch.kernels.cpu.cache import available
from grammar_torch.kernels.cpu.jobs import ROW_BYTES, Variant
from grammar_torch.kernels.cpu.launch import launch

# A thread has counts of its own to clear and to add, which this many nodes are worth.
_NODES_PER_THREAD = 20_000
_LONG_WORK = 2**31  # Nodes × states³, for about a tenth of a second.


def compiled_tree_sums(nodes: GoldNodes, weights: Tensor, keep_nodes: bool) -> TreeSums | None:
    """Compute what `tree_sums` does, or return None if no kernel can."""
    if not (weights.is_cpu and weights.dtype in PRECISIONS and 0 < len(nodes.table) < 2**31):
        return None
    variant = Variant("gold_trees", PRECISIONS[weights.dtype])
    if len(weights) >= 2**31 or not available(variant):
        return None
    count, size, vector = len(nodes.table), weights.itemsize, ROW_BYTES // weights.itemsize
    pitch = -(-nodes.most_states // vector) * vector
    threads = max(1, min(torch.get_num_threads(), count // _NODES_PER_THREAD))
    shares = torch.arange(threads + 1, device=weights.device) * count // threads
    first_trees = torch.searchsorted(nodes.firsts, shares.int(), out_int32=True)
    require_room((threads + 1) * weights.nbytes + 2 * keep_nodes * count * pitch * size)
    padded = torch.nn.functional.pad(weights, (0, vector))
    gradients = padded.new_zeros(threads, len(padded))
    inside, outside = weights.new_zeros(2, count * keep_nodes, pitch)
    log_probabilities = doubles(len(nodes.firsts) - 1)

    tensors = {"first_trees": first_trees, "first_nodes": nodes.firsts, "nodes": nodes.table}
    tensors |= {"weights": padded, "gradients": gradients, "log_probabilities": log_probabilities}
    longest = int(nodes.firsts.diff().max())
    scratch = {"scales": longest, "one": pitch, "pairs": pitch**2, "pair_gradients": pitch**2}
    if keep_nodes:
        tensors |= {"inside": inside, "outside": outside}
    else:
        scratch |= {"inside": longest * pitch, "outside": longest * pitch}
    launch(
        variant,
        threads,
        {name: tensor.data_ptr() for name, tensor in tensors.items()}
        | {"pitch": pitch, "keeps_nodes": keep_nodes},
        {name: floats * size for name, floats in scratch.items()},
        {"gradients": padded.nbytes},
        is_long=count * nodes.most_states**3 > _LONG_WORK,
    )
    for other in gradients[1:]:
        gradients[0] += other
    return TreeSums(log_probabilities, gradients[0, :-vector].mul_(weights), inside, outside)
