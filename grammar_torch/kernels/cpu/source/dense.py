"""The dense kernel: log Z, its gradients, or Viterbi trees, for a tensor of rules `[N, S, S]`.

This module handles the roots and the backtrace. `dense_inside.py` fills the chart and explains its
scaling, `dense_outside.py` differentiates it, and `dense_rules.py` lays out the rules for both.
"""

import math

from grammar_torch.kernels.cpu.jobs import (
    BATCH_INDEX,
    END_SENTENCE,
    FIRST_SAVED,
    FIRST_SENTENCE,
    GROUP_COLUMNS,
    LEFT,
    LENGTH,
    NODE_COLUMNS,
    RIGHT,
    ROOT,
    SENTENCE_COLUMNS,
    SPLITS,
    WIDTH,
    DenseJob,
    Doubles,
    Ints,
)
from grammar_torch.kernels.cpu.source.dense_inside import inside_pass, offset_of
from grammar_torch.kernels.cpu.source.dense_rules import (
    lay_out_backward,
    lay_out_forward,
    write_counts,
)
from grammar_torch.kernels.cpu.source.language import IS_MAX, given, kernel
from grammar_torch.kernels.cpu.source.nodes import (
    one_word_outside,
    read_root_word,
    select_group,
    write_children,
)
from grammar_torch.kernels.cpu.source.rows import VECTOR_WIDTH, argmax, fill, log_sum
from grammar_torch.kernels.cpu.source.vectors import broadcast, load_first, maximum, reduce_max

if not IS_MAX:
    from grammar_torch.kernels.cpu.source.dense_outside import outside_pass


@kernel
def _sum_root(job: DenseJob, sentence: Ints) -> float:
    """Return log Σ_p R[p] · v[p] for a sentence's root cell, with max for Σ in CKY.

    This leaves a value for each root symbol in `split_weights` `[N]`: its posterior probability, or
    in the max semiring its log weight.
    """
    values, logs = job.values + offset_of(job, sentence[ROOT]), job.split_weights
    root, largest = job.root + sentence[BATCH_INDEX] * job.root_stride, -math.inf
    for symbol in range(job.nonterminals):
        logs[symbol] = root[symbol]
        if root[symbol] != -math.inf:
            logs[symbol] += values[symbol] if IS_MAX else math.log(float(values[symbol]))
        if logs[symbol] > largest or logs[symbol] != logs[symbol]:
            largest = logs[symbol]
    if IS_MAX or largest == -math.inf:
        return largest
    total = 0.0
    for symbol in range(job.nonterminals):
        logs[symbol] = 0.0 if logs[symbol] == -math.inf else math.exp(logs[symbol] - largest)
        total += logs[symbol]
    for symbol in range(job.nonterminals):
        logs[symbol] /= total
    return largest + math.log(total)


@kernel
def _write_log_z(job: DenseJob, group: Ints, log_z: Doubles) -> None:
    """Write the log Z of each of a group's sentences, from the filled chart, to `log_z`."""
    for index in range(group[FIRST_SENTENCE], group[END_SENTENCE]):
        sentence = job.sentences + index * SENTENCE_COLUMNS
        scale = job.scales[2 * sentence[ROOT]]
        if sentence[LENGTH] == 1:
            log_z[index] = read_root_word(job, sentence) + log_sum(job.temp_row, job.emitters)
        elif scale == -math.inf:
            log_z[index] = scale
        else:
            n_rules = sentence[LENGTH] - 1
            log_z[index] = _sum_root(job, sentence) + scale + n_rules * job.rule_scale


