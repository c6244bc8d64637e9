"""The inside pass: equation (2) of Pereira and Schabes (1992), over any semiring.

    I[p](i, i+1) = U[p, w_i]                                                    (1)
    I[p](i, k)   = valid(i, k) · Σ_j Σ_q,r B[p, q, r] · I[q](i, j) · I[r](j, k)    (2)

Outside scores, marginals and rule counts are gradients of this one recurrence.
"""

from typing import TypeVar

import torch
from torch import Tensor

from grammar_torch.chart.definition.cells import CellScores, Chart
from grammar_torch.chart.definition.scaled import CeilingChart, ScaledChart
from grammar_torch.chart.definition.span_chart import SpanOnlyChart
from grammar_torch.chart.definition.subset import subset
from grammar_torch.chart.numerics import log_math
from grammar_torch.chart.rules import SpanRules
from grammar_torch.chart.schedule.blocks import Schedule
from grammar_torch.chart.semirings import Boolean, Log
from grammar_torch.runtime.devices import widest_float
from grammar_torch.runtime.synchronisation import deferred_checks

AnyChart = TypeVar("AnyChart", bound=Chart)
# A loss of Z by no more than this many roundings is less than the pass rounds away itself.
_ROUNDINGS = 4


def inside(chart: AnyChart) -> AnyChart:
    """Fill a chart that holds the words (1) with every longer span (2).

    A schedule may leave out the spans that cross a bracket. Where it does not, their `valid`
    factor is zero. That factor also carries the caller's span scores.
    """
    for block, valid in zip(chart.schedule.blocks, chart.span_scores, strict=True):
        with chart.children(block) as children:  # I[q](i, j) and I[r](j, k), for every j
            parents = chart.rules.combine(*children)  # Σ_j Σ_q,r B[p, q, r] · I[q] · I[r]
        chart.write(block, parents if valid is None else chart.semiring.times(valid, parents))
    return chart


def log_inside(schedule: Schedule, scores: CellScores) -> Chart:
    """A chart of the log semiring, by the fastest arithmetic that gets every entry right."""
    if _suits_log_space(scores):
        return _in_log_space(schedule, scores)
    derivable, deferred = None, deferred_checks()
    for dtype in dict.fromkeys([scores.words.dtype, widest_float(scores.words.device)]):
        chart = inside(ScaledChart(schedule, scores.to(dtype)))
        if derivable is None:
            if not deferred and not chart.may_have_underflowed():
                return chart
            derivable = _derivable(schedule, scores)
        if deferred:
            deferred.note(chart.underflowed(derivable))
        if deferred or not chart.underflowed(derivable):
            return chart
        del chart  # Free its graph before the next try.
    return _in_log_space(schedule, scores)


def log_partition(schedule: Schedule, scores: CellScores) -> Tensor:
    """log Z of each sentence, `[B]`."""
    if not schedule.blocks:
        # Single words use no rule, which is a count of zero rather than no count at all.
        unused = sum(tensor[:0].sum() for tensor in scores.rules.tensors)
        log_z = _from_root(schedule, scores, None) + unused
    elif _suits_log_space(scores):
        log_z = _total(_in_log_space(schedule, scores), scores)
    else:
        log_z = _scaled_log_partition(schedule, scores)
    return log_z.to(scores.words.dtype)


def _scaled_log_partition(schedule: Schedule, scores: CellScores) -> Tensor:
    """By real arithmetic, and then by a wider one for each sentence whose Z may have suffered."""
    chart, deferred = inside(ScaledChart(schedule, scores)), deferred_checks()
    log_z = _total(chart, scores)
    if not deferred and not chart.may_have_underflowed():
        return log_z
    del chart
    with torch.no_grad():
        # Underflow only lowers Z, so the truth lies between these two.
        at_most = _total(inside(CeilingChart(schedule, scores)), scores)
        in_doubt = at_most - log_z > _ROUNDINGS * torch.finfo(scores.words.dtype).eps
    if deferred:
        deferred.note(in_doubt)
        return log_z
    redo = _with_derivations(schedule, scores, in_doubt.nonzero()[:, 0], log_z)
    if len(redo) == len(log_z):
        del log_z  # Free its graph before the next try.
        return _wider_log_partition(schedule, scores)
    if not len(redo):
        return log_z
    return log_z.index_put((redo,), _wider_log_partition(*subset(schedule, scores, redo)))


def _wider_log_partition(schedule: Schedule, scores: CellScores) -> Tensor:
    widest = widest_float(scores.words.device)
    if scores.words.dtype != widest:
        return _scaled_log_partition(schedule, scores.to(widest))
    return _total(_in_log_space(schedule, scores), scores)


@torch.no_grad()
def _with_derivations(
    schedule: Schedule, scores: CellScores, sentences: Tensor, log_z: Tensor
) -> Tensor:
    """Those of `sentences` that have any. No arithmetic would find the others a Z above zero."""
    if not len(sentences) or (log_z[sentences] > -torch.inf).all():
        return sentences
    schedule, scores = subset(schedule, scores, sentences)
    phrases = _derivable(schedule, scores)[schedule.root_cells].to(log_z.dtype).log()
    return sentences[_from_root(schedule, scores, phrases) > -torch.inf]


@torch.no_grad()
def _derivable(schedule: Schedule, scores: CellScores) -> Tensor:
    return inside(Chart(Boolean(), schedule, scores)).values() > 0


def _suits_log_space(scores: CellScores) -> bool:
    deferred = deferred_checks()
    return isinstance(scores.rules, SpanRules) or (deferred is not None and deferred.exact)


def _in_log_space(schedule: Schedule, scores: CellScores) -> Chart:
    if isinstance(scores.rules, SpanRules):
        return SpanOnlyChart(schedule, scores).filled_by(inside)
    return inside(Chart(Log(), schedule, scores.to(widest_float(scores.words.device))))


def _total(chart: Chart, scores: CellScores) -> Tensor:
    return _from_root(chart.schedule, scores, chart.values(chart.schedule.root_cells))


def _from_root(schedule: Schedule, scores: CellScores, phrases: Tensor | None) -> Tensor:
    """log Z, from each sentence's widest cell `[B, N]`, or from its word if it has only one."""
    symbols = scores.rules.symbols
    word = scores.words[schedule.first_words]
    whole = Log().pad(word, symbols - word.shape[-1], 0)
    if phrases is not None:
        phrases = Log().pad(phrases, 0, symbols - phrases.shape[-1])
        whole = phrases.where(schedule.lengths[:, None] > 1, whole)
    return log_math.logsumexp(whole + scores.root, -1)
