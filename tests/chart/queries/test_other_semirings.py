"""torch-struct's semiring classes, and a caller's own, on our recurrence."""

import pytest
import torch
import torch_struct

import grammar_torch as gt
from grammar_torch.chart.semirings import Log, Max, Real, Semiring
from tests.chart.oracle import LAYOUTS, RULE_KINDS, assert_close, enumerations, random_problem


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("rule_kind", RULE_KINDS)
@pytest.mark.parametrize("lengths", [(4, 4, 3), (4, 1, 2, 1), (1,)])
def test_exact_semirings_give_our_own_answers(layout, rule_kind, lengths, device):
    problem = random_problem(
        1, lengths, layout, rule_kind, "brackets", "labelled", 0.05, device=device
    )
    dist = problem.distribution()
    log = dist.with_semiring(torch_struct.LogSemiring)
    assert_close(log.total, [sentence.log_z for sentence in enumerations(problem)])
    assert_close(log.label_marginals, dist.label_marginals)
    assert_close(log.expected_counts.terms, dist.expected_counts.terms)
    best = dist.with_semiring(torch_struct.MaxSemiring)
    assert_close(best.total, dist.max)
    assert_close(best.label_marginals, dist.argmax.to_chart(LAYOUTS[layout][2]))
    assert_close(dist.with_semiring(torch_struct.KMaxSemiring(3)).total, dist.max)
    assert_close(dist.with_semiring(torch_struct.StdSemiring).total, dist.log_partition.exp())
    assert_close(dist.with_semiring(torch_struct.EntropySemiring).total, dist.entropy(), 1e-6)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "semiring",
    [
        torch_struct.SparseMaxSemiring,
        torch_struct.SampledSemiring,
        torch_struct.GumbelCRFSemiring(1.0),
    ],
)
def test_relaxations_are_mixtures_of_trees_within_the_brackets(layout, semiring):
    problem = random_problem(0, (7, 6), layout, scale=0.3).map(torch.Tensor.float)
    problem.brackets = [[(1, 4)], [(0, 2), (3, 6)]]
    marginals = problem.distribution().with_semiring(semiring).span_marginals
    assert_close(marginals.sum((1, 2)), [13, 11], 1e-4)
    assert_close(marginals[0, 1, 4], 1.0, 1e-4)
    assert not marginals[~gt.bracket_mask(problem.brackets, problem.lengths)].any()


def test_sparsemax_is_sparser_than_log():
    dist = random_problem(0, (7,), scale=2.0).distribution()
    sparse = dist.with_semiring(torch_struct.SparseMaxSemiring).span_marginals
    assert (sparse > 0).sum() < (dist.span_marginals > 0).sum()


@pytest.mark.parametrize("semiring", ["log", torch_struct.KLDivergenceSemiring])
def test_other_things_are_refused(semiring):
    with pytest.raises(gt.GrammarTorchError, match="semiring"):
        random_problem(0).distribution().with_semiring(semiring)


class Tempered(Semiring):
    """Only what the manual asks for, written with no care for -inf."""

    def plus(self, a, b):
        return torch.logaddexp(2 * a, 2 * b) / 2

    def matmul(self, a, b):
        return (2 * (a.unsqueeze(-1) + b.unsqueeze(-3))).logsumexp(-2) / 2


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("rule_kind", ["dense", "per_sentence", "sparse"])
def test_our_own_semirings_are_taken(layout, rule_kind, device):
    problem = random_problem(
        1, (4, 1, 3), layout, rule_kind, "brackets", "labelled", 0.05, device=device
    )
    dist, doubled = problem.distribution(), problem.map(lambda part: 2 * part)
    tempered = dist.with_semiring(Tempered)
    assert_close(tempered.total, [sentence.log_z / 2 for sentence in enumerations(doubled)])
    assert_close(tempered.label_marginals, doubled.distribution().label_marginals)
    assert_close(dist.with_semiring(Real()).total, dist.log_partition.exp())
    assert_close(dist.with_semiring(Log).label_marginals, dist.label_marginals)
    assert_close(
        dist.with_semiring(Max()).label_marginals, dist.argmax.to_chart(LAYOUTS[layout][2])
    )


def test_the_gumbel_gradient_is_torch_structs_estimator():
    """Between two trees the choice is logistic, so the mean gradient is a known integral."""
    gap, temperature = 0.7, 0.5
    scores = torch.zeros(1, 4, 4, dtype=torch.float64)
    scores[0, 0, 2] = gap
    crf = gt.TreeCRF(scores.requires_grad_()).expand([4000])
    torch.manual_seed(0)
    drawn = crf.with_semiring(torch_struct.GumbelCRFSemiring(temperature)).span_marginals
    drawn[:, 0, 2].mean().backward()
    noisy = gap + torch.linspace(0, 1, 10_001)[1:-1].logit()
    soft = (noisy / temperature).sigmoid()
    assert_close(scores.grad[0, 0, 2], ((noisy > 0) * soft * (1 - soft)).mean() / temperature, 0.01)
