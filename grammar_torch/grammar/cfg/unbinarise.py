"""From a derivation in Chomsky normal form back to trees in a grammar's own symbols."""

import heapq
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache

from grammar_torch.corpus import Bracket
from grammar_torch.grammar.cfg.normal_form import Rest, Symbol
from grammar_torch.grammar.cfg.productions import START, Children, Production, Terminal
from grammar_torch.grammar.cfg.trees import Derivation, Reading

Chain = tuple[float, tuple[str, ...]]  # its cost, -log p, and its labels from the top down


class Unbinariser:
    """Splices out helper symbols, and puts back the likeliest unary chains."""

    def __init__(
        self, productions: Sequence[Production], symbols: Sequence[Symbol], tokens: Sequence[str]
    ) -> None:
        self.symbols, self.tokens = symbols, tokens
        self.parent_costs: dict[Children, dict[str, float]] = defaultdict(dict)
        self.steps: dict[str, list[tuple[str, float]]] = defaultdict(list)
        for rule in productions:
            cost = -math.log(rule.probability)
            if rule.is_unary:
                self.steps[rule.parent].append((rule.nonterminals[0], cost))
            elif rule.parent != START:
                self.parent_costs[rule.children][rule.parent] = cost
        self.walks, self.chains = cache(self._walks), cache(self._chains)

    def __call__(
        self, derivation: Derivation, tokens: Sequence[int], log_weight: float, count: int
    ) -> list[Reading]:
        nodes = self._nodes(derivation, tokens, count)
        # Each variant is its extra cost, and the nodes at which it leaves the best chain.
        variants: list[tuple[float, dict[int, tuple[str, ...]]]] = [(0.0, {})]
        for place, (_, _, chains) in enumerate(nodes):
            for cost, changes in list(variants):
                variants += [
                    (cost + other - chains[0][0], changes | {place: labels})
                    for other, labels in chains[1:]
                ]
            variants = sorted(variants, key=lambda variant: variant[0])[:count]
        return [
            Reading(
                tuple(
                    Bracket(i, j, label)
                    for place, (i, j, chains) in enumerate(nodes)
                    for label in changes.get(place, chains[0][1])
                ),
                log_weight - cost,
            )
            for cost, changes in variants
        ]

    def _nodes(
        self, derivation: Derivation, tokens: Sequence[int], count: int
    ) -> list[tuple[int, int, list[Chain]]]:
        """The spans of the grammar's own symbols in preorder, each with the chains it may hide."""
        nodes = []
        finished: list[tuple[Symbol, Children]] = []
        for i, j, index in reversed(derivation):
            symbol, bottom = self.symbols[index], None
            children: Children
            if j - i > 1:
                (_, left), (right_symbol, right) = finished.pop(), finished.pop()
                children = left + right
                bottom = right_symbol.parent if isinstance(right_symbol, Rest) else None
            elif isinstance(symbol, Terminal):
                children = (symbol,)
            else:
                children = (Terminal(self.tokens[tokens[i]]),) if tokens[i] >= 0 else ()
            if isinstance(symbol, str):
                nodes.append((i, j, self.chains(symbol, children, bottom, count)))
                children = (symbol,)
            finished.append((symbol, children))
        return nodes[::-1]

    def _chains(self, top: str, children: Children, bottom: str | None, count: int) -> list[Chain]:
        """The cheapest ways from `top` to `children`; a fallback or minimum-risk node has none."""
        found = [
            (cost + last, labels)
            for parent, last in self.parent_costs.get(children, {}).items()
            if bottom in (None, parent)
            for cost, labels in self.walks(top, count).get(parent, ())
        ]
        return sorted(found)[:count] or [(0.0, (top,))]

    def _walks(self, top: str, count: int) -> dict[str, list[Chain]]:
        """The `count` cheapest unary chains from `top` to each symbol."""
        found: dict[str, list[Chain]] = defaultdict(list)
        agenda: list[Chain] = [(0.0, (top,))]
        while agenda:
            cost, labels = heapq.heappop(agenda)
            if len(found[labels[-1]]) < count:
                found[labels[-1]].append((cost, labels))
                for child, step in self.steps.get(labels[-1], ()):
                    heapq.heappush(agenda, (cost + step, (*labels, child)))
        return found
