"""The passes over a batch: by the kernels, or else by their definition."""

from collections.abc import Mapping

import numpy as np
import torch

from grammar_torch.chart.backends.selection import wants_cpu_kernels
from grammar_torch.chart.pruned import definition
from grammar_torch.chart.pruned.forests import (
    Array,
    BlockWeights,
    Forests,
    Refined,
    SpanFactors,
    Tokens,
)
from grammar_torch.kernels.cpu import cache
from grammar_torch.kernels.cpu.jobs import ROW_BYTES, Variant
from grammar_torch.kernels.cpu.launch import launch, reusable_memory
from grammar_torch.runtime.devices import HOST
from grammar_torch.runtime.limits import require_bytes

_LISTING, _REFINING = Variant("forest.listing"), Variant("forest.refining")
_SUMMING = Variant("forest.summing")
_EDGE_BYTES = 16
# The room that a forest gets at first. Pages that are never written cost nothing.
_EDGES_PER_SPAN = 256
_HINT = "Pass over long sentences with --max-length"


def list_edges(
    weights: BlockWeights, tokens: Tokens, spans: SpanFactors, threshold: float
) -> tuple[Array, Forests]:
    """Parse with a grammar that has no subcategories, and keep the edges that are probable.

    Returns:
        log Z `[B]`, and the edges whose posterior reaches `threshold`, which may be 0.
    """
    side = tokens.ids.shape[1] + 1
    require_bytes(16 * side**2 * len(weights.blocks.sizes), HOST, _chart_of(tokens), _HINT)
    if not _has_kernels():
        found = [
            definition.list_edges(weights, ids[:length], spans._replace(kinds=kinds), threshold)
            for ids, length, kinds in zip(*tokens, spans.kinds, strict=True)
        ]
        return np.array([log_z for log_z, _ in found]), Forests.of([edges for _, edges in found])
    room = _EDGES_PER_SPAN * tokens.lengths * (tokens.lengths + 1) // 2
    log_z, forests, counts = _run_listing(weights, tokens, spans, threshold, room)
    if len(cut := np.flatnonzero(counts > room)):
        again = Tokens(tokens.ids[cut], tokens.lengths[cut]), spans._replace(kinds=spans.kinds[cut])
        whole = _run_listing(weights, *again, threshold, counts[cut])[1]
        for sentence, edges in zip(cut, whole, strict=True):
            forests[sentence] = edges
    return log_z, Forests.of(forests)


def refine(
    weights: BlockWeights,
    tokens: Tokens,
    forests: Forests,
    threshold: float = 0.0,
    with_counts: bool = False,
) -> Refined:
    """Run inside-outside over the subcategories of the forests' items.

    The outside pass may skip what lies under an item whose posterior is below `threshold`.
    """
    blocks, sentences = weights.blocks, len(tokens.lengths)
    log_z, posteriors = np.empty(sentences), np.zeros(len(forests.edges))
    threads = _count_threads(tokens) if _has_kernels() else 1
    gradients = np.zeros((threads, blocks.size * with_counts))
    emitted = np.zeros((threads, len(weights.emissions) * with_counts, weights.emissions.shape[1]))
    is_doubtful = np.full(sentences, not _has_kernels())
    if _has_kernels():
        row, nodes = int(blocks.padded_sizes.max()), int(np.diff(forests.first_edge).max()) + 1
        items = (tokens.ids.shape[1] + 1) ** 2 * len(blocks.sizes)
        nodes = min(nodes, items)
        arrays = {"weights": weights.rules, "log_z": log_z, "posteriors": posteriors}
        arrays |= {"is_doubtful": is_doubtful, **forests._asdict()}
        counted = {"weight_counts": gradients, "emission_counts": emitted} if with_counts else {}
        scratch = {"nodes": 4 * items, "scales": 8 * nodes, "temp_row": 8 * row}
        scratch |= dict.fromkeys(["inside", "outside"], 8 * nodes * row)
        _run(_REFINING, weights, tokens, threshold, {"row": row}, arrays, scratch, counted)
    counts = BlockWeights(blocks, gradients[0], emitted[0]) if with_counts else None
    for at in np.flatnonzero(is_doubtful).tolist():
        ids, rows = tokens.ids[at, : tokens.lengths[at]], forests.rows(at)
        log_z[at], posteriors[rows] = definition.refine(weights, ids, forests.edges[rows], counts)
    return Refined(
        log_z, posteriors, sum(gradients[1:], gradients[0]), sum(emitted[1:], emitted[0])
    )


