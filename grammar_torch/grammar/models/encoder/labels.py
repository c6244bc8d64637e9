"""An encoder grammar's labels: those of a `TreeCodec`, with a root for data that has none."""

from collections.abc import Iterable, Sequence

from grammar_torch.corpus import Sentence
from grammar_torch.corpus.brackets import has_labelled_root
from grammar_torch.grammar.codec import Chain, TreeCodec, chains_in, label_of
from grammar_torch.grammar.demands import Demand, holds

#: The root's label if the training data has no root labels, as with chunks.
TOP: Chain = ("TOP",)


def collect_chains(sentences: Sequence[Sentence]) -> list[Chain]:
    """Return the sorted non-empty chains of `sentences`, with `TOP` if they lack root labels."""
    chains = chains_in(sentences)
    return sorted(chains | {TOP} if chains and are_rootless(sentences) else chains)


def are_rootless(sentences: Sequence[Sentence]) -> bool:
    """Return whether no sentence has a labelled root above other brackets.

    A sentence that consists of a single chunk does not count as having a root.
    """
    return not any(has_labelled_root(s) and len(s.spans) > 1 for s in sentences)


class Labels(TreeCodec):
    """A codec of these non-empty `chains`, which also has the sorted `names` in them."""

    def __init__(self, chains: Iterable[Sequence[str]]) -> None:
        listed = list(chains)
        for chain in listed:
            if isinstance(chain, str) or not chain or not all(isinstance(x, str) for x in chain):
                raise ValueError(f"labels holds {chain!r}, which is not a list of names")
        super().__init__(map(label_of, [(), *listed]))
        self.names = sorted({name for chain in self.chains for name in chain})

    def meeting(self, demand: Demand) -> list[bool]:
        """Return a flag for each chain. Labels that no chain holds ask only for a phrase."""
        if not demand.is_phrase:
            return [demand.is_phrase is None or not chain for chain in self.chains]
        known = [label for label in demand.labels if label in self.names]
        flags = [bool(chain) and holds(chain, known) for chain in self.chains]
        return flags if any(flags) else [*map(bool, self.chains)]

    def membership(self) -> list[list[bool]]:
        """Return the matrix `[chains, names]` that is True where the chain contains the name."""
        return [[name in chain for name in self.names] for chain in self.chains]
