"""Toy back ends, which join the list with no edit to the package."""

import math

import pytest
import torch

import grammar_torch as gt
from grammar_torch.chart.backends.protocol import Backend, Estimate, Query
from grammar_torch.chart.backends.selection import BACKENDS
from grammar_torch.chart.inputs.weights import SpanChart, Weights
from grammar_torch.chart.rules import DenseRules
from tests.chart.oracle import assert_close, enumerations, random_problem

pytestmark = pytest.mark.chooses_its_back_end


class Textbook(Backend):
    """Dense rules in three loops, over plain float64 probabilities."""

    name = "textbook"

    def __init__(self, *queries):
        self.queries, self.calls = queries, []

    def __enter__(self):
        BACKENDS.insert(0, self)
        return self

    def __exit__(self, *_):
        BACKENDS.remove(self)

    def serves(self, query, weights):
        is_plain = isinstance(weights.rules, DenseRules) and weights.spans is None
        return query in self.queries and is_plain

    def cells(self, forest, weights, floor=0.0):
        terms, (rules,) = forest.words(weights).double().exp(), weights.rules.tensors
        cells = {(i, i + 1): word.clamp_min(floor) for i, word in enumerate(terms.unbind(1))}
        for width in range(2, forest.padded_length + 1):
            for i in range(forest.padded_length - width + 1):
                k = i + width
                pairs = sum(cells[i, j][:, :, None] * cells[j, k][:, None] for j in range(i + 1, k))
                cell = torch.einsum("pqr,bqr->bp", rules.double().exp(), pairs).clamp_min(floor)
                cells[i, k] = cell * forest.allowed[:, i, k, None]
        return cells

    def log_z(self, forest, weights, floor=0.0):
        cells = self.cells(forest, weights, floor)
        whole = torch.stack([cells[0, n][b] for b, n in enumerate(forest.host_lengths)])
        return (whole * weights.root.double().exp()).sum(-1).log()

    def inside(self, forest, weights, for_backward):
        self.calls.append("inside")
        log_z = self.log_z(forest, weights)
        return Estimate(log_z, (log_z < -600).any(), lambda: self.log_z(forest, weights, 1e-290))

    def as_function(self, forest, weights):
        return lambda *tensors: self.log_z(forest, Weights.from_tensors(tensors, weights.rules))

    def outside(self, forest, weights, inside, grad_output, wanted):
        self.calls.append("outside")
        _, pull = torch.func.vjp(self.as_function(forest, weights), *weights.tensors)
        return [gradient.nan_to_num() for gradient in pull(grad_output)]

    def tangent(self, forest, weights, inside, direction):
        self.calls.append("tangent")
        function, at = self.as_function(forest, weights), tuple(weights.tensors)
        steps = [0 * x if v is None else v.detach() for x, v in zip(at, direction, strict=True)]
        return Estimate(
            torch.autograd.functional.jvp(function, at, tuple(steps))[1], saved=tuple(steps)
        )

    def tangent_outside(self, forest, weights, inside, direction, tangent, grad_output, wanted):
        function, at = self.as_function(forest, weights), tuple(weights.tensors)
        return torch.autograd.functional.vhp(
            lambda *x: function(*x) @ grad_output, at, tangent.saved
        )[1]

    def log_chart(self, forest, weights):
        self.calls.append("log_chart")
        chart = torch.zeros(*forest.chart_shape, weights.rules.symbols, dtype=torch.float64)
        for (i, j), cell in self.cells(forest, weights).items():
            chart[:, i, j] = cell
        row_of_span = torch.arange(chart[..., 0].numel()).view(forest.chart_shape)
        return Estimate(SpanChart(chart.log().flatten(0, 2), row_of_span))


def problem_with_gradients():
    problem = random_problem(0, (4, 2, 3), restriction="brackets")
    return problem.map(lambda tensor: tensor.nan_to_num().requires_grad_())


def test_a_toy_back_end_serves_one_query_and_leaves_the_rest(passes):
    problem = problem_with_gradients()
    with Textbook(Query.LOG_PARTITION) as toy:
        dist = problem.distribution()
        assert_close(dist.log_partition, [each.log_z for each in enumerations(problem)])
        counts = dist.expected_counts
        assert toy.calls == ["inside", "inside", "outside"] and not passes
        assert dist.argmax.found.all() and passes == [("numba", "viterbi", "float64", 3)]
    for found, expected in zip(counts, problem.distribution().expected_counts, strict=True):
        assert_close(found, expected.detach())


@pytest.mark.parametrize("has_tangent", [False, True])
def test_it_gets_second_derivatives_with_a_tangent_pass_or_without(has_tangent, passes):
    problem = problem_with_gradients()

    def second_order():
        loss = problem.distribution().expected_counts.rules.square().sum()
        gradients = torch.autograd.grad(loss, problem.tensors)
        with torch.no_grad():
            return [*gradients, problem.distribution().entropy()]

    expected = second_order()
    passes.clear()
    with Textbook(Query.LOG_PARTITION, *[Query.SECOND_ORDER] * has_tangent) as toy:
        torch.testing.assert_close(second_order(), expected)
    assert toy.calls.count("tangent") == 2 * has_tangent and bool(passes) != has_tangent


def test_it_gets_the_retry_and_the_care_for_extreme_scores(passes):
    terms = torch.zeros(3, 4, 1, dtype=torch.float64)
    terms[1], terms[2, 0] = -500.0, -1e20  # The second sentence underflows even in float64.
    with Textbook(Query.LOG_PARTITION) as toy:
        dist = gt.ParseDistribution(terms, terms.new_zeros(1, 1, 1), terms.new_zeros(1))
        assert_close(dist.log_partition, [math.log(5), math.log(5) - 2000, -1e20])
        assert toy.calls == ["inside"] * 2 and passes[-1] == ("torch", "exact_inside", "float64", 1)
        assert_close(dist.expected_counts.terms, torch.ones(3, 4, 1))


def test_it_may_hand_out_its_inside_chart(passes):
    problem = random_problem(0, (4, 2, 3), restriction="brackets")

    def answers():
        dist = problem.distribution()
        return dist.inside, dist.sample((20,), generator=torch.Generator().manual_seed(0)).nodes

    expected = answers()
    passes.clear()
    with Textbook(Query.LOG_CHART) as toy:
        torch.testing.assert_close(answers(), expected)
        assert toy.calls == ["log_chart"] * 2 and {each.name for each in passes} == {"sample"}
        passes.clear()
        assert problem_with_gradients().distribution().inside.requires_grad and passes


def test_it_is_not_given_a_corpus_batch_unless_it_asks_for_one():
    (batch,) = gt.chart.plan_batches([[0, 0, 0]], None, 1)
    with Textbook(Query.LOG_PARTITION) as toy:
        log_z = batch.log_partition(torch.zeros(1, 1), torch.zeros(1, 1, 1), torch.zeros(1))
    assert_close(log_z, [math.log(2)], 1e-6)
    assert not toy.calls
