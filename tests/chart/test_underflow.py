"""Underflow is redone only where it could change Z, and span scores alone never meet it."""

import math

import pytest
import torch

import grammar_torch as gt
from grammar_torch.chart.definition import inside
from grammar_torch.chart.definition.cells import Chart
from grammar_torch.chart.definition.subset import subset
from grammar_torch.chart.semirings import Log
from tests.chart.oracle import RULE_KINDS, Problem, assert_close, enumerations, random_problem


@pytest.fixture
def passes(monkeypatch):
    """The kind, dtype and number of sentences of every pass that records a graph."""
    seen, fill = [], inside.inside

    def recorded(chart):
        if torch.is_grad_enabled():
            seen.append((type(chart).__name__, chart.words.dtype, len(chart.schedule.lengths)))
        return fill(chart)

    monkeypatch.setattr(inside, "inside", recorded)
    return seen


def arranged(problem):
    dist = problem.distribution()
    return dist._forest.schedule, dist._forest.arrange(dist._weights)


def with_counts(problem, log_partition=inside.log_partition):
    problem = problem.map(lambda tensor: tensor.detach().requires_grad_())
    log_z = log_partition(*arranged(problem))
    return log_z.detach(), *torch.autograd.grad(log_z.sum(), problem.tensors)


def in_true_log_space(schedule, scores):
    scores = scores.to(torch.float64)
    return inside._total(inside.inside(Chart(Log(), schedule, scores)), scores)


def assert_exact(found, problem, tolerance):
    for ours, expected in zip(found, with_counts(problem, in_true_log_space), strict=True):
        assert_close(ours, expected, tolerance)


@pytest.mark.parametrize("mask", [-1e9, -1e4, torch.finfo(torch.float32).min])
def test_a_finite_mask_is_not_redone(mask, passes):
    problem = random_problem(0, (9, 7), (3, 4, 7)).map(torch.Tensor.float)
    problem.rules[0, 3:, 3:] = mask
    found = with_counts(problem)
    assert passes == [("ScaledChart", torch.float32, 2)]
    assert_exact(found, problem, 1e-5)
    assert_close(problem.distribution().inside[0, 0, 2, 0] / mask, 1.0, 1e-3)


def test_a_sentence_that_needs_the_masked_rule_gets_its_weight():
    problem = random_problem(0, (2, 3), (1, 2, 3)).map(torch.Tensor.float)
    problem.rules[0, 1:, 1:] = -1e4
    log_z = inside.log_partition(*arranged(problem))
    assert_close(log_z, [each.log_z for each in enumerations(problem)], 1e-6)


@pytest.mark.parametrize("brackets", [None, [[(k, 12) for k in range(11)]] * 4])
@pytest.mark.parametrize("per_sentence", [False, True])
def test_only_the_sentences_concerned_are_redone(brackets, per_sentence, passes):
    """Two symbols never mix. The one that wins in sentences 1 and 2 is lost at both their ends."""
    rules = torch.full((2, 2, 2), -math.inf)
    rules[0, 0, 0] = rules[1, 1, 1] = 0
    terms = torch.zeros(4, 12, 2)
    for sentence, gap in (1, 120.0), (2, 900.0):
        terms[sentence, [0, -1], 0], terms[sentence, 1:-1, 1] = -gap, -gap / 4
    terms[3, 0, 0] = terms[3, 1, 1] = -math.inf  # No derivation, though every word has a symbol.
    rules = rules.expand(4, -1, -1, -1) if per_sentence else rules
    problem = Problem(terms, rules, torch.zeros(2), [12] * 4, brackets)
    found = with_counts(problem)
    assert passes == [
        ("ScaledChart", torch.float32, 4),
        ("ScaledChart", torch.float64, 2),
        ("Chart", torch.float64, 1),
    ]
    trees = 1 if brackets else math.comb(22, 11) // 12
    assert_close(found[0] - math.log(trees), [math.log(2), -240, -1800, -math.inf], 1e-6)
    assert_exact(found, problem, 1e-5)


@pytest.mark.parametrize("rule_kind", RULE_KINDS)
@pytest.mark.parametrize("restriction", [None, "brackets"])
@pytest.mark.parametrize("scale", [15.0, 40.0, 150.0])
def test_wide_scores_in_float32_keep_z_and_counts(scale, restriction, rule_kind):
    lengths = (9, 8, 1, 5, 9, 2)
    problem = random_problem(1, lengths, (3, 3, 5), rule_kind, restriction, "labelled", 0.1, scale)
    problem = problem.map(torch.Tensor.float)
    assert_exact(with_counts(problem), problem, 1e-4)


@pytest.mark.parametrize("chosen", [[0], [1, 3], [0, 2, 3]])
def test_a_subset_of_a_listed_schedule_keeps_only_its_own_cells(chosen):
    problem = random_problem(3, (12, 3, 1, 7), restriction="brackets", span_axis="plain")
    schedule, scores = arranged(problem)
    part, its_scores = subset(schedule, scores, torch.tensor(chosen))
    assert not schedule.is_full and part.cells < schedule.cells
    whole = inside.log_partition(schedule, scores)
    assert_close(inside.log_partition(part, its_scores), whole[chosen])


@pytest.mark.parametrize("labels", [1, 2])
@pytest.mark.parametrize("restriction", [None, "brackets", "mask"])
@pytest.mark.parametrize("scale", [1.0, 2000.0])
def test_span_scores_alone_agree_with_enumeration(scale, restriction, labels):
    free = random_problem(2, (4, 1, 3), (labels,) * 3, "dense", restriction, "labelled", 0.1, scale)
    free.terms, free.rules = torch.zeros_like(free.terms), torch.zeros_like(free.rules)
    free.root = free.root.new_zeros(labels)
    crf = gt.TreeCRF(free.span_scores, free.lengths, brackets=free.brackets, mask=free.mask)
    listed = enumerations(free)
    assert_close(crf.log_partition, [each.log_z for each in listed])
    assert_close(crf.max, [max(each.scores.values(), default=-math.inf) for each in listed])
    general = free.distribution()
    for query in "inside", "outside", "label_marginals", "log_count":
        assert_close(getattr(crf, query), getattr(general, query), 1e-8)
    assert_close(crf.entropy(), general.entropy(), 1e-7)
    assert_close(crf.kl(general), torch.zeros(3), 1e-7)


@pytest.mark.parametrize("labels", [1, 2])
@pytest.mark.parametrize("brackets", [None, [[(0, 2), (2, 5)], [(1, 3)]]])
def test_span_scores_alone_have_three_derivatives(labels, brackets):
    scores = torch.randn(2, 6, 6, labels, dtype=torch.float64)
    scores[0, 1, 3] = -math.inf

    def marginals(scores):
        return gt.TreeCRF(scores, [5, 3], brackets=brackets).label_marginals

    assert torch.autograd.gradcheck(marginals, scores.requires_grad_(), fast_mode=True)
    assert torch.autograd.gradgradcheck(marginals, scores, fast_mode=True)
