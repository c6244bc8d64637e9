"""Scores far from zero give the right answer or an error, and never a wrong answer.

The right answers come from invariance: a constant that every derivation has changes no probability.
"""

import math
import weakref

import pytest
import torch
import torch_struct

import grammar_torch as gt
from grammar_torch import compat
from grammar_torch.errors import ChartError
from tests.chart.oracle import assert_close, random_problem

LENGTHS, BRACKETS = (6, 4, 1), [[(1, 3)], [(0, 2)], []]
FLOAT32_MIN = torch.finfo(torch.float32).min


def draw(dist):
    return dist.sample((4,), generator=torch.Generator(dist.terms.device).manual_seed(0)).nodes


QUERIES = {
    "label_marginals": lambda d: d.label_marginals,
    "counts": lambda d: d.expected_counts.root,
    "argmax": lambda d: d.argmax.nodes,
    "topk": lambda d: d.topk(2).nodes,
    "mbr": lambda d: d.mbr.nodes,
    "sample": draw,
    "entropy": lambda d: d.entropy(),
    "log_prob": lambda d: d.log_prob(d.argmax),
    "bracket_loss": lambda d: d.bracket_loss(BRACKETS),
}
# The scores that each derivation of the first sentence uses a fixed number of, and that number.
SHARED = {
    "two tokens": (lambda p: p.terms[0, 2:4], 2),
    "a token's span": (lambda p: p.span_scores[0, 2, 3], 1),
    "the whole span": (lambda p: p.span_scores[0, 0, 6], 1),
    "every span": (lambda p: p.span_scores[0], 11),
    "the root": (lambda p: p.root, 1),
    "every rule": (lambda p: p.rule_tensors[-1], 5),
}


def problem_with(part, value, rule_kind="dense", dtype=torch.float32, device="cpu"):
    problem = random_problem(3, LENGTHS, "shared", rule_kind, None, "labelled", device=device)
    problem = problem.map(lambda tensor: tensor.to(dtype))
    part(problem).fill_(value)
    return problem


@pytest.mark.parametrize(
    ("shared", "value", "dtype", "rule_kind"),
    [
        ("two tokens", -1e9, torch.float32, "dense"),
        ("two tokens", FLOAT32_MIN, torch.float32, "low_rank"),
        ("two tokens", torch.finfo(torch.float64).min, torch.float64, "dense"),
        ("a token's span", -1e18, torch.float32, "sparse"),
        ("the whole span", 1e7, torch.float32, "dense"),
        ("the whole span", -1e18, torch.float64, "dense"),
        ("every span", FLOAT32_MIN, torch.float32, "per_sentence"),
        ("the root", -1e18, torch.float32, "dense"),
        ("every rule", -1e18, torch.float32, "per_sentence"),
        ("every rule", -1e30, torch.float32, "headless"),
    ],
)
def test_a_shared_offset_changes_no_probability(shared, value, dtype, rule_kind, device):
    part, uses = SHARED[shared]
    plain, far = (problem_with(part, v, rule_kind, dtype, device) for v in (0.0, value))
    plain, far = plain.distribution(), far.distribution()
    for name, query in QUERIES.items():
        found, expected = query(far), query(plain)
        if name in ("argmax", "topk"):  # Without span scores, some trees tie.
            found, expected = (plain.score(gt.Derivations(nodes)) for nodes in (found, expected))
        assert_close(found, expected, 1e-5)
    assert_close(plain.kl(far), torch.zeros(3), 1e-5)
    assert_close(far.kl(plain), torch.zeros(3), 1e-5)
    expected = (plain.log_partition[0].double() + uses * value).to(dtype)
    assert_close(far.log_partition[0], expected, 1e-6)


