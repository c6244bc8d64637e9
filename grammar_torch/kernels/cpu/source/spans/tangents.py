"""The tangent passes of a span CRF: the derivatives of log Z and of the marginals in one direction.

This is the second-order pass of Li and Eisner (2009). The direction gives each label of each span a
*step*, and v is the mean step of a span under the softmax of its scores. The tangent t of a run is
the derivative of its log I. With p for the probability of a split, and μ for a marginal:

    t  = v + s,    s = Σ_splits p · (t(left) + t(right))
    μ' of both children += p · (μ' + μ · (t(left) + t(right) - s))
    μ'(label) = softmax(label) · (μ' + μ · (step(label) - v))

Filling the chart again costs less than saving it would.
"""

import math

from grammar_torch.kernels.cpu.jobs import Floats, Ints
from grammar_torch.kernels.cpu.source.language import claim, given, is_stopped, kernel
from grammar_torch.kernels.cpu.source.rows import FLOAT64_WIDTH, VECTOR_WIDTH, fill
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
from grammar_torch.kernels.cpu.source.spans.inside import inside_pass
from grammar_torch.kernels.cpu.source.spans.scores import label_scores, span_index
from grammar_torch.kernels.cpu.source.vectors import (
    broadcast,
    divide,
    exp,
    load,
    load_first,
    power_of_two,
    reduce_sum,
    store,
    store_first,
    where_nonzero,
)
from grammar_torch.kernels.cpu.span_jobs import SpanJob

# A span that scores this low has no probability, but sums of its steps must stay finite.
_LOWEST_STEP = -1e200


@kernel
def _steps(job: SpanJob, i: int, j: int) -> Floats:
    """Return the steps `[L]` of a span's labels, as `label_scores` does their scores."""
    count, own = job.symbols, job.span_steps + span_index(job, i, j) * job.step_labels
    if 1 < j - i < job.length and job.step_labels == count:
        return own
    for label in range(count):
        step = own[min(label, job.step_labels - 1)] if job.step_labels else 0.0
        if j - i == 1 and given(job.term_steps):
            step += job.term_steps[(job.sentence * (job.n_fenceposts - 1) + i) * count + label]
        if j - i == job.length and given(job.root_steps):
            step += job.root_steps[job.sentence * job.root_stride + label]
        job.step_row[label] = step
    return job.step_row


@kernel
def _write_softmax(job: SpanJob, i: int, j: int) -> None:
    scores, sums = label_scores(job, i, j), job.label_sums + 2 * span_index(job, i, j)
    for at in range(0, job.symbols, VECTOR_WIDTH):
        weights = exp(load_first(scores + at, job.symbols - at, -math.inf) - sums[0])
        store(job.softmax_row + at, weights * (1 / sums[1]))


@kernel
def _mean_offset(job: SpanJob, steps: Floats, centre: float) -> float:
    """Return the mean of steps - centre under `softmax_row`."""
    total = broadcast(steps, 0.0)
    for at in range(0, job.symbols, VECTOR_WIDTH):
        shares, offsets = load(job.softmax_row + at), load_first(steps + at, job.symbols - at, 0.0)
        total = total + where_nonzero(shares, shares * (offsets - centre))
    return reduce_sum(total)


@kernel
def _mean_step(job: SpanJob, i: int, j: int) -> float:
    """Return the mean step v of a span that has a derivation."""
    if job.step_labels == 1 and 1 < j - i < job.length:
        return job.span_steps[span_index(job, i, j)]
    steps = _steps(job, i, j)
    if job.symbols == 1:
        return steps[0]
    _write_softmax(job, i, j)
    # The rounding error of a mean grows with the mean, so a second sum corrects the first.
    rough = _mean_offset(job, steps, 0.0)
    return rough + _mean_offset(job, steps, rough)


@kernel
def _tangent_frame(job: SpanJob, frame: Ints) -> None:
    count, table, row = frame[CHILDREN], frame[TABLE], row_size(frame)
    mantissas, exponents = job.mantissas + table, job.exponents + table
    tangents, children = job.tangents + table, children_of(job, frame)
    for splits in range(count):
        if is_stopped(job.stop):
            return
        for a in range(count - splits):
            at, inner = splits * row + a, children[a * CHILD_COLUMNS + INNER]
            i = children[a * CHILD_COLUMNS + START]
            j = children[(a + splits + 1) * CHILD_COLUMNS + START]
            if splits == 0 and inner >= 0:
                tangents[at] = job.tangents[whole_run(job, inner)]
            elif exponents[at] == -math.inf:
                tangents[at] = 0.0
            else:
                mean = _mean_step(job, i, j)
                tangents[at] = _LOWEST_STEP if mean < _LOWEST_STEP else mean
        store(tangents + (splits * row + count - splits), 0.0)
        for a in range(0, count - splits if splits else 0, FLOAT64_WIDTH):
            at, left, right = splits * row + a, a, (splits - 1) * row + a + 1
            shift, total = load(job.split_exponents + (table + at)), broadcast(tangents, 0.0)
            for _ in range(splits):
                scale = power_of_two(load(exponents + left) + load(exponents + right) - shift)
                weight = load(mantissas + left) * load(mantissas + right) * scale
                total = total + weight * (load(tangents + left) + load(tangents + right))
                left, right = left + row, right + 1 - row
            means = divide(total, load(job.split_sums + (table + at)))
            store(job.split_tangents + (table + at), means)
            store(tangents + at, load(tangents + at) + means)


