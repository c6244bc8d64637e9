"""The span kernel: log Z, marginals and Viterbi trees for span scores without rules (a tree CRF).

    s(i, k) = logsumexp_label span_scores[i, k, label]
    I(i, k) = s(i, k) + logsumexp_j (I(i, j) + I(j, k)),    I(i, i+1) = s(i, i+1)

log Z is I(0, n), and CKY has max in place of logsumexp. The chart holds float64 logarithms, so it
cannot underflow. So `upper_bounds` reports the sentence's highest span score instead.

A *frame* is a bracket or the whole sentence. A frame of c children has a table `[c, c + padding]`,
in which `[m, a]` is the run of m + 1 children that starts at child a. That run has m splits, and
split k has the children `[k, a]` and `[m - 1 - k, a + k + 1]`. Both are contiguous in a, so one
vector operation handles the same split of several runs. One more entry follows the table: a copy
of the run of all c children, which the enclosing frame reads.
"""

import math

from grammar_torch.kernels.cpu.jobs import (
    BATCH_INDEX,
    BRACKETS,
    END_SENTENCE,
    FIRST_BRACKET,
    FIRST_SENTENCE,
    FIRST_TOKEN,
    GROUP_COLUMNS,
    LENGTH,
    SENTENCE_COLUMNS,
    Floats,
    Ints,
    SpanJob,
)
from grammar_torch.kernels.cpu.source.language import IS_MAX, given, kernel
from grammar_torch.kernels.cpu.source.rows import (
    FLOAT64_WIDTH,
    argmax,
    log_sum,
    write_softmax,
)
from grammar_torch.kernels.cpu.source.vectors import (
    broadcast,
    exp,
    load,
    maximum,
    safe_shift,
    store,
)

# The columns of `frames`. CHILDREN is a count, FIRST_CHILD an offset into `children`, and TABLE an
# offset into `inside`, `split_sums` and `gradients`. A last row holds the ends of both offsets.
CHILDREN, FIRST_CHILD, TABLE = range(FRAME_COLUMNS := 3)
# The columns of `children`. INNER is the child's own frame, or -1 for a word. A frame's children
# are followed by a sentinel, whose START is the end of the frame.
START, INNER = range(CHILD_COLUMNS := 2)


@kernel
def _span_index(job: SpanJob, sentence: Ints, i: int, j: int) -> int:
    """Return the flat index of the span (i, j) in `[B, n+1, n+1]`."""
    return (sentence[BATCH_INDEX] * job.n_fenceposts + i) * job.n_fenceposts + j


@kernel
def _label_scores(job: SpanJob, sentence: Ints, i: int, j: int) -> Floats:
    """Return a span's log scores `[S]`, plus `terms` for a word and `root` for the sentence."""
    scores, count = job.span_scores + _span_index(job, sentence, i, j) * job.symbols, job.symbols
    if 1 < j - i < sentence[LENGTH]:
        return scores
    for label in range(count):
        score = scores[label]
        if j - i == 1:
            score += job.terms[job.tokens[sentence[FIRST_TOKEN] + i] * count + label]
        if j - i == sentence[LENGTH]:
            score += job.root[sentence[BATCH_INDEX] * job.root_stride + label]
        job.temp_row[label] = score
    return job.temp_row


@kernel
def _span_score(job: SpanJob, sentence: Ints, i: int, j: int) -> float:
    """Return s(i, j), or -inf if the span is masked."""
    if given(job.mask) and not job.mask[_span_index(job, sentence, i, j)]:
        return -math.inf
    labels = _label_scores(job, sentence, i, j)
    return labels[0] if job.symbols == 1 else log_sum(labels, job.symbols)


