"""Underflow is redone only where it could change Z, and span scores alone never meet it."""

import math

import pytest
import torch

import grammar_torch as gt
from grammar_torch.chart import CorpusBatch, plan_batches
from tests.chart.oracle import RULE_KINDS, Problem, assert_close, enumerations, random_problem


def with_counts(problem):
    problem = problem.map(lambda tensor: tensor.detach().requires_grad_())
    log_z = problem.distribution().log_partition
    return log_z.detach(), *torch.autograd.grad(log_z.sum(), problem.tensors)


def assert_exact(found, problem, tolerance):
    with gt.without_sync(exact=True):  # This runs in true log space from the start.
        exact = with_counts(problem.map(torch.Tensor.double))
    for ours, expected in zip(found, exact, strict=True):
        assert_close(ours, expected, tolerance)


def attempts(passes):
    return [each[1:] for each in passes if each.name.endswith("inside")]


def two_languages(device):
    """Two symbols that never mix."""
    rules = torch.full((2, 2, 2), -math.inf, device=device)
    rules[0, 0, 0] = rules[1, 1, 1] = 0
    return rules, torch.zeros(2, device=device)


@pytest.mark.parametrize("mask", [-1e9, -1e4, torch.finfo(torch.float32).min])
def test_a_finite_mask_is_not_redone(mask, passes, device):
    problem = random_problem(0, (9, 7), (3, 4, 7), device=device).map(torch.Tensor.float)
    problem.rules[0, 3:, 3:] = mask
    found = with_counts(problem)
    assert attempts(passes) == [("inside", "float32", 2)]
    assert_exact(found, problem, 1e-5)
    assert_close(problem.distribution().inside[0, 0, 2, 0] / mask, 1.0, 1e-3)


def test_a_sentence_that_needs_the_masked_rule_gets_its_weight(device):
    problem = random_problem(0, (2, 3), (1, 2, 3), device=device).map(torch.Tensor.float)
    problem.rules[0, 1:, 1:] = -1e4
    log_z = problem.distribution().log_partition
    assert_close(log_z, [each.log_z for each in enumerations(problem)], 1e-6)


RETRIES = [("inside", "float32", 4), ("inside", "float64", 2), ("exact_inside", "float64", 1)]


@pytest.mark.parametrize("brackets", [None, [[(k, 12) for k in range(11)]] * 4])
@pytest.mark.parametrize("per_sentence", [False, True])
def test_only_the_sentences_concerned_are_redone(brackets, per_sentence, passes, device):
    """The symbol that wins in sentences 1 and 2 is lost at both their ends."""
    (rules, root), terms = two_languages(device), torch.zeros(4, 12, 2, device=device)
    for sentence, gap in (1, 120.0), (2, 900.0):
        terms[sentence, [0, -1], 0], terms[sentence, 1:-1, 1] = -gap, -gap / 4
    terms[3, 0, 0] = terms[3, 1, 1] = -math.inf  # No derivation, though every word has a symbol.
    rules = rules.repeat(4, 1, 1, 1) if per_sentence else rules
    problem = Problem(terms, rules, root, [12] * 4, brackets)
    found = with_counts(problem)
    assert attempts(passes) == RETRIES
    trees = 1 if brackets else math.comb(22, 11) // 12
    assert_close(found[0] - math.log(trees), [math.log(2), -240, -1800, -math.inf], 1e-6)
    assert_exact(found, problem, 1e-5)


@pytest.mark.parametrize(("length", "bracketed"), [(12, False), (12, True), (18, False)])
def test_a_corpus_batch_redoes_only_those_sentences_too(length, bracketed, passes, device):
    never = -math.inf
    table = [[0, 0], [-120, 0], [0, -30], [-900, 0], [0, -225], [never, 0], [0, never]]
    emissions = torch.tensor(table, device=device, requires_grad=True)
    tokens = [
        [end, *[middle] * (length - 2), end] for end, middle in [(0, 0), (1, 2), (3, 4), (5, 6)]
    ]
    brackets = [[(k, length) for k in range(length - 1)]] * 4 if bracketed else None
    (batch,) = (each.to(device) for each in plan_batches(tokens, brackets, 2))
    log_z = batch.log_partition(emissions, *two_languages(device))
    assert attempts(passes) == RETRIES
    trees = 1 if bracketed else math.comb(2 * length - 2, length - 1) // length
    assert_close(log_z - math.log(trees), [math.log(2), -240, -1800, never], 1e-6)
    counts = [[length / 2] * 2, *[[2, 0], [length - 2, 0]] * 2, [0, 0], [0, 0]]
    assert_close(torch.autograd.grad(log_z.sum(), emissions)[0], counts, 1e-5)

    first_release = CorpusBatch(batch.sentences, batch.tokens, batch.schedule, batch.listing)
    assert_close(
        first_release.log_partition(emissions, *two_languages(device)), log_z.detach(), 1e-6
    )


@pytest.mark.parametrize("rule_kind", RULE_KINDS)
@pytest.mark.parametrize("restriction", [None, "brackets"])
@pytest.mark.parametrize("scale", [15.0, 40.0, 150.0])
def test_wide_scores_in_float32_keep_z_and_counts(scale, restriction, rule_kind, device):
    lengths = (9, 8, 1, 5, 9, 2)
    problem = random_problem(
        1, lengths, (3, 3, 5), rule_kind, restriction, "labelled", 0.1, scale, device
    )
    problem = problem.map(torch.Tensor.float)
    assert_exact(with_counts(problem), problem, 1e-4)


@pytest.mark.parametrize("labels", [1, 2])
@pytest.mark.parametrize("restriction", [None, "brackets", "mask"])
@pytest.mark.parametrize("scale", [1.0, 2000.0])
def test_span_scores_alone_agree_with_enumeration(scale, restriction, labels, device):
    free = random_problem(
        2, (4, 1, 3), (labels,) * 3, "dense", restriction, "labelled", 0.1, scale, device
    )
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
def test_span_scores_alone_have_three_derivatives(labels, brackets, device):
    scores = torch.randn(2, 6, 6, labels, dtype=torch.float64, device=device)
    scores[0, 1, 3] = -math.inf

    def marginals(scores):
        return gt.TreeCRF(scores, [5, 3], brackets=brackets).label_marginals

    assert torch.autograd.gradcheck(marginals, scores.requires_grad_(), fast_mode=True)
    assert torch.autograd.gradgradcheck(marginals, scores, fast_mode=True)
