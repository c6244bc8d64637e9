"""The jobs of the kernels for low-rank rules, which are in `source/factored`.

Shapes are those of `jobs.py`, with R ranks. Without a head, R is N. A *side* is 0 for a left child
and 1 for a right child.
"""

from grammar_torch.kernels.cpu.jobs import Doubles, Flags, Floats, Ints
from grammar_torch.kernels.cpu.span_jobs import Longs

#: The steps of `source/factored/levels.py`. Each launch runs one.
NUMBER, JOIN_BAND, JOIN, FINISH, GATHER_BAND, GATHER, UNFINISH, PROJECT, BACKTRACE = range(9)
SWEEP_UP, SWEEP_DOWN = 9, 10
#: The levels of a band. With more, the rows that its cells share would not fit in a core's cache.
BAND = 8
#: A sweep's factors are cut into strips of columns this wide, each of which is contiguous.
STRIP_BYTES = 128
#: A max-plus product copies this many rows and columns of a factor at a time.
PANEL_ROWS, PANEL_COLUMNS = 64, 512
#: The pruned search multiplies at most this many rows at a time by the head.
PAIR_TILE = 64


class LevelJob:
    """One step for the nodes from `first` to `end`, of which each thread takes a share.

    A *node* is a span that the lengths, the brackets and the mask leave a tree for. Its *level* is
    0 for a word, and for a *cell* the height of its tallest tree. Nodes are numbered by level.
    """

    stop: Flags
    thread: int
    threads: int
    step: int
    first: int
    end: int
    band_first: int  # the nodes of the current band of levels
    band_end: int

    n_fenceposts: int  # n + 1
    node_of_span: Ints  # [B, n+1, n+1], with -1 for no node
    span_of_node: Ints  # [nodes]: a flat index into `node_of_span`
    band_order: Ints  # [nodes]: the nodes of each band, by span
    lengths: Ints  # [B]
    word_count: int
    nonterminals: int  # N
    symbols: int  # S
    emitters: int  # T
    rank: int  # R
    rank_row: int  # R, padded to whole vectors in the max semiring

    # A node's inside scores are its row of `words` or `cells`, times exp(scales[node]).
    words: Floats  # [words, T]
    cells: Floats  # [cells, N]
    scales: Doubles  # [nodes]
    split_scales: Doubles  # [cells]: the largest log scale among a cell's splits
    norms: Doubles  # [cells]: the factor that brought the row's largest entry to 1
    children: Floats  # [nodes, 2, rank_row]: each row, projected onto the ranks on both sides
    joined: Floats  # [cells, R]: the sums over splits. It is absent without a head.
    parents: Floats  # [end - first, N]: a level's `joined` times the head, or a level's gradients
    labels: Floats  # [cells, N]: the labelled span scores, scaled to at most 1. It may be absent.
    span_scales: Doubles  # [cells]: their log scales, or the unlabelled scores. It may be absent.
    split_loss: Doubles  # [1]: the most that underflow can take from a parent, for each split
    rounds_up: int  # whether this pass adds that loss back
    underflows: Flags  # [cells]: whether the loss could show in some entry
    product_rows: Ints  # scratch [n, 2]: the two rows of each product in the current sum
    product_weights: Floats  # scratch [n]
    product_count: int
    panel: Floats  # scratch: a block of a matrix product

    # The gradients by `children`, by `joined`, and by the `parents` of the inside pass.
    child_gradients: Floats
    joined_gradients: Floats
    parent_gradients: Floats
    root_gradients: Floats  # [B, N]: the gradient by the row of each sentence's widest cell
    marginals: Floats  # [cells, N]. It may be absent.

    # Only a sweep has these.
    level_count: int
    group_count: int
    cuts: Ints  # [groups + 1, levels]: each group's first node in each level
    next_group: Longs  # [1]
    packed_head: Floats  # [strips, inner, strip]: the right factor of this pass's product
    packed_sides: Floats

    # Only the max semiring has these.
    left: Floats  # [S, R]
    right: Floats
    trees: Ints  # [B, 2n-1, 3], whose first rows are given