@kernel
def _fill_frame(job: SpanJob, sentence: Ints, frame: Ints) -> None:
    """Fill a frame's tables `inside` and `split_sums`. Its inner frames must be filled already."""
    count, children = frame[CHILDREN], job.children + frame[FIRST_CHILD] * CHILD_COLUMNS
    inside, sums = job.inside + frame[TABLE], job.split_sums + frame[TABLE]
    row, peak = count + FLOAT64_WIDTH, job.upper_bounds[sentence[BATCH_INDEX]]
    for a in range(count):
        start, inner = children[a * CHILD_COLUMNS + START], children[a * CHILD_COLUMNS + INNER]
        if inner < 0:
            inside[a] = _span_score(job, sentence, start, start + 1)
            peak = max(peak, inside[a])
        else:
            inside[a] = job.inside[job.frames[(inner + 1) * FRAME_COLUMNS + TABLE] - 1]
    store(inside + count, -math.inf)
    for splits in range(1, count):
        runs, current, current_sums = count - splits, inside + splits * row, sums + splits * row
        for a in range(0, runs, FLOAT64_WIDTH):
            right = inside + ((splits - 1) * row + a + 1)  # The right child of the first split.
            best = broadcast(inside, -math.inf)
            for k in range(splits):
                best = maximum(best, load(inside + (k * row + a)) + load(right + k * (1 - row)))
            store(current_sums + a, best)
            if not IS_MAX:
                shift, weights = safe_shift(best), broadcast(inside, 0.0)
                for k in range(splits):
                    pair = load(inside + (k * row + a)) + load(right + k * (1 - row))
                    weights = weights + exp(pair - shift)
                store(current + a, weights)  # The loop below takes the logarithm.
        for a in range(runs):
            if not IS_MAX and splits > 1:
                current_sums[a] += math.log(current[a])
            i = children[a * CHILD_COLUMNS + START]
            j = children[(a + splits + 1) * CHILD_COLUMNS + START]
            score = _span_score(job, sentence, i, j)
            current[a], peak = current_sums[a] + score, max(peak, score)
        store(current + runs, -math.inf)
    inside[count * row] = inside[(count - 1) * row]
    job.upper_bounds[sentence[BATCH_INDEX]] = peak


@kernel
def _inside_pass(job: SpanJob, sentence: Ints) -> float:
    """List and fill a sentence's frames, innermost first, and return I(0, n)."""
    for i in range(sentence[LENGTH]):
        job.widest[i] = -1
    job.frames[FIRST_CHILD] = job.frames[TABLE] = 0
    for index in range(sentence[BRACKETS] + 1):
        frame, start, end = job.frames + index * FRAME_COLUMNS, 0, sentence[LENGTH]
        if index < sentence[BRACKETS]:
            bracket = job.brackets + 2 * (sentence[FIRST_BRACKET] + sentence[BRACKETS] - 1 - index)
            start, end = bracket[0], bracket[1]
        child, position, count = job.children + frame[FIRST_CHILD] * CHILD_COLUMNS, start, 0
        while position < end:
            inner = job.widest[position]
            child[START], child[INNER] = position, inner
            position += 1
            if inner >= 0:
                sentinel = job.frames[(inner + 1) * FRAME_COLUMNS + FIRST_CHILD] - 1
                position = job.children[sentinel * CHILD_COLUMNS + START]
            child, count = child + CHILD_COLUMNS, count + 1
        child[START], frame[CHILDREN], job.widest[start] = end, count, index
        frame[FRAME_COLUMNS + FIRST_CHILD] = frame[FIRST_CHILD] + count + 1
        frame[FRAME_COLUMNS + TABLE] = frame[TABLE] + count * (count + FLOAT64_WIDTH) + 1
        _fill_frame(job, sentence, frame)
    return job.inside[job.frames[(sentence[BRACKETS] + 1) * FRAME_COLUMNS + TABLE] - 1]


@kernel
def _write_marginal(job: SpanJob, sentence: Ints, i: int, j: int, marginal: float) -> None:
    """Write a span's marginal to `span_gradients`, divided among its labels by a softmax."""
    gradients = job.span_gradients + _span_index(job, sentence, i, j) * job.symbols
    if job.symbols == 1:
        gradients[0] = marginal
    elif marginal != 0:
        write_softmax(gradients, _label_scores(job, sentence, i, j), job.symbols, marginal)


