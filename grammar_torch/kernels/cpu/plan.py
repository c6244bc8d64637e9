"""A batch as the kernels take it: its sentences dealt into lanes and groups, and their nodes."""

import functools
from collections.abc import Sequence
from itertools import accumulate, chain
from typing import NamedTuple

import numpy as np

from grammar_torch.kernels.cpu import jobs
from grammar_torch.kernels.cpu.launch import launch

Span = tuple[int, int]

GRAPH = jobs.Variant("graph")
# A cell costs about as much as this many splits.
_SPLITS_PER_CELL = 16
# Less work than this, in splits, is over before another thread would have woken.
_LEAST_WORK_OF_A_LANE = 1000


class Outline(NamedTuple):
    """Sentences and their brackets, before any weights."""

    lengths: Sequence[int]
    brackets: Sequence[Sequence[Span]]  # nested and in preorder; none is a word or a sentence
    numbers: Sequence[int]  # each sentence's place on the batch axis of the weights
    first_tokens: Sequence[int]
    tokens: np.ndarray  # the row of the words' weights for each token, or -1
    posts: int  # n + 1; or 0, if equal subtrees have equal weights and are computed once

    @classmethod
    def padded(
        cls, lengths: Sequence[int], brackets: Sequence[Sequence[Span]], longest: int
    ) -> "Outline":
        """For words' weights `[B × n, T]`."""
        size = len(lengths) * longest
        tokens = np.arange(size, dtype=np.int32)
        return cls(
            lengths, brackets, range(len(lengths)), range(0, size, longest), tokens, longest + 1
        )

    @classmethod
    def of_corpus(
        cls, token_ids: Sequence[Sequence[int]], brackets: Sequence[Sequence[Span]], shares: bool
    ) -> "Outline":
        """For words' weights `[V, T]`. Equal subtrees are computed once if it `shares` them."""
        lengths = list(map(len, token_ids))
        *firsts, size = accumulate(lengths, initial=0)
        tokens = np.fromiter(chain.from_iterable(token_ids), np.int32, size)
        return cls(
            lengths,
            brackets,
            range(len(lengths)),
            firsts,
            tokens,
            0 if shares else max(lengths) + 1,
        )

    def select(self, chosen: Sequence[int]) -> "Outline":
        lengths, brackets, numbers, firsts = ([column[k] for k in chosen] for column in self[:4])
        return Outline(lengths, brackets, numbers, firsts, self.tokens, self.posts)  # type: ignore[arg-type]


class Sizes(NamedTuple):
    """The head of a plan. The first seven are the lengths of its parts."""

    lanes: int
    groups: int
    sentences: int
    tokens: int
    brackets: int
    all_nodes: int
    all_runs: int
    posts: int
    longest: int
    most_words: int  # of one group
    most_nodes: int
    most_runs: int
    rows: int  # the nodes of all groups


_PARTS = Sizes._fields[:7]


class Plan:
    """A view of one array of integers, which is all that an operator needs to be given."""

    def __init__(self, array: np.ndarray) -> None:
        self.array, self.sizes = array, Sizes(*array[: len(Sizes._fields)].tolist())
        starts = accumulate(self.sizes[: len(_PARTS)], initial=len(Sizes._fields))
        self._starts = dict(zip(_PARTS, starts, strict=False))
        self.lanes = self.sizes.lanes - 1
        self.count = self.sizes.sentences // jobs.SENTENCE_COLUMNS

    def part(self, name: str, columns: int = 1) -> np.ndarray:
        start = self._starts[name]
        return self.array[start : start + getattr(self.sizes, name)].reshape(-1, columns)

    def fields(self) -> dict[str, int]:
        """Those of `jobs.Job`."""
        address = self.array.ctypes.data
        return {name: address + 4 * at for name, at in self._starts.items()} | {
            "posts": self.sizes.posts
        }

    def outline(self) -> Outline:
        numbers, lengths, firsts, starts, counts, _ = self.part(
            "sentences", jobs.SENTENCE_COLUMNS
        ).T.tolist()
        spans = [(i, j) for i, j in self.part("brackets", 2).tolist()]
        brackets = [
            spans[start : start + count] for start, count in zip(starts, counts, strict=True)
        ]
        return Outline(
            lengths, brackets, numbers, firsts, self.part("tokens").ravel(), self.sizes.posts
        )


