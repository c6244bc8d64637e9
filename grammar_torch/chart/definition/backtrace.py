"""The backtrace: read trees off a filled chart, from the root down.

A tree is a series of choices: the root symbol, then for each phrase in preorder its split, its
left symbol and its right symbol. The chart gives the exact weight of every option. So the Viterbi
tree, the k best trees and samples (Goodman 1998; Finkel, Manning and Ng 2006) differ only in the
chart's semiring and in how they choose.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from grammar_torch.chart.inputs.forest import Forest
from grammar_torch.chart.inputs.weights import SpanChart, Weights
from grammar_torch.chart.numerics import log_math
from grammar_torch.chart.rules import DenseRules, Role
from grammar_torch.chart.schedule.budgets import require_trees
from grammar_torch.chart.semirings import Semiring

_START, _END = 0, 1


class Choice(NamedTuple):
    """For each of K partial trees: the `option` taken, and whether it is `possible`, as `[B, K]`.

    If the trees were reordered, `origin` says which of the earlier trees each one extends.
    """

    option: Tensor
    possible: Tensor
    origin: Tensor | None = None


class Chooser(Protocol):
    """Makes the choices for K = `width` trees of each sentence."""

    width: int

    def __call__(self, options: Tensor) -> Choice:
        """Choose among log weights `[B, K, options]`."""


class Best:
    """The k best trees. Beam search is exact here: a partial tree ranks by its best completion."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.regrets: Tensor | None = None  # [B, K]: how far each tree is behind the best one

    def __call__(self, options: Tensor) -> Choice:
        if self.width == 1:
            weight, option = options.max(-1)
            return Choice(option, weight > -torch.inf)
        if self.regrets is None:
            self.regrets = options.new_full(options.shape[:2], -torch.inf)
            self.regrets[:, 0] = 0
        behind = options - log_math.shift(options.amax(-1, keepdim=True))
        self.regrets, best = (behind + self.regrets.unsqueeze(-1)).flatten(1).topk(self.width)
        count = options.shape[-1]
        return Choice(best % count, self.regrets > -torch.inf, best // count)


class Random:
    """Samples by the inverse of the cumulative weights, with noise `[choices, B, K]` in [0, 1)."""

    def __init__(self, uniform: Tensor) -> None:
        self.width, self._noise = uniform.shape[-1], iter(uniform)

    def __call__(self, options: Tensor) -> Choice:
        running = (options - log_math.shift(options.amax(-1, keepdim=True))).exp().cumsum(-1)
        threshold = (1 - next(self._noise).unsqueeze(-1)) * running[..., -1:]
        return Choice((running < threshold).sum(-1), running[..., -1] > 0)


def backtrace(
    semiring: Semiring, forest: Forest, chart: SpanChart, weights: Weights, choose: Chooser
) -> Tensor:
    """Return the nodes `[K, B, 2n-1, 3]` of the trees that `choose` picks from `chart`.

    The chart must have been filled over `semiring`. The nodes are laid out as in `Derivations`.
    """
    rules, root, lengths = weights.rules.algebra(semiring), weights.root, forest.lengths
    _require_memory(chart, weights, choose.width)
    trees = _GrowingTrees(chart, lengths, choose)
    fenceposts = torch.arange(chart.row_of_span.shape[-1], device=lengths.device)
    symbols = torch.arange(rules.symbols, device=lengths.device)

    start, end, _ = trees.current()
    symbol = trees.decide(trees.scores(start, end).squeeze(2) + root.unsqueeze(-2))
    trees.put(trees.slot, start, end, symbol)

    for _ in range(max(forest.host_lengths) - 1):
        trees.open_next_phrase()
        start, end, parent = trees.current()
        parent = parent.squeeze(-1).clamp_max(rules.nonterminals - 1)
        lefts, rights = (
            trees.scores(start, fenceposts),
            trees.scores(fenceposts, end),
        )  # [B, K, splits, S]
        if rules.symbols == 1:  # With one symbol there is only the split to choose.
            split = trees.decide((lefts + rights).squeeze(-1))
            start, end, symbol = trees.follow(start, end, parent.unsqueeze(-1))
            trees.put_children(start, split, end, symbol, symbol)
            continue
        beside_rights = rules.child_given(Role.LEFT, parent, rights)
        split = trees.decide(semiring.dot(lefts.mT, beside_rights.mT))

        start, end, parent = trees.follow(start, end, parent)
        at_split = trees.sentence[..., 0], trees.origin, split[..., 0]
        left = trees.decide(lefts[at_split] + beside_rights[at_split])

        start, end, parent, split = trees.follow(start, end, parent, split)
        only_left = torch.zeros_like(lefts[:, :, 0]).masked_fill_(symbols != left, -torch.inf)
        beside_left = rules.child_given(Role.RIGHT, parent, only_left.unsqueeze(2))
        right = trees.decide((trees.scores(split, end) + beside_left).squeeze(2))

        start, end, split, left = trees.follow(start, end, split, left)
        trees.put_children(start, split, end, left, right)
    return trees.finished()


def _require_memory(chart: SpanChart, weights: Weights, width: int) -> None:
    """Each partial tree holds its nodes, its options at every split, and its parent's rules."""
    rules, (batch, _, size) = weights.rules, chart.row_of_span.shape
    numbers = 10 * size * rules.symbols
    if isinstance(rules, DenseRules):
        numbers += rules.symbols**2
    else:
        numbers += 3 * size * rules.stored_width
    require_trees(width, batch, size - 1, chart.rows.device, numbers * chart.rows.element_size())


class _GrowingTrees:
    """K partial trees for each sentence. `slot [B, K, 1]` is the node that each is expanding."""

    def __init__(self, chart: SpanChart, lengths: Tensor, choose: Chooser) -> None:
        self.chart, self.choose = chart, choose
        batch, device = len(lengths), lengths.device
        # One spare slot takes the writes of trees that are finished or impossible.
        self.spare = 2 * chart.row_of_span.shape[-1] - 3
        self.nodes = lengths.new_full((batch, choose.width, self.spare + 1, 3), -1)
        self.nodes[:, :, 0] = 0
        self.nodes[:, :, 0, _END] = lengths[:, None]
        self.slot = lengths.new_zeros(batch, choose.width, 1)
        self.sentence = torch.arange(batch, device=device).view(-1, 1, 1)
        self.origin = torch.arange(choose.width, device=device)
        self.possible = torch.ones_like(self.slot, dtype=torch.bool)
        self.growing = self.possible
        self._reordered = False

    def scores(self, start: Tensor, end: Tensor) -> Tensor:
        """Return the chart's cells `[B, K, spans, S]` at these spans."""
        rows = self.chart.row_of_span[self.sentence, start, end]
        return torch.nn.functional.embedding(rows, self.chart.rows)

    def current(self) -> tuple[Tensor, ...]:
        """Return the start, the end and the symbol of the node at `slot`."""
        return self.nodes.gather(2, self.slot.unsqueeze(-1).expand(-1, -1, 1, 3)).unbind(-1)

    def open_next_phrase(self) -> None:
        """Move `slot` to the first node that spans several tokens and has no children yet."""
        widths = self.nodes[:, :, :-1, _END] - self.nodes[:, :, :-1, _START]
        unsplit = (widths[..., :-1] > 1) & (widths[..., 1:] == 0)
        found, self.slot = unsplit.max(-1, keepdim=True)
        self.growing = found & self.possible

    def decide(self, options: Tensor) -> Tensor:
        """Choose among the log weights `options [B, K, options]`, and return `[B, K, 1]`."""
        # A tree that has stopped growing has one free option, so that it keeps its place.
        idle = options.new_full(options.shape[-1:], -torch.inf)
        idle[:1] = 0
        options = options.where(self.growing, idle.where(self.possible, -torch.inf))
        option, possible, origin = self.choose(options)
        self._reordered = origin is not None
        if origin is not None:
            self.origin = origin
            self.nodes, self.slot, self.growing = self.follow(self.nodes, self.slot, self.growing)
        self.possible = possible.unsqueeze(-1)
        self.growing = self.growing & self.possible
        return option.unsqueeze(-1)

    def follow(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        """Put tensors `[B, K, ...]` from before the last decision into the trees' new order."""
        if not self._reordered:
            return tensors
        return tuple(tensor[self.sentence[..., 0], self.origin] for tensor in tensors)

    def put(self, slot: Tensor, start: Tensor, end: Tensor, symbol: Tensor) -> None:
        index = slot.where(self.growing, self.spare).unsqueeze(-1).expand(-1, -1, 1, 3)
        self.nodes.scatter_(2, index, torch.stack([start, end, symbol], -1))

    def put_children(
        self, start: Tensor, split: Tensor, end: Tensor, left: Tensor, right: Tensor
    ) -> None:
        self.put(self.slot + 1, start, split, left)
        self.put(self.slot + 2 * (split - start), split, end, right)

    def finished(self) -> Tensor:
        return self.nodes[:, :, :-1].masked_fill(~self.possible.unsqueeze(-1), -1).transpose(0, 1)
