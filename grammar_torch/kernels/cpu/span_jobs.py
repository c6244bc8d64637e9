"""The jobs of the span kernels and of the descent kernel. `jobs.py` explains jobs and shapes.

Each sentence has outputs of its own, so the threads claim sentences in turn, and the results do not
depend on which thread took which.
"""

from typing import Annotated, Any

from grammar_torch.kernels.cpu.jobs import Doubles, Flags, Floats, Ints

Longs = Annotated[Any, "int64"]


class BatchJob:
    """A padded batch, and the scores of its labels if it is a span CRF with L of them."""

    stop: Flags
    thread: int
    claimed: Longs  # [1]: the number of sentences that the threads have taken so far
    sentences: int  # B
    n_fenceposts: int  # n + 1
    lengths: Longs  # [B]
    symbols: int  # L, or a grammar's S
    span_scores: Floats  # [B, n+1, n+1, L]
    terms: Floats  # [B, n, L], added to the words
    root: Floats  # [L] or [B, L], added to the whole sentence
    root_stride: int
    temp_row: Floats  # [L]: scratch for the scores of a word or of the sentence
    # The kernel sets these for the current sentence.
    sentence: int
    length: int


class SpanJob(BatchJob):
    """A pass of a kernel in `source/spans`. An absent tensor has address 0."""

    mask: Flags  # [B, n+1, n+1]: 0 forbids a span
    brackets: Ints  # [B + 1] offsets into the pairs that follow, which are in preorder

    log_z: Doubles  # [B]; in the max semiring, the log weight of the Viterbi tree
    peaks: Doubles  # [B]: each sentence's highest score
    chart: Doubles  # [B, n+1, n+1]: the log inside scores, with the labels summed out
    marginals: Floats  # [B, n+1, n+1]
    label_sums: Floats  # [B, n+1, n+1, 2]: each span's highest score c, and Σ exp(score - c)
    has_label_sums: int  # whether an earlier pass has written them
    trees: Longs  # [B, 2n-1, 3]: the start, end and label of each constituent, in preorder

    grad_output: Doubles  # [B], given only to a backward pass
    span_gradients: Floats  # [B, n+1, n+1, L]

    # The direction of a tangent pass, in the shapes of the scores. Any part may be absent.
    span_steps: Floats
    step_labels: int  # L, or 1 if all the labels of a span have the same step
    term_steps: Floats
    root_steps: Floats
    expected: Doubles  # [B]: the derivative of log Z

    # Scratch. `source/spans/frames.py` describes the frames and their tables.
    frame_count: int
    widest: Ints  # [n]: the widest frame so far that starts at each token, or -1
    frames: Ints  # [brackets + 2, 3]
    children: Ints  # [children of all frames, 2]
    tree_nodes: Ints  # [2n-1, 3]
    step_row: Floats  # [L]
    softmax_row: Floats  # [L]
    mantissas: Doubles
    exponents: Doubles  # In the max semiring, the log inside scores.
    split_sums: Doubles
    split_exponents: Doubles
    gradients: Doubles
    tangents: Doubles
    split_tangents: Doubles
    gradient_tangents: Doubles


class DescentJob(BatchJob):
    """The task of `source/descent.py`. A grammar gives `rules`, and a span CRF `span_scores`."""

    chart: Doubles  # [rows, S] for a grammar, and [B, n+1, n+1] for a span CRF
    row_of_span: Longs  # [B, n+1, n+1], for a grammar
    nonterminals: int
    rules: Doubles  # [N, S, S] or [B, N, S, S]
    rule_stride: int
    count: int  # K
    noise: Doubles  # [3n, B, K], for samples
    trees: Longs  # [K, B, 2n-1, 3], filled with -1

    # Scratch.
    options: Doubles  # [max(n, S)]: the log weight of each option of the current choice
    by_symbol: Doubles  # [S]
    choices: Ints  # [K, 3n]: the options that each of the best trees took
    heap: Doubles  # [K · 3n, 5]: the candidates for the next best tree
    heap_size: int
    # The tree that is being built.
    tree: int
    step: int  # the number of choices made
    model: int  # the earlier tree whose choices it repeats, up to `deviation`
    deviation: int
    regret: float  # how far it is behind the best tree
    regret_before: float  # the same, without the choice at `deviation`
