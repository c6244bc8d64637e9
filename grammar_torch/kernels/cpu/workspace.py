"""The sizes that each kernel is told, and the bytes of scratch memory that a lane needs."""

from typing import NamedTuple

from grammar_torch.kernels.cpu.jobs import ROW_BYTES, TILE
from grammar_torch.kernels.cpu.plan import Sizes


class Shape(NamedTuple):
    """Of a grammar. `item` is the bytes of one weight; `rules` and `pairs` count sparse ones."""

    nonterminals: int
    symbols: int
    emitters: int
    item: int
    rules: int = 0
    pairs: int = 0

    def row(self, count: int) -> int:
        """So many numbers, padded to whole vectors."""
        lanes = ROW_BYTES // self.item
        return -(-count // lanes) * lanes


class Workspace(NamedTuple):
    values: dict[str, int]
    scratch: dict[str, int]
    saved_row: int = 0  # The numbers that backward needs of each node.


def for_spans(plan: Sizes, shape: Shape, is_max: bool, is_backward: bool) -> Workspace:
    # A frame of c children has c rows of c, each with a vector to spare.
    table = 8 * (plan.most_runs + 2 * plan.longest * (ROW_BYTES // 8 + 1))
    scratch = {"inside": table, "sums": table, "gradients": table * is_backward}
    lists = dict.fromkeys(["tops", "frames", "children", "tree_nodes"], 4 * 6 * plan.longest)
    return Workspace({}, scratch | lists | {"logs": shape.item * shape.symbols})


def for_dense(plan: Sizes, shape: Shape, is_max: bool, is_backward: bool) -> Workspace:
    nonterminals, symbols, emitters, item = shape[:4]
    folds = symbols**2 >= 2 * nonterminals**2  # Once preterminals would double the pairs.
    phrase_size, word_size = (nonterminals, emitters) if folds else (symbols, symbols)
    phrase_row, word_row = shape.row(phrase_size), shape.row(word_size)
    row = max(phrase_row, word_row)
    pair_row = row * row + shape.row(1)  # A power of two would put a tile in one set of the cache.
    values = {"folds": folds, "phrase_size": phrase_size, "phrase_row": phrase_row}
    values |= {"word_size": word_size, "word_row": word_row, "pair_row": pair_row}

    matrices = 2 * phrase_size * phrase_row * folds
    chart = plan.most_words * word_row + plan.most_nodes * phrase_row
    rules = {
        "two_phrases": phrase_size * phrase_row**2,
        "two_words": emitters * word_row * phrase_row * folds,
        "one_word": emitters * matrices,
    }
    numbers = rules | {
        "real_rules": 0 if is_max else nonterminals * symbols**2,
        "word_matrices": plan.most_words * matrices,
        "lefts": plan.longest * row,
        "rights": plan.longest * row,
        "tile_pairs": TILE * pair_row,
        "tile_parents": TILE * phrase_row,
        "logs": row,
    }
    scratch = {"split_weights": 8 * max(plan.longest, nonterminals), "tile_nodes": 4 * TILE}
    scratch |= {"live_splits": 4 * plan.longest, "tree_nodes": 8 * plan.longest}
    if is_backward:
        scratch |= {"next_uses": 8 * plan.most_nodes, "use_weights": 16 * plan.most_nodes}
        numbers |= {
            "two_phrase_counts": rules["two_phrases"],
            "two_word_counts": rules["two_words"],
            "one_word_counts": rules["one_word"],
            "one_word_transposed": matrices * word_row,
            "gradients": chart,
            "child_gradients": plan.longest * row,
            "tile_pair_gradients": TILE * pair_row,
            "transposed_pairs": pair_row,
        }
    else:
        numbers["spare_values"], scratch["spare_scales"] = chart, 16 * plan.most_nodes
    scratch |= {name: item * count for name, count in numbers.items()}
    return Workspace(values, scratch, 0 if is_max else row)


def for_sparse(plan: Sizes, shape: Shape, is_max: bool, is_backward: bool) -> Workspace:
    """The entries are for every symbol in every cell. Memory that is not written costs nothing."""
    entries = plan.most_words * shape.emitters + plan.most_nodes * shape.nonterminals
    scratch = {
        "real_rules": 8 * shape.rules,
        "stretches": 8 * plan.most_nodes,
        "scales": 16 * plan.most_nodes,
        "entry_symbols": 4 * entries,
        "entry_values": 8 * entries,
        "entry_choices" if is_max else "entry_gradients": 8 * entries,
        "entry_of_symbol": 4 * shape.symbols,
        "pair_sums": 8 * shape.pairs,
        "pair_splits": 4 * shape.pairs,
        "met_pairs": 4 * shape.pairs,
        "tree_nodes": 8 * plan.longest,
        "logs": 8 * shape.symbols,
    }
    return Workspace({"rule_count": shape.rules}, scratch)


WORKSPACES = {"spans": for_spans, "dense": for_dense, "sparse": for_sparse}
