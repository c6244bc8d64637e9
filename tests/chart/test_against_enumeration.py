"""One suite of queries, run on every layout, kind of rules, restriction and schedule."""

import itertools
import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as st

from tests.chart.oracle import (
    LAYOUTS,
    RULE_KINDS,
    assert_close,
    enumerations,
    random_problem,
    rules_of,
)

pytestmark = pytest.mark.parametrize("rule_kind", RULE_KINDS)

variants = st.fixed_dictionaries(
    {
        "seed": st.integers(0, 10**6),
        # Uneven lengths and brackets take the listed schedule, and even ones the full schedule.
        "lengths": st.sampled_from([(4, 4), (4, 1, 2, 2), (3, 4, 4), (1,), (1, 1), (2, 1), (4,)]),
        "layout": st.sampled_from(list(LAYOUTS)),
        "restriction": st.sampled_from([None, "brackets", "mask", "both"]),
        "span_axis": st.sampled_from([None, "plain", "labelled"]),
        "absent": st.sampled_from([0.0, 0.2]),
        "scale": st.sampled_from([1.0, 1.0, 40.0, 1000.0]),
    }
)
each_variant = given(variant=variants)
quick = settings(max_examples=25)


def chart_of(listed, value, fill):
    n_fenceposts = max(sentence.length for sentence in listed) + 1
    chart = np.full((len(listed), n_fenceposts, n_fenceposts, listed[0].symbols), fill)
    for b, sentence in enumerate(listed):
        for i, j in itertools.combinations(range(sentence.length + 1), 2):
            for symbol in range(sentence.symbols):
                chart[b, i, j, symbol] = value(sentence, i, j, symbol)
    return chart


def marginal(sentence, *node):
    return sentence.marginals[node]


@quick
@each_variant
def test_partition_and_count(variant, rule_kind, device):
    problem = random_problem(**variant, rule_kind=rule_kind, device=device)
    dist, listed = problem.distribution(), enumerations(problem)
    assert_close(dist.log_partition, [s.log_z for s in listed])
    assert_close(dist.count, [len(s.scores) for s in listed])


@quick
@each_variant
def test_entropy(variant, rule_kind, device):
    problem = random_problem(**variant, rule_kind=rule_kind, device=device)
    dist, listed = problem.distribution(), enumerations(problem)
    entropies = [
        sum(p * (s.log_z - s.scores[t]) for t, p in s.probabilities.items()) for s in listed
    ]
    assert_close(dist.entropy(), entropies, 1e-7)


@quick
@each_variant
def test_inside_and_outside(variant, rule_kind, device):
    problem = random_problem(**variant, rule_kind=rule_kind, device=device)
    dist, listed = problem.distribution(), enumerations(problem)
    assert_close(dist.inside, chart_of(listed, lambda s, *node: s.inside(*node), -math.inf))
    assert_close(dist.outside, chart_of(listed, lambda s, *node: s.outside(*node), -math.inf))


@quick
@each_variant
def test_marginals_in_both_precisions(variant, rule_kind, device):
    single = random_problem(**variant, rule_kind=rule_kind, device=device).map(torch.Tensor.float)
    double = single.map(torch.Tensor.double)
    listed = enumerations(double)
    expected = chart_of(listed, marginal, 0.0)
    for problem, tolerance in (double, 1e-9), (single, 1e-4):
        dist = problem.distribution()
        log_z, label_marginals = dist.log_partition, dist.label_marginals
        assert label_marginals.dtype == log_z.dtype == problem.terms.dtype
        assert_close(label_marginals, expected, tolerance)
        assert_close(dist.span_marginals, expected.sum(-1), tolerance)
        assert_close(log_z, [s.log_z for s in listed], tolerance)


@quick
@each_variant
def test_expected_counts(variant, rule_kind, device):
    problem = random_problem(**variant, rule_kind=rule_kind, device=device)
    counts, listed = problem.distribution().expected_counts, enumerations(problem)
    terms = np.zeros(problem.terms.shape)
    rules = np.zeros((len(listed), *problem.dense_rules(0).shape))
    root = np.zeros((len(listed), problem.root.shape[-1]))
    for b, sentence in enumerate(listed):
        for tree, probability in sentence.probabilities.items():
            root[b, tree[0][2]] += probability
            for rule in rules_of(tree):
                rules[b, *rule] += probability
        for (i, j, symbol), probability in sentence.marginals.items():
            if j - i == 1:
                terms[b, i, symbol - sentence.first_emitter] = probability
    rules, root = torch.from_numpy(rules), torch.from_numpy(root)
    assert_close(counts.terms, terms)
    assert_close(counts.root, root.sum_to_size(problem.root.shape))
    shared = rules.sum(0)
    if torch.is_tensor(counts.rules):
        assert_close(counts.rules, rules.sum_to_size(problem.rules.shape))
    elif rule_kind == "sparse":
        listing = counts.rules
        assert_close(
            listing.scores, shared.to(device)[listing.parents, listing.lefts, listing.rights]
        )
    elif rule_kind == "headless":
        assert_close(counts.rules.left, shared.sum(2).T)
        assert_close(counts.rules.right, shared.sum(1).T)
    else:
        by_parent = rules.sum((2, 3)).sum_to_size(problem.rules.head.shape[:-1])
        assert_close(counts.rules.head.sum(-1), by_parent)
        assert_close(counts.rules.left.sum(-1), shared.sum((0, 2)))


