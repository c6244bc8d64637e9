"""Samples and the k best trees, from a filled chart, by the descent kernel."""

from torch import Tensor

from grammar_torch.chart.backends.cpu.batch_calls import count_threads, launch_on_batch
from grammar_torch.chart.backends.cpu.tensors import PRECISIONS, require_room
from grammar_torch.chart.inputs.weights import SpanChart, Weights
from grammar_torch.chart.schedule.budgets import require_trees
from grammar_torch.kernels.cpu.jobs import Variant

_HEAP_ROW_BYTES = 5 * 8


def descent_kernel(weights: Weights, is_max: bool) -> Variant:
    return Variant("descent", PRECISIONS[weights.terms.dtype], is_max)


def descend(
    lengths: Tensor, weights: Weights, chart: SpanChart | Tensor, count: int, noise: Tensor | None
) -> Tensor:
    """Return the nodes `[K, B, 2n-1, 3]` of `count` trees for each sentence.

    Args:
        lengths: `[B]`.
        weights: Those of a span CRF, or of a grammar with dense rules.
        chart: The grammar's log chart, or the span CRF's `[B, n+1, n+1]` without its labels.
        count: K.
        noise: Uniform `[3n, B, K]` for samples. With None, the chart is that of the max semiring,
            and the trees are the best.
    """
    terms, rules, root, spans = weights
    batch, longest, symbols = len(lengths), terms.shape[1], rules.symbols
    sizes = {"sentences": batch, "n_fenceposts": longest + 1, "symbols": symbols, "count": count}
    sizes["root_stride"] = symbols * (root.ndim == 2)
    tensors = {"lengths": lengths, "root": root, "noise": noise}
    work = batch * count * longest * (longest + 4 * symbols)
    if isinstance(chart, Tensor):
        tensors |= {"chart": chart, "span_scores": spans, "terms": terms}
    else:
        require_room(8 * rules.tensors[0].numel())
        table, work = rules.tensors[0].double(), batch * count * longest**2 * symbols**2 // 8
        tensors |= {"chart": chart.rows.double(), "row_of_span": chart.row_of_span, "rules": table}
        sizes["rule_stride"] = table.shape[1:].numel() * (table.ndim == 4)
    steps = 3 * (longest + 1) * count * (noise is None)
    scratch = {"options": 8 * max(longest, symbols), "by_symbol": 8 * symbols}
    scratch |= {"temp_row": 8 * symbols, "choices": 4 * steps, "heap": _HEAP_ROW_BYTES * steps}
    scratch_bytes = count_threads(batch, work) * sum(scratch.values())
    require_trees(count, batch, longest, terms.device, scratch_bytes // (batch * count))
    tensors["trees"] = trees = lengths.new_full((count, batch, 2 * longest - 1, 3), -1)
    launch_on_batch(descent_kernel(weights, noise is None), work, sizes, tensors, scratch)
    return trees
