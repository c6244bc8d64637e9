"""The brackets of a corpus in one numbering, and the environments that they stand in."""

from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np
from scipy.sparse import csr_array

from grammar_torch.corpus import Sentence, Terminals
from grammar_torch.corpus.brackets import walk

NO_PARENT = -1


class CorpusBrackets:
    """Every bracket of a corpus, numbered in the corpus's order.

    A child is a terminal (a string) or the number of a bracket. An environment is the pair of
    terminals just before and after a bracket, with None at the sentence's edge.
    """

    def __init__(self, sentences: Iterable[Sentence], terminals: Terminals) -> None:
        self.children: list[list[str | int]] = []
        self.parents: list[int] = []
        self.terminals: set[str] = set()
        self.environments: dict[tuple[str | None, str | None], int] = {}
        seen: list[int] = []
        for sentence in sentences:
            tokens = sentence.tokens(terminals)
            self.terminals.update(tokens)
            self._add_brackets(sentence, tokens)
            padded = (None, *tokens, None)
            for start, end, _ in sentence.brackets:
                environment = padded[start], padded[end + 1]
                seen.append(self.environments.setdefault(environment, len(self.environments)))
        self._environment_of = np.array(seen, dtype=np.int64)

    def __len__(self) -> int:
        return len(self.parents)

    @property
    def possible_environments(self) -> int:
        """The pairs of neighbours, seen or not, that smoothing spreads its mass over."""
        return (len(self.terminals) + 1) ** 2

    def context_counts(self, rows: Sequence[Sequence[int]]) -> csr_array:
        """N(c, e) as `[rows, environments]`, where each row is a list of brackets."""
        brackets = np.fromiter(chain.from_iterable(rows), dtype=np.int64)
        owners = np.repeat(np.arange(len(rows)), [len(row) for row in rows])
        entries = np.ones(len(brackets)), (owners, self._environment_of[brackets])
        return csr_array(entries, shape=(len(rows), len(self.environments)))

    def _add_brackets(self, sentence: Sentence, tokens: Sequence[str]) -> None:
        path: list[tuple[int, list[str | int]]] = [(NO_PARENT, [])]
        for step in walk(sentence):
            parent, siblings = path[-1]
            if step is None:
                path.pop()
            elif isinstance(step, int):
                siblings.append(tokens[step])
            else:
                siblings.append(len(self))
                path.append((len(self), []))
                self.parents.append(parent)
                self.children.append(path[-1][1])