@pytest.mark.parametrize("value", [-1e9, -1e20, FLOAT32_MIN])
@pytest.mark.parametrize("make", [compat.TreeCRF, compat.ConstituencyCRF, gt.TreeCRF])
def test_masked_tokens_leave_a_span_crf_alone(make, value):
    shape, token = (
        ((2, 7, 7, 2), (1, [3, 4], [3, 4]))
        if make is compat.TreeCRF
        else ((2, 8, 8), (1, [3, 4], [4, 5]))
    )
    scores, found = torch.randn(shape, generator=torch.Generator().manual_seed(0)), []
    for fill in 0.0, value:
        scores[token] = fill
        dist = make(leaf := scores.clone().requires_grad_())
        torch.manual_seed(0)
        log_prob = dist.log_prob(dist.sample())
        found.append([log_prob, *torch.autograd.grad(log_prob.sum(), leaf)])
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("value", [-1e9, -3e10])
@pytest.mark.parametrize("kind", ["grammar", "spans"])
def test_a_mask_that_every_tree_needs_once_is_right_while_float64_can_hold_it(kind, value):
    """A tree of three tokens has either the span (0, 2) or (1, 3), and no offset removes both."""
    found = []
    for fill in 0.0, value:
        problem = random_problem(0, (5,), "shared", span_axis="plain").map(torch.Tensor.float)
        problem.brackets, problem.span_scores[0, [0, 1], [2, 3]] = [[(0, 3)]], fill
        crf = gt.TreeCRF(problem.span_scores, brackets=problem.brackets)
        dist = problem.distribution() if kind == "grammar" else crf
        found.append([dist.label_marginals, dist.entropy(), dist.log_prob(dist.argmax)])
    torch.testing.assert_close(*found, atol=1e-4, rtol=0)


@pytest.mark.parametrize("query", QUERIES.values(), ids=QUERIES)
def test_beyond_that_every_query_that_would_be_wrong_is_refused(query):
    problem = problem_with(lambda p: p.span_scores[0].diagonal(2), -1e18)
    with pytest.raises(ChartError, match=r"about -1e\+18.*-inf"):
        query(problem.distribution())


@pytest.mark.parametrize("kind", ["grammar", "spans"])
@pytest.mark.parametrize("value", [-1e18, FLOAT32_MIN])
def test_such_a_sentence_keeps_its_log_z_and_may_be_left_out_of_a_loss(kind, value):
    gradients = []
    for fill in 0.0, value:
        problem = problem_with(lambda p: p.span_scores[0].diagonal(2), fill)
        scores = problem.span_scores.requires_grad_()
        dist = problem.distribution() if kind == "grammar" else gt.TreeCRF(scores, LENGTHS)
        log_z = dist.log_partition
        gradients += torch.autograd.grad(log_z[1:].sum(), scores, retain_graph=True)
    assert_close(log_z[0] / value, 1.0, 1e-6)
    torch.testing.assert_close(*gradients)
    with pytest.raises(ChartError, match="rounding"):
        log_z.sum().backward()


@pytest.mark.parametrize("value", [1e30, math.inf])
@pytest.mark.parametrize(
    ("name", "part"),
    [
        ("terms", lambda p: p.terms[1, 3, 0]),
        ("rules", lambda p: p.rules[0, 1, 0]),
        ("root", lambda p: p.root[..., 0]),
        ("span_scores", lambda p: p.span_scores[0, 1, 4, 1]),
    ],
)
def test_a_huge_score_is_refused_by_name(name, part, value):
    dist = problem_with(part, value).distribution()
    attributes = [
        lambda d, n=n: getattr(d, n) for n in ("log_partition", "max", "inside", "outside")
    ]
    for query in *QUERIES.values(), *attributes:
        with pytest.raises(ChartError, match=rf"{name} holds (1e\+30|inf): expected log weights"):
            query(dist)


