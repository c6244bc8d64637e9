"""The dense kernel: it takes each team through the phases of a pass over its groups."""

import math

import numpy as np

from grammar_torch.kernels.cpu.dense_job import END, FIRST, DenseJob
from grammar_torch.kernels.cpu.jobs import (
    BATCH_INDEX,
    END_SENTENCE,
    FIRST_SAVED,
    FIRST_SENTENCE,
    GROUP_COLUMNS,
    NODE_COLUMNS,
    SENTENCE_COLUMNS,
    SPAN,
    WIDTH,
    Doubles,
    Ints,
)
from grammar_torch.kernels.cpu.source.dense.crews import enlist, take_share
from grammar_torch.kernels.cpu.source.dense.duals import IS_DUAL, SCALE, SCALE_COLUMNS, clear
from grammar_torch.kernels.cpu.source.dense.inside import inside_pass, offset_of
from grammar_torch.kernels.cpu.source.dense.roots import sum_root
from grammar_torch.kernels.cpu.source.dense.rules import clear_counts, lay_out
from grammar_torch.kernels.cpu.source.language import IS_MAX, PRECISION, given, is_stopped, kernel
from grammar_torch.kernels.cpu.source.nodes import read_word, select_group
from grammar_torch.kernels.cpu.source.rows import VECTOR_WIDTH
from grammar_torch.kernels.cpu.source.vectors import load, store

if IS_MAX:
    from grammar_torch.kernels.cpu.source.dense.backtrace import backtrace
else:
    from grammar_torch.kernels.cpu.source.dense.outside import outside_pass
    from grammar_torch.kernels.cpu.source.dense.roots import differentiate_root
    from grammar_torch.kernels.cpu.source.dense.rules import write_counts

_FLOAT_BYTES = np.dtype(PRECISION).itemsize


@kernel
def _nothing(job: DenseJob, table: Ints, index: int) -> None:
    """Stand in for a step that this variant lacks. Numba needs the name even in dead code."""


@kernel
def _move_chart(job: DenseJob, group: Ints, saves: int) -> None:
    """Copy the scratch chart, whose tangents are at `twin`, to the saved chart or back."""
    saved = job.saved_values + group[FIRST_SAVED] * max(job.word_row, job.cell_row)
    source, target = (job.values, saved) if saves else (saved, job.values)
    read, written = (job.twin, job.saved_twin) if saves else (job.saved_twin, job.twin)
    while take_share(job, job.team, job.node_count):
        first, end = offset_of(job, job.team[FIRST]), offset_of(job, job.team[END])
        for at in range(first, end, VECTOR_WIDTH):
            store(target + at, load(source + at))
            store(target + (written + at), load(source + (read + at)))


@kernel
def _write_log_row(job: DenseJob, node: int, index: int) -> None:
    """Write a node's log inside scores to row `index` of `chart_rows`."""
    columns, row = job.nodes + node * NODE_COLUMNS, job.chart_rows + index * job.symbols
    job.row_of_span[columns[SPAN]] = index
    if node < job.word_count:  # It is read again, so that none of its entries has underflowed.
        score = read_word(job, columns, job.temp_row)
        for symbol in range(job.emitters):
            row[job.symbols - job.emitters + symbol] = job.temp_row[symbol] + score
    elif job.scales[SCALE_COLUMNS * node + SCALE] != -math.inf:
        scale = job.scales[SCALE_COLUMNS * node + SCALE] + (columns[WIDTH] - 1) * job.rule_scale
        values = job.values + offset_of(job, node)
        for symbol in range(job.nonterminals):
            value = float(values[symbol])
            row[symbol] = scale + (value if IS_MAX else math.log(value))


if IS_MAX:
    _backward = write_counts = _nothing
else:
    backtrace = _nothing

    @kernel
    def _backward(job: DenseJob, group: Ints, count: int) -> None:
        """Differentiate a group's saved chart, for `count` of its sentences at a time."""
        if IS_DUAL:
            _move_chart(job, group, False)
        team, first = job.team, group[FIRST_SENTENCE]
        while first < group[END_SENTENCE]:
            if job.count_stride:
                clear_counts(job, team)
            while take_share(job, team, job.node_count):
                at = offset_of(job, team[FIRST])
                size = offset_of(job, team[END]) - at
                clear(job, job.gradients + at, size)
                clear(job, job.gradients + (job.as_right + at), size if job.as_right else 0)
            while take_share(job, team, count):
                for index in range(first + team[FIRST], first + team[END]):
                    if job.grad_output[index] != 0:
                        differentiate_root(job, index)
            outside_pass(job)
            if job.count_stride:
                write_counts(job, team, job.sentences[first * SENTENCE_COLUMNS + BATCH_INDEX])
            first += count