@quick
@each_variant
def test_best_trees(variant, rule_kind, device):
    problem = random_problem(**variant, rule_kind=rule_kind, device=device)
    dist, listed, k = problem.distribution(), enumerations(problem), 7
    ranked = [(sorted(s.scores.values(), reverse=True) + [-math.inf] * k)[:k] for s in listed]
    best, argmax = dist.topk(k), dist.argmax
    log_probabilities = dist.log_prob(best)
    assert_close(dist.max, [scores[0] for scores in ranked])
    assert_close(dist.score(best).T, ranked)
    for b, sentence in enumerate(listed):
        trees = [tuple(spans[b]) for spans in best.spans if spans[b]]
        assert len(set(trees)) == best.found[:, b].sum() == min(k, len(sentence.scores))
        assert [sentence.scores[tree] for tree in trees] == pytest.approx(ranked[b][: len(trees)])
        top = sentence.scores.get(tuple(argmax.spans[b]), -math.inf)
        assert top == pytest.approx(ranked[b][0])
        expected = [sentence.scores[tree] - sentence.log_z for tree in trees]
        assert_close(log_probabilities[:, b], (expected + [-math.inf] * k)[:k])


@quick
@each_variant
def test_minimum_risk_tree_has_the_most_expected_spans(variant, rule_kind, device):
    problem = random_problem(**variant, rule_kind=rule_kind, device=device)
    listed = enumerations(problem)
    marginals = chart_of(listed, marginal, 0.0)
    for b, (tree, sentence) in enumerate(
        zip(problem.distribution().mbr.spans, listed, strict=True)
    ):
        gain = marginals[b].sum(-1).tolist()
        best = max((sum(gain[i][j] for i, j, _ in t) for t in sentence.scores), default=0.0)
        assert len(tree) == (2 * sentence.length - 1 if sentence.scores else 0)
        assert sum(gain[i][j] for i, j, _ in tree) >= best - 1e-9
        for i, j, symbol in tree:
            assert problem.allows(b, i, j)
            assert marginals[b, i, j, symbol] >= marginals[b, i, j].max() - 1e-9


@quick
@given(variant=variants, other=variants, other_kind=st.sampled_from(RULE_KINDS))
def test_cross_entropy_and_kl(variant, other, other_kind, rule_kind, device):
    other = {**other, "lengths": variant["lengths"], "layout": variant["layout"]}
    p = random_problem(**variant, rule_kind=rule_kind, device=device)
    q = random_problem(**other, rule_kind=other_kind, device=device)
    if variant["seed"] % 2:  # Otherwise q nearly always forbids something of p's.
        q = replace(q, brackets=None, mask=None).map(lambda t: t.masked_fill(t.isinf(), -1.0))
    cross, divergence = [], []
    for ours, theirs in zip(enumerations(p), enumerations(q), strict=True):
        if set(ours.scores) - set(theirs.scores):
            cross.append(math.inf)
            divergence.append(math.inf)
            continue
        weighted = ours.probabilities.items()
        cross.append(sum(w * (theirs.log_z - theirs.scores[t]) for t, w in weighted))
        divergence.append(cross[-1] - sum(w * (ours.log_z - ours.scores[t]) for t, w in weighted))
    p, q = p.distribution(), q.distribution()
    assert_close(p.cross_entropy(q), cross, 1e-7)
    assert_close(torch.distributions.kl_divergence(p, q), divergence, 1e-7)


@settings(max_examples=8)
@each_variant
def test_sample_frequencies(variant, rule_kind, device):
    problem, draws = random_problem(**variant, rule_kind=rule_kind, device=device), 2000
    generator = torch.Generator(device).manual_seed(variant["seed"])
    samples = problem.distribution().sample((draws,), generator=generator)
    for b, sentence in enumerate(enumerations(problem)):
        drawn = samples.nodes[:, b].cpu().numpy()
        seen = {}
        for raw, count in Counter(map(np.ndarray.tobytes, drawn)).items():
            tree = np.frombuffer(raw, drawn.dtype).reshape(-1, 3).tolist()
            seen[tuple(tuple(node) for node in tree if node[0] >= 0)] = count
        assert set(seen) <= (set(sentence.scores) or {()})
        for tree, p in sentence.probabilities.items():
            assert abs(seen.get(tree, 0) - draws * p) <= 5 * math.sqrt(draws * p * abs(1 - p)) + 4
