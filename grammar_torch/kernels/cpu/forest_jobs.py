"""The jobs of the kernels in `source/forest`. `jobs.py` explains jobs.

A *rule* has a parent and up to two children, with -1 for a missing one. A unary rule's parent has a
higher number than its child, and the last symbol is the goal. An *item* is a symbol over a span.
An *edge* is a rule at one place, and a *forest* lists edges, each before those of its children.

Thread t takes the sentences t, t + n_threads, and so on, so that its counts are repeatable.
"""

from grammar_torch.kernels.cpu.jobs import Flags, Floats, Ints
from grammar_torch.kernels.cpu.span_jobs import Longs

# The columns of `rules`.
PARENT, LEFT_CHILD, RIGHT_CHILD = range(3)
# The columns of `edges`. With fewer than two children, SPLIT is END.
RULE, START, SPLIT, END = range(EDGE_COLUMNS := 4)


class ForestJob:
    """Sentences, the rules of a grammar, and the forests."""

    stop: Flags
    thread: int
    n_threads: int
    sentences: int  # B
    n_fenceposts: int  # n + 1
    lengths: Longs  # [B]
    tokens: Longs  # [B, n]: each token's row of `emissions`
    symbols: int  # S
    # The binary rules come first, sorted by their children. The rules of words follow, and then the
    # unary rules, sorted by parent.
    rules: Ints  # [R, 3]
    first_word_rule: int
    first_unary_rule: int
    rule_count: int
    sizes: Ints  # [S + 1]: 1 for a missing child, and then each symbol's subcategories
    padded_sizes: Ints  # [S]
    emissions: Floats  # [V, emitters]: probabilities
    emitters: int
    offsets: Longs  # [R]: where a rule starts in `weights`, or a word's in a row of `emissions`
    weights: Floats  # probabilities: a block `[left, right, padded parent]` for each rule
    kinds: Ints  # [B, n+1, n+1]: each span's row of `factors`, or -1 for a forbidden span
    threshold: float  # The descent follows no edge with a lower posterior.
    first_edge: Longs  # [B + 1]
    edges: Ints  # [edges, 4]
    log_z: Floats  # [B]
    is_doubtful: Flags  # [B]: whether underflow may have changed the sentence's results


class ListingJob(ForestJob):
    """The task of `source/forest/listing.py`, whose rules have one weight each, unpadded."""

    repeats_children: Flags  # [R]: whether a binary rule has the children of the one before
    first_by_parent: Ints  # [S + 1]: offsets into `by_parent`
    by_parent: Ints  # [R]: the rules, sorted by parent
    factors: Floats  # [kinds, R]: what multiplies each rule's weight
    edge_counts: Longs  # [B]: the edges found. Only those that fit before the next forest are kept.

    # The current sentence.
    sentence: int
    length: int
    inside: Floats  # [S, width, start], each cell divided by its largest
    scales: Floats  # [width, start]: the log of that divisor
    flows: Floats  # [S, width, start]: the posterior of each item
    widest: Ints  # [S]: the greatest width at which each symbol has a derivation

    # The current tile. The last axis of each array has a lane for each of its cells.
    width: int
    start: int
    lanes: int
    lane_kinds: Ints  # the kind of span that `lane_weights` was filled for
    lane_weights: Floats  # [R, lanes]: the weights times their factors
    is_allowed: Floats  # 1, or 0 for a forbidden span
    tile_scales: Floats  # the log scale of `tile`, `children` and `rule_scores`
    split_weights: Floats  # [width of the left child, lanes]: what brings a split to that scale
    tile: Floats  # [S, lanes]
    children: Floats
    rule_scores: Floats  # [R, lanes], in the order of `by_parent`


class RefiningJob(ForestJob):
    """The task of `source/forest/refining.py`, which reads the forests."""

    row: int  # the largest padded size
    posteriors: Floats  # [edges], filled with 0
    weight_counts: Floats  # this thread's gradient of Σ log Z by `weights`, if it is wanted
    emission_counts: Floats  # this thread's expected count of each of `emissions`

    # Scratch.
    nodes: Ints  # [n+1, n+1, S]: each item's row below, or -1 if it has no derivation
    inside: Floats  # [nodes, row], each divided by its largest. Row 0 stands for a missing child.
    outside: Floats  # [nodes, row]: the gradient of log Z by `inside`
    scales: Floats  # [nodes]: the log of that divisor
    temp_row: Floats  # [row]


class SummingJob(ForestJob):
    """The task of `source/forest/summing.py`, which needs no forests."""

    columns: Ints  # [S]: where each symbol starts in a cell
    row: int  # the sum of the padded sizes

    # Scratch.
    inside: Floats  # [spans, row], each cell divided by its largest
    scales: Floats  # [n+1, n+1]: the log of that divisor
    is_live_by_start: Flags  # [S, start, end]: whether an item has a derivation
    is_live_by_end: Flags  # [S, end, start]
    split_weights: Floats  # [start, split], for the cells of the current width
    pairs: Floats  # [left, padded right]: the current cell's sum over splits
