"""Write a Viterbi tree. `nodes.py` has the same step, but compiles only for a `ChartJob`."""

from grammar_torch.kernels.cpu.jobs import Ints
from grammar_torch.kernels.cpu.source.language import kernel


@kernel
def split_node(node: Ints, middle: int, left: int, right: int) -> None:
    """Write the children of `node`, a row of a tree `[2n-1, 3]` in preorder."""
    sibling = node + 6 * (middle - node[0])
    node[3], node[4], node[5] = node[0], middle, left
    sibling[0], sibling[1], sibling[2] = middle, node[1], right
