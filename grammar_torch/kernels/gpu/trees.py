"""Trace a grammar's best trees back through a chart that was filled under `MAX`.

The chart keeps no choices, so each node of the tree works out its own again. That takes n
searches, where the chart took n². `cells.py` describes the tables.
"""

import triton
import triton.language as tl

from grammar_torch.kernels.gpu.cells import children_at
from grammar_torch.kernels.gpu.language import INF, NO_INDEX, kernel, put_children

_TILE, _ROW = tl.constexpr(32), tl.constexpr(128)


@kernel
def dense_trees(
    nodes: tl.tensor,  # [B, 2n - 1, 3], full of -1 but for the roots of the trees that exist.
    row_of_span: tl.tensor,
    side: tl.tensor,
    scales: tl.tensor,
    words: tl.tensor,  # [B · n, T]
    cells: tl.tensor,  # [rows, N]
    emitters: tl.tensor,
    nonterminals: tl.tensor,
    symbols: tl.tensor,
    rules: tl.tensor,  # [B, N, S, S]
    rules_stride: tl.tensor,  # 0 if the sentences share their rules, and otherwise 1.
) -> None:
    """For each phrase in preorder, search all its splits and pairs of children."""
    sentence = tl.program_id(0).to(tl.int64)
    nodes += sentence * (2 * side - 3) * 3
    for slot in range(2 * tl.load(nodes + 1).to(tl.int32) - 2):
        node = nodes + 3 * slot
        start, end, parent = tl.load(node), tl.load(node + 1), tl.load(node + 2)
        place, width = (
            row_of_span + (sentence * side + start) * side + end,
            (end - start).to(tl.int32),
        )
        own_rules = rules + (sentence * rules_stride * nonterminals + parent) * symbols * symbols
        best, best_split, best_pair = tl.full([], -INF, tl.float64), 1, 0
        for split in range(1, width):
            left, right, scale, exist = children_at(
                place, scales, split, width > 1, width, side, 0.0
            )
            first_q, last_q = _symbols(split == 1, exist, emitters, nonterminals, symbols)
            first_r, last_r = _symbols(split == width - 1, exist, emitters, nonterminals, symbols)
            for tile_q in range(first_q, last_q, _TILE):
                q = tile_q + tl.arange(0, _TILE)[:, None]
                lefts = _entries(words, cells, left, q, split == 1, first_q, last_q)
                for tile_r in range(first_r, last_r, _TILE):
                    r = tile_r + tl.arange(0, _TILE)[None, :]
                    rights = _entries(words, cells, right, r, split == width - 1, first_r, last_r)
                    pair = q * symbols + r
                    options = (
                        lefts
                        + rights
                        + tl.load(own_rules + pair, (q < last_q) & (r < last_r), -INF)
                    )
                    top = tl.max(tl.max(options, 1), 0)
                    if scale + top > best:
                        best, best_split = scale + top, split
                        best_pair = tl.min(tl.min(tl.where(options == top, pair, NO_INDEX), 1), 0)
        if width > 1:
            put_children(
                node, start, start + best_split, end, best_pair // symbols, best_pair % symbols
            )
        tl.debug_barrier()


@kernel
def simple_trees(
    nodes: tl.tensor,
    row_of_span: tl.tensor,
    side: tl.tensor,
    scales: tl.tensor,
    words: tl.tensor,
    cells: tl.tensor,
    emitters: tl.tensor,
    nonterminals: tl.tensor,
    symbols: tl.tensor,
    rules: tl.tensor,  # [B, S, 2, N]: the left and right factors.
    rules_stride: tl.tensor,
    sides: tl.tensor,  # As in `factored.py`.
) -> None:
    """For each phrase in preorder, find its split, and then each child's symbol by itself."""
    sentence = tl.program_id(0).to(tl.int64)
    nodes += sentence * (2 * side - 3) * 3
    rules += sentence * rules_stride * symbols * 2 * nonterminals
    for slot in range(2 * tl.load(nodes + 1).to(tl.int32) - 2):
        node = nodes + 3 * slot
        start, end, parent = tl.load(node), tl.load(node + 1), tl.load(node + 2)
        place, width = (
            row_of_span + (sentence * side + start) * side + end,
            (end - start).to(tl.int32),
        )
        if width > 1:
            best, best_split = tl.full([], -INF, tl.float64), 1
            for first_split in range(1, width, _ROW):
                split = first_split + tl.arange(0, _ROW)
                lefts, rights, options, exist = children_at(
                    place, scales, split, split < width, width, side, 0.0
                )
                options += tl.load(sides + 2 * lefts * nonterminals + parent, exist, -INF)
                options += tl.load(sides + (2 * rights + 1) * nonterminals + parent, exist, -INF)
                best, best_split = _better(best, best_split, options, split)
            left, right, _, exists = children_at(
                place, scales, best_split, width > 1, width, side, 0.0
            )
            of_left, of_right = rules + parent, rules + nonterminals + parent
            q = _best_child(
                words,
                cells,
                left,
                exists,
                best_split == 1,
                of_left,
                emitters,
                nonterminals,
                symbols,
            )
            r = _best_child(
                words,
                cells,
                right,
                exists,
                best_split == width - 1,
                of_right,
                emitters,
                nonterminals,
                symbols,
            )
            put_children(node, start, start + best_split, end, q, r)
        tl.debug_barrier()


@triton.jit
def _best_child(
    words: tl.tensor,
    cells: tl.tensor,
    row: tl.tensor,
    exists: tl.tensor,
    is_word: tl.tensor,
    factor: tl.tensor,
    emitters: tl.tensor,
    nonterminals: tl.tensor,
    symbols: tl.tensor,
) -> tl.tensor:
    """Return the best symbol of the child at `row`, under the parent's column of a `factor`."""
    first, last = _symbols(is_word, exists, emitters, nonterminals, symbols)
    best, best_symbol = tl.full([], -INF, cells.dtype.element_ty), first
    for tile in range(first, last, _ROW):
        symbol = tile + tl.arange(0, _ROW)
        options = _entries(words, cells, row, symbol, is_word, first, last)
        options += tl.load(factor + symbol.to(tl.int64) * 2 * nonterminals, symbol < last, -INF)
        best, best_symbol = _better(best, best_symbol, options, symbol)
    return best_symbol


@triton.jit
def _better(
    best: tl.tensor, choice: tl.tensor, options: tl.tensor, index: tl.tensor
) -> tuple[tl.tensor, ...]:
    """Return the highest of `best` and the `options`, and its index. A tie goes to the first."""
    top = tl.max(options, 0)
    found = tl.min(tl.where(options == top, index, NO_INDEX), 0)
    return tl.where(top > best, top, best), tl.where(top > best, found, choice)


@triton.jit
def _symbols(
    is_word: tl.tensor,
    exists: tl.tensor,
    emitters: tl.tensor,
    nonterminals: tl.tensor,
    symbols: tl.tensor,
) -> tuple[tl.tensor, ...]:
    """Return the range of a child's symbols, which is empty unless the child exists."""
    first = tl.where(is_word, symbols - emitters, 0)
    return first, tl.where(exists, tl.where(is_word, symbols, nonterminals), first)


@triton.jit
def _entries(
    words: tl.tensor,
    cells: tl.tensor,
    row: tl.tensor,
    symbol: tl.tensor,
    is_word: tl.tensor,
    first: tl.tensor,
    last: tl.tensor,
) -> tl.tensor:
    entry = row * (last - first) + symbol - first
    if is_word:
        entries = tl.load(words + entry, symbol < last, -INF)
    else:
        entries = tl.load(cells + entry, symbol < last, -INF)
    return entries
