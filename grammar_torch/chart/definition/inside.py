"""The inside pass: equation (2) of Pereira and Schabes (1992), over any semiring.

    I[p](i, i+1) = U[p, w_i]                                                    (1)
    I[p](i, k)   = valid(i, k) · Σ_j Σ_q,r B[p, q, r] · I[q](i, j) · I[r](j, k)    (2)
    Z            = Σ_p root[p] · I[p](0, n)

Outside scores, marginals and rule counts are gradients of this one recurrence. Over the max
semiring it is the CKY algorithm.
"""

from typing import TypeVar

from torch import Tensor

from grammar_torch.chart.definition.cells import Chart
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.schedule.blocks import Schedule
from grammar_torch.chart.semirings import Semiring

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


def root_cells(
    semiring: Semiring, schedule: Schedule, scores: Weights, chart: Chart | None
) -> Tensor:
    """Return `I[p](0, n)` for each sentence, as values `[B, S]` of `semiring`.

    A sentence of one token has only its word. If all are so short, there need be no `chart`.
    """
    symbols, word = scores.rules.symbols, semiring.lift(scores.terms[schedule.first_words])
    whole = semiring.pad(word, symbols - word.shape[-1], 0)
    if chart is None:
        return whole
    phrase = chart.values(schedule.root_cells)
    phrase = semiring.pad(phrase, 0, symbols - phrase.shape[-1])
    return phrase.where(schedule.lengths[:, None] > 1, whole)
