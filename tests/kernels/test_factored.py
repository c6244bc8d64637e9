"""Low-rank and simple rules on their kernels, against the definition on the expanded rules."""

import math

import pytest
import torch

import grammar_torch as gt
from grammar_torch.chart.backends.cpu.factored import pruned, sweeps
from tests.chart.oracle import assert_close, random_problem

pytestmark = pytest.mark.usefixtures("on_kernels")

LENGTHS = (13, 1, 9, 2, 20, 11)
TOLERANCE = {torch.float32: 2e-4, torch.float64: 1e-9}
# (N, T, S) and the rank, which is None without a head. None is a whole number of vectors.
GRAMMARS = [((9, 21, 30), 37), ((19, 19, 19), 5), ((35, 20, 40), None), ((5, 7, 12), None)]
CASES = [(None, None, 0.0), ("both", "labelled", 0.2), ("brackets", "plain", 0.0)]


@pytest.fixture(params=[1, 3])
def threads(request):
    before = torch.get_num_threads()
    torch.set_num_threads(request.param)
    yield
    torch.set_num_threads(before)


@pytest.fixture(params=["in one launch", "by BLAS"])
def either_sweep(request, monkeypatch):
    monkeypatch.setattr(sweeps, "_GROUP_TOKENS", 16)
    if request.param == "by BLAS":
        monkeypatch.setattr(sweeps, "_MOST_FACTORS", 0)
        monkeypatch.setattr("grammar_torch.chart.backends.cpu.factored.levels._LEAST_WORK", 1)


def problem_of(grammar, case=CASES[0], dtype=torch.float32, scale=1.0, lengths=LENGTHS):
    (layout, rank), (restriction, span_axis, absent) = grammar, case
    problem = random_problem(1, lengths, layout, "headless", restriction, span_axis, absent, scale)
    problem.root = torch.linspace(-scale, scale, layout[2])  # So that one word has a tree.
    if rank:
        generator, rows = torch.Generator().manual_seed(0), (layout[0], layout[2], layout[2])
        factors = [scale * torch.randn(size, rank, generator=generator) for size in rows]
        gone = [torch.rand(size, rank, generator=generator) < 3 * absent for size in rows]
        problem.rules = gt.LowRankRules(*map(torch.masked_fill, factors, gone, [-math.inf] * 3))
    return problem.map(lambda tensor: tensor.to(dtype).requires_grad_())


def sums(problem):
    log_z = problem.distribution().log_partition
    shares = torch.linspace(-1, 2, len(log_z), dtype=log_z.dtype)
    return [log_z, *torch.autograd.grad(log_z, problem.tensors, shares)]


def assert_sums_are_right(problem):
    found = sums(problem)
    with gt.use_kernels(False):
        expected = sums(problem.map(lambda tensor: tensor.detach().double().requires_grad_()))
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours, theirs.detach(), TOLERANCE[ours.dtype])
    assert all(map(torch.equal, found, sums(problem)))


def assert_trees_are_best(problem, monkeypatch):
    """A tree is judged in float64, where a wrong choice cannot hide in the rounding of a total."""
    wide = problem.map(lambda tensor: tensor.detach().double())
    with gt.use_kernels(False):
        expected = wide.distribution().max
    monkeypatch.delattr(gt.LowRankRules, "to_dense")
    monkeypatch.setattr(pruned, "_LEAST_PAIRS", math.inf)
    found = wide.distribution().score(problem.distribution().argmax)
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("grammar", GRAMMARS)
@pytest.mark.parametrize("case", CASES)
def test_log_z_and_its_gradients(grammar, case, either_sweep, threads):
    dtype = torch.float32 if torch.get_num_threads() > 1 else torch.float64
    assert_sums_are_right(problem_of(grammar, case, dtype))


@pytest.mark.parametrize("grammar", GRAMMARS[::3])
@pytest.mark.parametrize("scale", [12.0, 100.0])
def test_scores_that_underflow(grammar, scale, either_sweep):
    assert_sums_are_right(problem_of(grammar, CASES[1], scale=scale, lengths=(12, 1, 7)))


def test_factors_large_enough_for_blas_to_pack(monkeypatch):
    monkeypatch.setattr(sweeps, "_MOST_FACTORS", 0)
    assert_sums_are_right(problem_of(((200, 30, 230), 300), lengths=(16, 14)))


@pytest.mark.parametrize("head", [None, torch.eye(2).log()])
def test_only_the_sentence_whose_z_underflowed_is_done_again(head, either_sweep, passes):
    apart = torch.eye(2).log()
    terms = torch.zeros(3, 4, 2)
    terms[1, 0, 0], terms[1, 1:, 1] = -200, -100  # Symbol 0 is lost at the first word, and wins.
    terms[2, 0, 0] = terms[2, 1, 1] = -math.inf
    rules = gt.LowRankRules(head, apart, apart)
    log_z = gt.ParseDistribution(terms, rules, torch.zeros(2)).log_partition
    assert_close(log_z, [math.log(10), math.log(5) - 200, -math.inf], 1e-6)
    assert [each for each in passes if each.name != "derivable"] == [
        ("numba", "inside", "float32", 3),
        ("numba", "inside", "float64", 1),
    ]