@kernel
def _forward(job: DenseJob, group: Ints, totals: Doubles) -> None:
    """Fill a group's chart, and write the log Z of its sentences, or its tangent, to `totals`."""
    inside_pass(job)
    team, first = job.team, group[FIRST_SENTENCE]
    while take_share(job, team, group[END_SENTENCE] - first):
        for index in range(first + team[FIRST], first + team[END]):
            log_z = totals[index] = sum_root(job, index)
            if given(job.upper_bounds):
                job.upper_bounds[index] = log_z
            if IS_DUAL and log_z == log_z:
                totals[index] = 0.0 if log_z == -math.inf else job.scale_slope
            if IS_MAX and log_z > -math.inf and given(job.trees):
                backtrace(job, job.sentences + index * SENTENCE_COLUMNS, index)
    if IS_DUAL:
        _move_chart(job, group, True)
    while not IS_DUAL and given(job.chart_rows) and take_share(job, team, job.node_count):
        for node in range(team[FIRST], team[END]):
            _write_log_row(job, node, group[FIRST_SAVED] + node)


@kernel
def _join_team(job: DenseJob, seat: int) -> None:
    """Take `seat` in its team, and point the job at that team's scratch memory."""
    enlist(job.team, job.team_size, seat, 1 + job.n_threads)
    floats = (seat // job.team_size - job.team_index) * job.team_floats
    ints, doubles = floats * _FLOAT_BYTES // 4, floats * _FLOAT_BYTES // 8
    job.team_index = seat // job.team_size
    job.scratch_values, job.gradients = job.scratch_values + floats, job.gradients + floats
    job.scratch_scales, job.use_weights = job.scratch_scales + doubles, job.use_weights + doubles
    job.word_matrices, job.next_uses = job.word_matrices + floats, job.next_uses + ints
    if job.rule_stride:
        job.blocks = job.blocks + floats


@kernel
def _run_group(job: DenseJob, index: int) -> None:
    """Fill the chart of group `index` or, if `grad_output` is given, differentiate it."""
    group, job.underflow = job.groups + index * GROUP_COLUMNS, job.underflows + index
    select_group(job, group)
    job.values, job.scales = job.scratch_values, job.scratch_scales
    if given(job.saved_values):
        job.scales = job.saved_scales + SCALE_COLUMNS * group[FIRST_SAVED]
        if not IS_DUAL:
            job.values = job.saved_values + group[FIRST_SAVED] * max(job.word_row, job.cell_row)
    if job.rule_stride:  # The group is then one sentence.
        lay_out(
            job, job.team, job.sentences[group[FIRST_SENTENCE] * SENTENCE_COLUMNS + BATCH_INDEX]
        )
    if not IS_MAX and given(job.grad_output):
        _backward(
            job, group, 1 if job.count_stride else group[END_SENTENCE] - group[FIRST_SENTENCE]
        )
        return
    _forward(job, group, job.log_z)
    if given(job.upper_bounds) and job.underflow[0]:
        job.values, job.scales, job.rounds_up = job.scratch_values, job.scratch_scales, 1
        _forward(job, group, job.upper_bounds)
        job.rounds_up = 0


@kernel
def run(job: DenseJob) -> None:
    """Lay out any shared rules, take a seat in a team for its groups, and sum the counts."""
    everyone, sums_counts = job.everyone, given(job.rule_gradients) and not job.count_stride
    enlist(everyone, job.n_threads, job.thread, 0)
    if not job.rule_stride:
        lay_out(job, everyone, 0)
    if sums_counts:
        clear_counts(job, everyone)
    while take_share(job, everyone, job.n_threads):
        _join_team(job, job.seat)
        for index in range(job.first_groups[job.team_index], job.first_groups[job.team_index + 1]):
            if not is_stopped(job.stop):
                _run_group(job, index)
    if sums_counts:
        write_counts(job, everyone, 0)
