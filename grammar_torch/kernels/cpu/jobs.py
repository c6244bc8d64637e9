"""The interface between Python and the kernels: the fields of a job, and the tables it points to.

A *job* is the argument of a kernel on one thread: a record of 64-bit sizes and addresses, stored in
the order of its class's annotations. Each job has its own sentences and its own scratch memory.
The division of a batch into jobs depends only on the number of threads, so results are repeatable.

Shapes use B sentences of at most n tokens, and S symbols. The first N symbols are the nonterminals,
which have binary rules. The last T are the emitters, which can produce a token. They may overlap.
"""

import pkgutil
from typing import Annotated, Any, NamedTuple

Floats = Annotated[Any, "floats"]  # A pointer to floats of the variant's precision.
Doubles = Annotated[Any, "float64"]
Ints = Annotated[Any, "int32"]
Flags = Annotated[Any, "uint8"]

#: Rows of floats are padded to a multiple of this many bytes, the widest SIMD vector of any CPU.
ROW_BYTES = 64

# The columns of `sentences`. BATCH_INDEX is the sentence's index on the batch axis of the weights,
# BRACKETS is its number of brackets, and ROOT is the node that spans all of it.
BATCH_INDEX, LENGTH, FIRST_TOKEN, FIRST_BRACKET, BRACKETS, ROOT = range(SENTENCE_COLUMNS := 6)
# The columns of `groups`. A *group* is a range of sentences that are parsed together in one chart.
# WORDS and NODES are counts. FIRST_NODE, FIRST_RUN and FIRST_SAVED are the group's offsets into
# `all_nodes`, `all_runs` and the chart that is saved for the backward pass.
FIRST_SENTENCE, END_SENTENCE, FIRST_NODE, FIRST_RUN, WORDS, NODES, FIRST_SAVED = range(
    GROUP_COLUMNS := 7
)
# The columns of `nodes`. A *node* is a span that crosses no bracket: a *word* if its WIDTH is one
# token, and otherwise a *cell*. A group lists its words first. SPAN is a flat index into
# `[B, n+1, n+1]`. LEVEL is 0 for a word, and for a cell one more than that of its highest child.
# The ORDER column, read downwards, lists the nodes by rising level.
# A *run* is one or more consecutive children of a bracket, and `runs` holds the node of each.
# Split k < SPLITS of a cell has the children `runs[LEFT + k]` and `runs[RIGHT + k]`.
# A word's LEFT is its row of `terms`, or -1 if no symbol can emit it.
LEFT, RIGHT, SPLITS, LEVEL, WIDTH, SPAN, ORDER = range(NODE_COLUMNS := 7)


class Variant(NamedTuple):
    """One compiled kernel: a module of `source`, a precision, and the sum or the max semiring."""

    module: str
    precision: str = "float64"
    is_max: bool = False

    def __str__(self) -> str:
        return f"{self.module}-{self.precision}-{'max' if self.is_max else 'sum'}"


class Job:
    """The fields that all kernels have: the sentences of a batch, and the nodes of their charts."""

    stop: Flags  # [1]: set after Ctrl-C. A long loop polls it with `is_stopped`, and returns.
    thread: int  # This job has the groups from first_groups[thread] to first_groups[thread + 1].
    first_groups: Ints  # [threads + 1]
    groups: Ints
    sentences: Ints
    tokens: Ints  # each token's row of `terms`
    brackets: Ints  # [brackets, 2], in preorder within each sentence
    n_fenceposts: int  # n + 1; or 0 if equal subtrees share a node, whose SPAN then means nothing
    all_nodes: Ints
    all_runs: Ints
    # The kernel sets these for the current group.
    nodes: Ints
    runs: Ints
    word_count: int
    node_count: int


class GraphJob(Job):
    """The scratch memory of `source/graph.py`, which writes `all_nodes` and `all_runs`."""

    widest: Ints  # [n]: the widest node so far that starts at each token
    word_nodes: Ints  # [tokens of a group]: the node of each token
    hash_table: Ints  # [hash_size]: a node or -1, for finding equal subtrees
    hash_size: int
    level_starts: Ints  # [n + 1]: the offsets of a counting sort by level


