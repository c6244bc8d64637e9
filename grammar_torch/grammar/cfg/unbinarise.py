"""Convert a derivation in Chomsky normal form back to trees in the grammar's original symbols."""

import heapq
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache

from grammar_torch.corpus import Bracket
from grammar_torch.grammar.cfg.normal_form import Rest, Symbol
from grammar_torch.grammar.cfg.productions import START, Children, Production, Terminal
from grammar_torch.grammar.cfg.trees import Derivation, Reading

Chain = tuple[float, tuple[str, ...]]  # A unary chain: its cost -log p, and its labels, top first.


class Unbinariser:
    """A `Reader` that removes the helper symbols of `NormalForm` and restores its unary chains.

    Args:
        productions: The original rules.
        symbols: `NormalForm.symbols`.
        tokens: The vocabulary.
    """

    def __init__(
        self, productions: Sequence[Production], symbols: Sequence[Symbol], tokens: Sequence[str]
    ) -> None:
        self.symbols, self.tokens = symbols, tokens
        #: The cost of each rule that is not unary, by its children and then its parent.
        self.parent_costs: dict[Children, dict[str, float]] = defaultdict(dict)
        #: For each parent, the child and the cost of each of its unary rules.
        self.unary_rules: dict[str, list[tuple[str, float]]] = defaultdict(list)
        for rule in productions:
            cost = -math.log(rule.probability)
            if rule.is_unary:
                self.unary_rules[rule.parent].append((rule.nonterminals[0], cost))
            elif rule.parent != START:
                self.parent_costs[rule.children][rule.parent] = cost
        self.paths, self.chains = cache(self._shortest_paths), cache(self._chains)

    def __call__(
        self, derivation: Derivation, tokens: Sequence[int], log_weight: float, count: int
    ) -> list[Reading]:
        """Return up to `count` trees for `derivation`, best first. They differ in unary chains.

        `tokens` holds the sentence's ids, and `log_weight` is that of the best tree.
        """
        nodes = self._nodes(derivation, tokens, count)
        # A variant is its cost above the best tree's, and the chains in which it differs, by node.
        variants: list[tuple[float, dict[int, tuple[str, ...]]]] = [(0.0, {})]
        for index, (_, _, chains) in enumerate(nodes):
            for cost, changes in list(variants):
                variants += [
                    (cost + other - chains[0][0], changes | {index: labels})
                    for other, labels in chains[1:]
                ]
            variants = sorted(variants, key=lambda variant: variant[0])[:count]
        return [
            Reading(
                tuple(
                    Bracket(i, j, label)
                    for index, (i, j, chains) in enumerate(nodes)
                    for label in changes.get(index, chains[0][1])
                ),
                log_weight - cost,
            )
            for cost, changes in variants
        ]

    def _nodes(
        self, derivation: Derivation, tokens: Sequence[int], count: int
    ) -> list[tuple[int, int, list[Chain]]]:
        """Return (start, end, candidate chains) for each node that is no helper, in preorder."""
        nodes = []
        stack: list[tuple[Symbol, Children]] = []
        for i, j, index in reversed(derivation):
            symbol, bottom = self.symbols[index], None
            children: Children
            if j - i > 1:
                (_, left), (right_symbol, right) = stack.pop(), stack.pop()
                children = left + right
                bottom = right_symbol.parent if isinstance(right_symbol, Rest) else None
            elif isinstance(symbol, Terminal):
                children = (symbol,)
            else:
                children = (Terminal(self.tokens[tokens[i]]),) if tokens[i] >= 0 else ()
            if isinstance(symbol, str):
                nodes.append((i, j, self.chains(symbol, children, bottom, count)))
                children = (symbol,)
            stack.append((symbol, children))
        return nodes[::-1]

    def _chains(self, top: str, children: Children, bottom: str | None, count: int) -> list[Chain]:
        """Return the `count` cheapest unary chains from `top` to a parent of `children`.

        `bottom` fixes that parent, if known. A node from a fallback or from minimum-risk decoding
        may match no rule, and then gets the chain of `top` alone.
        """
        found = [
            (cost + rule_cost, labels)
            for parent, rule_cost in self.parent_costs.get(children, {}).items()
            if bottom in (None, parent)
            for cost, labels in self.paths(top, count).get(parent, ())
        ]
        return sorted(found)[:count] or [(0.0, (top,))]

    def _shortest_paths(self, top: str, count: int) -> dict[str, list[Chain]]:
        """Return the `count` cheapest unary chains from `top` to each symbol (Dijkstra)."""
        found: dict[str, list[Chain]] = defaultdict(list)
        agenda: list[Chain] = [(0.0, (top,))]
        while agenda:
            cost, labels = heapq.heappop(agenda)
            if len(found[labels[-1]]) < count:
                found[labels[-1]].append((cost, labels))
                for child, step in self.unary_rules.get(labels[-1], ()):
                    heapq.heappush(agenda, (cost + step, (*labels, child)))
        return found
