"""The size fields of each kernel's job, and the scratch memory that one thread needs for it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from grammar_torch.kernels.cpu.dense_job import CREW_COLUMNS, TILE
from grammar_torch.kernels.cpu.jobs import ROW_BYTES
from grammar_torch.kernels.cpu.launch import scratch_bytes
from grammar_torch.kernels.cpu.plan import Sizes

# The time that a cell and a split take besides their products, counted in multiplications.
_CELL_OVERHEAD, _SPLIT_OVERHEAD = 4096, 256


class GrammarShape(NamedTuple):
    """N, S and T, the bytes of one weight, and the numbers of sparse rules and of their pairs."""

    nonterminals: int
    symbols: int
    emitters: int
    itemsize: int
    folds_words: bool  # Whether the dense kernel multiplies each word into the rules first.
    rules: int = 0
    pairs: int = 0

    def padded(self, count: int) -> int:
        """Return `count` rounded up to a multiple of the widest vector width."""
        width = ROW_BYTES // self.itemsize
        return -(-count // width) * width


class Mode(NamedTuple):
    """Which pass a launch runs, and how."""

    is_max: bool = False
    is_backward: bool = False
    is_dual: bool = False  # Whether it carries tangents.
    has_own_rules: bool = False  # Whether each sentence has its own.
    team_size: int = 1  # How many threads fill each chart.


class Arena(NamedTuple):
    """Scratch memory in one piece, so that threads can share some arrays. All is in bytes."""

    size: int
    offsets: dict[str, int]
    strides: dict[str, int]  # from one thread's array to the next's, for those that are not shared


class Workspace(NamedTuple):
    """What one launch needs besides its tensors. The keys are the names of a job's fields."""

    values: dict[str, int]  # the value of each size field
    scratch: dict[str, int]  # the bytes of each scratch array, for one thread
    saved_row: int = 0  # how many floats of each node are saved for the backward pass
    arena: Arena = Arena(0, {}, {})


def dense_work(shape: GrammarShape, nodes: int, splits: int, words: int, tables: int) -> int:
    """Return about how many float32 multiplications take as long as a dense inside pass."""
    size = shape.nonterminals if shape.folds_words else shape.symbols
    row, rules = shape.padded(size), shape.nonterminals * shape.symbols**2
    by_cell, by_split = size * row * row + _CELL_OVERHEAD, size * row + _SPLIT_OVERHEAD
    work = nodes * by_cell + splits * by_split + (words * shape.folds_words + 16 * tables) * rules
    return work * shape.itemsize // 4


