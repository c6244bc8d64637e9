"""Each formula against a case worked by hand, and the fast merging against the plain definition."""

from itertools import combinations
from math import log2, prod

import numpy as np
import pytest
from hypothesis import given, strategies as st
from pytest import approx
from scipy.sparse import csr_array

from grammar_torch.clustering import Merge, PairScores, cluster_brackets
from grammar_torch.clustering.agglomeration import merge_all, partition
from grammar_torch.clustering.contexts import CorpusBrackets
from grammar_torch.clustering.measures import MEASURES, Bayes, Divergence
from grammar_torch.clustering.pair_scores import score_curve
from grammar_torch.clustering.stopping import merges_to_make
from grammar_torch.corpus import Corpus
from grammar_torch.plots import plot_merge_distances

COUNTS = csr_array([[3.0, 1.0], [0.0, 4.0]])
SECOND = np.array([1])


def test_children_and_environments():
    corpus = Corpus.from_tokens([list("abcd"), list("ab")], [[(0, 4), (1, 3), (1, 3), (3, 4)], []])
    corpus_brackets = CorpusBrackets(corpus, "words")
    assert corpus_brackets.children == [["a", 1, 3], [2], ["b", "c"], ["d"]]
    assert list(corpus_brackets.environments) == [(None, None), ("a", "d"), ("c", None)]
    assert corpus_brackets.context_counts([[1, 2, 3], [0]]).toarray().tolist() == [
        [0, 2, 1],
        [1, 0, 0],
    ]
    assert corpus_brackets.possible_environments == 25


def test_divergence_by_hand():
    # Over 4 environments: P = (0.55, 0.25, 0.1, 0.1) and Q = (0.1, 0.7, 0.1, 0.1).
    expected = 0.45 * log2(0.55 / 0.1) - 0.45 * log2(0.25 / 0.7)
    assert Divergence(COUNTS, 4).distances(0, SECOND) == approx([expected])


def test_bayes_by_hand():
    # P(e) = (3/8, 5/8). The union is the whole set, so its P(c|g)/P(c) is 1 for both members.
    alone = (9 / 16 / (3 / 8) + 1 / 16 / (5 / 8)) * (1 / (5 / 8))
    assert Bayes(COUNTS, 4).distances(0, SECOND) == approx([-log2(1 / alone)])


def test_differential_entropy_by_hand():
    def entropy(p):
        return -p * log2(p) - (1 - p) * log2(1 - p)

    # A third item, twice as frequent and far from both, brings P(m) down to a third.
    counts = csr_array([[3.0, 1.0, 0.0], [0.0, 4.0, 0.0], [0.0, 0.0, 16.0]])
    merge = merge_all(Divergence(counts, 4))[0]
    assert merge[:2] == (0, 1)
    assert merge.differential_entropy == approx(entropy(3 / 8) / 3 - entropy(3 / 4) / 6 - 0)
    assert merge.greatest_entropy == approx(1 / 3)


def plain_distance(name, counts, x, y):
    def frequencies(group):
        return counts[group].sum(axis=0) / counts[group].sum()

    if name == "divergence":
        p, q = (0.6 * frequencies(group) + 0.4 / 50 for group in (x, y))
        return (p * np.log2(p / q)).sum() + (q * np.log2(q / p)).sum()

    def sc(group):
        prior = counts.sum(axis=0) / counts.sum()
        share = counts.sum(axis=1) / counts.sum()
        return prod(share[c] * (frequencies([c]) * frequencies(group) / prior).sum() for c in group)

    return -log2(sc(x + y) / (sc(x) * sc(y)))


@pytest.mark.parametrize("name", MEASURES)
@pytest.mark.parametrize("seed", range(5))
def test_every_merge_is_the_nearest_pair_by_the_plain_formula(name, seed):
    generator = np.random.default_rng(seed)
    counts = generator.integers(1, 30, (12, 7)) * (generator.random((12, 7)) < 0.4) + np.eye(12, 7)
    counts[7:, 0] += 1
    merges = merge_all({"divergence": Divergence, "bayes": Bayes}[name](csr_array(counts), 50))
    assert len(merges) == 11
    for step, merge in enumerate(merges):
        pairs = combinations(partition(12, merges[:step]), 2)
        distances = {(x[0], y[0]): plain_distance(name, counts, x, y) for x, y in pairs}
        assert merge.distance == approx(distances[merge.kept, merge.absorbed], abs=1e-9)
        assert merge.distance == approx(min(distances.values()), abs=1e-9)


