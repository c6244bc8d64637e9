"""What the dense and the sparse pass both read of a group's nodes."""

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
from grammar_torch.kernels.cpu.source.rows import add_row, fill, write_shares


@kernel
def enter(job: ChartJob, group: Ints) -> None:
    job.nodes = job.all_nodes + group[FIRST_NODE] * NODE_COLUMNS
    job.runs = job.all_runs + group[FIRST_RUN]
    job.word_count, job.node_count = group[WORDS], group[NODES]


@kernel
def span_score(job: ChartJob, node: Ints) -> float:
    """What all the symbols of a node have added: -inf under the mask, or an unlabelled score."""
    if given(job.mask) and not job.mask[node[SPAN]]:
        return -math.inf
    return job.span_scores[node[SPAN]] if job.labels == 1 else 0.0


@kernel
def read_word(job: ChartJob, node: Ints, logs: Floats) -> float:
    """Write a word's log weights `[T]`, and return what is to be added to them all."""
    score = span_score(job, node)
    possible = node[LEFT] >= 0 and score != -math.inf
    fill(logs, job.emitters, 0.0 if possible else -math.inf)
    if not possible:
        return -math.inf
    add_row(logs, job.terms + node[LEFT] * job.emitters, job.emitters)
    if job.labels > 1:
        add_row(
            logs, job.span_scores + ((node[SPAN] + 1) * job.labels - job.emitters), job.emitters
        )
    return score


@kernel
def credit_span(
    job: ChartJob, node: Ints, first_symbol: int, marginals: Floats, count: int
) -> None:
    if not given(job.span_gradients):
        return
    if job.gradient_labels > 1:
        add_row(job.span_gradients + (node[SPAN] * job.symbols + first_symbol), marginals, count)
    else:
        total = 0.0
        for symbol in range(count):
            total += marginals[symbol]
        job.span_gradients[node[SPAN]] += total


@kernel
def credit_word(job: ChartJob, node: Ints, marginals: Floats) -> None:
    """Add a word's marginals `[T]` to the gradients of its weights."""
    if node[LEFT] >= 0:
        add_row(job.term_gradients + node[LEFT] * job.emitters, marginals, job.emitters)
        credit_span(job, node, job.symbols - job.emitters, marginals, job.emitters)


@kernel
def read_lone_word(job: ChartJob, sentence: Ints) -> float:
    """`read_word` into `logs`, with the start weights. A sentence of one word needs no chart."""
    score = read_word(job, job.nodes + sentence[ROOT] * NODE_COLUMNS, job.temp_row)
    root = job.root + sentence[BATCH_INDEX] * job.root_stride
    add_row(job.temp_row, root + (job.symbols - job.emitters), job.emitters)
    return score


@kernel
def credit_lone_word(job: ChartJob, index: int) -> None:
    sentence = job.sentences + index * SENTENCE_COLUMNS
    read_lone_word(job, sentence)
    marginals = job.root_gradients + ((index + 1) * job.symbols - job.emitters)
    write_shares(marginals, job.temp_row, job.emitters, job.grad_output[index])
    credit_word(job, job.nodes + sentence[ROOT] * NODE_COLUMNS, marginals)


@kernel
def grow_tree(tree: Ints, slot: int, split_width: int, left: int, right: int) -> None:
    """Give the node at `slot` of a preorder `[2n-1, 3]` the spans and symbols of its children."""
    i, j, after = tree[3 * slot], tree[3 * slot + 1], 3 * (slot + 2 * split_width)
    tree[3 * slot + 3], tree[3 * slot + 4], tree[3 * slot + 5] = i, i + split_width, left
    tree[after], tree[after + 1], tree[after + 2] = i + split_width, j, right
