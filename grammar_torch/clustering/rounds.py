"""Rounds of grouping, from the brackets over terminals up to the roots.

A bracket is ready once all its children have labels. A round merges the groups so far and the new
frequent sequences, and puts the groups' names on the brackets, which makes more brackets ready.
Two groups that merge keep the older name, so the numbers can have gaps.
"""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from grammar_torch.clustering.agglomeration import Merge, merge_all, partition
from grammar_torch.clustering.contexts import CorpusBrackets
from grammar_torch.clustering.labelling import Labelling, LabelSequence
from grammar_torch.clustering.measures import (
    Bayes,
    Divergence,
    Measure,
    MeasureName,
    smoothed_log_ratios,
)
from grammar_torch.clustering.stopping import merges_to_make
from grammar_torch.errors import CorpusError, LimitError

MAX_SEQUENCES = 5000
_JOIN_BLOCK = 4096


@dataclass(frozen=True, repr=False)
class Round:
    """One agglomeration of `items`: the groups of earlier rounds by name, then new sequences.

    `brackets` lists the brackets of each item. Of the `merges`, the first `stop` were made.
    """

    items: tuple[str | LabelSequence, ...]
    brackets: tuple[list[int], ...]
    merges: tuple[Merge, ...]
    stop: int

    @property
    def group_count(self) -> int:
        """The groups that the round ends with."""
        return len(self.items) - self.stop

    @property
    def item_names(self) -> list[str]:
        """The items as text."""
        return [item if isinstance(item, str) else " ".join(item) for item in self.items]

    def __repr__(self) -> str:
        return f"<Round of {len(self.items)} items in {self.group_count} groups>"


class Grouper:
    """Labels brackets. Frequent sequences are clustered; rare ones wait until none is left."""

    def __init__(
        self,
        corpus_brackets: CorpusBrackets,
        measure: MeasureName,
        min_count: int,
        groups: int | None,
        observed_weight: float,
    ):
        self.corpus_brackets, self.labelling = corpus_brackets, Labelling(corpus_brackets)
        self.measure, self.min_count, self.groups = measure, min_count, groups
        self.observed_weight = observed_weight
        self.rounds: list[Round] = []
        self._names_given = 0

    def run(self, max_rounds: int | None) -> None:
        """Label every bracket."""
        self._require_frequent()
        while self.labelling.waiting:
            frequent = self._frequent() if len(self.rounds) < (max_rounds or math.inf) else []
            if frequent:
                self._cluster(frequent)
            else:
                self._join_nearest()

    def _frequent(self) -> list[LabelSequence]:
        counts = {sequence: len(brackets) for sequence, brackets in self.labelling.waiting.items()}
        frequent = [sequence for sequence, count in counts.items() if count >= self.min_count]
        if not self.rounds:
            # The paper's brackets have two children or more, so the others wait a round.
            frequent = [sequence for sequence in frequent if len(sequence) > 1] or frequent
        return sorted(frequent, key=lambda sequence: (-counts[sequence], sequence))

    def _cluster(self, sequences: list[LabelSequence]) -> None:
        labelling, earlier = self.labelling, list(self.labelling.clustered)
        rows = [
            *map(list, labelling.clustered.values()),
            *(labelling.waiting[s] for s in sequences),
        ]
        if len(rows) > MAX_SEQUENCES:
            enough = sorted(map(len, rows), reverse=True)[MAX_SEQUENCES // 2] + 1
            raise LimitError(
                f"Round {len(self.rounds) + 1} has {len(rows):,} sequences to cluster, and the "
                f"limit is {MAX_SEQUENCES:,}. Raise --min-count to {enough} or more."
            )
        merges = merge_all(self._measure(rows))
        if self.groups is None:
            made = merges_to_make(merges, self.measure)
        else:
            made = max(len(rows) - self.groups, 0)
        self.rounds.append(Round((*earlier, *sequences), tuple(rows), tuple(merges), made))

        assigned, renamed = {}, {}
        for first, *others in partition(len(rows), merges[:made]):
            name = earlier[first] if first < len(earlier) else self._new_name()
            for item in (first, *others):
                if item >= len(earlier):
                    assigned[sequences[item - len(earlier)]] = name
                elif item != first:
                    renamed[earlier[item]] = name
        labelling.assign(assigned, clustered=True)
        if renamed:
            labelling.rename(renamed)

    def _measure(self, rows: list[list[int]]) -> Measure:
        counts = self.corpus_brackets.context_counts(rows)
        environments = self.corpus_brackets.possible_environments
        if self.measure == "bayes":  # It smooths nothing.
            return Bayes(counts, environments)
        return Divergence(counts, environments, self.observed_weight)

    def _join_nearest(self) -> None:
        """Give each waiting sequence the group that makes its few environments likeliest."""
        corpus_brackets, waiting = self.corpus_brackets, self.labelling.waiting
        names, sequences = list(self.labelling.clustered), list(waiting)
        groups = corpus_brackets.context_counts(list(self.labelling.clustered.values()))
        environments = corpus_brackets.possible_environments
        log_ratios = smoothed_log_ratios(groups, environments, self.observed_weight).T.tocsr()
        log_priors = np.log2(groups.sum(axis=1))
        nearest = []
        for start in range(0, len(sequences), _JOIN_BLOCK):
            counts = corpus_brackets.context_counts(
                [waiting[s] for s in sequences[start:][:_JOIN_BLOCK]]
            )
            nearest += ((counts @ log_ratios).toarray() + log_priors).argmax(axis=1).tolist()
        joined = {sequence: names[at] for sequence, at in zip(sequences, nearest, strict=True)}
        self.labelling.assign(joined, clustered=False)

    def _new_name(self) -> str:
        """G1, G2 and so on, passing over any name that a terminal has."""
        while True:
            self._names_given += 1
            if (name := f"G{self._names_given}") not in self.corpus_brackets.terminals:
                return name

    def _require_frequent(self) -> None:
        counts = Counter({s: len(brackets) for s, brackets in self.labelling.waiting.items()})
        commonest = counts.most_common(20)
        if (most := commonest[0][1]) < self.min_count:
            raise CorpusError(
                f"No sequence is bracketed --min-count {self.min_count} times: the commonest, "
                f"({' '.join(commonest[0][0][:10])}), has {most}. "
                f"Try --min-count {commonest[-1][1]}, or give a larger corpus."
            )