def sum_unpruned(weights: BlockWeights, tokens: Tokens, kinds: Array) -> Array:
    """Return log Z `[B]` over the trees that have no span whose entry in `kinds` is negative.

    It is NaN where underflow may have changed it, and everywhere if the kernel cannot be used.
    """
    log_z, is_doubtful = np.full(len(kinds), np.nan), np.zeros(len(kinds), bool)
    if wants_cpu_kernels() and cache.available(_SUMMING):
        padded, side = weights.blocks.padded_sizes, tokens.ids.shape[1] + 1
        row = int(padded.sum())
        arrays = {"weights": weights.rules, "columns": padded.cumsum(dtype=np.int32) - padded}
        arrays |= {"kinds": kinds, "log_z": log_z, "is_doubtful": is_doubtful}
        scratch = {"inside": 4 * side * (side - 1) * row, "pairs": 8 * int(padded.max()) ** 2}
        scratch |= dict.fromkeys(["scales", "split_weights"], 8 * side**2)
        scratch |= dict.fromkeys(["is_live_by_start", "is_live_by_end"], len(padded) * side**2)
        _run(_SUMMING, weights, tokens, 0.0, {"row": row}, arrays, scratch, {})
    return np.where(is_doubtful, np.nan, log_z)


def _has_kernels() -> bool:
    return wants_cpu_kernels() and cache.available(_LISTING, _REFINING)


def _count_threads(tokens: Tokens) -> int:
    return min(torch.get_num_threads(), len(tokens.lengths))


def _chart_of(tokens: Tokens) -> str:
    return f"The chart of a sentence of {tokens.ids.shape[1]:,} tokens"


def _run_listing(
    weights: BlockWeights, tokens: Tokens, spans: SpanFactors, threshold: float, room: Array
) -> tuple[Array, list[Array], Array]:
    """Return log Z, each forest, and its number of edges. A forest is cut off at `room` edges."""
    blocks, side = weights.blocks, tokens.ids.shape[1] + 1
    parents, symbols = blocks.rules[:, 0], len(blocks.sizes)
    by_parent, children = np.argsort(parents, kind="stable"), blocks.rules[:, 1:]
    indices = {"by_parent": by_parent}
    indices["first_by_parent"] = np.searchsorted(parents[by_parent], np.arange(symbols + 1))
    repeats = (children == np.roll(children, 1, 0)).all(1) & (children[:, 1] >= 0)
    first_edge = np.concatenate([[0], room.cumsum()])
    size = _EDGE_BYTES * int(first_edge[-1])
    require_bytes(size, HOST, _chart_of(tokens), _HINT)
    edges = reusable_memory("edges", size)[0][:size].view(np.int32).reshape(-1, 4)
    log_z, counts = np.empty(len(room)), np.empty(len(room), np.int64)
    arrays = {name: index.astype(np.int32) for name, index in indices.items()} | spans._asdict()
    arrays |= {"weights": weights.rules[np.where(blocks.is_word, 0, blocks.offsets)]}
    arrays |= {"first_edge": first_edge, "edges": edges, "log_z": log_z, "edge_counts": counts}
    arrays["repeats_children"] = repeats
    scratch = dict.fromkeys(["inside", "flows"], 8 * side**2 * symbols)
    scratch |= {"scales": 8 * side**2, "widest": 4 * symbols}
    vectors = {"split_weights": side, "tile": symbols}
    vectors |= dict.fromkeys(["lane_weights", "rule_scores"], len(parents))
    vectors |= dict.fromkeys(["lane_kinds", "is_allowed", "tile_scales", "children"], 1)
    scratch |= {name: ROW_BYTES * count for name, count in vectors.items()}
    _run(_LISTING, weights, tokens, threshold, {}, arrays, scratch, {})
    ends = first_edge[:-1] + np.minimum(counts, room)
    return log_z, [edges[a:b].copy() for a, b in zip(first_edge, ends, strict=False)], counts


def _run(
    variant: Variant,
    weights: BlockWeights,
    tokens: Tokens,
    threshold: float,
    sizes: Mapping[str, int],
    arrays: Mapping[str, Array],
    scratch: Mapping[str, int],
    by_thread: Mapping[str, Array],
) -> None:
    """Launch a kernel of a `ForestJob`. The outputs `by_thread` have a row for each thread."""
    blocks, threads = weights.blocks, _count_threads(tokens)
    require_bytes(threads * sum(scratch.values()), HOST, _chart_of(tokens), _HINT)
    shared = {"lengths": tokens.lengths, "tokens": tokens.ids, "emissions": weights.emissions}
    shared |= {"sizes": np.insert(blocks.sizes, 0, 1), "padded_sizes": blocks.padded_sizes}
    shared |= {"rules": blocks.rules, "offsets": blocks.offsets, **arrays, **by_thread}
    kept = {name: np.ascontiguousarray(array) for name, array in shared.items()}
    values = {name: array.ctypes.data for name, array in kept.items()} | dict(sizes)
    values |= {"n_threads": threads, "sentences": len(tokens.lengths)}
    values |= {"n_fenceposts": tokens.ids.shape[1] + 1, "symbols": len(blocks.sizes)}
    values |= {"emitters": weights.emissions.shape[1], "rule_count": len(blocks.rules)}
    values["first_word_rule"] = blocks.binary
    values["first_unary_rule"] = blocks.binary + int(blocks.is_word.sum())
    values["threshold"] = int(np.float64(threshold).view(np.int64))  # A job's fields are integers.
    strides = {name: array[0].nbytes for name, array in by_thread.items()}
    launch(variant, threads, values, scratch, strides, is_long=True)
