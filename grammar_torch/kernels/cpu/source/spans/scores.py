"""Finding a span, and the scores of its labels, in a padded batch."""

from grammar_torch.kernels.cpu.jobs import Floats
from grammar_torch.kernels.cpu.source.language import kernel
from grammar_torch.kernels.cpu.span_jobs import BatchJob


@kernel
def span_index(job: BatchJob, i: int, j: int) -> int:
    """Return the flat index in `[B, n+1, n+1]` of the current sentence's span (i, j)."""
    return (job.sentence * job.n_fenceposts + i) * job.n_fenceposts + j


@kernel
def label_scores(job: BatchJob, i: int, j: int) -> Floats:
    """Return a span's log scores `[L]`, plus `terms` for a word and `root` for the sentence."""
    scores, count = job.span_scores + span_index(job, i, j) * job.symbols, job.symbols
    if 1 < j - i < job.length:
        return scores
    for label in range(count):
        score = scores[label]
        if j - i == 1:
            score += job.terms[(job.sentence * (job.n_fenceposts - 1) + i) * count + label]
        if j - i == job.length:
            score += job.root[job.sentence * job.root_stride + label]
        job.temp_row[label] = score
    return job.temp_row
