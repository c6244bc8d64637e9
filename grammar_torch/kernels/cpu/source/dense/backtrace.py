"""The Viterbi tree, from a chart that was filled in the max semiring."""

import math

from grammar_torch.kernels.cpu.dense_job import DenseJob
from grammar_torch.kernels.cpu.jobs import (
    BATCH_INDEX,
    LEFT,
    LENGTH,
    NODE_COLUMNS,
    RIGHT,
    ROOT,
    SPLITS,
    WIDTH,
    Ints,
)
from grammar_torch.kernels.cpu.source.dense.duals import SCALE_COLUMNS
from grammar_torch.kernels.cpu.source.dense.inside import offset_of
from grammar_torch.kernels.cpu.source.language import kernel
from grammar_torch.kernels.cpu.source.nodes import write_children
from grammar_torch.kernels.cpu.source.rows import VECTOR_WIDTH, argmax
from grammar_torch.kernels.cpu.source.vectors import broadcast, load_first, maximum, reduce_max


@kernel
def _choose_children(job: DenseJob, rule_offset: int, tree: Ints, slot: int) -> None:
    """Find the best split and child symbols of the constituent at `slot`, and write them.

    The chart has no backpointers, so this maximises rules[p, q, r] + I[q] + I[r] again. The
    parent's rules `[S, S]` are at `rule_offset`. Ties go to the first split, then q, then r.
    """
    cell = job.nodes + job.tree_nodes[slot] * NODE_COLUMNS
    rules, symbols = job.rules + rule_offset, job.symbols
    best, chosen_q, chosen_r = -math.inf, 0, 0
    chosen_left, chosen_right = job.runs[cell[LEFT]], job.runs[cell[RIGHT]]
    of_word, of_cell = (symbols - job.word_size, job.word_size), (0, job.cell_size)
    for k in range(cell[SPLITS]):
        left, right = job.runs[cell[LEFT] + k], job.runs[cell[RIGHT] + k]
        if job.scales[SCALE_COLUMNS * left] + job.scales[SCALE_COLUMNS * right] == -math.inf:
            continue
        first_q, n_q = of_word if left < job.word_count else of_cell
        first_r, n_r = of_word if right < job.word_count else of_cell
        lefts, rights = job.values + offset_of(job, left), job.values + offset_of(job, right)
        for q in range(n_q):
            row = rules + ((first_q + q) * symbols + first_r)
            scores = broadcast(rules, -math.inf)
            for at in range(0, n_r, VECTOR_WIDTH):
                weights = load_first(row + at, n_r - at, -math.inf)
                scores = maximum(scores, weights + load_first(rights + at, n_r - at, 0.0))
            score = reduce_max(scores) + lefts[q]
            if score > best:
                for r in range(n_r):
                    job.temp_row[r] = row[r] + rights[r]
                best, chosen_left, chosen_right = score, left, right
                chosen_q, chosen_r = first_q + q, first_r + argmax(job.temp_row, n_r)
    width = job.nodes[chosen_left * NODE_COLUMNS + WIDTH]
    write_children(tree, slot, width, chosen_q, chosen_r)
    job.tree_nodes[slot + 1], job.tree_nodes[slot + 2 * width] = chosen_left, chosen_right


@kernel
def backtrace(job: DenseJob, sentence: Ints, index: int) -> None:
    """Write the tree of sentence `index` to `trees`. `sum_root` must just have weighed its root."""
    tree, length, best = job.trees + index * 3 * (2 * job.n_fenceposts - 3), sentence[LENGTH], 0
    for symbol in range(job.emitters if length == 1 else job.nonterminals):
        if job.split_weights[symbol] > job.split_weights[best]:
            best = symbol
    tree[0], tree[1], job.tree_nodes[0] = 0, length, sentence[ROOT]
    tree[2] = best + (job.symbols - job.emitters if length == 1 else 0)
    for slot in range(2 * length - 1):
        if job.tree_nodes[slot] >= job.word_count:
            parent = min(tree[3 * slot + 2], job.nonterminals - 1)
            offset = sentence[BATCH_INDEX] * job.rule_stride + parent * job.symbols**2
            _choose_children(job, offset, tree, slot)
