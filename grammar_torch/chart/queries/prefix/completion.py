"""Sample whole derivations from among those that start with a given prefix.

The path from the prefix's last token up to the root is drawn first, by running the recurrence of
`prediction.py` backwards. What hangs to its left is drawn from the chart, and what hangs to its
right from the rules. No choice is ever rejected, so an unlikely prefix costs no more than others.
"""

import random
from collections.abc import Callable, Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from grammar_torch.chart.backends.extremes import require_in_range
from grammar_torch.chart.inputs.derivations import LabelledSpan
from grammar_torch.chart.queries.prefix.incremental import PrefixChart
from grammar_torch.chart.rules import Role


class Completion(NamedTuple):
    token_ids: list[int]  # of the tokens after the prefix
    derivation: list[LabelledSpan]  # of the whole sentence, in preorder


class _Node(NamedTuple):
    """A symbol that has its children already, or covers a span of the prefix, or neither."""

    symbol: int
    children: tuple["_Node", ...] = ()
    span: tuple[int, int] | None = None


class Completer:
    """Samples completions from the chart of a prefix whose probability is above zero."""

    def __init__(self, chart: PrefixChart, source: random.Random, max_length: int) -> None:
        self.chart, self.grammar, self.sums = chart, chart.grammar, chart.grammar.in_logs.sums
        require_in_range(chart.log_prefix())
        self.source, self.max_length, self.length = source, max_length, len(chart.columns)
        self._options: dict[Hashable, tuple[list[int], list[float]]] = {}

    def draw(self) -> Completion | None:
        """Sample one derivation, and return None if it has more than `max_length` tokens."""
        root, least_length = self._spine()
        token_ids: list[int] = []
        nodes: list[LabelledSpan] = []
        agenda: list[_Node | int] = [root]  # An int closes the node at that index.
        position = 0
        while agenda and least_length <= self.max_length:
            node = agenda.pop()
            if isinstance(node, int):
                nodes[node] = (nodes[node][0], position, nodes[node][2])
                continue
            agenda.append(len(nodes))
            nodes.append((position, position, node.symbol))
            children = node.children
            if node.span:
                children = self._inside_prefix(node.symbol, *node.span)
            elif not children:
                if children := self._after_prefix(node.symbol):
                    least_length += 1
                else:
                    token_ids.append(self._token(node.symbol))
            agenda += reversed(children)
            position += not children
        return None if agenda else Completion(token_ids, nodes)

    def _spine(self) -> tuple[_Node, int]:
        """Sample the path from the last token up. Return its root, and the tree's least length."""
        if not self.length:
            return _Node(self._choose(self._roots)), 1
        start, least_length = self.length - 1, self.length
        emitter = self.grammar.first_emitter + self._choose(self.chart.last_emitters)
        node = _Node(emitter, span=(start, self.length))
        while least_length <= self.max_length:
            option = self._choose(self._parents, node.symbol, start)
            parent_start, parent = divmod(option, self.sums.nonterminals)
            if parent_start > start:
                break
            if parent_start == start:
                right = self._choose(self._siblings, Role.RIGHT, parent, node.symbol, None)
                node, least_length = _Node(parent, (node, _Node(right))), least_length + 1
            else:
                span = parent_start, start
                left = self._choose(self._siblings, Role.LEFT, parent, node.symbol, span)
                node, start = _Node(parent, (_Node(left, span=span), node)), parent_start
        return node, least_length

    def _inside_prefix(self, parent: int, start: int, end: int) -> tuple[_Node, ...]:
        """Sample the children of a symbol that covers a span of the prefix."""
        if end - start == 1:
            return ()
        offset, left = divmod(self._choose(self._splits, parent, start, end), self.sums.symbols)
        split = start + 1 + offset
        right = self._choose(self._siblings, Role.RIGHT, parent, left, (split, end))
        return _Node(left, span=(start, split)), _Node(right, span=(split, end))

    def _after_prefix(self, parent: int) -> tuple[_Node, ...]:
        """Sample the children of a symbol after the prefix. It has none if it emits a token."""
        left = self._choose(self._expansions, parent) if parent < self.sums.nonterminals else None
        if left is None or left == self.sums.symbols:
            return ()
        return _Node(left), _Node(self._choose(self._siblings, Role.RIGHT, parent, left, None))

    def _token(self, emitter: int) -> int:
        return self._choose(self._emissions, emitter)

    def _choose(self, weigh: Callable[..., Tensor], *given: Hashable) -> int:
        """Sample an index into the flattened log weights `weigh(*given)`, which are cached."""
        if (key := (weigh, given)) not in self._options:
            weights = weigh(*given).flatten().cpu().double().softmax(0)
            options = weights.nonzero()[:, 0]
            self._options[key] = options.tolist(), weights[options].cumsum(0).tolist()
        options_left, bounds = self._options[key]
        return self.source.choices(options_left, cum_weights=bounds)[0]

    def _roots(self) -> Tensor:
        return self.grammar.start + self.grammar.totals

    def _parents(self, child: int, start: int) -> Tensor:
        """Weigh each parent at each start up to the child's own, and then the child as the root."""
        only, phrases = self._one_hot(Role.LEFT, child), self.chart.phrases
        above_left = phrases[start] + self.sums.third(Role.PARENT, only, self.grammar.totals)
        if not start:
            return torch.cat([above_left.flatten(), self.grammar.start[0, :, child]])
        above_right = self.sums.third(Role.PARENT, self.chart.columns[start - 1], only)
        return torch.cat([torch.cat(phrases[:start], 1) + above_right, above_left], 1)

    def _siblings(
        self, role: Role, parent: int, child: int, span: tuple[int, int] | None
    ) -> Tensor:
        """Weigh each symbol in `role` beside `child`, over a span of the prefix or any string."""
        rules = self.sums.third(
            role, self._one_hot(Role.PARENT, parent), self._one_hot(role, child)
        )
        return rules + (self._inside(*span) if span else self.grammar.totals)

    def _splits(self, parent: int, start: int, end: int) -> Tensor:
        """Weigh each left child at each split."""
        lefts = torch.cat([self._inside(start, split) for split in range(start + 1, end)], 1)
        rights = self.chart.columns[end - 1][:, start + 1 :]
        return lefts + self.sums.third(Role.LEFT, self._one_hot(Role.PARENT, parent), rights)

    def _expansions(self, parent: int) -> Tensor:
        """Weigh each left child, and then the emission of a token."""
        totals = self.grammar.totals
        lefts = self.sums.left_children(self._one_hot(Role.PARENT, parent), totals) + totals
        return torch.cat([lefts, self.grammar.lexical[..., parent, None]], -1)

    def _emissions(self, emitter: int) -> Tensor:
        return self.grammar.emissions[:, emitter - self.grammar.first_emitter]

    def _inside(self, start: int, end: int) -> Tensor:
        return self.chart.columns[end - 1][:, start, None]

    def _one_hot(self, role: Role, symbol: int) -> Tensor:
        only = self.grammar.totals.new_full((1, 1, self.sums.size(role)), -torch.inf)
        only[..., symbol] = 0
        return only
