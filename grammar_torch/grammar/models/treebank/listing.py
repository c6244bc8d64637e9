"""The rules of a `Refinement` as productions, and trees that are drawn from them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from grammar_torch.corpus import Sentence
from grammar_torch.grammar.cfg.productions import START, Children, Production, Terminal
from grammar_torch.grammar.cfg.sampling import Sampler
from grammar_torch.grammar.models.treebank.binarising import NO_CHILD
from grammar_torch.grammar.models.treebank.layout import offsets_of
from grammar_torch.grammar.models.treebank.refinement import Refinement


class Listing:
    """The rules of each symbol by its name. A split grammar has millions, so few are spelt out."""

    def __init__(self, member: Refinement, tokens: Sequence[str]) -> None:
        layout, self.names = member.layout, member.names()
        self.terminals = [(Terminal(token),) for token in tokens]
        self.symbols = {START: -1} | {name: at for at, name in enumerate(self.names)}
        self.labels = [layout.backbone.labels[each] for each in layout.categories.tolist()]
        entries = layout.entries()
        self.rows, self.pairs = offsets_of(entries[0].bincount()).tolist(), entries[1:].T.numpy()
        self.rules, self.root = member.rules.cpu(), member.root.cpu()
        self.words, self.first_tag = member.emissions().cpu(), layout.first_tag

    def productions(self, top: int | None) -> Iterator[Production]:
        """Yield the start rules, and then the `top` likeliest rules of each symbol, or all."""
        for name in self.symbols:
            values, order = torch.sort(self.probabilities(name), descending=True, stable=True)
            count = int(values[: None if name == START else top].count_nonzero())
            children = self.children(name, order[:count].tolist())
            for rule in zip(children, values[:count].tolist(), strict=True):
                yield Production(name, *rule)

    def probabilities(self, name: str) -> Tensor:
        if (symbol := self.symbols[name]) >= self.first_tag:
            return self.words[:, symbol - self.first_tag]
        return self.root if name == START else self.rules[self.rows[symbol] : self.rows[symbol + 1]]

    def children(self, name: str, places: list[int]) -> list[Children]:
        """Return the right sides of the rules at these `places` of `probabilities(name)`."""
        symbol, names = self.symbols[name], self.names
        if name == START:
            return [(names[at],) for at in places]
        if symbol >= self.first_tag:
            return [self.terminals[at] for at in places]
        pairs = self.pairs[self.rows[symbol] :][places].tolist()
        return [(names[b],) if c == NO_CHILD else (names[b], names[c]) for b, c in pairs]


class ListingSampler(Sampler):
    """Draws trees over the symbols or, if `is_labelled`, in the treebank's labels and shape."""

    def __init__(self, listing: Listing, seed: int, max_length: int, is_labelled: bool) -> None:
        super().__init__((), seed, max_length)
        self.listing, self.is_labelled = listing, is_labelled
        self.cumulative = cache(lambda name: listing.probabilities(name).double().cumsum(0).numpy())

    def draw(self) -> Sentence | None:
        if not ((tree := super().draw()) and self.is_labelled):
            return tree
        labels, symbols = self.listing.labels, self.listing.symbols
        brackets = (b._replace(label=labels[symbols[str(b.label)]]) for b in tree.brackets)
        return replace(tree, brackets=tuple(b for b in brackets if b.label is not None))

    def _expansion(self, symbol: str) -> Children | None:
        if not (cumulative := self.cumulative(symbol))[-1]:
            return None
        place = np.searchsorted(cumulative, (1 - self.random.random()) * cumulative[-1])
        return self.listing.children(symbol, [int(place)])[0]
