"""What only the torch path does: its best tree of a span CRF, and its listed schedules."""

import math
import random

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import grammar_torch as gt
from grammar_torch.chart.backends.torch_path import DEFINITION, chart_over
from grammar_torch.chart.definition.backtrace import Best, backtrace
from grammar_torch.chart.definition.layout import Layout
from grammar_torch.chart.rules import SpanRules
from grammar_torch.chart.semirings import Max
from grammar_torch.errors import LimitError
from tests.chart.oracle import assert_close, random_brackets, random_problem
from tests.stand_in import DEVICE, stand_in

pytestmark = pytest.mark.chooses_its_back_end


@pytest.fixture(autouse=True)
def no_kernels(monkeypatch):
    monkeypatch.setenv("GRAMMAR_TORCH_BACKEND", "torch")


@pytest.mark.parametrize("labels", [1, 3])
@pytest.mark.parametrize("restriction", [None, "brackets", "both"])
@pytest.mark.parametrize("lengths", [(9, 8, 9, 1), (1, 2), (1, 14, 2, 3, 1, 5)])
def test_the_best_span_tree_is_the_backtraces_even_among_ties(lengths, restriction, labels):
    for seed in range(4):
        layout, absent = (labels,) * 3, 0.1 * (seed % 2)
        problem = random_problem(seed, lengths, layout, "dense", restriction, "labelled", absent)
        problem = problem.map(torch.round)
        problem.rules = SpanRules(labels, problem.terms)
        if seed == 3:
            problem.span_scores[-1, 0, lengths[-1]] = math.nan
        forest, weights = problem.distribution()._for_decoding()
        plan = Layout.of(forest, weights.rules)
        found, chart = DEFINITION.viterbi(plan, weights, 1), chart_over(Max(), plan, weights)
        assert torch.equal(found.nodes, backtrace(Max(), forest, chart, weights, Best(1)))
        expected = chart.best_at_root(forest.lengths, weights.root)
        torch.testing.assert_close(found.scores, expected, equal_nan=True)


@pytest.mark.parametrize("labels", [1, 3])
def test_the_best_span_tree_takes_few_launches_and_never_waits(labels):
    scores, lengths = torch.randn(4, 41, 41, labels), torch.tensor([40, 1, 2, 30])
    with stand_in(float64=False) as counts:
        there = scores.to(DEVICE), lengths.to(DEVICE)
        counts.clear()
        with gt.without_sync():
            trees = gt.TreeCRF(*there).argmax
        assert set(counts) == {"launches"} and counts["launches"] <= 320
        assert trees.spans == gt.TreeCRF(scores, lengths).argmax.spans


def test_a_best_span_tree_that_cannot_fit_is_refused(limit_memory):
    limit_memory(2**29)
    with pytest.raises(LimitError, match="4,498,500 spans"):
        _ = gt.TreeCRF(torch.zeros(()).expand(1, 3001, 3001)).argmax


class Work(TorchDispatchMode):
    """Counts the numbers that all operations write, and the most that any one of them does."""

    total = largest = 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        result = operation(*arguments, **options or {})
        if not operation.is_view and operation is not torch.ops.aten.detach.default:
            # An operation in place may return a whole table, of which it changed only a part.
            written = arguments[1:] if operation.__name__.split(".")[0][-1] == "_" else [result]
            size = sum(tensor.numel() for tensor in written if torch.is_tensor(tensor))
            self.total, self.largest = self.total + size, max(self.largest, size)
        return result


@pytest.mark.parametrize("rule_kind", ["per_sentence", "low_rank_per_sentence"])
def test_rules_per_sentence_take_linear_work_under_full_brackets(rule_kind):
    def work(n):
        problem = random_problem(0, (n, n, n - 3), "disjoint", rule_kind)
        problem = problem.map(torch.Tensor.requires_grad_)
        chains = [(i, n) for i in range(n)], [(0, j + 1) for j in range(n)]
        problem.brackets = [*chains, random_brackets(n - 3, random.Random(0), 1)]
        with Work() as counted:
            problem.distribution().log_partition.sum().backward()
        return counted

    short, long = work(25), work(200)
    assert long.total < 10 * short.total and long.largest < 10 * short.largest


@pytest.mark.parametrize("scale", [1, 400])
@pytest.mark.parametrize("span_axis", [None, "labelled"])
@pytest.mark.parametrize("rule_kind", ["per_sentence", "low_rank_per_sentence"])
def test_listing_changes_no_answer_of_rules_per_sentence(rule_kind, span_axis, scale):
    lengths, chance = (1, 14, 2, 11, 14), random.Random(0)
    listed = random_problem(1, lengths, "overlapping", rule_kind, None, span_axis, 0, scale)
    listed = listed.map(torch.Tensor.requires_grad_)
    full = listed.map(lambda tensor: tensor)
    listed.brackets = [random_brackets(length, chance, 0.8) for length in lengths]
    full.mask = gt.bracket_mask(listed.brackets, lengths)

    def answers(problem, is_full):
        dist = problem.distribution()
        assert Layout.of(dist._forest, dist._weights.rules).schedule.is_full == is_full
        log_z, entropy = dist.log_partition, dist.entropy()
        yield from (log_z, entropy, dist.inside, dist.span_marginals, dist.score(dist.topk(3)))
        yield from torch.autograd.grad((log_z + entropy).sum(), problem.tensors)
        yield dist.max
        yield dist.sample((3,), generator=torch.Generator().manual_seed(0)).nodes
        yield dist.with_semiring(Max).total

    for found, expected in zip(answers(listed, False), answers(full, True), strict=True):
        assert_close(found, expected.detach(), 1e-7)
