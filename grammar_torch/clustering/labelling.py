"""Labels climb from the leaves: a bracket is ready once all its children have one."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

from grammar_torch.clustering.contexts import NO_PARENT, CorpusBrackets

LabelSequence = tuple[str, ...]
"""The labels of a bracket's children: terminals, and the names of groups."""


class Labelling:
    """The group of each bracket so far, and the ready brackets that still wait for one."""

    def __init__(self, corpus_brackets: CorpusBrackets) -> None:
        self.corpus_brackets = corpus_brackets
        self.labels = [""] * len(corpus_brackets)
        self.waiting: dict[LabelSequence, list[int]] = defaultdict(list)
        # The brackets of the sequences that were frequent enough to say what a group is like.
        self.clustered: dict[str, list[int]] = defaultdict(list)
        self._known: dict[LabelSequence, tuple[str, bool]] = {}
        self._unlabelled_children = Counter(corpus_brackets.parents)
        self._climb(b for b in range(len(corpus_brackets)) if b not in self._unlabelled_children)

    def sequence(self, bracket: int) -> LabelSequence:
        """The labels of the children of a ready bracket."""
        children, labels = self.corpus_brackets.children[bracket], self.labels
        return tuple([child if isinstance(child, str) else labels[child] for child in children])

    def assign(self, groups: Mapping[LabelSequence, str], *, clustered: bool) -> None:
        """Put waiting sequences in `groups`, with every bracket that this shows to be like them."""
        self._known.update({sequence: (group, clustered) for sequence, group in groups.items()})
        self._climb([bracket for sequence in groups for bracket in self.waiting.pop(sequence)])

    def rename(self, names: Mapping[str, str]) -> None:
        """Fold each group in `names` into another. Sequences that become equal wait together."""

        def renamed(sequence: LabelSequence) -> LabelSequence:
            return tuple(names.get(label, label) for label in sequence)

        self.labels = [names.get(label, label) for label in self.labels]
        for absorbed, kept in names.items():
            self.clustered[kept] += self.clustered.pop(absorbed)
        known, self._known = self._known, {}
        for sequence, (group, clustered) in known.items():
            self._known.setdefault(renamed(sequence), (names.get(group, group), clustered))
        waiting, self.waiting = self.waiting, defaultdict(list)
        self._climb(bracket for brackets in waiting.values() for bracket in brackets)

    def _climb(self, brackets: Iterable[int]) -> None:
        ready = list(brackets)
        for bracket in ready:  # The list grows as parents become ready.
            sequence = self.sequence(bracket)
            if sequence not in self._known:
                self.waiting[sequence].append(bracket)
                continue
            self.labels[bracket], clustered = self._known[sequence]
            if clustered:
                self.clustered[self.labels[bracket]].append(bracket)
            parent = self.corpus_brackets.parents[bracket]
            self._unlabelled_children[parent] -= 1
            if parent != NO_PARENT and not self._unlabelled_children[parent]:
                ready.append(parent)