class ChartJob(Job):
    """The log weights and the outputs of a pass. An absent tensor has the address 0."""

    nonterminals: int  # N
    symbols: int  # S
    emitters: int  # T
    terms: Floats  # [rows, T]: a row for each token of the batch, or for each of the vocabulary
    rules: Floats  # dense: [N, S, S] or [B, N, S, S]; sparse: [rule_count]
    rule_stride: int  # from one sentence's rules to the next's, or 0 if they are shared
    root: Floats  # [S] or [B, S]
    root_stride: int
    span_scores: Floats  # [B, n+1, n+1, labels]
    labels: int  # S, or 1 for unlabelled span scores, or 0 for none
    mask: Flags  # [B, n+1, n+1]: 0 forbids a span

    log_z: Doubles  # [sentences]; in the max semiring, the log weight of the Viterbi tree
    upper_bounds: Doubles  # [sentences]: the most that log Z could be, had nothing underflowed
    trees: Ints  # [sentences, 2n-1, 3]: the start, end and symbol of each constituent, in preorder
    tree_nodes: Ints  # scratch for the backtrace: where each constituent is in the chart

    grad_output: Doubles  # [sentences]: the gradient of `log_z`, given only to a backward pass
    term_gradients: Floats
    rule_gradients: Floats
    root_gradients: Floats  # [sentences, S]
    span_gradients: Floats  # [B, n+1, n+1, gradient_labels]
    gradient_labels: int  # This is `labels`, unless the span scores are all 0 and were left out.

    temp_row: Floats  # [S]: scratch for one node's log weights or marginals
    rounds_up: int  # whether this pass adds back the most that underflow could have lost


class SparseJob(ChartJob):
    """The rule index and the scratch memory of `source/sparse.py`.

    A *pair* is the right-hand side (q, r) of some rule. An *entry* is a symbol that has a
    derivation at some node, with its inside score.
    """

    rule_count: int
    first_pair: Ints  # [S + 1]: offsets into the pairs, which are sorted by left child
    pair_symbols: Ints  # [pairs, 2]
    first_rule: Ints  # [pairs + 1]: offsets into the rules, which are sorted by pair
    parents: Ints  # [rules]

    saw_underflow: int  # whether an entry of this pass was small enough for underflow to matter
    rule_scale: float  # the largest log weight of a rule
    exp_rules: Doubles  # [rules]: exp(rules - rule_scale)
    entry_ranges: Ints  # [nodes, 2]: the start and the end of each node's entries
    scales: Doubles  # [nodes, 2]: a node's log scale, and the factor that normalised its entries
    entry_count: int
    entry_symbols: Ints
    entry_values: Doubles
    entry_gradients: Doubles
    backpointers: Ints  # [entries, 2]: the pair and the split of each entry's best derivation
    entry_of_symbol: Ints  # [S]: each symbol's entry in the current node, or -1
    pair_sums: Doubles  # [pairs]: the current cell's sum over its splits
    pair_splits: Ints  # [pairs]: the best split, or -1 for a pair not yet seen in this cell
    seen_pairs: Ints  # [seen_count]: the pairs that occur in the current cell
    seen_count: int


# The job of each module of `source`, by import path.
_JOBS = {
    "graph": "jobs.GraphJob",
    "spans.passes": "span_jobs.SpanJob",
    "spans.tangents": "span_jobs.SpanJob",
    "descent": "span_jobs.DescentJob",
    "dense.passes": "dense_job.DenseJob",
    "dense.tangents": "dense_job.TangentJob",
    "sparse": "jobs.SparseJob",
    "gold_trees": "gold_job.GoldJob",
    "factored.levels": "factored_jobs.LevelJob",
    "forest.listing": "forest_jobs.ListingJob",
    "forest.refining": "forest_jobs.RefiningJob",
    "forest.summing": "forest_jobs.SummingJob",
    "factored.pruned": "factored_jobs.PrunedJob",
}


def job_of(module: str) -> type:
    """Return the class of the job that a module of `source` takes."""
    return pkgutil.resolve_name(f"{__package__}.{_JOBS[module]}")


def fields_of(job: type) -> dict[str, Any]:
    """Return the type of each field of a job, by name, in the order of storage."""
    bases = reversed(job.__mro__[:-1])
    return {name: kind for base in bases for name, kind in base.__annotations__.items()}
