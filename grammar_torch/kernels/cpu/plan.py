"""Divide a batch among threads and into groups, and pack it into the tables of `jobs.py`."""

import functools
from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate, chain
from typing import NamedTuple

import numpy as np

from grammar_torch.kernels.cpu import jobs
from grammar_torch.kernels.cpu.launch import launch

Span = tuple[int, int]

GRAPH = jobs.Variant("graph")
# Work is measured in splits. Applying the rules to one cell costs about this many.
_SPLITS_PER_CELL = 16
# Less work than this is finished before another thread would have woken up.
_MIN_SPLITS_PER_THREAD = 1000


class Outline(NamedTuple):
    """The sentences of a batch and their brackets, without any weights."""

    lengths: Sequence[int]
    bracket_counts: Sequence[int]
    # The start and end of each in turn: nested and in preorder. None is a word or a sentence.
    brackets: Sequence[int] | np.ndarray
    first_tokens: Sequence[int]  # each sentence's offset into `tokens`
    tokens: np.ndarray  # each token's row of `terms`, or -1 if no symbol can emit it
    n_fenceposts: int  # n + 1; or 0, if equal subtrees have equal weights and are computed once

    @classmethod
    def padded(
        cls, lengths: Sequence[int], brackets: Sequence[Sequence[Span]], max_length: int
    ) -> "Outline":
        """Return the outline for `terms` flattened to `[B × n, T]`, where n is `max_length`."""
        size = len(lengths) * max_length
        tokens = np.arange(size, dtype=np.int32)
        firsts = range(0, size, max_length)
        edges = list(chain.from_iterable(chain.from_iterable(brackets)))
        return cls(lengths, list(map(len, brackets)), edges, firsts, tokens, max_length + 1)

    @classmethod
    def of_corpus(
        cls,
        lengths: Sequence[int],
        bracket_counts: Sequence[int],
        brackets: np.ndarray,
        tokens: np.ndarray,
        share_subtrees: bool,
    ) -> "Outline":
        """Return the outline for one table of terms `[V, T]`, and all the `tokens` end to end."""
        firsts = list(accumulate(lengths, initial=0))[:-1]
        n_fenceposts = 0 if share_subtrees else max(lengths) + 1
        return cls(lengths, bracket_counts, brackets.ravel(), firsts, tokens, n_fenceposts)


class Sizes(NamedTuple):
    """The header of a `ThreadPlan`. The first seven fields are the flat lengths of its tables."""

    first_groups: int
    groups: int
    sentences: int
    tokens: int
    brackets: int
    all_nodes: int
    all_runs: int
    n_fenceposts: int
    max_length: int
    max_words: int  # This and the next are maxima over the groups.
    max_nodes: int
    total_nodes: int


_TABLES = Sizes._fields[:7]


class ThreadPlan:
    """A batch divided among threads: a view of one int32 array of `Sizes` and then the tables.

    It is one array so that a torch operator can take it as one tensor.
    """

    def __init__(self, array: np.ndarray) -> None:
        self.array, self.sizes = array, Sizes(*array[: len(Sizes._fields)].tolist())
        starts = accumulate(self.sizes[: len(_TABLES)], initial=len(Sizes._fields))
        self._starts = dict(zip(_TABLES, starts, strict=False))
        self.n_threads = self.sizes.first_groups - 1
        self.n_sentences = self.sizes.sentences // jobs.SENTENCE_COLUMNS

    def table(self, name: str, columns: int = 1) -> np.ndarray:
        """Return a view `[rows, columns]` of the table that `jobs.Job` calls `name`."""
        start = self._starts[name]
        return self.array[start : start + getattr(self.sizes, name)].reshape(-1, columns)

    def fields(self) -> dict[str, int]:
        """Return the fields of `jobs.Job` that the plan supplies, by name."""
        address = self.array.ctypes.data
        tables = {name: address + 4 * at for name, at in self._starts.items()}
        return tables | {"n_fenceposts": self.sizes.n_fenceposts}


class Work(NamedTuple):
    """The size of each sentence's chart, before any subtrees are shared."""

    nodes: Sequence[int]
    runs: Sequence[int]
    splits: Sequence[int]

    @classmethod
    def of(cls, lengths: Sequence[int], brackets: Sequence[Sequence[Span]]) -> "Work":
        return cls(*zip(*map(_work_of, lengths, map(tuple, brackets)), strict=True))

    @classmethod
    def of_corpus(cls, outline: Outline, cells: np.ndarray, splits: np.ndarray) -> "Work":
        nodes = cells + outline.lengths
        runs = nodes + cells + outline.bracket_counts  # Each word and bracket is a child once.
        return cls(nodes.tolist(), runs.tolist(), splits.tolist())


