"""The chart's own tests on the Triton kernels, at as many cases as the interpreter has time for.

`make triton` runs the other cases, and with `--triton` any test of the chart runs on the kernels.
"""

import math

import pytest
import torch

import grammar_torch as gt
from tests.chart import (
    test_against_enumeration as enumeration,
    test_distribution as distribution,
    test_numerics as numerics,
)
from tests.chart.backends import test_extremes as extremes, test_underflow as underflow
from tests.chart.interop import test_layer as layer
from tests.chart.oracle import RULE_KINDS, Problem, assert_close, random_problem
from tests.interpreter import KERNEL_DEVICE as DEVICE, only_in_sweep

pytestmark = pytest.mark.usefixtures("on_triton")
on_the_cpu = pytest.mark.skipif(DEVICE != "cpu", reason="its tensors are on the CPU")

KINDS = [kind for kind in RULE_KINDS if kind != "sparse"]
VARIANTS = [
    ((4, 1, 2), "disjoint", None, None, 0.0, 1.0),
    ((4, 3), "overlapping", "both", "labelled", 0.2, 1.0),
    ((4,), "shared", "brackets", "plain", 0.0, 40.0),
    ((3, 2), "overlapping", "mask", "labelled", 0.2, 1000.0),
    ((1, 1), "disjoint", None, "labelled", 0.0, 1.0),
    ((2, 1), "shared", "mask", "plain", 0.2, 1.0),
]


@pytest.mark.parametrize(
    ("variant", "rule_kind"),
    [
        pytest.param(
            variant, kind, id=f"{variant[0]}-{kind}", marks=[only_in_sweep] * ((i + j) % 2)
        )
        for i, variant in enumerate(VARIANTS)
        for j, kind in enumerate(KINDS)
    ],
)
def test_against_enumeration(variant, rule_kind, on_triton):
    names = "lengths", "layout", "restriction", "span_axis", "absent", "scale"
    variant = {"seed": KINDS.index(rule_kind), **dict(zip(names, variant, strict=True))}
    for test in (
        enumeration.test_partition_and_count,
        enumeration.test_marginals_in_both_precisions,
        enumeration.test_expected_counts,
        enumeration.test_best_trees,
    ):
        before = on_triton.total()
        test.hypothesis.inner_test(variant, rule_kind, DEVICE)
        assert on_triton.total() > before or max(variant["lengths"]) == 1
    assert on_triton["simple_trees" if rule_kind == "headless" else "dense_trees"]


def case(test, *arguments, marks=()):
    return pytest.param(test, arguments, id=f"{test.__name__[5:]}-{arguments[:1]}", marks=marks)


@pytest.mark.parametrize(
    ("test", "arguments"),
    [
        case(underflow.test_span_scores_alone_agree_with_enumeration, 1.0, "brackets", 2, DEVICE),
        case(underflow.test_span_scores_alone_agree_with_enumeration, 2000.0, "mask", 1, DEVICE),
        case(underflow.test_span_scores_alone_have_three_derivatives, 2, None, DEVICE),
        case(underflow.test_a_sentence_that_needs_the_masked_rule_gets_its_weight, DEVICE),
        case(
            numerics.test_an_impossible_sentence_leaves_its_batch_alone,
            "shared",
            "headless",
            1.0,
            DEVICE,
        ),
        case(numerics.test_nan_within_a_sentence_shows_in_that_sentence_only, DEVICE),
        case(
            extremes.test_masked_tokens_leave_a_span_crf_alone,
            gt.TreeCRF,
            extremes.FLOAT32_MIN,
            marks=on_the_cpu,
        ),
        case(distribution.test_backward_inside_autocast_is_exact, "low_rank", marks=on_the_cpu),
        case(
            distribution.test_a_query_first_asked_without_a_graph_gets_one_later, marks=on_the_cpu
        ),
        case(layer.test_a_whole_training_step_compiles, "grammar", marks=on_the_cpu),
    ],
)
def test_invariant(test, arguments):
    test(*arguments)


@pytest.mark.parametrize("kind", ["dense", "low_rank", "headless"])
@pytest.mark.parametrize(("gap", "attempts"), [(1, 1), (120, 2), (900, 3)])
def test_underflow_is_redone_as_far_as_it_must_be(gap, attempts, kind, passes):
    """Two symbols never mix. The one that wins is lost at both ends of the sentence."""
    own = torch.eye(2, device=DEVICE).log()
    rules = gt.LowRankRules(own if kind == "low_rank" else None, own, own)
    terms = torch.tensor([[[-1.0, 0], [0, -3], [-1, 0]]], device=DEVICE).mul(gap).requires_grad_()
    rules = rules.to_dense() if kind == "dense" else rules
    for _ in range(2):  # A kernel's first use in a process also runs its check, which makes passes.
        passes.clear()
        log_z = gt.ParseDistribution(terms, rules, terms.new_zeros(2)).log_partition
    assert len(underflow.attempts(passes)) == attempts
    share = 1 / (1 + math.exp(-gap))
    assert_close(log_z, [math.log(2 / share) - 2 * gap], 1e-6)
    assert_close(torch.autograd.grad(log_z, terms)[0], [[[share, 1 - share]] * 3], 1e-6)


