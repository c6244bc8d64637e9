"""Chomsky normal form, as a differentiable function of the original rules' weights.

A long rule `A -> B C D E` becomes `A -> B A/B`, `A/B -> C D+E` and `D+E -> D E`, with its weight
on the second. A terminal among nonterminals gets a symbol of its own. A unary chain from A down to
B is folded into copies of B's rules for A, so that every string keeps its probability.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from grammar_torch.chart.toolkit import log_math
from grammar_torch.corpus import Vocabulary
from grammar_torch.errors import GrammarError
from grammar_torch.grammar.cfg.productions import START, Children, Production, Terminal
from grammar_torch.grammar.cfg.unary_chains import UnaryChains, index_table
from grammar_torch.runtime.gc_pause import collector_paused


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
    slots: Tensor  # the places in use, among all the emissions, start weights and rules end to end
    entries: Tensor  # [3, entries]: one of the slots, a link of the unary chains, a production

    @collector_paused()
    def __init__(self, productions: Sequence[Production], vocabulary: Vocabulary) -> None:
        super().__init__()
        unary = [(r.parent, str(r.children[0]), i) for i, r in enumerate(productions) if r.is_unary]
        self.chains = UnaryChains(unary)
        link_of = self.chains.link_of
        tops: dict[Symbol, list[tuple[Symbol, int]]] = {
            bottom: [(top, link_of[top, bottom]) for top in ancestors]
            for bottom, ancestors in self.chains.ancestors.items()
        }
        folded = [
            (top, children, link, source)
            for (parent, children), source in _binarised(productions).items()
            for top, link in tops.get(parent) or [(parent, 0)]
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
        slots: dict[int, int] = {}
        entries = []
        for top, children, link, source in folded:
            if top == START:
                slot = first_root + index[children[0]]
            elif len(children) == 1:
                slot = token_index[children[0]] * self.preterminals + index[top] - first_preterminal
            else:
                rule = (index[top], index[children[0]], index[children[1]])
                slot = first_rule + binary.setdefault(rule, len(binary))
            entries.append((slots.setdefault(slot, len(slots)), link, source))
        self.register_buffer("binary", index_table(list(binary), 3), persistent=False)
        self.register_buffer("slots", torch.tensor(list(slots)), persistent=False)
        self.register_buffer("entries", index_table(entries, 3), persistent=False)
        self._refuse_endless_cycles(productions)

    def forward(self, log_weights: Tensor, best: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Log `emissions [V, T]`, `rules [R]` and `root [S]`, by all chains or the `best`."""
        weights = nn.functional.pad(log_weights.exp(), (0, 1), value=1.0)
        slots, links, sources = self.entries
        values = self.chains(weights, best)[links] * weights[sources]
        # Most emissions of a large grammar are absent, so only the slots in use take a logarithm.
        merged = values.new_zeros(len(self.slots)).scatter_reduce(
            0, slots, values, "amax" if best else "sum"
        )
        sizes = [self.terminals * self.preterminals, len(self.symbols), self.binary.shape[1]]
        logs = values.new_full([sum(sizes)], -math.inf).index_put_(
            (self.slots,), log_math.log(merged)
        )
        emissions, root, rules = logs.split(sizes)
        return emissions.view(self.terminals, self.preterminals), rules, root

    def _refuse_endless_cycles(self, productions: Sequence[Production]) -> None:
        weights = torch.tensor([rule.probability for rule in productions], dtype=torch.float64)
        chains = self.chains
        stays = chains(weights)[chains.links[0] == chains.links[1]].nan_to_num(math.inf)
        links, sources = chains.rules
        endless = sources[stays[chains.links[0, links]] > 1e9]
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
