"""What a kernel is told: the fields of its job, and the columns of the tables that it reads.

A job is a row of 64-bit fields. Work is cut into lanes, and each lane has a job of its own, with
its own scratch memory. The cut depends on the number of lanes alone, and so do the results.
"""

from typing import Annotated, Any, NamedTuple

Floats = Annotated[Any, "floats"]  # The address of numbers in the kernel's precision.
Doubles = Annotated[Any, "float64"]
Ints = Annotated[Any, "int32"]
Flags = Annotated[Any, "uint8"]

#: Rows of numbers are padded to a multiple of this, which is the widest vector of any CPU.
ROW_BYTES = 64
#: How many cells go through the rules in one matrix product.
TILE = 16

# `sentences`. NUMBER is its place on the batch axis of the weights, and ROOT its topmost node.
NUMBER, LENGTH, FIRST_TOKEN, FIRST_BRACKET, BRACKETS, ROOT = range(SENTENCE_COLUMNS := 6)
# `groups`: consecutive sentences whose cells are filled together, level by level.
FIRST_SENTENCE, END_SENTENCE, FIRST_NODE, FIRST_RUN, WORDS, NODES, FIRST_ROW = range(
    GROUP_COLUMNS := 7
)
# `nodes`: a group's words and then its cells. Split k of a cell has the children
# `runs[LEFT + k]` and `runs[RIGHT + k]`. A word's LEFT is its row of `words`, or -1. PLACE is the
# node's span, as a flat index into `[B, n+1, n+1]`. ORDER lists the nodes by rising LEVEL.
LEFT, RIGHT, SPLITS, LEVEL, WIDTH, PLACE, ORDER = range(NODE_COLUMNS := 7)


class Variant(NamedTuple):
    """One compiled function: a module of `source`, in one precision and one semiring."""

    module: str
    precision: str = "float64"
    is_max: bool = False

    def __str__(self) -> str:
        return f"{self.module}-{self.precision}-{'max' if self.is_max else 'sum'}"


class Job:
    """The sentences of a batch, and the nodes of their charts."""

    lane: int
    lanes: Ints  # [lanes + 1]: the first group of each
    groups: Ints
    sentences: Ints
    tokens: Ints  # the row of `words` for each token
    brackets: Ints  # [brackets, 2], each sentence's in preorder
    posts: int  # n + 1, or 0 where equal subtrees are one node and so have no one place
    all_nodes: Ints
    all_runs: Ints
    # The group under way.
    nodes: Ints
    runs: Ints
    word_count: int
    node_count: int


class GraphJob(Job):
    tops: Ints  # [n]: the widest finished node that starts at each token
    leaves: Ints  # [tokens of a group]
    slots: Ints  # a hash table of nodes
    slot_count: int
    levels: Ints  # [n + 2]


class ChartJob(Job):
    """Log weights, and where the answers go. An absent tensor has the address 0."""

    nonterminals: int
    symbols: int
    emitters: int
    words: Floats  # [rows, T]
    rules: Floats
    rule_stride: int  # from one sentence's to the next: 0 where they are shared
    root: Floats  # [S] or [B, S]
    root_stride: int
    spans: Floats  # [B, n+1, n+1, labels]
    labels: int
    mask: Flags  # [B, n+1, n+1]

    totals: Doubles  # [sentences]: log Z, or the best tree's log weight
    ceilings: Doubles  # [sentences]: the most that log Z could be, had nothing underflowed
    trees: Ints  # [sentences, 2n-1, 3]
    tree_nodes: Ints  # [2n-1, 3]: where in the chart each node of a tree is

    upstream: (
        Doubles  # [sentences]: the gradient of the totals. With it, the job is a backward pass.
    )
    word_gradients: Floats
    rule_gradients: Floats
    root_gradients: Floats  # [sentences, S]
    span_gradients: Floats  # [B, n+1, n+1, gradient_labels]
    gradient_labels: int  # As `labels`, unless the span scores are all 0 and were left out.

    logs: Floats  # [S]: the log weights of one node
    is_ceiling: int  # This pass rounds up whatever may have underflowed.
    is_doubtful: int  # Something in this pass may have.


class SpanJob(ChartJob):
    tops: Ints  # [n]: the widest finished bracket that starts at each token, or -1
    frames: Ints  # [brackets + 1, 3]
    children: Ints  # [children of all brackets, 2]
    inside: Doubles
    sums: Doubles
    gradients: Doubles


class DenseJob(ChartJob):
    folds: int  # Whether cells hold the N nonterminals alone, and words are folded into the rules.
    phrase_size: int
    phrase_row: int
    word_size: int
    word_row: int
    pair_row: int

    # The chart that backward reads: a vector, its log scale, and what normalising multiplied it by.
    saved_values: Floats
    saved_scales: Doubles  # [rows, 2]
    values: Floats
    scales: Doubles
    spare_values: Floats
    spare_scales: Doubles
    gradients: Floats

    rule_scale: float
    real_rules: Floats  # [N, S, S]
    two_phrases: Floats
    two_words: Floats
    one_word: Floats
    one_word_transposed: Floats
    two_phrase_counts: Floats
    two_word_counts: Floats
    one_word_counts: Floats
    word_matrices: Floats
    next_uses: Ints  # [nodes, 2]: from a word on, the cells that have it as a child, by its role
    use_weights: Doubles

    split_weights: Doubles  # [n]
    split_scale: float
    live_splits: Ints  # [n]
    lefts: Floats  # [n, row]
    rights: Floats
    child_gradients: Floats
    tile_nodes: Ints  # [TILE]
    tile_pairs: Floats  # [TILE, pair_row]
    tile_pair_gradients: Floats
    transposed_pairs: Floats
    tile_parents: Floats  # [TILE, phrase_row]


class SparseJob(ChartJob):
    rule_count: int
    first_pair: Ints  # [S + 1]: the pairs of children, by left child
    pair_symbols: Ints  # [pairs, 2]
    first_rule: Ints  # [pairs + 1]: the rules, by pair
    parents: Ints  # [rules]

    rule_scale: float
    real_rules: Doubles
    # Each node's symbols that have a derivation, as a stretch of the entries.
    stretches: Ints  # [nodes, 2]
    scales: Doubles  # [nodes, 2]
    entry_count: int
    entry_symbols: Ints
    entry_values: Doubles
    entry_gradients: Doubles
    entry_choices: Ints  # [entries, 2]: the pair and the split of its best derivation
    entry_of_symbol: Ints  # [S]: in the node at hand, or -1
    pair_sums: Doubles  # [pairs]
    pair_splits: Ints  # [pairs]: the best split, or -1 for a pair not met in this cell
    met_pairs: Ints
    met_count: int


JOBS = {"graph": GraphJob, "spans": SpanJob, "dense": DenseJob, "sparse": SparseJob}


def fields_of(job: type[Job]) -> dict[str, Any]:
    """Each field's type, in the order in which they are stored."""
    bases = reversed(job.__mro__[:-1])
    return {name: kind for base in bases for name, kind in base.__annotations__.items()}
