import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import grammar_torch as gt
from grammar_torch.chart.definition import cells
from grammar_torch.chart.numerics import products
from grammar_torch.chart.numerics.log_math import log_matmul
from tests.chart.oracle import RULE_KINDS, assert_close, random_problem

NONDETERMINISM = 1e-10 * torch.cuda.is_available()  # A GPU adds into a table in any order.
VARIANTS = [
    {"layout": "shared", "lengths": (4, 3)},
    {"layout": "disjoint", "lengths": (5, 4), "span_axis": "labelled", "restriction": "mask"},
    {"layout": "overlapping", "lengths": (5, 1, 2), "restriction": "brackets", "absent": 0.1},
]


def as_function(problem, query):
    """The query as a function of the weights, with impossible sentences set to zero."""

    def function(*tensors):
        result = query(problem.with_tensors(tensors).distribution())
        return result.masked_fill(result.isinf(), 0.0)

    return function, [
        tensor.nan_to_num(0.0, neginf=-torch.inf).requires_grad_() for tensor in problem.tensors
    ]


@pytest.mark.parametrize("rule_kind", RULE_KINDS)
@pytest.mark.parametrize("variant", VARIANTS)
def test_partition_has_first_and_second_derivatives(variant, rule_kind, device):
    checked = as_function(
        random_problem(2, **variant, rule_kind=rule_kind, device=device), lambda d: d.log_partition
    )
    assert gradcheck(*checked, fast_mode=True, nondet_tol=NONDETERMINISM)
    assert gradgradcheck(*checked, fast_mode=True, nondet_tol=NONDETERMINISM)


@pytest.mark.parametrize("rule_kind", ["dense", "low_rank"])
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(
    "query",
    [
        lambda d: d.span_marginals,
        lambda d: d.label_marginals,
        lambda d: d.expected_counts.terms,
        lambda d: d.entropy(),
        lambda d: d.inside,
        lambda d: d.max,
        lambda d: d.log_prob(d.argmax),
        lambda d: d.kl(
            random_problem(
                5, d.lengths.tolist(), layout_of(d), device=d.terms.device
            ).distribution()
        ),
        lambda d: d.bracket_loss([[(0, 2)]] + [[]] * (len(d.lengths) - 1)),
    ],
)
def test_queries_are_differentiable(query, variant, rule_kind, device):
    assert gradcheck(
        *as_function(random_problem(2, **variant, rule_kind=rule_kind, device=device), query),
        fast_mode=True,
        nondet_tol=NONDETERMINISM,
    )


def layout_of(dist):
    return 2, dist.terms.shape[-1], dist.label_marginals.shape[-1]


@pytest.mark.parametrize("rule_kind", ["dense", "headless", "sparse"])
def test_true_log_space_has_both_derivatives(rule_kind, device):
    problem = random_problem(3, (4, 3), "disjoint", rule_kind, device=device)
    problem.terms[..., 0] -= 2000  # Out of reach even of scaled float64.
    problem.rule_tensors[0][0] -= 1000
    checked = as_function(problem, lambda d: d.log_partition)
    assert gradcheck(*checked, fast_mode=True, nondet_tol=NONDETERMINISM)
    assert gradgradcheck(*checked, fast_mode=True, nondet_tol=NONDETERMINISM)


@pytest.mark.parametrize("splits", [1, 3])
@pytest.mark.parametrize("rule_batch", [(), (2,)])
def test_contraction(splits, rule_batch):
    shapes = (2, 2, splits, 3), (2, 2, splits, 3), (*rule_batch, 9, 2)
    inputs = [torch.rand(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]
    assert gradcheck(products.contract, inputs)
    assert gradgradcheck(products.contract, inputs)


def test_log_matmul():
    inputs = [
        torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in [(2, 3, 4), (4, 2)]
    ]
    assert_close(log_matmul(*inputs), (inputs[0].exp() @ inputs[1].exp()).log().detach())
    assert gradcheck(log_matmul, inputs)
    assert gradgradcheck(log_matmul, inputs)


def hessian_product(problem):
    problem = problem.map(lambda tensor: tensor.clone().requires_grad_())
    marginals = problem.distribution().span_marginals
    return [marginals, *torch.autograd.grad(marginals.square().sum(), problem.tensors)]


@pytest.mark.parametrize("layout", [(15, 15, 15), (30, 20, 50), (20, 30, 50)])
@pytest.mark.parametrize("rule_kind", ["dense", "per_sentence", "low_rank"])
@pytest.mark.parametrize("restriction", [None, "brackets"])
def test_fast_float32_products_agree_with_float64(layout, rule_kind, restriction, device):
    """At sizes where symbols are padded and, on some CPUs, oneDNN multiplies."""
    problem = random_problem(
        0, (14, 14, 13, 12), layout, rule_kind, restriction, "labelled", device=device
    )
    pairs = zip(
        hessian_product(problem.map(torch.Tensor.float)), hessian_product(problem), strict=True
    )
    for single, double in pairs:
        assert_close(single, double.detach(), 1e-4)


@pytest.mark.parametrize("rule_kind", ["dense", "low_rank"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_reading_children_again_changes_nothing(variant, rule_kind, device, monkeypatch):
    problem = random_problem(4, **variant, rule_kind=rule_kind, device=device)
    kept = hessian_product(problem)
    monkeypatch.setattr(cells, "_MOST_KEPT_CHILDREN", 0)
    for reread, expected in zip(hessian_product(problem), kept, strict=True):
        assert_close(reread, expected.detach())


@pytest.mark.parametrize("rule_kind", ["dense", "per_sentence", "low_rank", "sparse"])
def test_a_second_backward_inside_autocast_keeps_full_precision(rule_kind):
    problem = random_problem(0, (7, 5), (4, 6, 10), rule_kind)
    problem = problem.map(lambda tensor: tensor.float().requires_grad_())

    def gradients():
        loss = problem.distribution().span_marginals.square().sum()
        return torch.autograd.grad(loss, problem.tensors)

    with torch.autocast("cpu"):
        cast = gradients()
    for found, expected in zip(cast, gradients(), strict=True):
        assert_close(found, expected, 1e-5)


@pytest.mark.parametrize("ask", [lambda crf: crf.entropy(), lambda crf: crf.span_marginals])
def test_a_forward_mode_tangent_is_refused_and_not_dropped(ask):
    forward_ad, (scores, steps) = torch.autograd.forward_ad, torch.randn(2, 1, 5, 5)
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="forward mode"):
        ask(gt.TreeCRF(forward_ad.make_dual(scores, steps)))