@functools.lru_cache(maxsize=1024)
def _work_of(length: int, brackets: tuple[Span, ...]) -> tuple[int, int, int]:
    """Return one sentence's `Work` under its brackets, which are nested and in preorder.

    A bracket of c children has c(c - 1)/2 cells, c² entries of `runs`, and (c³ - c)/6 splits.
    """
    children, enclosing = [length], [(length, 0)]
    for start, end in brackets:
        while enclosing[-1][0] <= start:
            enclosing.pop()
        children[enclosing[-1][1]] -= end - start - 1
        enclosing.append((end, len(children)))
        children.append(end - start)
    total = squares = cubes = 0
    for count in children:
        total, squares, cubes = total + count, squares + count**2, cubes + count**3
    return length + (squares - total) // 2, squares, (cubes - total) // 6


def make_plan(outline: Outline, work: Work, threads: int, group_tokens: float) -> ThreadPlan:
    """Give each thread a range of sentences of about equal work, and cut each range into groups.

    Args:
        outline: The sentences.
        work: The sizes of their charts.
        threads: The most threads to use. A small batch gets fewer.
        group_tokens: A group ends once it has this many tokens.
    """
    lengths = outline.lengths
    costs = [_SPLITS_PER_CELL * n + s for n, s in zip(work.nodes, work.splits, strict=True)]
    words_before = list(accumulate(lengths, initial=0))
    groups, group_sizes, first_groups = [], [], [0]
    nodes = runs = first = 0
    for end in _thread_ends(costs, threads):
        while first < end:
            last = bisect_left(words_before, words_before[first] + group_tokens, first + 1, end)
            words = words_before[last] - words_before[first]
            group_nodes, group_runs = sum(work.nodes[first:last]), sum(work.runs[first:last])
            groups += [first, last, nodes, runs, 0, 0, 0]
            nodes, runs, first = nodes + group_nodes, runs + group_runs, last
            group_sizes.append((words, group_nodes))
        first_groups.append(len(groups) // jobs.GROUP_COLUMNS)

    counts, brackets = outline.bracket_counts, outline.brackets
    first_brackets = accumulate(counts, initial=0)
    # The last column, ROOT, is a placeholder that the graph kernel overwrites.
    columns = range(len(counts)), lengths, outline.first_tokens, first_brackets, counts, counts
    sentences = list(chain.from_iterable(zip(*columns, strict=False)))
    tables = first_groups, groups, sentences, outline.tokens, brackets
    table_sizes = *(len(table) for table in tables), nodes * jobs.NODE_COLUMNS, runs
    maxima = map(max, zip(*group_sizes, strict=True))
    sizes = *table_sizes, outline.n_fenceposts, max(lengths), *maxima, 0
    head = [*sizes, *first_groups, *groups, *sentences]
    array = np.empty(len(Sizes._fields) + sum(table_sizes), np.int32)
    after_tokens = len(head) + len(outline.tokens)
    array[: len(head)], array[len(head) : after_tokens] = head, outline.tokens
    array[after_tokens : after_tokens + len(brackets)] = brackets
    return _with_nodes(ThreadPlan(array))


def _thread_ends(costs: Sequence[int], threads: int) -> list[int]:
    """Return where each thread's range of sentences ends, so that their costs are about equal."""
    left = sum(costs)
    threads = max(1, min(threads, len(costs), left // _MIN_SPLITS_PER_THREAD))
    ends: list[int] = []
    taken = 0
    for position, cost in enumerate(costs):
        if len(ends) == threads - 1:
            break
        if taken and taken + cost / 2 > left / (threads - len(ends)):
            ends.append(position)
            left, taken = left - taken, 0
        taken += cost
    return [*ends, len(costs)]


def _with_nodes(plan: ThreadPlan) -> ThreadPlan:
    """Run the graph kernel, and replace the upper bounds in the header by the true counts."""
    sizes = plan.sizes
    hash_size = 0 if sizes.n_fenceposts else 2 * sizes.max_nodes
    scratch = {
        "widest": 4 * sizes.max_length,
        "word_nodes": 4 * sizes.max_words,
        "hash_table": 4 * hash_size,
        "level_starts": 4 * sizes.max_length,
    }
    launch(GRAPH, plan.n_threads, plan.fields() | {"hash_size": hash_size}, scratch, {})
    groups = plan.table("groups", jobs.GROUP_COLUMNS)
    words, nodes = groups[:, jobs.WORDS].tolist(), groups[:, jobs.NODES].tolist()
    *groups[:, jobs.FIRST_SAVED], total = accumulate(nodes, initial=0)
    plan.array[: len(sizes)] = sizes._replace(
        max_words=max(words), max_nodes=max(nodes), total_nodes=total
    )
    return ThreadPlan(plan.array)
