"""Ancestral sampling of sentences and their trees from a list of productions."""

import random
from collections.abc import Iterable
from itertools import accumulate

from grammar_torch.corpus import Bracket, Sentence
from grammar_torch.grammar.cfg.productions import START, Children, Production, Terminal, by_parent

MAX_LENGTH = 200
_MAX_NODES_PER_TOKEN = 50  # Unary cycles add nodes but no tokens, so cap the nodes too.


class Sampler:
    """Samples leftmost derivations of at most `max_length` tokens, reproducibly from `seed`."""

    def __init__(self, productions: Iterable[Production], seed: int, max_length: int) -> None:
        self.random, self.max_length = random.Random(seed), max_length
        self.choices = {
            parent: (rules, list(accumulate(rule.probability for rule in rules)))
            for parent, rules in by_parent(productions).items()
        }

    def draw(self) -> Sentence | None:
        """Return an untagged sentence with a bracket for every node.

        Return None if the derivation grows too large, or reaches a symbol that has no rules.
        """
        words: list[str] = []
        brackets: list[list] = []  # Start, end and label.
        agenda: list[str | Terminal | int] = [START]  # An int closes the bracket at that index.
        min_length = 1
        while agenda:
            task = agenda.pop()
            if isinstance(task, Terminal):
                words.append(task.token)
            elif isinstance(task, int):
                brackets[task][1] = len(words)
            else:
                has_room = len(brackets) <= _MAX_NODES_PER_TOKEN * self.max_length
                if not (has_room and (children := self._expansion(task))):
                    return None
                min_length += len(children) - 1
                if min_length > self.max_length:
                    return None
                agenda += [len(brackets), *reversed(children)]
                brackets.append([len(words), len(words), task])
        return Sentence(tuple(words), None, tuple(map(Bracket._make, brackets[1:])))

    def _expansion(self, symbol: str) -> Children | None:
        """Draw the right side of one of the rules of `symbol`, if it has any."""
        if symbol not in self.choices:
            return None
        rules, cumulative = self.choices[symbol]
        return self.random.choices(rules, cum_weights=cumulative)[0].children
