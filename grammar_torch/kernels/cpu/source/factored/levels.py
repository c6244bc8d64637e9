"""Run one step of a chart under low-rank rules. `inside.py` lists the steps."""

from grammar_torch.kernels.cpu.factored_jobs import (
    BACKTRACE,
    FINISH,
    GATHER_BAND,
    JOIN,
    JOIN_BAND,
    NUMBER,
    PROJECT,
    SWEEP_DOWN,
    SWEEP_UP,
    UNFINISH,
    LevelJob,
)
from grammar_torch.kernels.cpu.source.factored.inside import finish, join, number
from grammar_torch.kernels.cpu.source.language import IS_MAX, is_stopped, kernel

if IS_MAX:
    from grammar_torch.kernels.cpu.source.factored.max_plus import backtrace, project

    @kernel
    def _other_step(job: LevelJob, first: int, end: int) -> None:
        if job.step == PROJECT:
            project(job)
        for sentence in range(first, end if job.step == BACKTRACE else first):
            backtrace(job, sentence)

else:
    from grammar_torch.kernels.cpu.source.factored.outside import gather, unfinish
    from grammar_torch.kernels.cpu.source.factored.sweeps import sweep

    @kernel
    def _other_step(job: LevelJob, first: int, end: int) -> None:
        if job.step == SWEEP_UP or job.step == SWEEP_DOWN:
            sweep(job, job.step == SWEEP_UP)
            return
        for node in range(first, end):
            if is_stopped(job.stop):
                return
            if job.step == FINISH:
                finish(job, node, job.parents + (node - job.first) * job.nonterminals)
            elif job.step == UNFINISH:
                unfinish(job, node, job.parents + (node - job.first) * job.nonterminals)
            else:
                gather(job, job.band_order[node] if job.step == GATHER_BAND else node)


@kernel
def run(job: LevelJob) -> None:
    """Run the step on this thread's share of the nodes, or for NUMBER and BACKTRACE, sentences."""
    first = job.first + (job.end - job.first) * job.thread // job.threads
    end = job.first + (job.end - job.first) * (job.thread + 1) // job.threads
    if job.step == NUMBER:
        for sentence in range(first, end):
            number(job, sentence)
    elif job.step == JOIN or job.step == JOIN_BAND:
        for node in range(first, end):
            if is_stopped(job.stop):
                return
            join(job, job.band_order[node] if job.step == JOIN_BAND else node)
    else:
        _other_step(job, first, end)
