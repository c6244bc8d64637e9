"""Long sentences, wide ranges of scores, and sentences with no derivation."""

import math

import pytest
import torch

import grammar_torch as gt
from tests.chart.oracle import LAYOUTS, RULE_KINDS, assert_close, random_problem


def catalan(n):
    return math.comb(2 * n, n) // (n + 1)


def test_counts_are_catalan_numbers():
    lengths = list(range(1, 21))
    dist = gt.TreeCRF(torch.zeros(20, 21, 21), lengths)
    assert dist.count.tolist() == [catalan(length - 1) for length in lengths]
    assert_close(dist.entropy(), dist.log_count, 1e-6)
    assert gt.TreeCRF(torch.zeros(1, 10, 10), brackets=[[(2, 7)]]).count == catalan(4) ** 2


def test_500_tokens_in_float32_match_the_closed_form():
    terms = torch.full((1, 500, 2), -7.0, requires_grad=True)
    rules = torch.full((2, 2, 2), -3.0, requires_grad=True)
    log_z = gt.ParseDistribution(terms, rules, torch.zeros(2)).log_partition
    assert_close(log_z, [math.log(catalan(499) * 2**999) - 7 * 500 - 3 * 499], 1e-6)
    for_terms, for_rules = torch.autograd.grad(log_z, [terms, rules])
    assert_close(for_terms, torch.full((1, 500, 2), 0.5), 1e-4)
    assert_close(for_rules.sum(), 499, 1e-4)


def two_languages():
    """Symbols 0 and 1 never mix, so Z is the sum of two closed forms."""
    rules = torch.full((2, 2, 2), -math.inf)
    rules[0, 0, 0] = rules[1, 1, 1] = 0
    return rules


@pytest.mark.parametrize("gap", [120.0, 900.0])
def test_a_symbol_that_underflows_at_both_ends_and_then_wins_is_not_lost(gap):
    """Each loss hides the other's gradient, so a test by gradients alone would pass it."""
    terms = torch.zeros(1, 12, 2)
    terms[0, [0, -1], 0], terms[0, 1:-1, 1] = -gap, -gap / 4
    dist = gt.ParseDistribution(terms, two_languages(), torch.zeros(2))
    assert_close(dist.log_partition, [math.log(catalan(11)) - 2 * gap], 1e-6)
    assert_close(dist.label_marginals[0, 0, 12], [1.0, 0.0], 1e-5)


def test_the_gradient_of_an_impossible_symbol_does_not_overflow():
    terms = torch.zeros(1, 30, 2)
    terms[0, :, 1], terms[0, -1, 0] = -20.0, -math.inf
    right_branching = [[(start, 30) for start in range(29)]]
    dist = gt.ParseDistribution(terms, two_languages(), torch.zeros(2), brackets=right_branching)
    assert_close(dist.expected_counts.rules[:, [0, 1], [0, 1]], [[0, 0], [0, 29]], 1e-5)


def test_absent_rules_alone_keep_the_fast_arithmetic(passes):
    dist = gt.ParseDistribution(torch.randn(2, 9, 1), two_languages(), torch.zeros(2))
    assert dist.inside[:, 0, 9].isinf().tolist() == [[True, False]] * 2
    assert [each[1:] for each in passes] == [("log_chart", "float32", 2)]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("rule_kind", RULE_KINDS)
@pytest.mark.parametrize("scale", [1.0, 1000.0])
def test_an_impossible_sentence_leaves_its_batch_alone(layout, rule_kind, scale, device):
    whole = random_problem(0, (5, 5, 4), layout, rule_kind, scale=scale, device=device)
    whole = whole.map(torch.Tensor.float)
    broken = whole.map(torch.clone)
    broken.terms[1, 2] = -math.inf
    broken = broken.map(torch.Tensor.requires_grad_)
    dist, expected = broken.distribution(), whole.distribution()
    assert dist.log_partition[1] == dist.max[1] == -math.inf
    entropy = dist.entropy()
    assert entropy[1] == 0
    assert dist.argmax.spans[1] == dist.mbr.spans[1] == dist.sample().spans[1] == []
    assert not dist.span_marginals[1].any()
    assert_close(dist.log_partition[::2], expected.log_partition[::2], 1e-6)
    assert_close(dist.span_marginals[::2], expected.span_marginals[::2], 1e-5)
    gradients = torch.autograd.grad(dist.log_partition.sum() + entropy.sum(), broken.tensors)
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert not gradients[0][1].any()


def test_nan_within_a_sentence_shows_in_that_sentence_only(device):
    problem = random_problem(0, (4, 4), device=device)
    problem.terms[0, 1, 0] = math.nan
    dist = problem.distribution()
    assert dist.log_partition.isnan().tolist() == dist.max.isnan().tolist() == [True, False]


def test_low_rank_rules_are_not_multiplied_out(monkeypatch):
    monkeypatch.delattr(gt.LowRankRules, "to_dense")
    for kind in "low_rank", "headless":
        dist = random_problem(0, (6, 5), "disjoint", kind, "brackets").distribution()
        assert dist.log_partition.isfinite().all() and dist.mbr.found.all()
        assert dist.log_prob(dist.sample((3,))).isfinite().all()


@pytest.mark.parametrize("scale", [1.0, 40.0, 1000.0])
def test_factors_multiply_out_exactly_at_any_range(scale):
    problem = random_problem(
        0, (2,), (3, 4, 7), "low_rank", absent=0.1 * (scale > 100), scale=scale
    )
    single = problem.map(torch.Tensor.float)
    expected = single.map(torch.Tensor.double).dense_rules(0)
    assert_close(single.rules.to_dense() / scale, expected / scale, 1e-5)
