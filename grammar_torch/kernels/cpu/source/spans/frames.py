"""The layout of a sentence's chart in the span kernels.

A *frame* is a bracket or the whole sentence. A frame of c children has a table of c padded rows, in
which `[m, a]` is the *run* of m + 1 children that starts at child a. That run has m splits, and
split k has the children `[k, a]` and `[m - 1 - k, a + k + 1]`. Both are contiguous in a, so one
vector operation handles the same split of several runs. Time and memory are those of the spans that
cross no bracket.
"""

from grammar_torch.kernels.cpu.jobs import Ints
from grammar_torch.kernels.cpu.source.language import given, kernel
from grammar_torch.kernels.cpu.source.rows import FLOAT64_WIDTH
from grammar_torch.kernels.cpu.span_jobs import SpanJob

# The columns of `frames`, which lists the innermost first. CHILDREN is a count, FIRST_CHILD an
# offset into `children`, and TABLE an offset into each table. A last row holds the ends of both.
CHILDREN, FIRST_CHILD, TABLE = range(FRAME_COLUMNS := 3)
# The columns of `children`. INNER is the child's own frame, or -1 for a word. A frame's children
# are followed by a sentinel, whose START is the end of the frame.
START, INNER = range(CHILD_COLUMNS := 2)


@kernel
def row_size(frame: Ints) -> int:
    """Return the stride of a frame's rows, which has room for a vector after the last run."""
    return (frame[CHILDREN] + 2 * FLOAT64_WIDTH - 1) & -FLOAT64_WIDTH


@kernel
def whole_run(job: SpanJob, index: int) -> int:
    """Return the place in the tables of the run of all the children of frame `index`."""
    frame = job.frames + index * FRAME_COLUMNS
    return frame[TABLE] + (frame[CHILDREN] - 1) * row_size(frame)


@kernel
def children_of(job: SpanJob, frame: Ints) -> Ints:
    return job.children + frame[FIRST_CHILD] * CHILD_COLUMNS


@kernel
def list_frames(job: SpanJob) -> None:
    """Write the `frames` and `children` of the current sentence."""
    job.frame_count, brackets = 1, job.brackets
    if given(brackets):
        job.frame_count += brackets[job.sentence + 1] - brackets[job.sentence]
        brackets = brackets + (job.sentences + 1 + 2 * brackets[job.sentence + 1])
    for i in range(job.length):
        job.widest[i] = -1
    job.frames[FIRST_CHILD] = job.frames[TABLE] = 0
    for index in range(job.frame_count):
        frame, start, end = job.frames + index * FRAME_COLUMNS, 0, job.length
        if index < job.frame_count - 1:  # Reverse preorder puts children first.
            brackets = brackets + -2
            start, end = brackets[0], brackets[1]
        child, position, count = children_of(job, frame), start, 0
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
        frame[FRAME_COLUMNS + TABLE] = frame[TABLE] + count * row_size(frame)
