"""The job of `source/gold_trees.py`."""

from grammar_torch.kernels.cpu.jobs import Doubles, Flags, Floats, Ints

# The columns of `nodes`. A child is a place in the node's tree, or -1.
STATES, LEFT, RIGHT, START, STRIDE = range(NODE_COLUMNS := 5)


class GoldJob:
    """Some trees whose nodes have hidden states. Rows of floats are padded to whole vectors."""

    stop: Flags
    thread: int  # This job has the trees from first_trees[thread] to first_trees[thread + 1].
    first_trees: Ints  # [threads + 1]
    first_nodes: Ints  # [trees + 1]
    nodes: Ints
    pitch: int  # the length of a node's row of states
    weights: Floats  # followed by one vector of zeros

    log_probabilities: Doubles  # [trees]
    gradients: Floats  # this job's own, as long as `weights`, and 0 at the start
    keeps_nodes: int  # whether the next two have rows for all trees, or just for the current one
    inside: Floats
    outside: Floats

    scales: Floats  # [nodes of a tree]: what each row of `inside` was divided by
    one: Floats  # [pitch]: the inside weights of a missing child
    pairs: Floats  # [pitch²]: the products of the two children's inside weights
    pair_gradients: Floats  # [pitch²]
