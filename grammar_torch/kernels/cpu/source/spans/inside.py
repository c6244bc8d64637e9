"""The inside pass of a span CRF, or CKY in the max semiring.

    φ(i, k) = Σ_label exp(span_scores[i, k, label])
    I(i, k) = φ(i, k) · Σ_j I(i, j) · I(j, k),    I(i, i+1) = φ(i, i+1)

A run holds I as mantissa · 2^exponent, both in float64, with a mantissa in [1, 2). So it cannot
underflow, and yet a split needs no exponential. An exponent of -inf stands for 0. The sum over the
splits is kept too, as split_sum · 2^split_exponent, so that a split's probability is

    p = mantissa(left) · mantissa(right) · 2^(exponent(left) + exponent(right) - split_exponent)
        / split_sum

In the max semiring `exponents` holds log I, and the other tables go unused.
"""

import math

from grammar_torch.kernels.cpu.jobs import Doubles, Ints
from grammar_torch.kernels.cpu.source.language import IS_MAX, given, is_stopped, kernel
from grammar_torch.kernels.cpu.source.rows import FLOAT64_WIDTH, VECTOR_WIDTH, row_max
from grammar_torch.kernels.cpu.source.spans.frames import (
    CHILD_COLUMNS,
    CHILDREN,
    FRAME_COLUMNS,
    INNER,
    START,
    TABLE,
    children_of,
    list_frames,
    row_size,
    whole_run,
)
from grammar_torch.kernels.cpu.source.spans.scores import label_scores, span_index
from grammar_torch.kernels.cpu.source.vectors import (
    broadcast,
    exp,
    exponent_of,
    greater,
    load,
    load_first,
    mantissa_of,
    power_of_two,
    reduce_sum,
    rounded,
    safe_shift,
    store,
)
from grammar_torch.kernels.cpu.span_jobs import SpanJob

_LN2 = math.log(2)


@kernel
def _sum_labels(job: SpanJob, i: int, j: int, total: Doubles) -> float:
    """Return a span's highest score c, and write Σ exp(score - c) to `total`."""
    kept = job.label_sums + 2 * span_index(job, i, j)
    if job.has_label_sums:
        total[0] = kept[1]
        return kept[0]
    scores, count = label_scores(job, i, j), job.symbols
    highest = scores[0] if count == 1 else row_max(scores, count)
    if not IS_MAX and count > 1:
        if abs(highest) < math.inf:
            weights = broadcast(scores, 0.0)
            for at in range(0, count, VECTOR_WIDTH):
                weights = weights + exp(load_first(scores + at, count - at, -math.inf) - highest)
            total[0] = reduce_sum(weights)
        if given(job.label_sums):
            kept[0], kept[1] = highest, total[0]
    return highest


@kernel
def _read_scores(job: SpanJob, frame: Ints, peak: float) -> float:
    """Write each run's φ as `mantissas` times exp(`exponents`). Return the highest score so far."""
    count, children, row = frame[CHILDREN], children_of(job, frame), row_size(frame)
    first, side, scores, mask = span_index(job, 0, 0), job.n_fenceposts, job.span_scores, job.mask
    is_nan = peak != peak
    for splits in range(count):
        logs = job.exponents + (frame[TABLE] + splits * row)
        sums, runs = job.mantissas + (frame[TABLE] + splits * row), count - splits
        for a in range(0, 0 if IS_MAX else runs + 1, FLOAT64_WIDTH):
            store(sums + a, 1.0)
        if not IS_MAX:
            store(sums + runs, 1.0)
        is_plain = job.symbols == 1 and 0 < splits < count - 1
        for a in range(runs):
            i = children[a * CHILD_COLUMNS + START]
            j = children[(a + splits + 1) * CHILD_COLUMNS + START]
            if given(mask) and not mask[first + i * side + j]:
                score = -math.inf
            elif is_plain:
                score = scores[first + i * side + j]
            elif splits or j - i == 1:
                score = _sum_labels(job, i, j, sums + a)
            else:  # A bracket, whose own frame has its score.
                score = -math.inf
            logs[a], peak = score, score if score > peak else peak
            is_nan |= score != score
        store(logs + runs, -math.inf)
    return math.nan if is_nan else peak


