"""What only the dense kernels do: tangents, whole charts, and several threads on one sentence."""

import math

import pytest
import torch

import grammar_torch as gt
from grammar_torch.chart.backends import passes as chart_passes
from grammar_torch.chart.backends.cpu import grammar_call, thread_plans
from grammar_torch.chart.backends.protocol import Query
from grammar_torch.chart.backends.selection import choose
from grammar_torch.chart.backends.torch_path import chart_over
from grammar_torch.chart.definition.layout import Layout
from grammar_torch.chart.semirings import Max
from grammar_torch.kernels.cpu import launch
from tests.chart.oracle import assert_close, random_problem

pytestmark = pytest.mark.usefixtures("on_kernels")

LENGTHS = (23, 1, 6, 2)
# (N, T, S): without folding, with it, and with symbols that are both words and phrases.
CASES = [
    ((17, 17, 17), "dense", None, None, 0.0),
    ((9, 21, 30), "dense", "both", "labelled", 0.2),
    ((17, 19, 30), "per_sentence", "brackets", "plain", 0.0),
    ((5, 3, 6), "per_sentence", "mask", "labelled", 0.1),
]
TOLERANCE = {torch.float32: 3e-4, torch.float64: 1e-9}


def problem_of(case, dtype):
    return random_problem(1, LENGTHS, *case).map(lambda part: part.to(dtype).requires_grad_())


def with_gradients(totals, tensors):
    shares = torch.linspace(-1, 2, len(totals), dtype=totals.dtype)
    return [totals, *torch.autograd.grad(totals, tensors, shares, materialize_grads=True)]


def second_order(problem):
    """The entropy, and a loss on the marginals, each with its gradients."""
    dist = problem.distribution()
    loss = dist.label_marginals.add(0.5).square().sum((1, 2, 3))
    return with_gradients(dist.entropy(), problem.tensors) + with_gradients(loss, problem.tensors)


def assert_all_close(found, expected, tolerance):
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours.double(), theirs.detach(), tolerance)


@pytest.fixture
def teams(monkeypatch):
    """Return a function that gives every chart to a team of that size, out of so many threads."""

    def use(size, threads):
        monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
        monkeypatch.setattr(thread_plans, "_team_size", lambda *_: size)
        monkeypatch.setattr(thread_plans, "_MOST_KEPT_SPANS", 0)

    return use


@pytest.mark.parametrize("case", CASES)
def test_second_derivatives_agree_with_the_definition(case, passes):
    with gt.use_kernels(False):
        expected = second_order(problem_of(case, torch.float64))
    for dtype, tolerance in TOLERANCE.items():
        passes.clear()
        assert_all_close(second_order(problem_of(case, dtype)), expected, tolerance)
        assert passes.count(("numba", "tangent_outside", str(dtype)[6:], len(LENGTHS))) == 2


@pytest.mark.parametrize(
    "change",
    [
        lambda terms, rules, spans: (6 * terms, 6 * rules, 6 * spans),
        lambda terms, rules, spans: (terms + 300, rules - 200, spans + 400),
        lambda terms, rules, spans: (terms, rules.where(rules > -1, -1e9), spans),
        lambda terms, rules, spans: (terms.where(terms > -1, -1e9), rules, spans[..., 0] - 500),
    ],
)
def test_the_entropy_is_accurate_in_float32(change, passes):
    generator = torch.Generator().manual_seed(0)
    shapes = (2, 30, 9), (5, 14, 14), (2, 31, 31, 14), (5,)
    *scores, root = (torch.randn(shape, generator=generator) for shape in shapes)

    def entropy(dtype):
        leaves = [part.to(dtype).requires_grad_() for part in (*change(*scores), root)]
        dist = gt.ParseDistribution(*leaves[:2], leaves[3], span_scores=leaves[2])
        return with_gradients(dist.entropy(), leaves)

    found = entropy(torch.float32)
    assert {each.dtype for each in passes} == {"float32"}
    with gt.use_kernels(False):
        assert_all_close(found, entropy(torch.float64), 5e-5)


@pytest.mark.parametrize("factor", [1e-30, 1e15])
def test_a_scaled_direction_scales_the_second_derivative(factor):
    problem = random_problem(0, (6, 5), (3, 3, 3), scale=8.0)
    problem = problem.map(lambda part: part.float().requires_grad_())
    plain, scaled = (
        torch.autograd.grad(k * problem.distribution().span_marginals[0, 1, 3], problem.tensors)
        for k in (1.0, factor)
    )
    largest = max(part.abs().max() for part in plain).double()
    plain = [part.double() / largest for part in plain]
    assert_all_close([part.double() / largest / factor for part in scaled], plain, 1e-3)


