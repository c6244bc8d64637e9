"""Unary chains as single labels, and the labels that a given bracket leaves open."""

from collections.abc import Iterable, Sequence

from grammar_torch.corpus import Sentence, Span
from grammar_torch.corpus.brackets import has_labelled_root

Chain = tuple[str, ...]  # From the top down.

#: The number of the label of a span that is no phrase.
EMPTY = 0
#: What stands over a sentence where training, as on chunks, showed no sentence's own label.
TOP: Chain = ("TOP",)


def chains_of(sentence: Sentence) -> dict[Span, Chain]:
    """The labels on each bracketed span, which may be none."""
    chains: dict[Span, Chain] = {}
    for start, end, label in sentence.brackets:
        chains[start, end] = chains.get((start, end), ()) + ((label,) if label else ())
    return chains


def collect_chains(sentences: Sequence[Sentence]) -> list[Chain]:
    chains = {chain for sentence in sentences for chain in chains_of(sentence).values() if chain}
    return sorted(chains | {TOP} if chains and are_rootless(sentences) else chains)


def are_rootless(sentences: Sequence[Sentence]) -> bool:
    """Whether none has a label over its phrases. A sentence of one chunk has not."""
    return not any(has_labelled_root(s) and len(s.spans) > 1 for s in sentences)


class Labels:
    """The `chains` that a span may bear, after the empty one, and the `names` that they use."""

    def __init__(self, chains: Iterable[Sequence[str]]) -> None:
        listed = list(chains)
        for chain in listed:
            if isinstance(chain, str) or not chain or not all(isinstance(x, str) for x in chain):
                raise ValueError(f"labels holds {chain!r}, which is not a list of names")
        self.chains: list[Chain] = [(), *map(tuple, listed)]
        self.names = sorted({name for chain in self.chains for name in chain})
        self._open: dict[tuple[Chain, bool], list[bool]] = {}

    def open_to(self, given: Chain, is_whole: bool) -> list[bool]:
        """For each chain, whether a bracket labelled `given` may be it.

        Unless the chain `is_whole`, more labels may stand on the same span. One that training
        never saw tells only that the span is a phrase.
        """
        if (given, is_whole) not in self._open:
            fitting = [c for c in self.chains[1:] if set(given) <= set(c)] or self.chains[1:]
            if is_whole and given in fitting:
                fitting = [given]
            self._open[given, is_whole] = [chain in fitting for chain in self.chains]
        return self._open[given, is_whole]

    def membership(self) -> list[list[bool]]:
        """`[chains, names]`: whether the chain has that name in it."""
        return [[name in chain for name in self.names] for chain in self.chains]
