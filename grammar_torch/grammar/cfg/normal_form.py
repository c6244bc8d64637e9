"""Chomsky normal form, as a differentiable function of the original rules' weights.

A long rule `A -> B C D E` becomes `A -> B A/B`, `A/B -> C D+E` and `D+E -> D E`, with its weight
on the second. A terminal among nonterminals gets a symbol of its own. A unary chain from A down to
B is folded into copies of B's rules for A, so that every string keeps its probability.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from grammar_torch.chart import log_math
from grammar_torch.corpus import Vocabulary
from grammar_torch.errors import GrammarError
from grammar_torch.grammar.cfg.estimation import sum_by
from grammar_torch.grammar.cfg.productions import START, Children, Production, Terminal

_MAX_SQUARINGS = 40


class Rest(NamedTuple):
    """What follows the first child in the long rules of one parent."""

    parent: str
    first: str | Terminal

    def __str__(self) -> str:
        return f"{self.parent}/{self.first}"


class Tail(NamedTuple):
    """The last children of a long rule."""

    children: Children

    def __str__(self) -> str:
        return "+".join(map(str, self.children))


Symbol = str | Terminal | Rest | Tail


class NormalForm(nn.Module):
    """The binary rules, emissions and start weights that a list of productions comes to."""

    binary: Tensor  # [3, rules]: parent, left, right
    entries: Tensor  # [3, entries]: output slot, cell of the closure, production
    unary: Tensor  # [2, unary rules]: cell of the closure, production

    def __init__(self, productions: Sequence[Production], vocabulary: Vocabulary) -> None:
        super().__init__()
        unary = [(r.parent, str(r.children[0]), i) for i, r in enumerate(productions) if r.is_unary]
        ancestors = _ancestors([(parent, child) for parent, child, _ in unary])
        # Node 0 stands for every symbol that is in no unary rule.
        node: dict[Symbol, int] = {name: index for index, name in enumerate(ancestors, 1)}
        self.nodes = len(node) + 1
        folded = [
            (top, children, node.get(top, 0) * self.nodes + node.get(parent, 0), source)
            for (parent, children), source in _binarised(productions).items()
            for top in ancestors.get(parent, [parent])
        ]
        rewriting = {top for top, children, *_ in folded if len(children) == 2}
        emitting = {top for top, children, *_ in folded if len(children) == 1} - {START}
        mentioned = [s for rule in productions for s in (rule.parent, *rule.nonterminals)]
        symbols = dict.fromkeys([*mentioned, *(top for top, *_ in folded)])
        del symbols[START]
        self.symbols = sorted(symbols, key=lambda s: (s in emitting) * (2 - (s in rewriting)))
        self.preterminals = len(emitting)
        self.nonterminals = max(1, len(symbols) - len(emitting - rewriting))
        self.terminals = len(vocabulary)

        index = {symbol: position for position, symbol in enumerate(self.symbols)}
        token_index: dict[Symbol, int] = {Terminal(t): i for i, t in enumerate(vocabulary.tokens)}
        first_preterminal = len(index) - self.preterminals
        first_root = self.terminals * self.preterminals
        first_rule = first_root + len(index)
        binary: dict[tuple[int, ...], int] = {}
        entries = []
        for top, children, cell, source in folded:
            if top == START:
                slot = first_root + index[children[0]]
            elif len(children) == 1:
                slot = token_index[children[0]] * self.preterminals + index[top] - first_preterminal
            else:
                rule = (index[top], index[children[0]], index[children[1]])
                slot = first_rule + binary.setdefault(rule, len(binary))
            entries.append((slot, cell, source))
        chained = [(node[parent] * self.nodes + node[child], i) for parent, child, i in unary]
        for name, rows, width in [
            ("binary", list(binary), 3),
            ("entries", entries, 3),
            ("unary", chained, 2),
        ]:
            table = torch.tensor(rows, dtype=torch.long).view(-1, width).T.contiguous()
            self.register_buffer(name, table, persistent=False)
        self._refuse_endless_cycles(productions)

    def forward(self, log_weights: Tensor, best: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Log `emissions [V, T]`, `rules [R]` and `root [S]`, by all chains or the `best`."""
        weights = nn.functional.pad(log_weights.exp(), (0, 1), value=1.0)
        steps = self._steps(weights)
        closure = _best_chains(steps) if best else _all_chains(steps)
        slots, cells, sources = self.entries
        values = closure.flatten()[cells] * weights[sources]
        sizes = [self.terminals * self.preterminals, len(self.symbols), self.binary.shape[1]]
        merged = values.new_zeros(sum(sizes)).scatter_reduce(
            0, slots, values, "amax" if best else "sum"
        )
        emissions, root, rules = log_math.log(merged).split(sizes)
        return emissions.view(self.terminals, self.preterminals), rules, root

    def _steps(self, weights: Tensor) -> Tensor:
        cells, sources = self.unary
        return sum_by(weights[sources], cells, self.nodes**2).view(self.nodes, self.nodes)

    def _refuse_endless_cycles(self, productions: Sequence[Production]) -> None:
        weights = torch.tensor([rule.probability for rule in productions], dtype=torch.float64)
        returns = _all_chains(self._steps(weights)).diagonal().nan_to_num(math.inf)
        cells, sources = self.unary
        endless = sources[returns[cells // self.nodes] > 1e9]
        if len(endless):
            raise GrammarError(
                f"`{productions[int(endless[0])]}` is in a cycle of unary rules that has no way "
                "out. Give one of its symbols another rule."
            )


def _binarised(productions: Sequence[Production]) -> dict[tuple[Symbol, tuple[Symbol, ...]], int]:
    """Each start, lexical and binary rule, with the production whose weight it has, or -1 for 1."""
    rules: dict[tuple[Symbol, tuple[Symbol, ...]], int] = {}
    for source, production in enumerate(productions):
        if production.is_unary:
            continue
        parent: Symbol = production.parent
        children = production.children
        if len(children) > 1:
            rules |= {(child, (child,)): -1 for child in children if isinstance(child, Terminal)}
        if len(children) > 2:
            rest = Rest(production.parent, children[0])
            rules[parent, (children[0], rest)] = -1
            parent, children = rest, children[1:]
        while len(children) > 2:
            tail = Tail(children[1:])
            rules[parent, (children[0], tail)] = source
            parent, children, source = tail, children[1:], -1
        rules[parent, children] = source
    return rules


def _ancestors(edges: list[tuple[str, str]]) -> dict[Symbol, list[Symbol]]:
    """For each symbol of a unary rule, itself and all that reach it by such rules."""
    parents = defaultdict(list)
    for parent, child in edges:
        parents[child].append(parent)
    found: dict[Symbol, list[Symbol]] = {}
    for symbol in dict.fromkeys(name for edge in edges for name in edge):
        reached, frontier = {symbol: None}, [symbol]
        while frontier:
            fresh = [parent for parent in parents[frontier.pop()] if parent not in reached]
            reached |= dict.fromkeys(fresh)
            frontier += fresh
        found[symbol] = list(reached)
    return found


def _all_chains(steps: Tensor) -> Tensor:
    """I + U + U² + ..., as (I + U)(I + U²)(I + U⁴)..., which unlike an inverse never subtracts."""
    total, power = torch.eye(len(steps), dtype=steps.dtype, device=steps.device), steps
    for _ in range(_MAX_SQUARINGS):
        total, before = total + total @ power, total
        if total.equal(before) or total.max() > 1e12:
            break
        power = power @ power
    return total


def _best_chains(steps: Tensor) -> Tensor:
    """Floyd and Warshall's algorithm, over products."""
    best = steps.clone().fill_diagonal_(1)
    for middle in range(len(best)):
        best = best.maximum(best[:, middle, None] * best[middle])
    return best
