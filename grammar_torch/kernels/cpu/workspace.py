"""The size fields of each kernel's job, and the scratch memory that one thread needs for it."""

from typing import NamedTuple

from grammar_torch.kernels.cpu.jobs import ROW_BYTES, TILE
from grammar_torch.kernels.cpu.plan import Sizes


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


class Workspace(NamedTuple):
    """What one launch needs besides its tensors. The keys are the names of a job's fields."""

    values: dict[str, int]  # the value of each size field
    scratch: dict[str, int]  # the bytes of each scratch array, for one thread
    saved_row: int = 0  # how many floats of each node are saved for the backward pass


def for_spans(sizes: Sizes, shape: GrammarShape, is_max: bool, is_backward: bool) -> Workspace:
    """Return the workspace of a `SpanJob`."""
    # The table of a frame of c children has c rows of c, each padded by one vector.
    table = 8 * (sizes.max_runs + 2 * sizes.max_length * (ROW_BYTES // 8 + 1))
    scratch = {"inside": table, "split_sums": table, "gradients": table * is_backward}
    lists = dict.fromkeys(["widest", "frames", "children", "tree_nodes"], 4 * 6 * sizes.max_length)
    return Workspace({}, scratch | lists | {"temp_row": shape.itemsize * shape.symbols})


def for_dense(sizes: Sizes, shape: GrammarShape, is_max: bool, is_backward: bool) -> Workspace:
    """Return the workspace of a `DenseJob`."""
    nonterminals, symbols, emitters, itemsize, folds = shape[:5]
    cell_size, word_size = (nonterminals, emitters) if folds else (symbols, symbols)
    cell_row, word_row = shape.padded(cell_size), shape.padded(word_size)
    row = max(cell_row, word_row)
    # A stride that is a power of two would map all the rows of a tile to one cache set.
    pair_row = row * row + shape.padded(1)
    values = {"folds_words": folds, "cell_size": cell_size, "cell_row": cell_row}
    values |= {"word_size": word_size, "word_row": word_row, "pair_row": pair_row}

    matrices = 2 * cell_size * cell_row * folds
    chart = sizes.max_words * word_row + sizes.max_nodes * cell_row
    rules = {
        "cell_cell_rules": cell_size * cell_row**2,
        "word_word_rules": emitters * word_row * cell_row * folds,
        "word_cell_rules": emitters * matrices,
    }
    floats = rules | {
        "exp_rules": 0 if is_max else nonterminals * symbols**2,
        "word_matrices": sizes.max_words * matrices,
        "lefts": sizes.max_length * row,
        "rights": sizes.max_length * row,
        "tile_pairs": TILE * pair_row,
        "tile_parents": TILE * cell_row,
        "temp_row": row,
    }
    scratch = {"split_weights": 8 * max(sizes.max_length, nonterminals), "tile_nodes": 4 * TILE}
    scratch |= {"gathered_splits": 4 * sizes.max_length, "tree_nodes": 8 * sizes.max_length}
    if is_backward:
        scratch |= {"next_uses": 8 * sizes.max_nodes, "use_weights": 16 * sizes.max_nodes}
        floats |= {
            "cell_cell_counts": rules["cell_cell_rules"],
            "word_word_counts": rules["word_word_rules"],
            "word_cell_counts": rules["word_cell_rules"],
            "word_cell_transposed": matrices * word_row,
            "gradients": chart,
            "child_gradients": sizes.max_length * row,
            "tile_pair_gradients": TILE * pair_row,
            "transposed_pairs": pair_row,
        }
    else:
        floats["scratch_values"], scratch["scratch_scales"] = chart, 16 * sizes.max_nodes
    scratch |= {name: itemsize * count for name, count in floats.items()}
    return Workspace(values, scratch, 0 if is_max else row)


def for_sparse(sizes: Sizes, shape: GrammarShape, is_max: bool, is_backward: bool) -> Workspace:
    """Return the workspace of a `SparseJob`."""
    # Reserve an entry for every symbol of every node: pages that are never written cost nothing.
    entries = sizes.max_words * shape.emitters + sizes.max_nodes * shape.nonterminals
    scratch = {
        "exp_rules": 8 * shape.rules,
        "entry_ranges": 8 * sizes.max_nodes,
        "scales": 16 * sizes.max_nodes,
        "entry_symbols": 4 * entries,
        "entry_values": 8 * entries,
        "backpointers" if is_max else "entry_gradients": 8 * entries,
        "entry_of_symbol": 4 * shape.symbols,
        "pair_sums": 8 * shape.pairs,
        "pair_splits": 4 * shape.pairs,
        "seen_pairs": 4 * shape.pairs,
        "tree_nodes": 8 * sizes.max_length,
        "temp_row": 8 * shape.symbols,
    }
    return Workspace({"rule_count": shape.rules}, scratch)


WORKSPACES = {"spans": for_spans, "dense": for_dense, "sparse": for_sparse}