@kernel
def _write_gradient(job: SpanJob, i: int, j: int, marginal: float, tangent: float) -> None:
    """Write μ' of a span's labels to `span_gradients`, from the span's own μ and μ'."""
    count = job.symbols
    target = job.span_gradients + span_index(job, i, j) * count
    if count == 1:
        target[0] = tangent
    elif marginal != 0:
        steps = _steps(job, i, j)
        _write_softmax(job, i, j)
        rough = _mean_offset(job, steps, 0.0)
        common = tangent - marginal * _mean_offset(job, steps, rough)
        for at in range(0, count, VECTOR_WIDTH):
            shares, own = load(job.softmax_row + at), load_first(steps + at, count - at, 0.0)
            products = shares * ((own - rough) * marginal + common)
            store_first(target + at, count - at, where_nonzero(shares, products))


@kernel
def _outside_frame(job: SpanJob, frame: Ints) -> None:
    count, table, row = frame[CHILDREN], frame[TABLE], row_size(frame)
    mantissas, exponents = job.mantissas + table, job.exponents + table
    firsts, seconds = job.gradients + table, job.gradient_tangents + table
    tangents, children = job.tangents + table, children_of(job, frame)
    for splits in range(count - 1, -1, -1):
        if is_stopped(job.stop):
            return
        for a in range(count - splits):
            at, inner = splits * row + a, children[a * CHILD_COLUMNS + INNER]
            if splits == 0 and inner >= 0:
                job.gradients[whole_run(job, inner)] = firsts[at]
                job.gradient_tangents[whole_run(job, inner)] = seconds[at]
            else:
                i = children[a * CHILD_COLUMNS + START]
                j = children[(a + splits + 1) * CHILD_COLUMNS + START]
                _write_gradient(job, i, j, firsts[at], seconds[at])
        for a in range(0, count - splits if splits else 0, FLOAT64_WIDTH):
            at, left, right = splits * row + a, a, (splits - 1) * row + a + 1
            sums = load(job.split_sums + (table + at))
            shift = load(job.split_exponents + (table + at))
            first, second = divide(load(firsts + at), sums), divide(load(seconds + at), sums)
            means = load(job.split_tangents + (table + at))
            for _ in range(splits):
                scale = power_of_two(load(exponents + left) + load(exponents + right) - shift)
                weight = load(mantissas + left) * load(mantissas + right) * scale
                part = weight * first
                change = weight * second + part * (
                    load(tangents + left) + load(tangents + right) - means
                )
                store(firsts + left, load(firsts + left) + part)
                store(firsts + right, load(firsts + right) + part)
                store(seconds + left, load(seconds + left) + change)
                store(seconds + right, load(seconds + right) + change)
                left, right = left + row, right + 1 - row


@kernel
def _differentiate(job: SpanJob) -> None:
    log_z, last, size = inside_pass(job), job.frame_count - 1, job.n_fenceposts**2 * job.symbols
    job.expected[job.sentence] = 0.0
    if given(job.grad_output):
        fill(job.span_gradients + job.sentence * size, size, 0.0)
    if log_z == -math.inf:
        return
    for index in range(job.frame_count):
        _tangent_frame(job, job.frames + index * FRAME_COLUMNS)
    root, zero_or_nan = whole_run(job, last), 0.0 if log_z == log_z else log_z
    job.expected[job.sentence] = job.tangents[root] + zero_or_nan
    if given(job.grad_output):
        for at in range(0, job.frames[job.frame_count * FRAME_COLUMNS + TABLE], FLOAT64_WIDTH):
            store(job.gradients + at, 0.0)
            store(job.gradient_tangents + at, 0.0)
        job.gradients[root] = job.grad_output[job.sentence] + zero_or_nan
        for index in range(last, -1, -1):
            _outside_frame(job, job.frames + index * FRAME_COLUMNS)


@kernel
def run(job: SpanJob) -> None:
    """Write `expected` and, if `grad_output` is given, the `span_gradients` of that."""
    job.sentence = claim(job.claimed)
    while job.sentence < job.sentences and not is_stopped(job.stop):
        job.length = job.lengths[job.sentence]
        _differentiate(job)
        job.sentence = claim(job.claimed)
