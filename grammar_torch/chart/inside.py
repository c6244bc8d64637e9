"""The inside pass: equation (2) of Pereira and Schabes (1992), over any semiring.

    I[p](i, i+1) = U[p, w_i]                                                    (1)
    I[p](i, k)   = valid(i, k) · Σ_j Σ_q,r B[p, q, r] · I[q](i, j) · I[r](j, k)    (2)

Outside scores, marginals and rule counts are gradients of this one recurrence.
"""

from typing import TypeVar

import torch
from torch import Tensor

from grammar_torch.chart import log_math
from grammar_torch.chart.cells import CellScores, Chart
from grammar_torch.chart.scaled import ScaledChart
from grammar_torch.chart.schedule import Schedule
from grammar_torch.chart.semirings import Boolean, Log

AnyChart = TypeVar("AnyChart", bound=Chart)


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
    widest = log_math.widest_float(scores.words.device)
    derivable = None
    for dtype in dict.fromkeys([scores.words.dtype, widest]):
        chart = inside(ScaledChart(schedule, scores.to(dtype)))
        if derivable is None:
            if not chart.may_have_underflowed():
                return chart
            with torch.no_grad():
                derivable = inside(Chart(Boolean(), schedule, scores)).values() > 0
        if not chart.underflowed(derivable):
            return chart
        del chart  # Free its graph before the next try.
    return inside(Chart(Log(), schedule, scores.to(widest)))


def log_partition(schedule: Schedule, scores: CellScores) -> Tensor:
    """log Z of each sentence, `[B]`."""
    symbols = scores.rules.symbols
    word = scores.words[schedule.first_words]
    whole = Log().pad(word, symbols - word.shape[-1], 0)
    if schedule.blocks:
        phrase = log_inside(schedule, scores).values(schedule.root_cells)
        phrase = Log().pad(phrase, 0, symbols - phrase.shape[-1])
        whole = phrase.where(schedule.lengths[:, None] > 1, whole)
    else:  # Single words use no rule, which is a count of zero rather than no count at all.
        whole = whole + sum(tensor[:0].sum() for tensor in scores.rules.tensors)
    return log_math.logsumexp(whole + scores.root, -1).to(scores.words.dtype)
