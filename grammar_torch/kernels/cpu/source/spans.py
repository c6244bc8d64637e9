"""Trees weighted by their spans alone. This pass is in true log space, and so exact at any range.

Each bracket, and the sentence around them, is a frame with tables `[size - 1, first child]` over
the runs of its children. A vector then holds several runs of one size, and the children at one
split of all of them are two more vectors.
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
    DOUBLE_LANES,
    place_of_largest,
    sum_of_logs,
    write_shares,
)
from grammar_torch.kernels.cpu.source.vectors import exp, filled, load, maximum, shift, store

# `frames`. A frame's `children` are followed by one more, which starts where the frame ends.
CHILDREN, FIRST_CHILD, TABLE = range(FRAME_COLUMNS := 3)
# `children`. INNER is the child's own frame, or -1 for a word.
START, INNER = range(CHILD_COLUMNS := 2)


@kernel
def _place(job: SpanJob, sentence: Ints, i: int, j: int) -> int:
    return (sentence[BATCH_INDEX] * job.n_fenceposts + i) * job.n_fenceposts + j


@kernel
def _labels(job: SpanJob, sentence: Ints, i: int, j: int) -> Floats:
    """The log weight of each label of a span. A word and the whole sentence have more added."""
    scores, count = job.span_scores + _place(job, sentence, i, j) * job.symbols, job.symbols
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
def _score(job: SpanJob, sentence: Ints, i: int, j: int) -> float:
    if given(job.mask) and not job.mask[_place(job, sentence, i, j)]:
        return -math.inf
    labels = _labels(job, sentence, i, j)
    return labels[0] if job.symbols == 1 else sum_of_logs(labels, job.symbols)


@kernel
def _fill_frame(job: SpanJob, sentence: Ints, frame: Ints) -> None:
    count, children = frame[CHILDREN], job.children + frame[FIRST_CHILD] * CHILD_COLUMNS
    inside, sums, row = (
        job.inside + frame[TABLE],
        job.split_sums + frame[TABLE],
        count + DOUBLE_LANES,
    )
    for a in range(count):
        start, inner = children[a * CHILD_COLUMNS + START], children[a * CHILD_COLUMNS + INNER]
        if inner < 0:
            inside[a] = _score(job, sentence, start, start + 1)
        else:
            inside[a] = job.inside[job.frames[(inner + 1) * FRAME_COLUMNS + TABLE] - 1]
    store(inside + count, -math.inf)
    for splits in range(1, count):
        runs, own, own_sums = count - splits, inside + splits * row, sums + splits * row
        for a in range(0, runs, DOUBLE_LANES):
            right = inside + ((splits - 1) * row + a + 1)  # At the first split.
            best = filled(inside, -math.inf)
            for k in range(splits):
                best = maximum(best, load(inside + (k * row + a)) + load(right + k * (1 - row)))
            store(own_sums + a, best)
            if not IS_MAX:
                less, weights = shift(best), filled(inside, 0.0)
                for k in range(splits):
                    pair = load(inside + (k * row + a)) + load(right + k * (1 - row))
                    weights = weights + exp(pair - less)
                store(own + a, weights)
        for a in range(runs):
            if not IS_MAX and splits > 1:
                own_sums[a] += math.log(own[a])
            i, j = (
                children[a * CHILD_COLUMNS + START],
                children[(a + splits + 1) * CHILD_COLUMNS + START],
            )
            own[a] = own_sums[a] + _score(job, sentence, i, j)
        store(own + runs, -math.inf)
    inside[count * row] = inside[(count - 1) * row]  # Last in the frame, for its parent to find.


@kernel
def _fill_sentence(job: SpanJob, sentence: Ints) -> float:
    """Fill the frames from the innermost out. The last is the whole sentence's."""
    for i in range(sentence[LENGTH]):
        job.widest[i] = -1
    job.frames[FIRST_CHILD] = job.frames[TABLE] = 0
    for number in range(sentence[BRACKETS] + 1):
        frame, start, end = job.frames + number * FRAME_COLUMNS, 0, sentence[LENGTH]
        if number < sentence[BRACKETS]:
            bracket = job.brackets + 2 * (sentence[FIRST_BRACKET] + sentence[BRACKETS] - 1 - number)
            start, end = bracket[0], bracket[1]
        child, position, count = job.children + frame[FIRST_CHILD] * CHILD_COLUMNS, start, 0
        while position < end:
            inner = job.widest[position]
            child[START], child[INNER] = position, inner
            position += 1
            if inner >= 0:
                position = job.children[
                    (job.frames[(inner + 1) * FRAME_COLUMNS + FIRST_CHILD] - 1) * CHILD_COLUMNS
                    + START
                ]
            child, count = child + CHILD_COLUMNS, count + 1
        child[START], frame[CHILDREN], job.widest[start] = end, count, number
        frame[FRAME_COLUMNS + FIRST_CHILD] = frame[FIRST_CHILD] + count + 1
        frame[FRAME_COLUMNS + TABLE] = frame[TABLE] + count * (count + DOUBLE_LANES) + 1
        _fill_frame(job, sentence, frame)
    return job.inside[job.frames[(sentence[BRACKETS] + 1) * FRAME_COLUMNS + TABLE] - 1]