class PrunedJob:
    """The Viterbi search of `source/factored/pruned.py`, which defines the terms.

    A `*_row` is a size padded to whole vectors. Rows of real weights are padded with zeros.
    """

    stop: Flags
    thread: int
    threads: int
    sentence_count: int
    order: Ints  # [B]: the sentences. A thread takes every `threads`-th of them.
    lengths: Ints  # [B]
    n_fenceposts: int  # n + 1
    allowed: Flags  # [B, n+1, n+1]
    nonterminals: int  # N
    symbols: int  # S
    emitters: int  # T
    parent_row: int  # for N
    child_row: int  # for the larger of N and T
    rank_row: int  # for R

    words: Floats  # [B, n, T]: log weights, with their span scores
    root: Floats  # [B, S]
    span_scores: Floats  # [B, n+1, n+1, labels]
    labels: int  # S, 1 or 0
    head: Floats  # [N, rank_row]. Each row of a factor sums to 1, or is 0.
    head_by_rank: Floats  # [rank_row, head_stride]
    head_stride: int
    factors: Floats  # [2, S, rank_row]: left and right
    head_scales: Doubles  # [N]: the log of what each row was divided by
    factor_scales: Doubles  # [2, S]

    scores: Doubles  # [B]: the log weight of the best tree, or an upper bound on it
    trees: Ints  # [B, 2n-1, 3]. A tree whose score is only a bound starts with -1.

    is_done: Flags  # [B]
    # Work is measured in rows of a product by the head.
    work: float  # that of the current sentence
    excess: Doubles  # [B]: the work of each sentence is added to what is given here
    allowance: int

    # Each thread has its own tables of pairs of children, which it keeps between sentences.
    peaks: Floats  # [S, S]: at least the pair's largest rule, and exactly that once it is known
    slot_of_pair: Ints  # [S, S]: its row of `rules`, or 0 for none
    pair_of_slot: Ints  # [slot_count]
    rules: Floats  # [slot_count, parent_row]: the pair's rule for each parent
    slot_count: int
    used_slots: int
    known_slots: int  # The rows of the later slots wait in `tile`.
    credit: int  # rows spent on bounds, less the rows that were then spent on rules instead

    # The chart of one sentence. Its words are the first nodes.
    node_of_span: Ints  # [n+1, n+1], with -1 for no node
    length: int
    weights: Floats  # [nodes, 2, child_row]: by side, each symbol's weight, of which the best is 1
    scales: Doubles  # [nodes, 2]: their log scales
    leaders: Ints  # [nodes, 2]: the symbol that has that 1
    envelopes: Floats  # [nodes, 2, rank_row]
    choices: Ints  # [nodes, N, 2]: the best pair, or -1 for the floor, and its middle fencepost
    logs: Doubles  # [child_row]: the last node's log inside scores

    # The current cell.
    best: Floats  # [parent_row]: the best weight so far; inf for a parent that cannot be used
    chosen: Ints  # its rows of `choices`
    split_count: int
    splits: Ints  # [n, 3]: the left child, the right child, and the fencepost between them
    split_weights: Doubles  # [n]
    split_gains: Doubles  # [n]
    split_bounds: Floats  # [n, parent_row]
    tile: Floats  # [PAIR_TILE, rank_row]
    waiting: Ints  # [PAIR_TILE, 2]: the pair and the split of each offer whose rules are not known
    waiting_count: int

    # The current split.
    bars: Floats  # [parent_row]: what a candidate must exceed to matter, or inf if none can
    reach: Floats  # [rank_row]: the largest head[A] / bars[A]
    probe: Floats  # scratch: one row of any kind
    rivals: Ints  # [2, child_row]: by side, the places of the children that no bound has excluded
    favourites: Ints  # [2, parent_row]: by side, each parent's rival with the highest bound
    rival_counts: Ints  # [2]
    rival_envelopes: Floats  # [2, rank_row]
    rival_bounds: Floats  # [2, child_row, parent_row]
