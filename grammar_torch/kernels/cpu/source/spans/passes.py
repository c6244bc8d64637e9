"""The span kernel: log Z, marginals and Viterbi trees for span scores without rules (a tree CRF).

`inside.py` fills the chart. The marginal μ of the sentence is 1, and each split adds its
probability p times its span's μ to both its children. A label's marginal is its span's, times the
softmax of the span's scores.
"""

import math

from grammar_torch.kernels.cpu.jobs import Ints
from grammar_torch.kernels.cpu.source.language import IS_MAX, claim, given, is_stopped, kernel
from grammar_torch.kernels.cpu.source.rows import FLOAT64_WIDTH, VECTOR_WIDTH, argmax, fill
from grammar_torch.kernels.cpu.source.spans.frames import (
    CHILD_COLUMNS,
    CHILDREN,
    FRAME_COLUMNS,
    INNER,
    START,
    TABLE,
    children_of,
    row_size,
    whole_run,
)
from grammar_torch.kernels.cpu.source.spans.inside import inside_pass, log_inside
from grammar_torch.kernels.cpu.source.spans.scores import label_scores, span_index
from grammar_torch.kernels.cpu.source.vectors import (
    divide,
    exp,
    load,
    load_first,
    power_of_two,
    store,
    store_first,
)
from grammar_torch.kernels.cpu.span_jobs import Longs, SpanJob


@kernel
def _write_chart(job: SpanJob) -> None:
    chart, side = job.chart + span_index(job, 0, 0), job.n_fenceposts
    for at in range(side * side):
        chart[at] = -math.inf
    for index in range(job.frame_count):
        frame = job.frames + index * FRAME_COLUMNS
        starts = children_of(job, frame) + START
        for splits in range(frame[CHILDREN]):
            for a in range(frame[CHILDREN] - splits):
                span = starts[a * CHILD_COLUMNS] * side + starts[(a + splits + 1) * CHILD_COLUMNS]
                chart[span] = log_inside(job, frame[TABLE] + splits * row_size(frame) + a)


if IS_MAX:

    @kernel
    def _backtrace(job: SpanJob, tree: Longs) -> None:
        """Write the Viterbi tree to `tree` `[2n-1, 3]`, finding each best split again, top down.

        `tree_nodes` holds each constituent's frame, first child and number of splits.
        """
        nodes, last = job.tree_nodes, job.frame_count - 1
        nodes[0], nodes[1], nodes[2] = last, 0, job.frames[last * FRAME_COLUMNS + CHILDREN] - 1
        for slot in range(2 * job.length - 1):
            index, a, splits = nodes[3 * slot], nodes[3 * slot + 1], nodes[3 * slot + 2]
            frame = job.frames + index * FRAME_COLUMNS
            inner = children_of(job, frame)[a * CHILD_COLUMNS + INNER]
            if splits == 0 and inner >= 0:
                index, frame = inner, job.frames + inner * FRAME_COLUMNS
                a, splits = 0, frame[CHILDREN] - 1
            starts = children_of(job, frame) + (a * CHILD_COLUMNS + START)
            i, j = starts[0], starts[(splits + 1) * CHILD_COLUMNS]
            label = argmax(label_scores(job, i, j), job.symbols)
            tree[3 * slot], tree[3 * slot + 1], tree[3 * slot + 2] = i, j, label
            inside, row = job.exponents + (frame[TABLE] + a), row_size(frame)
            best, split = -math.inf, 0
            for k in range(splits):
                score = inside[k * row] + inside[(splits - 1 - k) * row + 1 + k]
                if score > best:
                    best, split = score, k
            if splits:
                left = nodes + 3 * (slot + 1)
                right = nodes + 3 * (slot + 2 * (starts[(split + 1) * CHILD_COLUMNS] - i))
                left[0], left[1], left[2] = index, a, split
                right[0], right[1], right[2] = index, a + split + 1, splits - 1 - split

    @kernel
    def _parse(job: SpanJob) -> None:
        job.log_z[job.sentence] = best = inside_pass(job)
        if given(job.trees):
            size = 3 * (2 * job.n_fenceposts - 3)
            tree = job.trees + job.sentence * size
            for at in range(size):
                tree[at] = -1
            if best > -math.inf:
                _backtrace(job, tree)