def test_a_loss_on_an_unlikely_label_is_accurate_in_float32():
    """Symbol 1 has high inside scores and is seldom a child, so the direction there is huge."""

    def gradients(dtype):
        generator = torch.Generator().manual_seed(0)
        terms, rules = (torch.randn(s, generator=generator) for s in [(1, 6, 2), (2, 2, 2)])
        rules[:, 1] -= 20
        rules[:, :, 1] -= 20
        leaves = [part.to(dtype).requires_grad_() for part in (terms, rules)]
        marginals = gt.ParseDistribution(*leaves, torch.zeros(2, dtype=dtype)).label_marginals
        return torch.autograd.grad(marginals[0, 1, 3, 1].log(), leaves)

    found = gradients(torch.float32)
    with gt.use_kernels(False):
        assert_all_close(found, gradients(torch.float64), 1e-5)


@pytest.mark.parametrize("case", CASES)
def test_the_charts_agree_with_the_definition(case, passes):
    dist = problem_of(case, torch.float32).map(torch.Tensor.detach).distribution()
    forest, weights = dist._for_decoding()
    rows, places = chart_passes.log_chart(forest, weights)
    assert passes == [("numba", "log_chart", "float32", len(LENGTHS))]
    with gt.use_kernels(False):
        assert_close(rows[places].float(), dist.inside, 1e-5)
    kernels, plan = choose(Query.VITERBI, forest, weights)
    ours = kernels.max_chart(plan, weights)
    defined = chart_over(Max(), Layout.of(forest, weights.rules), weights)
    assert_close(ours.rows[ours.row_of_span].float(), defined.rows[defined.row_of_span], 1e-5)


def test_an_entry_of_the_chart_that_underflows_is_done_again(passes):
    rules = torch.full((2, 2, 2), -math.inf)
    rules[0, 0, 0] = rules[1, 1, 1] = 0
    terms = torch.tensor([0.0, -60.0]).expand(1, 3, 2)
    inside = gt.ParseDistribution(terms, rules, torch.zeros(2)).inside
    assert_close(inside[0, 0, 3], [math.log(2), math.log(2) - 180], 1e-6)
    assert [each.dtype for each in passes] == ["float32", "float64"]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("size", "threads"), [(2, 2), (3, 6)])
def test_a_team_gives_the_answers_of_one_thread_and_the_same_bits_if_threads_are_missing(
    case, size, threads, teams, monkeypatch
):
    def answers():
        dist = problem.distribution()
        with torch.no_grad():
            charts = [dist.inside, dist.argmax.nodes]
        return charts + with_gradients(dist.log_partition, problem.tensors) + second_order(problem)

    problem = problem_of(case, torch.float64)
    teams(1, 1)
    alone = answers()
    teams(size, threads)
    together, run = answers(), launch._run
    assert_all_close(together, [each.double() for each in alone], 1e-11)
    monkeypatch.setattr(launch, "_run", lambda address, block, _: run(address, block, 1))
    assert all(map(torch.equal, together, answers()))


def test_a_team_sums_the_counts_of_a_token_that_recurs(teams):
    shapes = (2, 6), (3, 9, 9), (9,)
    grammar = [torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]
    (batch,) = gt.chart.plan_batches([[0, 1, 1] * 8], None, 9)
    teams(3, 3)
    found = with_gradients(batch.log_partition(*grammar), grammar)
    with gt.use_kernels(False):
        assert_all_close(found, with_gradients(batch.log_partition(*grammar), grammar), 1e-9)


@pytest.mark.parametrize(
    ("lengths", "threads", "expected"),
    [([100], 2, 2), ([40] * 4, 2, 2), ([40] * 4, 64, 20), ([200], 64, 58), ([5], 64, 1)],
)
def test_how_many_threads_a_batch_gets(lengths, threads, expected, monkeypatch):
    asked = []
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    monkeypatch.setattr(grammar_call, "launch", lambda _, count, *rest: asked.append(count))
    terms = torch.zeros(len(lengths), max(lengths), 60)
    forest, weights = gt.ParseDistribution(
        terms, torch.zeros(30, 90, 90), torch.zeros(30)
    )._for_decoding()
    kernels, plan = choose(Query.LOG_PARTITION, forest, weights)
    kernels.inside(plan, weights, False)
    assert asked == [expected]


@pytest.mark.parametrize("lengths", [[3, 1, 4, 2], [20, 20, 1]])
def test_expanded_rules_take_one_pass_for_each_sentences_gradient(lengths, passes):
    problem = random_problem(0, lengths, (3, 5, 8))

    def gradient(rules):
        problem.rules = rules
        return with_gradients(problem.distribution().log_partition, [rules])

    expanded = problem.rules.requires_grad_().expand(len(lengths), -1, -1, -1)
    found = gradient(expanded)
    assert [each.name for each in passes] == ["inside", "outside"]
    with gt.use_kernels(False):
        assert_all_close(found, gradient(expanded.clone()), 1e-9)