def test_a_corpus_batch_is_right_or_refused_too():
    (batch,) = gt.chart.plan_batches([[0, 1, 0], [0, 0]], None, 1)
    grammar = torch.zeros(1, 1, 1), torch.zeros(1)
    with pytest.raises(ChartError, match="holds inf"):
        batch.log_partition(torch.tensor([[0], [math.inf]]), *grammar)
    emissions = torch.tensor([[0], [-1e18]], requires_grad=True)
    log_z = batch.log_partition(emissions, *grammar)
    assert_close(log_z, [-1e18, 0], 1e-6)
    assert_close(torch.autograd.grad(log_z.sum(), emissions)[0], [[4], [1]], 1e-6)


def test_a_token_may_be_masked_by_the_span_scores_of_its_preterminals_alone():
    found = []
    for fill in 0.0, -1e18:
        problem = random_problem(0, (4,), "disjoint", span_axis="labelled")
        problem.span_scores[0, 1, 2, 2:] = fill
        found.append([problem.distribution().label_marginals, problem.distribution().entropy()])
    torch.testing.assert_close(*found)


def test_masks_that_overflow_float64_are_not_taken_for_an_impossible_sentence():
    scores = torch.zeros(1, 6, 6, dtype=torch.float64)
    scores[0].diagonal(2).fill_(least := torch.finfo(torch.float64).min)
    scores[0].diagonal(3).fill_(least)
    for name in "label_marginals", "argmax", "entropy":
        with pytest.raises(ChartError, match="rounding"):
            QUERIES[name](gt.TreeCRF(scores))
    gradients = []
    for fill in -math.inf, least:
        problem = problem_with(lambda p: p.rules[0, 0, 0], fill, dtype=torch.float64)
        terms = problem.terms.requires_grad_()
        gradients += torch.autograd.grad(problem.distribution().entropy().sum(), terms)
    torch.testing.assert_close(*gradients)


def test_a_partly_redone_batch_leaves_no_reference_cycle():
    problem = problem_with(SHARED["two tokens"][0], -1e18)
    problem.terms = problem.terms.requires_grad_() * 1
    log_z, terms = problem.distribution().log_partition, weakref.ref(problem.terms)
    del log_z, problem
    assert terms() is None  # The tests run with the cycle collector off.


@pytest.mark.parametrize("value", [math.inf, 1e30, FLOAT32_MIN])
def test_padding_and_avoidable_masks_cost_no_second_pass(value, passes):
    plain = problem_with(lambda p: p.span_scores[0, 1, 4], -math.inf)
    problem = problem_with(lambda p: p.span_scores[0, 1, 4], FLOAT32_MIN)
    problem = problem.map(lambda tensor: tensor.masked_fill(tensor.isnan(), value))
    found = problem.distribution().span_marginals, problem.distribution().argmax.nodes
    assert {each.dtype for each in passes} == {"float32"}
    expected = plain.distribution().span_marginals, plain.distribution().argmax.nodes
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("exact", [False, True])
def test_a_step_without_sync_is_flagged_unless_it_is_right(exact):
    plain, far = (problem_with(SHARED["two tokens"][0], value) for value in (0.0, -1e18))
    with gt.without_sync(exact=exact) as checks:
        marginals = far.distribution().span_marginals
    assert bool(checks.failed) != exact
    if exact:
        assert_close(marginals, plain.distribution().span_marginals, 1e-5)
    with gt.without_sync(exact=exact) as checks:
        _ = problem_with(lambda p: p.root, math.inf).distribution().log_partition
    assert checks.failed


def test_a_semiring_with_a_finite_zero_refuses_scores_that_reach_it():
    dist = problem_with(SHARED["two tokens"][0], -1e9).distribution()
    with pytest.raises(ChartError, match="cannot tell from -inf"):
        dist.with_semiring(torch_struct.SparseMaxSemiring)
    dist = problem_with(lambda p: p.span_scores[0, 1, 4], 1e9).distribution()
    with pytest.raises(ChartError, match="span_scores holds 1e"):
        dist.with_semiring(torch_struct.SparseMaxSemiring)
