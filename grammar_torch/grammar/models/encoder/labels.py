"""Span labels. A unary chain is collapsed into one label, and a non-phrase has the empty label.

This is the scheme of Stern, Andreas and Klein (2017).
"""

from collections.abc import Iterable, Sequence

from grammar_torch.corpus import Sentence, Span
from grammar_torch.corpus.brackets import has_labelled_root

Chain = tuple[str, ...]  # From the top down.

#: The index of the empty chain, which labels a span that is not a phrase.
EMPTY = 0
#: The root's label if the training data has no root labels, as with chunks.
TOP: Chain = ("TOP",)


def chains_of(sentence: Sentence) -> dict[Span, Chain]:
    """Return the chain of labels on each bracketed span. An unlabelled bracket gives `()`."""
    chains: dict[Span, Chain] = {}
    for start, end, label in sentence.brackets:
        chains[start, end] = chains.get((start, end), ()) + ((label,) if label else ())
    return chains


def collect_chains(sentences: Sequence[Sentence]) -> list[Chain]:
    """Return the sorted non-empty chains of `sentences`, with `TOP` if they lack root labels."""
    chains = {chain for sentence in sentences for chain in chains_of(sentence).values() if chain}
    return sorted(chains | {TOP} if chains and are_rootless(sentences) else chains)


def are_rootless(sentences: Sequence[Sentence]) -> bool:
    """Return whether no sentence has a labelled root above other brackets.

    A sentence that consists of a single chunk does not count as having a root.
    """
    return not any(has_labelled_root(s) and len(s.spans) > 1 for s in sentences)


class Labels:
    """A grammar's label set: `chains`, the empty one first, and the sorted `names` in them."""

    def __init__(self, chains: Iterable[Sequence[str]]) -> None:
        listed = list(chains)
        for chain in listed:
            if isinstance(chain, str) or not chain or not all(isinstance(x, str) for x in chain):
                raise ValueError(f"labels holds {chain!r}, which is not a list of names")
        self.chains: list[Chain] = [(), *map(tuple, listed)]
        self.names = sorted({name for chain in self.chains for name in chain})
        self._open: dict[tuple[Chain, bool], list[bool]] = {}  # The cache of `compatible`.

    def compatible(self, given: Chain, is_complete: bool) -> list[bool]:
        """Return, for each of `chains`, whether it agrees with a bracket annotated as `given`.

        A chain agrees if it contains all the given labels. If `given` is known to be the span's
        complete chain, and is one of `chains`, only that chain agrees. If no chain contains the
        labels, the bracket says only that the span is a phrase, so all non-empty chains agree.
        """
        if (given, is_complete) not in self._open:
            matches = [c for c in self.chains[1:] if set(given) <= set(c)] or self.chains[1:]
            if is_complete and given in matches:
                matches = [given]
            self._open[given, is_complete] = [chain in matches for chain in self.chains]
        return self._open[given, is_complete]

    def membership(self) -> list[list[bool]]:
        """Return the matrix `[chains, names]` that is True where the chain contains the name."""
        return [[name in chain for name in self.names] for chain in self.chains]