@kernel
def _outside_pass(job: SpanJob, sentence: Ints) -> None:
    """Write the marginal μ of every span, top down from μ(0, n) = 1.

    Split j of the span (i, k) adds this to the marginals of both its children:

        μ(i, k) · exp(I(i, j) + I(j, k) - split_sums(i, k))
    """
    size = job.frames[(sentence[BRACKETS] + 1) * FRAME_COLUMNS + TABLE]
    for at in range(0, size, FLOAT64_WIDTH):
        store(job.gradients + at, 0.0)
    job.gradients[size - 1] = 1.0
    for index in range(sentence[BRACKETS], -1, -1):
        frame = job.frames + index * FRAME_COLUMNS
        count, children = frame[CHILDREN], job.children + frame[FIRST_CHILD] * CHILD_COLUMNS
        inside, gradients = job.inside + frame[TABLE], job.gradients + frame[TABLE]
        row = count + FLOAT64_WIDTH
        gradients[(count - 1) * row] = gradients[count * row]
        for splits in range(count - 1, 0, -1):
            current = gradients + splits * row
            for a in range(count - splits):
                i = children[a * CHILD_COLUMNS + START]
                j = children[(a + splits + 1) * CHILD_COLUMNS + START]
                _write_marginal(job, sentence, i, j, current[a])
            for a in range(0, count - splits, FLOAT64_WIDTH):
                marginals = load(current + a)
                sums = safe_shift(load(job.split_sums + (frame[TABLE] + splits * row + a)))
                for k in range(splits):
                    left, right = k * row + a, (splits - 1 - k) * row + a + 1 + k
                    part = exp(load(inside + left) + load(inside + right) - sums) * marginals
                    store(gradients + left, load(gradients + left) + part)
                    store(gradients + right, load(gradients + right) + part)
        for a in range(count):
            start, inner = children[a * CHILD_COLUMNS + START], children[a * CHILD_COLUMNS + INNER]
            if inner < 0:
                _write_marginal(job, sentence, start, start + 1, gradients[a])
            else:
                job.gradients[job.frames[(inner + 1) * FRAME_COLUMNS + TABLE] - 1] = gradients[a]


@kernel
def _backtrace(job: SpanJob, sentence: Ints, tree: Ints) -> None:
    """Write the Viterbi tree to `tree` `[2n-1, 3]`, finding each best split again, top down.

    `tree_nodes` `[2n-1, 3]` holds each constituent's frame, first child and number of splits.
    """
    nodes = job.tree_nodes
    nodes[0], nodes[1] = sentence[BRACKETS], 0
    nodes[2] = job.frames[sentence[BRACKETS] * FRAME_COLUMNS + CHILDREN] - 1
    for slot in range(2 * sentence[LENGTH] - 1):
        index, a, splits = nodes[3 * slot], nodes[3 * slot + 1], nodes[3 * slot + 2]
        frame = job.frames + index * FRAME_COLUMNS
        inner = job.children[(frame[FIRST_CHILD] + a) * CHILD_COLUMNS + INNER]
        if splits == 0 and inner >= 0:
            index, frame = inner, job.frames + inner * FRAME_COLUMNS
            a, splits = 0, frame[CHILDREN] - 1
        starts = job.children + ((frame[FIRST_CHILD] + a) * CHILD_COLUMNS + START)
        i, j = starts[0], starts[(splits + 1) * CHILD_COLUMNS]
        label = argmax(_label_scores(job, sentence, i, j), job.symbols)
        tree[3 * slot], tree[3 * slot + 1], tree[3 * slot + 2] = i, j, label
        inside, row = job.inside + (frame[TABLE] + a), frame[CHILDREN] + FLOAT64_WIDTH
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
def run(job: SpanJob) -> None:
    """Write `log_z` for this job's sentences, and `trees` or `span_gradients` if they are given."""
    first = job.groups[job.first_groups[job.thread] * GROUP_COLUMNS + FIRST_SENTENCE]
    end = job.groups[(job.first_groups[job.thread + 1] - 1) * GROUP_COLUMNS + END_SENTENCE]
    for index in range(first, end):
        sentence = job.sentences + index * SENTENCE_COLUMNS
        job.upper_bounds[index] = -math.inf
        job.log_z[index] = log_z = _inside_pass(job, sentence)
        if IS_MAX:
            if log_z > -math.inf and given(job.trees):
                _backtrace(job, sentence, job.trees + index * 3 * (2 * job.n_fenceposts - 3))
        elif given(job.span_gradients) and log_z != -math.inf:
            _outside_pass(job, sentence)