@pytest.mark.parametrize("grammar", GRAMMARS[::3])
@pytest.mark.parametrize("part", ["terms", "rules"])
def test_nan_reaches_the_sentences_that_use_it(grammar, part):
    problem = problem_of(grammar, lengths=(5, 1, 4)).map(torch.Tensor.detach)
    (problem.terms[0] if part == "terms" else problem.rules.right)[2, 1] = math.nan
    distribution = problem.distribution()
    assert distribution.log_partition.isnan().tolist() == [True, False, part == "rules"]
    assert distribution.argmax.found.tolist() == [False, True, part == "terms"]


def test_a_vectorised_jacobian_has_a_row_for_each_sentence():
    terms, rules = torch.randn(2, 4, 3), gt.LowRankRules(*torch.randn(3, 3, 5))

    def log_z(root):
        return gt.ParseDistribution(terms, rules, root).log_partition

    found = torch.autograd.functional.jacobian(log_z, torch.zeros(3), vectorize=True)
    with gt.use_kernels(False):
        assert_close(found, torch.autograd.functional.jacobian(log_z, torch.zeros(3)), 1e-5)


@pytest.mark.parametrize("grammar", GRAMMARS)
@pytest.mark.parametrize("case", CASES)
def test_best_trees(grammar, case, threads, monkeypatch):
    dtype = torch.float32 if torch.get_num_threads() > 1 else torch.float64
    assert_trees_are_best(problem_of(grammar, case, dtype), monkeypatch)


@pytest.mark.parametrize("scale", [0.0, 0.03, 0.3, 4.0, 40.0])
def test_best_trees_from_flat_grammars_to_peaked_ones(scale, monkeypatch):
    problem = problem_of(((40, 70, 110), 50), scale=scale, lengths=(7, 6, 5, 3, 2, 2))
    assert_trees_are_best(problem, monkeypatch)


def test_best_trees_when_few_rules_can_be_kept(monkeypatch):
    monkeypatch.setattr(pruned, "_MOST_KEPT_RULES", 100)
    assert_trees_are_best(problem_of(GRAMMARS[0]), monkeypatch)


def test_many_sentences_under_weak_bounds_go_on_with_the_table(monkeypatch):
    calls, to_dense = [], gt.LowRankRules.to_dense
    problem = problem_of(((30, 40, 70), 200), scale=3.0, lengths=[12] * 30).map(torch.Tensor.detach)
    with gt.use_kernels(False):
        expected = problem.distribution().max
    monkeypatch.setattr(gt.LowRankRules, "to_dense", lambda self: calls.append(0) or to_dense(self))
    problem.rules = problem.rules._as_fixed()
    for _ in range(2):
        assert_close(problem.distribution().max, expected, 1e-6)
    assert len(calls) == 1


def test_a_max_plus_product_of_several_panels(threads, monkeypatch):
    problem = problem_of(((530, 70, 600), None), lengths=(4, 3))
    with gt.use_kernels(False):
        expected = problem.distribution().argmax
    assert problem.distribution().argmax.spans == expected.spans


@pytest.mark.parametrize("gap", [200.0, 2000.0])
def test_a_best_tree_beyond_the_range_of_real_numbers(gap):
    apart, terms = torch.eye(2).log(), torch.zeros(3, 4, 2)
    terms[1, 0, 0], terms[1, 1:, 1] = -gap, -gap / 2
    terms[2, 0, 0] = terms[2, 1, 1] = -math.inf
    found = gt.ParseDistribution(terms, gt.LowRankRules(apart, apart, apart), torch.zeros(2)).max
    assert found.tolist() == [0, -gap, -math.inf]


def test_a_grammar_expands_its_rules_only_for_the_k_best_and_then_once(monkeypatch):
    calls, to_dense = [], gt.LowRankRules.to_dense
    monkeypatch.setattr(gt.LowRankRules, "to_dense", lambda self: calls.append(0) or to_dense(self))
    grammar = gt.LowRankPCFG(gt.Vocabulary(["a", "b"]), 3, embedding=8)
    grammar.parse(["a", "b", "a"], decode="viterbi")
    assert not calls
    with grammar.evaluating():
        scorer = grammar.precomputed(best_trees=True)
        for tokens in ["a", "b", "b"], ["b", "a"]:
            scorer.distribution(*grammar.encode([tokens])).topk(2)
    assert len(calls) == 1
