"""Derivations drawn from a list of rules."""

import random
from collections.abc import Iterable
from itertools import accumulate

from grammar_torch.corpus import Bracket, Sentence
from grammar_torch.grammar.cfg.productions import START, Production, Terminal, by_parent

MAX_LENGTH = 200
_MAX_NODES_PER_TOKEN = 50  # Unary rules can go round and round without making a sentence longer.


class Sampler:
    """Expands the leftmost symbol until none is left."""

    def __init__(self, productions: Iterable[Production], seed: int, max_length: int) -> None:
        self.random, self.max_length = random.Random(seed), max_length
        self.choices = {
            parent: (rules, list(accumulate(rule.probability for rule in rules)))
            for parent, rules in by_parent(productions).items()
        }

    def draw(self) -> Sentence | None:
        """An untagged sentence with a bracket for every node, or None if the derivation runs on."""
        words: list[str] = []
        brackets: list[Bracket] = []
        agenda: list[str | Terminal | int] = [START]  # An int closes the bracket at that index.
        least_length = 1
        while agenda:
            task = agenda.pop()
            if isinstance(task, Terminal):
                words.append(task.token)
            elif isinstance(task, int):
                brackets[task] = brackets[task]._replace(end=len(words))
            elif task not in self.choices or len(brackets) > _MAX_NODES_PER_TOKEN * self.max_length:
                return None
            else:
                rules, bounds = self.choices[task]
                children = self.random.choices(rules, cum_weights=bounds)[0].children
                least_length += len(children) - 1
                if least_length > self.max_length:
                    return None
                agenda += [len(brackets), *reversed(children)]
                brackets.append(Bracket(len(words), len(words), task))
        return Sentence(tuple(words), None, tuple(brackets[1:]))
