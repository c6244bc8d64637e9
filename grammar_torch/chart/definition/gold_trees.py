"""Inside and outside on given trees, whose nodes each have a few hidden states.

A node with children q and r has a block of weights W, and the work is linear in the nodes:

    I[x] = Σ_y,z W[x, y, z] · I_q[y] · I_r[z]

A missing child has one state, of inside weight 1. So a leaf's block is a vector.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from grammar_torch.runtime.devices import widest_float

_WEIGHTS_AT_ONCE = 2**22


class GoldNodes:
    """The N nodes of B trees, on the CPU. Children come first, and a tree's last has one state.

    Attributes:
        firsts: `[B + 1]`: each tree's first node, and then N.
        table: `[N, 5]`: a node's number of states, its two children as places in its tree or -1,
            and its block's start and stride. W[x, y, z] is the weight at
            `start + x · stride + y · (the right child's states) + z`.
    """

    def __init__(self, firsts: Tensor, table: Tensor) -> None:
        self.firsts, self.table = firsts, table
        self.most_states = int(table[:, 0].max()) if len(table) else 1

    @classmethod
    def of(cls, firsts: Tensor, *columns: Tensor) -> Self:
        return cls(firsts.int(), torch.stack(columns, 1).int())

    @cached_property
    def trees(self) -> Tensor:
        """The tree of each node, `[N]`."""
        return torch.repeat_interleave(self.firsts.diff().long())

    @cached_property
    def steps(self) -> list[tuple[Tensor, list[int]]]:
        """Groups of nodes whose children are in earlier groups, each with its largest block.

        A group has a row for each node: its index, its children's, the shape of its block, and the
        block's start and stride. A missing child has the index N.
        """
        count, table = len(self.table), self.table.long()
        children = (table[:, 1:3] + self.firsts[self.trees, None]).masked_fill(
            table[:, 1:3] < 0, count
        )
        heights = [0] * (count + 1)
        for node, (left, right) in enumerate(children.tolist()):
            heights[node] = 1 + max(heights[left], heights[right])
        states = torch.cat([table[:, 0], table.new_ones(1)])
        nodes = torch.arange(count, device=table.device)[:, None]
        rows = torch.cat([nodes, children, table[:, :1], states[children], table[:, 3:]], 1)
        rows = rows[rows[:, 3:6].prod(1).argsort(stable=True)]  # Blocks of like size pad little.
        levels = table.new_tensor(heights)[rows[:, 0]]
        by_level = rows[levels.argsort(stable=True)].split(levels.bincount().tolist())
        return [
            (group, group[:, 3:6].amax(0).tolist())
            for level in by_level
            for group in _groups(level)
        ]


class TreeSums(NamedTuple):
    """What inside and outside give. A tree of probability 0 has no counts."""

    log_probabilities: Tensor  # [B], in the widest float
    counts: Tensor  # Shaped like the weights.
    # [N, states], scaled so that a node's I · O sum to 1. They may be empty unless asked for.
    inside: Tensor
    outside: Tensor


def tree_sums(nodes: GoldNodes, weights: Tensor) -> TreeSums:
    """Run inside and outside with the non-negative `weights [E]`, level by level."""
    device, count = weights.device, len(nodes.table)
    steps = [(rows.to(device), shape) for rows, shape in nodes.steps]
    padded = torch.cat([weights, weights.new_zeros(1)])
    inside, scales = weights.new_zeros(count + 1, nodes.most_states), weights.new_ones(count)
    inside[count, 0] = 1
    for rows, (x, y, z) in steps:
        own, left, right = rows[:, :3].T
        blocks = padded[_block_indices(rows, (x, y, z), len(weights))]
        sums = (blocks * inside[left, None, :y, None] * inside[right, None, None, :z]).sum((2, 3))
        scales[own] = largest = sums.amax(1)
        inside[own, :x] = sums / largest.where(largest > 0, 1)[:, None]
    logs = scales.to(widest_float(device)).log()
    log_probabilities = logs.new_zeros(len(nodes.firsts) - 1).index_add(
        0, nodes.trees.to(device), logs
    )

    outside, counts = torch.zeros_like(inside), torch.zeros_like(padded)
    outside[nodes.firsts[1:].to(device) - 1, 0] = log_probabilities.isfinite().to(outside)
    scales = scales.where(scales > 0, 1)
    for rows, (x, y, z) in reversed(steps):
        own, left, right = rows[:, :3].T
        indices = _block_indices(rows, (x, y, z), len(weights))
        from_above = padded[indices] * (outside[own, :x] / scales[own, None])[:, :, None, None]
        lefts, rights = inside[left, None, :y, None], inside[right, None, None, :z]
        counts.index_add_(0, indices.flatten(), (from_above * lefts * rights).flatten())
        outside[left, :y] = (from_above * rights).sum((1, 3))
        outside[right, :z] = (from_above * lefts).sum((1, 2))
    return TreeSums(log_probabilities, counts[:-1], inside[:-1], outside[:-1])


def _groups(rows: Tensor) -> Iterator[Tensor]:
    if len(rows):
        yield from rows.split(max(1, _WEIGHTS_AT_ONCE // int(rows[:, 3:6].amax(0).prod())))


def _block_indices(rows: Tensor, shape: tuple[int, int, int], padding: int) -> Tensor:
    """Return the index of each weight of these nodes' blocks, which are padded to `shape`."""
    x, y, z = (torch.arange(size, device=rows.device) for size in shape)
    x, y = x[:, None, None], y[:, None]
    states, lefts, rights, starts, strides = rows[:, 3:].T[..., None, None, None]
    is_real = (x < states) & (y < lefts) & (z < rights)
    return (starts + x * strides + y * rights + z).where(is_real, padding)