def test_a_merge_computes_only_the_distances_that_it_changes():
    asked = []

    class Counting(Divergence):
        def distances(self, group, others):
            asked.append(len(others))
            return super().distances(group, others)

    merge_all(Counting(csr_array(np.random.default_rng(0).random((20, 5))), 5))
    assert asked == [*range(19, 0, -1), *range(18, -1, -1)]


def test_pair_scores_by_hand():
    scores = PairScores.of("aaaab", "xxyyy")
    assert scores == PairScores(both=2, system_only=4, reference_only=2, neither=2)
    # ARI: 2 pairs are together in both, against 6 · 4 / 10 by chance and (6 + 4) / 2 at best.
    assert scores.as_dict() == approx(
        {"PR": 1 / 2, "PP": 1 / 3, "NR": 1 / 3, "NP": 1 / 2, "AR": 5 / 12, "AP": 5 / 12}
        | {"F": 0.4, "ARI": (2 - 2.4) / (5 - 2.4)}
    )
    assert scores.one_group == PairScores.of("aaaaa", "xxyyy")
    assert scores.one_group["ARI"] == 0


@given(st.lists(st.sampled_from(["x", "y", "z", None]), min_size=2, max_size=9))
def test_the_curve_counts_the_pairs_of_every_partition(reference):
    size = len(reference)
    merges = merge_all(Divergence(csr_array(np.random.default_rng(size).random((size, 4))), 4))
    for step, scores in enumerate(score_curve(reference, merges)):
        group = {item: g[0] for g in partition(size, merges[:step]) for item in g}
        pairs = combinations([item for item in range(size) if reference[item]], 2)
        kinds = [(group[i] == group[j], reference[i] == reference[j]) for i, j in pairs]
        assert scores == PairScores(*map(kinds.count, [(1, 1), (1, 0), (0, 1), (0, 0)]))


def merges_of(*entropies):
    return [Merge(0, 1, 0.0, gained, 0.01, greatest) for gained, greatest in entropies]


@pytest.mark.parametrize("measure", MEASURES)
def test_the_stop(measure):
    sharp_peak = merges_of((0.03, 1), (0.05, 1), (0.25, 1), (0.04, 1), (0.2, 1))
    assert merges_to_make(sharp_peak, measure) == 2
    small_but_distinct = merges_of((0.09, 1), (0.03, 0.062), (0.5, 1))
    assert merges_to_make(small_but_distinct, measure) == 1
    only_chance = merges_of((0.005, 0.011), (0.012, 0.016))
    assert merges_to_make(only_chance, measure) == 2
    assert merges_to_make([], measure) == 0
    leap_from_chance = merges_of((0.01, 1), (0.015, 1), (0.03, 0.1), (0.5, 1))
    assert merges_to_make(leap_from_chance, measure) == 2
    few_brackets_apart = merges_of((0.005, 0.011), (0.016, 0.016))
    assert merges_to_make(few_brackets_apart, measure) == 1


@pytest.mark.parametrize("weight", [0.2, 0.9])
def test_lambda_in_closed_form(weight):
    # Three sequences have an environment each, of (5 + 1)² that are possible.
    texts, environments = ["a a", "x b b", "y c c"], 36
    corpus = Corpus.from_tokens([t.split() for t in texts], [[(0, 2)], [(1, 3)], [(1, 3)]])
    found = cluster_brackets(corpus, min_count=1, observed_weight=weight)
    odds = environments * weight / (1 - weight)
    first, second = (merge.distance for merge in found.rounds[0].merges)
    assert first == approx(2 * weight * log2(1 + odds))
    assert second == approx(weight * (log2(1 + odds) + log2(1 + odds / 2)))
    assert list(plot_merge_distances(found).axes[0].lines[0].get_ydata()) == [first, second]
