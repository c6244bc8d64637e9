"""The steps that the dense and the sparse kernels share: words, span scores and tree output."""

import math

from grammar_torch.kernels.cpu.jobs import (
    BATCH_INDEX,
    FIRST_NODE,
    FIRST_RUN,
    LEFT,
    NODE_COLUMNS,
    NODES,
    ROOT,
    SENTENCE_COLUMNS,
    SPAN,
    WORDS,
    ChartJob,
    Floats,
    Ints,
)
from grammar_torch.kernels.cpu.source.language import given, kernel
from grammar_torch.kernels.cpu.source.rows import add_row, fill, write_softmax


@kernel
def select_group(job: ChartJob, group: Ints) -> None:
    """Point the job's `nodes` and `runs` at those of `group`, and set their counts."""
    job.nodes = job.all_nodes + group[FIRST_NODE] * NODE_COLUMNS
    job.runs = job.all_runs + group[FIRST_RUN]
    job.word_count, job.node_count = group[WORDS], group[NODES]


@kernel
def span_score(job: ChartJob, node: Ints) -> float:
    """Return the log score common to all symbols of a node: -inf if masked, or its span score.

    Labelled span scores differ by symbol, so they are not included.
    """
    if given(job.mask) and not job.mask[node[SPAN]]:
        return -math.inf
    return job.span_scores[node[SPAN]] if job.labels == 1 else 0.0


@kernel
def read_word(job: ChartJob, node: Ints, logs: Floats) -> float:
    """Write a word's `terms` plus its labelled span scores to `logs` `[T]`.

    Return its `span_score`, or -inf for a token that no symbol can emit. The sum of the result and
    `logs` is the logarithm of equation (1).
    """
    score = span_score(job, node)
    possible = node[LEFT] >= 0 and score != -math.inf
    fill(logs, job.emitters, 0.0 if possible else -math.inf)
    if not possible:
        return -math.inf
    add_row(logs, job.terms + node[LEFT] * job.emitters, job.emitters)
    if job.labels > 1:
        label_scores = job.span_scores + ((node[SPAN] + 1) * job.labels - job.emitters)
        add_row(logs, label_scores, job.emitters)
    return score


@kernel
def add_span_marginals(job: ChartJob, node: Ints, first: int, row: Floats, count: int) -> None:
    """Add `row`, the marginals of `count` symbols from `first`, to a node's `span_gradients`."""
    if not given(job.span_gradients):
        return
    if job.gradient_labels > 1:
        add_row(job.span_gradients + (node[SPAN] * job.symbols + first), row, count)
    else:
        total = 0.0
        for symbol in range(count):
            total += row[symbol]
        job.span_gradients[node[SPAN]] += total


@kernel
def add_word_marginals(job: ChartJob, node: Ints, marginals: Floats) -> None:
    """Add a word's marginals `[T]` to its `term_gradients` and its `span_gradients`."""
    if node[LEFT] >= 0:
        add_row(job.term_gradients + node[LEFT] * job.emitters, marginals, job.emitters)
        add_span_marginals(job, node, job.symbols - job.emitters, marginals, job.emitters)


@kernel
def read_root_word(job: ChartJob, sentence: Ints) -> float:
    """Do `read_word` into `temp_row` for a sentence of one word, and add the `root` weights.

    Such a sentence uses no rule, so its log Z is the result plus the `log_sum` of `temp_row`.
    """
    score = read_word(job, job.nodes + sentence[ROOT] * NODE_COLUMNS, job.temp_row)
    root = job.root + sentence[BATCH_INDEX] * job.root_stride
    add_row(job.temp_row, root + (job.symbols - job.emitters), job.emitters)
    return score


@kernel
def one_word_outside(job: ChartJob, index: int) -> None:
    """Add the gradients of sentence `index`, which has one word: a softmax over the emitters."""
    sentence = job.sentences + index * SENTENCE_COLUMNS
    read_root_word(job, sentence)
    marginals = job.root_gradients + ((index + 1) * job.symbols - job.emitters)
    write_softmax(marginals, job.temp_row, job.emitters, job.grad_output[index])
    add_word_marginals(job, job.nodes + sentence[ROOT] * NODE_COLUMNS, marginals)


@kernel
def write_children(tree: Ints, slot: int, left_width: int, left: int, right: int) -> None:
    """Write the children of the constituent at row `slot` of `tree` `[2n-1, 3]`.

    Their symbols are `left` and `right`. The rows are in preorder, and a subtree of w tokens has
    2w - 1 rows, so the children are at `slot + 1` and `slot + 2 * left_width`.
    """
    i, j, at = tree[3 * slot], tree[3 * slot + 1], 3 * (slot + 2 * left_width)
    tree[3 * slot + 3], tree[3 * slot + 4], tree[3 * slot + 5] = i, i + left_width, left
    tree[at], tree[at + 1], tree[at + 2] = i + left_width, j, right