@kernel
def _credit(job: SpanJob, sentence: Ints, i: int, j: int, marginal: float) -> None:
    gradients = job.span_gradients + _place(job, sentence, i, j) * job.symbols
    if job.symbols == 1:
        gradients[0] = marginal
    elif marginal != 0:
        write_shares(gradients, _labels(job, sentence, i, j), job.symbols, marginal)


@kernel
def _differentiate(job: SpanJob, sentence: Ints) -> None:
    """Each run hands its marginal to its children, by the share of each split in its sum."""
    size = job.frames[(sentence[BRACKETS] + 1) * FRAME_COLUMNS + TABLE]
    for at in range(0, size, DOUBLE_LANES):
        store(job.gradients + at, 0.0)
    job.gradients[size - 1] = 1.0
    for number in range(sentence[BRACKETS], -1, -1):
        frame = job.frames + number * FRAME_COLUMNS
        count, children = frame[CHILDREN], job.children + frame[FIRST_CHILD] * CHILD_COLUMNS
        inside, gradients, row = (
            job.inside + frame[TABLE],
            job.gradients + frame[TABLE],
            count + DOUBLE_LANES,
        )
        gradients[(count - 1) * row] = gradients[count * row]
        for splits in range(count - 1, 0, -1):
            own = gradients + splits * row
            for a in range(count - splits):
                i, j = (
                    children[a * CHILD_COLUMNS + START],
                    children[(a + splits + 1) * CHILD_COLUMNS + START],
                )
                _credit(job, sentence, i, j, own[a])
            for a in range(0, count - splits, DOUBLE_LANES):
                marginals, whole = (
                    load(own + a),
                    shift(load(job.split_sums + (frame[TABLE] + splits * row + a))),
                )
                for k in range(splits):
                    left, right = k * row + a, (splits - 1 - k) * row + a + 1 + k
                    share = exp(load(inside + left) + load(inside + right) - whole) * marginals
                    store(gradients + left, load(gradients + left) + share)
                    store(gradients + right, load(gradients + right) + share)
        for a in range(count):
            start, inner = children[a * CHILD_COLUMNS + START], children[a * CHILD_COLUMNS + INNER]
            if inner < 0:
                _credit(job, sentence, start, start + 1, gradients[a])
            else:
                job.gradients[job.frames[(inner + 1) * FRAME_COLUMNS + TABLE] - 1] = gradients[a]


@kernel
def _read_tree(job: SpanJob, sentence: Ints, tree: Ints) -> None:
    """From the root down. `tree_nodes` holds each node's frame, first child and splits."""
    nodes = job.tree_nodes
    nodes[0], nodes[1], nodes[2] = (
        sentence[BRACKETS],
        0,
        job.frames[sentence[BRACKETS] * FRAME_COLUMNS + CHILDREN] - 1,
    )
    for slot in range(2 * sentence[LENGTH] - 1):
        number, a, splits = nodes[3 * slot], nodes[3 * slot + 1], nodes[3 * slot + 2]
        frame = job.frames + number * FRAME_COLUMNS
        inner = job.children[(frame[FIRST_CHILD] + a) * CHILD_COLUMNS + INNER]
        if splits == 0 and inner >= 0:
            number, frame = inner, job.frames + inner * FRAME_COLUMNS
            a, splits = 0, frame[CHILDREN] - 1
        starts = job.children + ((frame[FIRST_CHILD] + a) * CHILD_COLUMNS + START)
        i, j = starts[0], starts[(splits + 1) * CHILD_COLUMNS]
        tree[3 * slot], tree[3 * slot + 1], tree[3 * slot + 2] = (
            i,
            j,
            place_of_largest(_labels(job, sentence, i, j), job.symbols),
        )
        inside, row = job.inside + (frame[TABLE] + a), frame[CHILDREN] + DOUBLE_LANES
        best, split = -math.inf, 0
        for k in range(splits):
            score = inside[k * row] + inside[(splits - 1 - k) * row + 1 + k]
            if score > best:
                best, split = score, k
        if splits:
            left = nodes + 3 * (slot + 1)
            right = nodes + 3 * (slot + 2 * (starts[(split + 1) * CHILD_COLUMNS] - i))
            left[0], left[1], left[2] = number, a, split
            right[0], right[1], right[2] = number, a + split + 1, splits - 1 - split


@kernel
def run(job: SpanJob) -> None:
    first = job.groups[job.first_groups[job.thread] * GROUP_COLUMNS + FIRST_SENTENCE]
    end = job.groups[(job.first_groups[job.thread + 1] - 1) * GROUP_COLUMNS + END_SENTENCE]
    for index in range(first, end):
        sentence = job.sentences + index * SENTENCE_COLUMNS
        total = _fill_sentence(job, sentence)
        job.log_z[index] = job.upper_bounds[index] = total
        if IS_MAX:
            if total > -math.inf and given(job.trees):
                _read_tree(job, sentence, job.trees + index * 3 * (2 * job.n_fenceposts - 3))
        elif given(job.span_gradients) and total != -math.inf:
            _differentiate(job, sentence)
