"""Conversion to Chomsky normal form, as a differentiable function of the original rule weights.

Three transforms keep the probability of every string:

1. A long rule `A -> B C D E` becomes `A -> B A/B`, `A/B -> C D+E` and `D+E -> D E`. The second rule
carries the weight, and the others have weight 1.
2. A terminal in a rule with several children gets a preterminal of its own.
3. Unary rules are removed. If A derives B by unary rules, A gets a copy of each of B's other rules,
multiplied by the total weight of the chains from A to B.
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
from grammar_torch.grammar.cfg.unary_chains import UnaryChains, index_table, require_room_for_copies
from grammar_torch.runtime.gc_pause import collector_paused
from grammar_torch.runtime.limits import require_memory

_LONGEST_NAME = 64  # Children. Names that listed all of them would take quadratic space.


class Rest(NamedTuple):
    """The helper symbol `A/B`: the remaining children of the long rules of A that start with B."""

    parent: str
    first: str | Terminal

    def __str__(self) -> str:
        return f"{self.parent}/{self.first}"


class Tail(NamedTuple):
    """The helper symbol `D+E`: a suffix of a long rule, shared by all rules that end with it."""

    number: int
    name: str

    def __str__(self) -> str:
        return self.name


Symbol = str | Terminal | Rest | Tail


class NormalForm(nn.Module):
    """A module that maps the weights of `productions` to weights in Chomsky normal form.

    The structure is built once. Each output weight is a sum of entries, and each entry is the
    weight of one production times that of one link of `UnaryChains`.

    Attributes:
        symbols: The S symbols: those that emit no terminal, then those that both emit and have
            binary rules, then those that only emit.
        nonterminals: N. Only the first N symbols have binary rules.
        preterminals: T. Only the last T symbols emit.
        terminals: V, the size of the vocabulary.
    """

    binary: Tensor  # [3, rules]: parent, left, right
    slots: Tensor  # [slots]: the indices in use in the concatenation of emissions, root and rules
    entries: Tensor  # [3, entries]: index into `slots`, link of the unary chains, production

    @collector_paused()
    def __init__(self, productions: Sequence[Production], vocabulary: Vocabulary) -> None:
        super().__init__()
        unary = [(r.parent, str(r.children[0]), i) for i, r in enumerate(productions) if r.is_unary]
        entered = {child for r in productions if not r.is_unary for child in r.nonterminals}
        self.chains = UnaryChains(unary, entered)
        link_of = self.chains.link_of
        ancestor_links: dict[Symbol, list[tuple[Symbol, int]]] = {
            bottom: [(top, link_of[top, bottom]) for top in ancestors]
            for bottom, ancestors in self.chains.ancestors.items()
        }
        binarised = _binarised(productions)
        require_room_for_copies(sum(len(ancestor_links.get(parent, ())) for parent, _ in binarised))
        folded = [
            (top, children, link, source)
            for (parent, children), source in binarised.items()
            for top, link in ancestor_links.get(parent) or [(parent, 0)]
        ]
        branching = {top for top, children, *_ in folded if len(children) == 2}
        emitting = {top for top, children, *_ in folded if len(children) == 1} - {START}
        mentioned = [s for rule in productions for s in (rule.parent, *rule.nonterminals)]
        symbols = dict.fromkeys([*mentioned, *(top for top, *_ in folded)])
        del symbols[START]
        self.symbols = sorted(symbols, key=lambda s: (s in emitting) * (2 - (s in branching)))
        self.preterminals = len(emitting)
        self.nonterminals = max(1, len(symbols) - len(emitting - branching))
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
        """Convert `log_weights [productions]` to log `emissions [V, T]`, `rules [R]`, `root [S]`.

        Unary chains are summed. With `best` they are maximised instead, for Viterbi decoding.
        """
        weights = nn.functional.pad(log_weights.exp(), (0, 1), value=1.0)  # Index -1 reads 1.
        slots, links, sources = self.entries
        values = self.chains(weights, best)[links] * weights[sources]
        # Most emissions of a large grammar are absent, so take logs of only the slots in use.
        merged = values.new_zeros(len(self.slots)).scatter_reduce(
            0, slots, values, "amax" if best else "sum"
        )
        sizes = [self.terminals * self.preterminals, len(self.symbols), self.binary.shape[1]]
        cure = "Give the grammar fewer terminals, or fewer symbols that emit them"
        require_memory(sum(sizes), values, "The table of emissions", cure)
        logs = values.new_full([sum(sizes)], -math.inf).index_put_(
            (self.slots,), log_math.log(merged)
        )
        emissions, root, rules = logs.split(sizes)
        return emissions.view(self.terminals, self.preterminals), rules, root

    def _refuse_endless_cycles(self, productions: Sequence[Production]) -> None:
        """Raise `GrammarError` if a cycle of unary rules has probability 1, so its sum diverges."""
        weights = torch.tensor([rule.probability for rule in productions], dtype=torch.float64)
        chains = self.chains
        diagonal = chains(weights)[: chains.links.shape[1]][
            chains.links[0] == chains.links[1]
        ].nan_to_num(math.inf)
        links, sources = chains.rules
        endless = sources[diagonal[chains.links[0, links]] > 1e9]
        if len(endless):
            raise GrammarError(
                f"`{productions[int(endless[0])]}` is in a cycle of unary rules that has no way "
                "out. Give one of its symbols another rule."
            )


def _binarised(productions: Sequence[Production]) -> dict[tuple[Symbol, tuple[Symbol, ...]], int]:
    """Binarise the productions that are not unary.

    Returns:
        For each start, lexical or binary rule (parent, children), the index of the production whose
        weight it carries, or -1 if its weight is 1.
    """
    rules: dict[tuple[Symbol, tuple[Symbol, ...]], int] = {}
    tails: dict[tuple[Symbol, Symbol], Tail] = {}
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
        for at, suffix in enumerate(_suffixes(children, tails)):
            rules[parent, (children[at], suffix)] = source if at == 0 else -1
            parent = suffix
        if len(children) == 1:
            rules[parent, children] = source
    return rules


def _suffixes(children: Children, tails: dict[tuple[Symbol, Symbol], Tail]) -> list[Symbol]:
    """Return the symbol of each proper suffix, the longest first, adding new ones to `tails`."""
    suffixes: list[Symbol] = list(children[1:][-1:])
    for at in range(len(children) - 2, 0, -1):
        key = (children[at], suffixes[-1])
        if key not in tails:
            is_long = len(children) - at > _LONGEST_NAME
            name = f"{key[0]}+…{len(tails)}" if is_long else f"{key[0]}+{key[1]}"
            tails[key] = Tail(len(tails), name)
        suffixes.append(tails[key])
    return suffixes[::-1]
