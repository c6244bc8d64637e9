"""The job of the dense kernels, which are in `source/dense`."""

from grammar_torch.kernels.cpu.jobs import ChartJob, Doubles, Floats, Ints

#: A *tile* is up to this many cells, to which one matrix product applies the rules.
TILE = 20
#: The int32s from one counter of `boards` to the next, so that no two share a cache line.
LINE = 32
# The columns of a *crew*, which is one thread's record of some threads that work together.
# They have the SIZE seats from FIRST_SEAT on, and this thread prefers the one at OWN among them.
# BOARD is the line of their first counter, and PHASE counts the phases that they have finished.
# While HOLDS is set, this thread has claimed the items from FIRST to END.
SIZE, FIRST_SEAT, OWN, BOARD, PHASE, HOLDS, FIRST, END = range(CREW_COLUMNS := 8)


class DenseJob(ChartJob):
    """The sizes and the scratch memory of `dense/passes.py`. A `*_row` is a padded `*_size`."""

    # The threads, as `dense/crews.py` describes them. A team has the groups of one `first_groups`.
    n_threads: int
    team_size: int
    boards: Ints  # zeros at first: a line for each crew, followed by one for each of its seats
    yield_core: int  # the address of a C function that lets another thread run, or 0
    everyone: Ints  # the crew of all threads
    team: Ints  # the crew of the current team
    team_index: int
    team_floats: int  # from one team's scratch arrays to the next's
    seat: int  # the seat whose share of a phase this thread is doing
    seat_floats: int  # from one seat's `counts` to the next's
    all_term_gradients: Floats
    term_stride: int  # from one seat's term gradients to the next's, or 0 if no token is shared
    count_stride: int  # from one sentence's `rule_gradients` to the next's, or 0 to sum them

    underflows: Ints  # [groups], zeros at first: whether underflow may have mattered
    underflow: Ints  # the current group's
    chart_rows: Doubles  # [nodes, S], -inf at first: the log inside scores, if they are asked for
    row_of_span: Ints  # [B, n+1, n+1]: where each node is in `chart_rows`

    folds_words: int  # whether words are folded into the rules, as `dense/rules.py` explains
    cell_size: int  # the entries of a cell: N if words are folded, and otherwise S
    cell_row: int
    word_size: int  # the entries of a word: T if words are folded, and otherwise S
    word_row: int
    cell_matrix: int  # the stride of matrices [cell_size, cell_row]
    word_matrix: int  # the stride of matrices [word_size, word_row]
    twin: int  # from any float of the scratch memory to its tangent, or 0 if there are none

    # A node's inside scores are its row of `values` times the exponential of its scale. `values`
    # and `scales` point into the chart that is saved for the backward pass, or into the scratch.
    saved_values: Floats
    saved_scales: Doubles
    values: Floats
    scales: Doubles  # [nodes, the columns of `dense/duals.py`]

    rule_scale: float  # the largest log weight of a rule
    blocks: Floats  # exp(rules - rule_scale): a team's own if each sentence has its own rules
    counts: Floats  # the gradients of the first `count_size` floats of `blocks`, for seat 0
    count_size: int
    word_word: int  # This and the next four are the offsets of blocks. `cell_cell` is at 0.
    left_fold: int
    right_fold: int
    left_unfold: int
    right_unfold: int

    # The scratch memory of a team.
    scratch_values: Floats
    scratch_scales: Doubles
    gradients: Floats  # with respect to `values`
    as_right: int  # from a node's gradient to the part that it gets as a right child
    word_matrices: Floats  # [words, 2, cell_matrix]: each word, folded on each side
    next_uses: Ints  # [nodes, 2]: by side, a linked list from each word through its parent cells
    use_weights: Doubles  # [nodes, 2, 2]: the weight and slope of the split that uses the word

    # The scratch memory of a thread.
    split_weights: Doubles  # [n]: exp(the log scale of each split - split_scale)
    split_slopes: Doubles  # [n]: the tangents of their logarithms
    split_scale: float  # the largest log scale among the current cell's splits
    scale_slope: float  # the tangent of that, or of the latest log Z
    gathered_splits: Ints  # [n]: the splits whose children are in `lefts` and `rights`
    lefts: Floats  # [n, row]
    rights: Floats
    child_gradients: Floats
    tile_nodes: Ints  # [TILE]
    tile_pairs: Floats  # [TILE, cell_matrix or word_matrix]
    tile_pair_gradients: Floats
    transposed_pairs: Floats
    tile_parents: Floats  # [TILE, cell_row]
    square: Floats  # as many rows as a vector has floats, for transposing

    # Only for a `TangentJob`: the direction, in the shapes of the weights.
    term_steps: Floats
    rule_steps: Floats
    root_steps: Floats
    span_steps: Floats
    centres: int  # whether the direction is the weights themselves, as `dense/duals.py` explains
    saved_twin: int  # from a float of `saved_values` to its tangent


class TangentJob(DenseJob):
    """The job of `dense/tangents.py`. Its outputs are the tangents of those of a `DenseJob`."""
