"""A sentence's log Z, from the root of its chart, and the gradients that start the outside pass."""

import math

from grammar_torch.kernels.cpu.dense_job import DenseJob
from grammar_torch.kernels.cpu.jobs import BATCH_INDEX, LENGTH, NODE_COLUMNS, ROOT, SENTENCE_COLUMNS
from grammar_torch.kernels.cpu.source.dense.duals import (
    IS_DUAL,
    SCALE,
    SCALE_COLUMNS,
    SCALE_SLOPE,
    centre_of,
)
from grammar_torch.kernels.cpu.source.dense.inside import offset_of, read_dual_word, span_step
from grammar_torch.kernels.cpu.source.language import IS_MAX, kernel

if not IS_MAX:
    from grammar_torch.kernels.cpu.source.dense.outside import add_marginals_of_word


@kernel
def sum_root(job: DenseJob, index: int) -> float:
    """Return log Z of sentence `index`, with max for Σ in CKY, and put its slope in `scale_slope`.

    This leaves a value for each root symbol in `split_weights`: its posterior probability, or in
    the max semiring its log weight. The symbols are the nonterminals, or for one word the emitters.
    A word is read again, since its row may have lost the only symbol that the root allows.
    """
    sentence = job.sentences + index * SENTENCE_COLUMNS
    node, logs, slopes, n_rules = (
        sentence[ROOT],
        job.split_weights,
        job.split_slopes,
        sentence[LENGTH] - 1,
    )
    first, slope, largest = sentence[BATCH_INDEX] * job.root_stride, 0.0, -math.inf
    if n_rules:
        values, count = job.values + offset_of(job, node), job.nonterminals
        scale = job.scales[SCALE_COLUMNS * node + SCALE]
        if scale == -math.inf:
            return scale
        scale += n_rules * job.rule_scale
        if IS_DUAL:
            slope = job.scales[SCALE_COLUMNS * node + SCALE_SLOPE]
            slope += n_rules * centre_of(job, job.rule_scale)
    else:
        values, count, first = job.temp_row, job.emitters, first + job.symbols - job.emitters
        scale = read_dual_word(job, job.nodes + node * NODE_COLUMNS)
        if IS_DUAL:
            slope = span_step(job, job.nodes + node * NODE_COLUMNS)
    for symbol in range(count):
        logs[symbol], value = job.root[first + symbol], float(values[symbol])
        if IS_MAX or not n_rules:
            logs[symbol] += 0.0 if n_rules and logs[symbol] == -math.inf else value
        elif logs[symbol] != -math.inf:
            logs[symbol] += math.log(value)
        if IS_DUAL:
            slopes[symbol] = values[job.twin + symbol] / (value if n_rules else 1.0)
            slopes[symbol] += job.root_steps[first + symbol]
        if logs[symbol] > largest or logs[symbol] != logs[symbol]:
            largest = logs[symbol]
    if IS_MAX or largest == -math.inf:
        return largest + scale
    total = mean = 0.0
    for symbol in range(count):
        logs[symbol] = 0.0 if logs[symbol] == -math.inf else math.exp(logs[symbol] - largest)
        total += logs[symbol]
    for symbol in range(count):
        logs[symbol] /= total
        if IS_DUAL and logs[symbol] != 0:
            mean += logs[symbol] * slopes[symbol]
    if IS_DUAL:
        job.scale_slope = slope + mean
        for symbol in range(count):
            slopes[symbol] -= mean
    return largest + math.log(total) + scale


if not IS_MAX:

    @kernel
    def differentiate_root(job: DenseJob, index: int) -> None:
        """Write `root_gradients`, and add grad_output · ∂ log Z / ∂v to the root's g."""
        if sum_root(job, index) == -math.inf:
            return
        sentence = job.sentences + index * SENTENCE_COLUMNS
        is_word, root, twin = sentence[LENGTH] == 1, offset_of(job, sentence[ROOT]), job.twin
        first = index * job.symbols + (job.symbols - job.emitters if is_word else 0)
        for symbol in range(job.emitters if is_word else job.nonterminals):
            marginal, slope = job.grad_output[index] * job.split_weights[symbol], 1.0
            if IS_DUAL:
                slope = job.split_slopes[symbol]
            if marginal != 0:
                job.root_gradients[first + symbol] = marginal * slope
            if marginal != 0 and not is_word:
                value, gradient = job.values + (root + symbol), job.gradients + (root + symbol)
                gradient[0] += marginal / value[0]
                if IS_DUAL:
                    gradient[twin] += marginal / value[0] * (slope - value[twin] / float(value[0]))
        if is_word:
            word = job.nodes + sentence[ROOT] * NODE_COLUMNS
            add_marginals_of_word(job, word, job.root_gradients + first)