@kernel
def _maximise_row(job: SpanJob, table: int, row: int, splits: int, runs: int) -> None:
    logs = job.exponents + table
    for a in range(0, runs, FLOAT64_WIDTH):
        left, right = logs + a, logs + ((splits - 1) * row + a + 1)
        best = broadcast(logs, -math.inf)
        for _ in range(splits):
            best = greater(load(left) + load(right), best)
            left, right = left + row, right + (1 - row)
        store(left, load(left) + best)


@kernel
def _sum_row(job: SpanJob, table: int, row: int, splits: int, runs: int) -> None:
    """Replace the φ of a row's runs by their inside scores."""
    mantissas, exponents = job.mantissas + table, job.exponents + table
    for a in range(0, runs, FLOAT64_WIDTH):
        at, first_right = splits * row + a, (splits - 1) * row + a + 1
        top, total = broadcast(exponents, 0.0), broadcast(exponents, 1.0)
        if splits:
            top, total = broadcast(exponents, -math.inf), broadcast(exponents, 0.0)
            left, right = a, first_right
            for _ in range(splits):
                top = greater(load(exponents + left) + load(exponents + right), top)
                left, right = left + row, right + 1 - row
            shift, left, right = safe_shift(top), a, first_right
            for _ in range(splits):
                scale = power_of_two(load(exponents + left) + load(exponents + right) - shift)
                total = total + load(mantissas + left) * load(mantissas + right) * scale
                left, right = left + row, right + 1 - row
            store(job.split_exponents + (table + at), shift)
            store(job.split_sums + (table + at), greater(total, 1.0))
        # exp(score) = exp(rest) · 2^whole. The clamp gives a score of -inf a finite mantissa.
        score = load(exponents + at)
        whole = rounded(score * (1 / _LN2))
        rest = greater(greater(whole * _LN2 - score, -1.0) * -1.0, -1.0)
        product = total * load(mantissas + at) * exp(rest)
        store(mantissas + at, mantissa_of(product))
        store(exponents + at, top + whole + exponent_of(product))


@kernel
def log_inside(job: SpanJob, at: int) -> float:
    """Return log I of the run at this place in the tables."""
    if IS_MAX:
        return job.exponents[at]
    return job.exponents[at] * _LN2 + math.log(job.mantissas[at])


@kernel
def inside_pass(job: SpanJob) -> float:
    """Fill the current sentence's frames, write its highest score to `peaks`, and return log Z."""
    list_frames(job)
    peak = -math.inf
    for index in range(job.frame_count):
        frame = job.frames + index * FRAME_COLUMNS
        count, table, row = frame[CHILDREN], frame[TABLE], row_size(frame)
        peak = _read_scores(job, frame, peak)
        if not IS_MAX:
            _sum_row(job, table, row, 0, count)
        for a in range(count):
            inner = children_of(job, frame)[a * CHILD_COLUMNS + INNER]
            if inner >= 0:
                job.exponents[table + a] = job.exponents[whole_run(job, inner)]
                if not IS_MAX:
                    job.mantissas[table + a] = job.mantissas[whole_run(job, inner)]
        for splits in range(1, count):
            if is_stopped(job.stop):
                return -math.inf  # Then no later pass reads the unfinished chart.
            if IS_MAX:
                _maximise_row(job, table, row, splits, count - splits)
            else:
                _sum_row(job, table, row, splits, count - splits)
    if given(job.peaks):
        job.peaks[job.sentence] = peak
    return peak if peak != peak else log_inside(job, whole_run(job, job.frame_count - 1))