class Work(NamedTuple):
    """At most what a sentence takes."""

    nodes: int
    runs: int
    splits: int


@functools.lru_cache(maxsize=1024)
def work_of(length: int, brackets: tuple[Span, ...]) -> Work:
    """A bracket of c children has c(c - 1)/2 cells, and about c³/6 splits."""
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
    return Work(length + (squares - total) // 2, squares, (cubes - total) // 6)


def make_plan(
    outline: Outline, work: Sequence[Work], threads: int, group_tokens: float, with_nodes: bool
) -> Plan:
    """Cut the sentences into lanes of equal work, and those into groups of about so many tokens."""
    lengths, costs = outline.lengths, [_SPLITS_PER_CELL * each.nodes + each.splits for each in work]
    groups, lanes = [], [0]
    nodes = runs = most_words = most_nodes = most_runs = first = 0
    for end in _lane_ends(costs, threads):
        while first < end:
            last, words, own_nodes, own_runs = first, 0, 0, 0
            while last < end and words < group_tokens:
                words += lengths[last]
                own_nodes, own_runs, last = (
                    own_nodes + work[last].nodes,
                    own_runs + work[last].runs,
                    last + 1,
                )
            groups += [first, last, nodes, runs, 0, 0, 0]
            nodes, runs, first = nodes + own_nodes, runs + own_runs, last
            most_words, most_nodes, most_runs = (
                max(most_words, words),
                max(most_nodes, own_nodes),
                max(most_runs, own_runs),
            )
        lanes.append(len(groups) // jobs.GROUP_COLUMNS)

    counts = list(map(len, outline.brackets))
    columns = (
        outline.numbers,
        lengths,
        outline.first_tokens,
        accumulate(counts, initial=0),
        counts,
        counts,
    )
    sentences = list(chain.from_iterable(zip(*columns, strict=False)))
    brackets = list(chain.from_iterable(chain.from_iterable(outline.brackets)))
    listed = (nodes * jobs.NODE_COLUMNS, runs) if with_nodes else (0, 0)
    parts = len(lanes), len(groups), len(sentences), len(outline.tokens), len(brackets), *listed
    head = [
        *parts,
        outline.posts,
        max(lengths),
        most_words,
        most_nodes,
        most_runs,
        0,
        *lanes,
        *groups,
        *sentences,
    ]
    array = np.empty(len(Sizes._fields) + sum(parts), np.int32)
    after_tokens = len(head) + len(outline.tokens)
    array[: len(head)], array[len(head) : after_tokens] = head, outline.tokens
    array[after_tokens : after_tokens + len(brackets)] = brackets
    return _with_nodes(Plan(array)) if with_nodes else Plan(array)


def _lane_ends(costs: Sequence[int], threads: int) -> list[int]:
    left = sum(costs)
    lanes = max(1, min(threads, len(costs), left // _LEAST_WORK_OF_A_LANE))
    ends: list[int] = []
    taken = 0
    for position, cost in enumerate(costs):
        if taken and len(ends) < lanes - 1 and taken + cost / 2 > left / (lanes - len(ends)):
            ends.append(position)
            left, taken = left - taken, 0
        taken += cost
    return [*ends, len(costs)]


def _with_nodes(plan: Plan) -> Plan:
    sizes = plan.sizes
    slots = 0 if sizes.posts else 2 * sizes.most_nodes
    scratch = {
        "tops": 4 * sizes.longest,
        "leaves": 4 * sizes.most_words,
        "slots": 4 * slots,
        "levels": 4 * sizes.longest,
    }
    launch(GRAPH, plan.lanes, plan.fields() | {"slot_count": slots}, scratch, {})
    groups = plan.part("groups", jobs.GROUP_COLUMNS)
    words, nodes = groups[:, jobs.WORDS].tolist(), groups[:, jobs.NODES].tolist()
    *groups[:, jobs.FIRST_ROW], rows = accumulate(nodes, initial=0)
    plan.array[: len(sizes)] = sizes._replace(
        most_words=max(words), most_nodes=max(nodes), rows=rows
    )
    return Plan(plan.array)