@pytest.mark.parametrize("kind", ["dense", "low_rank", "headless"])
def test_a_finite_mask_costs_no_retry_and_a_shared_offset_no_accuracy(kind, passes):
    problem = random_problem(0, (4, 3), "shared", kind, None, "labelled", device=DEVICE)
    problem = problem.map(torch.Tensor.float)
    problem.span_scores[:, 1, 3], problem.span_scores[:, 0, 3, 0] = -1e18, extremes.FLOAT32_MIN
    found = underflow.with_counts(problem)
    assert underflow.attempts(passes) == [("inside", "float32", 2)]
    underflow.assert_exact(found, problem, 1e-5)
    problem.terms[0, 1] = -1e18
    underflow.assert_exact(underflow.with_counts(problem), problem, 1e-5)


@pytest.mark.parametrize("kind", ["spans", "dense", "headless"])
def test_a_sentence_with_a_nan_has_no_score_and_no_tree(kind):
    rule_kind = "dense" if kind == "spans" else kind
    problem = random_problem(0, (3, 3), "shared", rule_kind, None, "plain", device=DEVICE)
    problem.span_scores[0, 1, 2] = math.nan
    dist = gt.TreeCRF(problem.span_scores) if kind == "spans" else problem.distribution()
    assert dist.log_partition.isnan().tolist() == [True, False]
    assert dist.argmax.found.tolist() == [False, True]


def test_a_vectorised_jacobian_equals_a_plain_one():
    problem = random_problem(0, (3, 2), "disjoint", span_axis="plain", device=DEVICE)

    def log_z(*tensors):
        return problem.with_tensors(tensors).distribution().log_partition

    given = log_z, tuple(problem.tensors)
    jacobian = torch.autograd.functional.jacobian
    torch.testing.assert_close(jacobian(*given, vectorize=True), jacobian(*given))


@pytest.mark.parametrize("kind", ["per_sentence", "low_rank_per_sentence", "headless"])
def test_inputs_may_have_any_strides_and_come_from_inference_mode(kind):
    def answers(problem):
        dist, crf = problem.distribution(), gt.TreeCRF(problem.span_scores, problem.lengths)
        return dist.label_marginals, dist.max, crf.label_marginals, crf.max

    def reversed_in_memory(tensor):
        axes = [*range(tensor.ndim)][::-1]
        return tensor.permute(axes).contiguous().permute(axes)

    problem = random_problem(0, (3, 2), "overlapping", kind, "brackets", "labelled", device=DEVICE)
    with gt.use_kernels(False):
        expected = answers(problem)
    # A tensor made without its inputs' device lands on `meta`, and the query fails.
    with torch.inference_mode(), torch.device("meta"):
        found = answers(problem.map(reversed_in_memory))
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("kind", ["low_rank", "low_rank_per_sentence"])
def test_a_rank_too_large_to_join_the_head_to_the_sides(kind):
    problem = random_problem(0, (4, 1), (1, 2, 3), kind, None, "plain", device=DEVICE)
    underflow.assert_exact(underflow.with_counts(problem), problem, 1e-9)


@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        pytest.param(kind, seed, marks=[only_in_sweep] * (seed >= (6 if kind == "spans" else 1)))
        for kind in ["spans", *KINDS]
        for seed in range(12)
    ],
)
def test_wide_scores_under_brackets_and_masks_keep_z_counts_and_the_best_score(kind, seed):
    """A forbidden span may have children that outweigh the whole sentence."""
    layout, scale = [(3, 2, 4), (2, 3, 5)][seed % 2], [60.0, 10.0, 1000.0][seed % 3]
    restriction, span_axis = ["both", "brackets"][seed // 3 % 2], ["labelled", "plain"][seed // 6]
    options = "dense" if kind == "spans" else kind, restriction, span_axis, 0.05, scale, DEVICE
    problem = random_problem(seed, (9, 4) if kind == "spans" else (5, 2), layout, *options)

    def answers(dtype):
        given = problem.map(lambda tensor: tensor.float().to(dtype).requires_grad_())
        dist, tensors = given.distribution(), given.tensors
        if kind == "spans":
            tensors = [given.span_scores]
            dist = gt.TreeCRF(*tensors, given.lengths, brackets=given.brackets, mask=given.mask)
        log_z = dist.log_partition
        return log_z, dist.max, *torch.autograd.grad(log_z.sum(), tensors)

    with gt.use_kernels(False):
        expected = answers(torch.float64)
    for ours, theirs in zip(answers(torch.float32), expected, strict=True):
        assert_close(ours, theirs.detach(), 1e-4)


@pytest.mark.parametrize("kind", ["dense", "headless"])
def test_a_tiny_cell_under_a_finite_mask_has_a_finite_gradient(kind):
    """Its log of -70, added to -1e18, rounds to -128, and exp(128) overflows."""
    own, terms, spans = torch.eye(2).log(), torch.zeros(2, 4, 2), torch.zeros(2, 5, 5)
    terms[0, 0, 1] = terms[0, 2, 0] = -70
    spans[0, 0, 2] = spans[0, 1, 3] = -1e18
    rules = gt.LowRankRules(None, own, own)
    rules = rules.to_dense() if kind == "dense" else rules
    problem = Problem(terms, rules, torch.zeros(2), [4, 2], span_scores=spans)
    problem = problem.map(lambda tensor: tensor.to(DEVICE))
    underflow.assert_exact(underflow.with_counts(problem), problem, 1e-5)
