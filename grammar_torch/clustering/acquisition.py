"""From unlabelled brackets to labelled ones (Theeramunkong and Okumura 1996)."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from numbers import Integral, Real

from grammar_torch.clustering.contexts import CorpusBrackets
from grammar_torch.clustering.labelling import Labelling, LabelSequence
from grammar_torch.clustering.measures import MEASURES, OBSERVED_WEIGHT, MeasureName
from grammar_torch.clustering.pair_scores import PairScores, score_curve
from grammar_torch.clustering.reference import Grouping, read_grouping
from grammar_torch.clustering.result import Clustering, Group
from grammar_torch.clustering.rounds import Grouper, Round
from grammar_torch.corpus import Bracket, Corpus, Sentence
from grammar_torch.corpus.corpus import as_corpus
from grammar_torch.errors import ConfigError, CorpusError, warn
from grammar_torch.files.storage import PathLike
from grammar_torch.runtime.gc_pause import collector_paused

_Members = dict[tuple[str, LabelSequence], list[int]]
"""The brackets of each sequence in each group."""


@collector_paused()
def cluster_brackets(
    corpus: Sequence[Sentence],
    *,
    measure: MeasureName = "divergence",
    min_count: int | None = None,
    rounds: int | None = None,
    groups: int | None = None,
    reference: PathLike | Grouping | None = None,
    observed_weight: float = OBSERVED_WEIGHT,
) -> Clustering:
    """Give every bracket a label, by grouping those that stand between the same terminals.

    Sequences of children seen `min_count` times (by default, √brackets / 4) are
    clustered, for at most `rounds` rounds; the others join their nearest group. Each round stops
    by the differential entropy, or at a number of `groups`. The corpus's own labels serve only
    for the scores, unless a `reference` grouping takes their place.

    `observed_weight` is the paper's λ, above 0 and below 1. A group's distribution over
    environments is λ times the observed one, plus 1 - λ times the uniform one. The Bayesian measure
    uses λ only to join the rare sequences.
    """
    _check_settings(measure, observed_weight, min_count=min_count, rounds=rounds, groups=groups)
    grouping = None
    if reference is not None:
        grouping = {s: name for name, group in read_grouping(reference).items() for s in group}
    corpus = as_corpus(corpus)
    corpus_brackets = CorpusBrackets(corpus, corpus.terminals)
    if not corpus_brackets:
        raise CorpusError(
            f"The corpus has no brackets to group in its {len(corpus):,} sentence(s). Give a "
            "bracketed corpus, or bracket this one first with `grammar-torch train` and `parse`."
        )
    if min_count is None:
        min_count = max(math.isqrt(len(corpus_brackets)) // 4, 2)
    grouper = Grouper(corpus_brackets, measure, min_count, groups, float(observed_weight))
    grouper.run(rounds)
    labelling = grouper.labelling
    if groups is not None and len(labelling.clustered) < groups:
        warn(
            f"{groups} groups were asked for, but there are sequences for only "
            f"{len(labelling.clustered)}. Lower --min-count from {min_count} to get more.",
            stacklevel=3,
        )

    judge = _Judge(corpus, grouping)
    clustered, joined = _members(labelling)
    return Clustering(
        measure,
        min_count,
        _groups(clustered, joined, judge),
        tuple(grouper.rounds),
        _labelled(corpus, labelling.labels),
        judge.sequence_scores(clustered),
        judge.bracket_scores(labelling),
        tuple(map(judge.curve, grouper.rounds)),
        grouper.observed_weight,
    )


class _Judge:
    """Says what the reference calls a sequence: the grouping if there is one, else the treebank."""

    def __init__(self, corpus: Corpus, grouping: dict[LabelSequence, str] | None) -> None:
        self.grouping = grouping
        self.treebank = [bracket.label for sentence in corpus for bracket in sentence.brackets]

    def commonest_label(self, brackets: list[int]) -> str | None:
        counts = Counter(filter(None, map(self.treebank.__getitem__, brackets)))
        return max(sorted(counts), key=counts.__getitem__, default=None)

    def label(self, item: str | LabelSequence, brackets: list[int]) -> str | None:
        if self.grouping is None:
            return self.commonest_label(brackets)
        return None if isinstance(item, str) else self.grouping.get(item)

    def sequence_scores(self, members: _Members) -> PairScores | None:
        labels = [self.label(sequence, brackets) for (_, sequence), brackets in members.items()]
        missing = [s for (_, s), label in zip(members, labels, strict=True) if label is None]
        if self.grouping is not None and missing:
            warn(
                f"The reference lacks {len(missing)} of the {len(labels)} clustered sequences, "
                f"such as ({' '.join(missing[0])}). They are left out of the scores.",
                stacklevel=4,
            )
        return _scores([name for name, _ in members], labels)

    def bracket_scores(self, labelling: Labelling) -> PairScores | None:
        if self.grouping is None:
            return _scores(labelling.labels, self.treebank)
        sequences = map(labelling.sequence, range(len(labelling.labels)))
        return _scores(labelling.labels, [self.grouping.get(sequence) for sequence in sequences])

    def curve(self, one: Round) -> list[PairScores]:
        labels = list(map(self.label, one.items, one.brackets))
        return score_curve(labels, one.merges) if len(labels) - labels.count(None) > 1 else []


def _scores(system: list[str], reference: list[str | None]) -> PairScores | None:
    """The scores of the items that have a reference, if those make any pair."""
    judged = [name for name, label in zip(system, reference, strict=True) if label]
    return PairScores.of(judged, filter(None, reference)) if len(judged) > 1 else None


def _members(labelling: Labelling) -> tuple[_Members, _Members]:
    """The sequences that were clustered, and those that joined a group afterwards."""
    members: _Members = defaultdict(list)
    for bracket, label in enumerate(labelling.labels):
        members[label, labelling.sequence(bracket)].append(bracket)
    core = set().union(*labelling.clustered.values())
    clustered: _Members = {}
    joined: _Members = {}
    for member, brackets in sorted(members.items(), key=lambda item: (-len(item[1]), item[0])):
        (joined if core.isdisjoint(brackets) else clustered)[member] = brackets
    return clustered, joined


def _groups(clustered: _Members, joined: _Members, judge: _Judge) -> tuple[Group, ...]:
    groups = {name: Group(name, {}, {}, None) for name, _ in clustered}
    labelled: dict[str, list[int]] = defaultdict(list)
    for member, brackets in (clustered | joined).items():
        name, sequence = member
        counts = groups[name].sequences if member in clustered else groups[name].joined
        counts[sequence] = len(brackets)
        labelled[name] += brackets
    named = (replace(g, reference=judge.commonest_label(labelled[g.name])) for g in groups.values())
    return tuple(sorted(named, key=lambda group: -group.bracket_count))


def _labelled(corpus: Corpus, labels: list[str]) -> Corpus:
    supply, shared = iter(labels), cache(Bracket)  # Equal brackets share one object.
    sentences = (
        replace(each, brackets=tuple([shared(i, j, next(supply)) for i, j, _ in each.brackets]))
        for each in corpus
    )
    return Corpus(sentences, corpus.terminals)


def _check_settings(measure: str, observed_weight: float, **counts: int | None) -> None:
    if measure not in MEASURES:
        raise ConfigError(f"--measure is {measure!r}. Choose {' or '.join(MEASURES)}.")
    if not (isinstance(observed_weight, Real) and 0 < observed_weight < 1):
        raise ConfigError(
            f"--observed-weight (λ) is {observed_weight!r}. Give a number above 0 and below 1."
        )
    for name, count in counts.items():
        if count is not None and (not isinstance(count, Integral) or count < 1):
            flag = name.replace("_", "-")
            raise ConfigError(f"--{flag} is {count!r}. Give a whole number of 1 or more.")