if IS_MAX:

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
            if job.scales[2 * left] + job.scales[2 * right] == -math.inf:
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
    def _finish_group(job: DenseJob, group: Ints) -> None:
        """Write each sentence's Viterbi tree to `trees`, by a backtrace from the root."""
        for index in range(group[FIRST_SENTENCE], group[END_SENTENCE]):
            sentence = job.sentences + index * SENTENCE_COLUMNS
            if not job.log_z[index] > -math.inf or not given(job.trees):
                continue
            tree = job.trees + index * 3 * (2 * job.n_fenceposts - 3)
            tree[0], tree[1], tree[2], job.tree_nodes[0] = 0, sentence[LENGTH], 0, sentence[ROOT]
            if sentence[LENGTH] == 1:
                read_root_word(job, sentence)
                tree[2] = job.symbols - job.emitters + argmax(job.temp_row, job.emitters)
                continue
            _sum_root(job, sentence)
            for symbol in range(job.nonterminals):
                if job.split_weights[symbol] > job.split_weights[tree[2]]:
                    tree[2] = symbol
            for slot in range(2 * sentence[LENGTH] - 1):
                if job.tree_nodes[slot] >= job.word_count:
                    parent = min(tree[3 * slot + 2], job.nonterminals - 1)
                    offset = sentence[BATCH_INDEX] * job.rule_stride + parent * job.symbols**2
                    _choose_children(job, offset, tree, slot)

    @kernel
    def _backward(job: DenseJob, group: Ints) -> None:
        """Do nothing: the max semiring has no backward pass, but `run` needs this name."""

else:

    @kernel
    def _finish_group(job: DenseJob, group: Ints) -> None:
        """Write `upper_bounds`: by a second pass after any underflow, and otherwise as `log_z`."""
        if job.saw_underflow:
            job.values, job.scales, job.rounds_up = job.scratch_values, job.scratch_scales, 1
            inside_pass(job)
            _write_log_z(job, group, job.upper_bounds)
        else:
            for index in range(group[FIRST_SENTENCE], group[END_SENTENCE]):
                job.upper_bounds[index] = job.log_z[index]

    @kernel
    def _backward(job: DenseJob, group: Ints) -> None:
        """Set each root's gradient to grad_output · ∂ log Z / ∂v, and run the outside pass."""
        fill(job.gradients, offset_of(job, job.node_count), 0.0)
        for index in range(group[FIRST_SENTENCE], group[END_SENTENCE]):
            sentence = job.sentences + index * SENTENCE_COLUMNS
            grad_output, root = job.grad_output[index], offset_of(job, sentence[ROOT])
            if grad_output != 0 and sentence[LENGTH] == 1:
                one_word_outside(job, index)
            elif grad_output != 0:
                _sum_root(job, sentence)
                for symbol in range(job.nonterminals):
                    marginal = grad_output * job.split_weights[symbol]
                    if marginal != 0:
                        job.root_gradients[index * job.symbols + symbol] = marginal
                        job.gradients[root + symbol] += marginal / job.values[root + symbol]
        outside_pass(job)


@kernel
def run(job: DenseJob) -> None:
    """Parse this job's groups or, if `grad_output` is given, differentiate their saved charts.

    Shared rules are laid out once. Otherwise each group is one sentence, with rules of its own.
    """
    first, end = job.first_groups[job.thread], job.first_groups[job.thread + 1]
    is_backward = not IS_MAX and given(job.grad_output)
    for index in range(first, end):
        group = job.groups + index * GROUP_COLUMNS
        batch_index = job.sentences[group[FIRST_SENTENCE] * SENTENCE_COLUMNS + BATCH_INDEX]
        select_group(job, group)
        job.values, job.scales = job.scratch_values, job.scratch_scales
        if given(job.saved_values):
            job.values = job.saved_values + group[FIRST_SAVED] * max(job.word_row, job.cell_row)
            job.scales = job.saved_scales + 2 * group[FIRST_SAVED]
        if is_backward:
            if job.rule_stride or index == first:
                lay_out_backward(job, batch_index)
            _backward(job, group)
            if given(job.rule_gradients) and (job.rule_stride or index == end - 1):
                write_counts(job, batch_index)
        else:
            if job.rule_stride or index == first:
                lay_out_forward(job, batch_index)
            job.rounds_up = job.saw_underflow = 0
            inside_pass(job)
            _write_log_z(job, group, job.log_z)
            _finish_group(job, group)
