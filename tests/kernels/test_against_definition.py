"""Sizes that fill several vectors, tiles and threads, which enumeration could not reach."""

import math
import random

import pytest
import torch

import grammar_torch as gt
from tests.chart.oracle import assert_close, random_brackets, random_problem

pytestmark = pytest.mark.usefixtures("on_kernels")

LENGTHS = (13, 1, 9, 2, 20, 11, 17)
# (N, T, S): the papers' layout; torch-struct's, whose words are folded; and mixtures.
LAYOUTS = [(15, 15, 15), (33, 33, 33), (9, 21, 30), (18, 7, 21), (17, 35, 40)]
TOLERANCE = {torch.float32: 2e-4, torch.float64: 1e-9}


@pytest.fixture(params=[1, 3])
def threads(request):
    before = torch.get_num_threads()
    torch.set_num_threads(request.param)
    yield
    torch.set_num_threads(before)


def answers(make, tensors, kernels):
    with gt.use_kernels(kernels):
        dist = make()
        log_z = dist.log_partition
        shares = torch.linspace(-1, 2, len(log_z), dtype=log_z.dtype)
        return [
            log_z,
            dist.max,
            *torch.autograd.grad(log_z, tensors, shares, materialize_grads=True),
        ]


def assert_paths_agree(make, tensors):
    ours, defined = answers(make, tensors, True), answers(make, tensors, False)
    for found, expected in zip(ours, defined, strict=True):
        assert found.dtype == expected.dtype
        assert_close(found, expected.detach(), TOLERANCE[found.dtype])


def leaves(problem, dtype):
    return problem.map(lambda tensor: tensor.to(dtype).requires_grad_())


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("rule_kind", "restriction", "span_axis", "absent"),
    [
        ("dense", None, None, 0.0),
        ("dense", "both", "labelled", 0.3),
        ("per_sentence", "brackets", "plain", 0.0),
    ],
)
def test_tables_of_rules(layout, rule_kind, restriction, span_axis, absent, dtype):
    problem = random_problem(1, LENGTHS, layout, rule_kind, restriction, span_axis, absent)
    problem = leaves(problem, dtype)
    assert_paths_agree(problem.distribution, problem.tensors)


@pytest.mark.parametrize("rule_kind", ["dense", "per_sentence", "sparse"])
@pytest.mark.parametrize("scale", [1.0, 30.0, 150.0])
def test_wide_ranges_on_any_number_of_threads(rule_kind, scale, threads):
    problem = random_problem(2, LENGTHS, (4, 6, 9), rule_kind, "mask", "labelled", 0.1, scale)
    problem = leaves(problem, torch.float32)
    assert_paths_agree(problem.distribution, problem.tensors)
    first, again = (answers(problem.distribution, problem.tensors, True) for _ in range(2))
    assert all(map(torch.equal, first, again))


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("labels", [(), (3,), (37,)])
@pytest.mark.parametrize("restriction", [None, "both"])
def test_spans_alone(labels, restriction, dtype, threads):
    problem = random_problem(3, (*LENGTHS, 34), restriction=restriction)
    scores = torch.randn(8, 35, 35, *labels, generator=torch.Generator().manual_seed(0))
    scores = (5 * scores).to(dtype).requires_grad_()
    constraints = {"brackets": problem.brackets, "mask": problem.mask}
    assert_paths_agree(lambda: gt.TreeCRF(scores, problem.lengths, **constraints), [scores])


@pytest.mark.parametrize("layout", [(15, 15, 15), (5, 20, 25)])
@pytest.mark.parametrize("share", [0.0, 0.7])
def test_a_corpus_whose_sentences_share_subtrees(layout, share, threads):
    chance, (nonterminals, emitters, symbols) = random.Random(0), layout
    tokens = [chance.choices(range(4), k=chance.randint(1, 20)) for _ in range(60)]
    brackets = [random_brackets(len(each), chance, share) for each in tokens]
    shapes = (4, emitters), (nonterminals, symbols, symbols), (symbols,)
    generator = torch.Generator().manual_seed(0)
    grammar = [torch.randn(shape, generator=generator).requires_grad_() for shape in shapes]
    for batch in gt.chart.plan_batches(tokens, brackets, symbols):
        results = []
        for kernels in (True, False):
            with gt.use_kernels(kernels):
                log_z = batch.log_partition(*grammar)
            results.append([log_z, *torch.autograd.grad(log_z.sum(), grammar)])
        for found, expected in zip(*results, strict=True):
            assert_close(found, expected.detach(), 2e-4)


@pytest.mark.parametrize("factor", [1e-30, 65536.0, 1e30])
def test_a_scaled_loss_scales_the_counts(factor):
    problem = leaves(random_problem(0, (6, 5), (3, 3, 3), scale=8.0), torch.float32)
    plain, scaled = (
        torch.autograd.grad(k * problem.distribution().log_partition.sum(), problem.tensors)
        for k in (1.0, factor)
    )
    for expected, found in zip(plain, scaled, strict=True):
        assert_close(found.double() / factor, expected, 1e-5)


def test_a_finite_mask_is_not_done_again(passes):
    terms, rules, root = torch.randn(3, 9, 6), torch.randn(3, 9, 9), torch.randn(3)
    totals = []
    for fill in (-math.inf, -1e9):
        rules[0, 3:, 3:] = fill
        totals.append(gt.ParseDistribution(terms, rules, root).log_partition)
    assert torch.equal(*totals)
    assert passes == [("numba", "inside", "float32", 3)] * 2


def test_only_the_sentence_whose_z_underflowed_is_done_again(passes):
    rules = torch.full((2, 2, 2), -math.inf)
    rules[0, 0, 0] = rules[1, 1, 1] = 0
    terms = torch.zeros(3, 4, 2)
    terms[1, 0, 0], terms[1, 1:, 1] = -200, -100  # Symbol 0 is lost at the first word, and wins.
    terms[2, 0, 0] = terms[2, 1, 1] = -math.inf
    log_z = gt.ParseDistribution(terms, rules, torch.zeros(2)).log_partition
    assert_close(log_z, [math.log(10), math.log(5) - 200, -math.inf], 1e-6)
    assert [each for each in passes if each.name != "derivable"] == [
        ("numba", "inside", "float32", 3),
        ("numba", "inside", "float64", 1),
    ]