else:

    @kernel
    def _outside_frame(job: SpanJob, frame: Ints) -> None:
        """Pass the marginal of a frame down to its runs, and write theirs to `marginals`."""
        count, table, row = frame[CHILDREN], frame[TABLE], row_size(frame)
        mantissas, exponents = job.mantissas + table, job.exponents + table
        gradients, starts = job.gradients + table, children_of(job, frame) + START
        marginals, side = job.marginals + span_index(job, 0, 0), job.n_fenceposts
        for splits in range(count - 1, -1, -1):
            if is_stopped(job.stop):
                return
            for a in range(count - splits):
                span = starts[a * CHILD_COLUMNS] * side + starts[(a + splits + 1) * CHILD_COLUMNS]
                marginals[span] = gradients[splits * row + a]
            for a in range(0, count - splits if splits else 0, FLOAT64_WIDTH):
                at, left, right = splits * row + a, a, (splits - 1) * row + a + 1
                share = divide(load(gradients + at), load(job.split_sums + (table + at)))
                shift = load(job.split_exponents + (table + at))
                for _ in range(splits):
                    scale = power_of_two(load(exponents + left) + load(exponents + right) - shift)
                    part = load(mantissas + left) * load(mantissas + right) * scale * share
                    store(gradients + left, load(gradients + left) + part)
                    store(gradients + right, load(gradients + right) + part)
                    left, right = left + row, right + 1 - row
        for a in range(count):
            inner = children_of(job, frame)[a * CHILD_COLUMNS + INNER]
            if inner >= 0:
                job.gradients[whole_run(job, inner)] = gradients[a]

    @kernel
    def _write_label_gradients(job: SpanJob) -> None:
        """Divide the saved `marginals`, times `grad_output`, among the labels."""
        count, factor = job.symbols, job.grad_output[job.sentence]
        first = span_index(job, 0, 0)
        fill(job.span_gradients + first * count, job.n_fenceposts**2 * count, 0.0)
        for i in range(job.length):
            for j in range(i + 1, job.length + 1):
                span = span_index(job, i, j)
                if job.marginals[span] != 0:
                    scores, target = label_scores(job, i, j), job.span_gradients + span * count
                    highest = job.label_sums[2 * span]
                    share = factor * job.marginals[span] / job.label_sums[2 * span + 1]
                    for at in range(0, count, VECTOR_WIDTH):
                        weights = exp(load_first(scores + at, count - at, -math.inf) - highest)
                        store_first(target + at, count - at, weights * share)

    @kernel
    def _parse(job: SpanJob) -> None:
        if given(job.grad_output):
            _write_label_gradients(job)
            return
        job.log_z[job.sentence] = log_z = inside_pass(job)
        if not given(job.marginals):
            return
        fill(job.marginals + span_index(job, 0, 0), job.n_fenceposts**2, 0.0)
        if log_z != -math.inf:
            for at in range(0, job.frames[job.frame_count * FRAME_COLUMNS + TABLE], FLOAT64_WIDTH):
                store(job.gradients + at, 0.0)
            job.gradients[whole_run(job, job.frame_count - 1)] = 1.0 if log_z == log_z else log_z
            for index in range(job.frame_count - 1, -1, -1):
                _outside_frame(job, job.frames + index * FRAME_COLUMNS)


@kernel
def run(job: SpanJob) -> None:
    """Write `log_z` and the outputs that are given, or with `grad_output` the gradients."""
    job.sentence = claim(job.claimed)
    while job.sentence < job.sentences and not is_stopped(job.stop):
        job.length = job.lengths[job.sentence]
        _parse(job)
        if given(job.chart):
            _write_chart(job)
        job.sentence = claim(job.claimed)