@functools.lru_cache(maxsize=256)
def for_dense(sizes: Sizes, shape: GrammarShape, mode: Mode) -> Workspace:
    """Return the workspace of a `DenseJob`. All its arrays are in the arena."""
    nonterminals, symbols, emitters, itemsize, folds = shape[:5]
    cell_size, word_size = (nonterminals, emitters) if folds else (symbols, symbols)
    cell_row, word_row, gap = shape.padded(cell_size), shape.padded(word_size), shape.padded(1)
    # A stride that is a power of two would map all the rows of a matrix to one cache set.
    cell_matrix, word_matrix = cell_size * cell_row + gap, word_size * word_row + gap
    values = {"folds_words": folds, "cell_size": cell_size, "cell_row": cell_row}
    values |= {"word_size": word_size, "word_row": word_row}
    values |= {"cell_matrix": cell_matrix, "word_matrix": word_matrix}

    fold, unfold = emitters * cell_matrix, nonterminals * cell_row * word_row
    blocks = {"word_word": emitters * word_row * cell_row, "left_fold": fold, "right_fold": fold}
    end = cell_size * cell_row**2
    if mode.is_backward:
        blocks = {"word_word": nonterminals * word_matrix, "left_fold": fold}
        blocks |= {"right_unfold": unfold, "right_fold": fold, "left_unfold": unfold}
        end = nonterminals * cell_matrix
    for name, size in blocks.items():
        values[name], end = end, end + size * folds
    values["count_size"] = values["right_fold"]

    def floats(**counts: int) -> dict[str, int]:
        return {name: itemsize * count for name, count in counts.items()}

    row, nodes, length = max(cell_row, word_row), sizes.max_nodes, sizes.max_length
    chart = sizes.max_words * word_row + nodes * cell_row
    tile = TILE * max(cell_matrix, word_matrix) + row * row  # A transpose reads a whole square.
    of_all: dict[str, int] = {}
    of_team = floats(word_matrices=2 * sizes.max_words * cell_matrix * folds)
    (of_team if mode.has_own_rules else of_all)["blocks"] = itemsize * end
    of_thread = floats(lefts=length * row, rights=length * row, temp_row=row, square=gap * gap)
    of_thread |= floats(tile_pairs=tile, tile_parents=TILE * cell_row)
    of_thread |= dict.fromkeys(["split_weights", "split_slopes"], 8 * max(length, symbols))
    of_thread |= dict.fromkeys(["everyone", "team"], 4 * CREW_COLUMNS)
    of_thread |= {"tile_nodes": 4 * TILE, "gathered_splits": 4 * length, "tree_nodes": 8 * length}
    if mode.is_dual or not mode.is_backward:
        of_team |= {"scratch_values": itemsize * chart, "scratch_scales": 16 * nodes}
    if mode.is_backward:
        values["as_right"] = chart * (mode.team_size > 1)
        of_team |= floats(gradients=chart + values["as_right"])
        of_team |= {"next_uses": 8 * nodes * folds, "use_weights": 32 * nodes * folds}
        of_thread |= floats(child_gradients=length * row, counts=values["count_size"])
        of_thread |= floats(tile_pair_gradients=tile, transposed_pairs=row * row)

    n_teams, offsets, end, strides = sizes.first_groups - 1, {}, 0, []
    for arrays, copies in (of_all, 1), (of_team, n_teams), (of_thread, n_teams * mode.team_size):
        first = end
        for name, size in arrays.items():
            offsets[name], end = end, end + scratch_bytes({name: size})
        strides.append(end - first)
        end = first + copies * strides[-1]
    values |= {"team_size": mode.team_size, "n_threads": n_teams * mode.team_size}
    values |= {"team_floats": strides[1] // itemsize, "seat_floats": strides[2] // itemsize}
    values["twin"] = end // itemsize * mode.is_dual
    by_thread = dict.fromkeys(of_thread.keys() - {"counts"}, strides[2])
    arena = Arena(end * (1 + mode.is_dual), offsets, by_thread)
    return Workspace(values, {}, 0 if mode.is_max else row, arena)


def for_sparse(sizes: Sizes, shape: GrammarShape, mode: Mode) -> Workspace:
    """Return the workspace of a `SparseJob`."""
    # Reserve an entry for every symbol of every node: pages that are never written cost nothing.
    entries = sizes.max_words * shape.emitters + sizes.max_nodes * shape.nonterminals
    scratch = {
        "exp_rules": 8 * shape.rules,
        "entry_ranges": 8 * sizes.max_nodes,
        "scales": 16 * sizes.max_nodes,
        "entry_symbols": 4 * entries,
        "entry_values": 8 * entries,
        "backpointers" if mode.is_max else "entry_gradients": 8 * entries,
        "entry_of_symbol": 4 * shape.symbols,
        "pair_sums": 8 * shape.pairs,
        "pair_splits": 4 * shape.pairs,
        "seen_pairs": 4 * shape.pairs,
        "tree_nodes": 8 * sizes.max_length,
        "temp_row": 8 * shape.symbols,
    }
    return Workspace({"rule_count": shape.rules}, scratch)


WORKSPACES: dict[str, Callable[[Sizes, GrammarShape, Mode], Workspace]] = {
    "dense": for_dense,
    "sparse": for_sparse,
}
