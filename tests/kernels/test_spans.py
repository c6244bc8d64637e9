"""The span CRF's kernels against the definition, at sizes that enumeration could not reach."""

import math

import pytest
import torch

import grammar_torch as gt
from tests.chart.oracle import assert_close, random_problem

pytestmark = pytest.mark.usefixtures("on_kernels")

LENGTHS = (13, 1, 9, 2, 20, 11)
TOLERANCE = {torch.float32: 2e-4, torch.float64: 1e-9}


def crf_of(restriction, labels, dtype=torch.float64, scale=2.0, seed=0):
    """Return scores with some -inf and with NaN in the padding, and the maker of their CRF."""
    problem = random_problem(3, LENGTHS, restriction=restriction)
    generator = torch.Generator().manual_seed(seed)
    scores = scale * torch.randn(6, 21, 21, *labels, generator=generator, dtype=torch.float64)
    scores[:, 2:9:3, 7] = -math.inf
    scores[0, 14:] = scores[0, :, 14:] = math.nan
    if labels:
        scores[:, ::2, ::3, 0] = -math.inf
    limits = {"brackets": problem.brackets, "mask": problem.mask}
    return scores.to(dtype).requires_grad_(), lambda s: gt.TreeCRF(s, problem.lengths, **limits)


def on_both_paths(compute):
    with gt.use_kernels(False):
        expected = compute()
    return compute(), expected


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("labels", [(), (19,)])
@pytest.mark.parametrize("restriction", [None, "both"])
@pytest.mark.parametrize("query", ["entropy", "kl", "span_marginals", "label_marginals"])
def test_second_order_queries(query, restriction, labels, dtype, passes):
    scores, crf = crf_of(restriction, labels, dtype)
    rivals = crf_of(restriction, labels, dtype, seed=1)[0]

    def compute():
        answer = getattr(crf(scores), query)
        answer = answer(crf(rivals)) if query == "kl" else answer() if callable(answer) else answer
        shares = torch.linspace(-1, 2, answer.numel(), dtype=dtype).view(answer.shape).cos()
        loss = (shares * (answer.square() if answer.ndim > 1 else answer)).sum()
        return answer, *torch.autograd.grad(loss, [scores, rivals], materialize_grads=True)

    with gt.use_kernels(False):
        expected = compute()
    passes.clear()
    for found, wanted in zip(compute(), expected, strict=True):
        assert_close(found, wanted.detach(), TOLERANCE[dtype])
    assert {each.backend for each in passes} == {"numba"}
    assert "tangent_outside" in {each.name for each in passes}


@pytest.mark.parametrize("labels", [(), (11,)])
@pytest.mark.parametrize("restriction", [None, "both"])
def test_samples_and_the_best_trees_are_those_of_the_definition(restriction, labels, passes):
    scores, crf = crf_of(restriction, labels)
    found, expected = on_both_paths(
        lambda: crf(scores).sample((7,), generator=torch.Generator().manual_seed(0)).nodes
    )
    assert torch.equal(found, expected)
    found, expected = on_both_paths(lambda: crf(scores).topk(40).nodes)
    assert torch.equal(found, expected)
    found, expected = on_both_paths(lambda: crf(scores).mbr.nodes)
    assert torch.equal(found, expected)
    assert {"sample", "viterbi"} <= {each.name for each in passes if each.backend == "numba"}


@pytest.mark.parametrize("width", [2, 7, 140])
def test_a_long_sentence_of_equal_brackets_has_a_product_of_catalan_numbers(width):
    """Past 128 tokens the scratch memory is only as large as the brackets need."""

    def log_catalan(leaves):
        return math.lgamma(2 * leaves - 1) - math.lgamma(leaves) - math.lgamma(leaves + 1)

    brackets = [[(i, i + width) for i in range(0, 280, width)], [(0, 2)]]
    crf = gt.TreeCRF(torch.zeros(2, 281, 281), [280, 3], brackets=brackets)
    expected = [280 // width * log_catalan(width) + log_catalan(280 // width), 0]
    assert_close(crf.log_partition, expected, 1e-6)
    assert_close(crf.entropy(), expected, 1e-6)


def test_tied_trees_are_each_listed_once():
    best = gt.TreeCRF(torch.zeros(1, 6, 6, 2)).topk(8000)
    assert best.found.sum() == 14 * 2**9 == len(best.nodes[best.found].unique(dim=0))


def test_a_long_sentence_with_wide_scores_needs_no_retry(passes):
    scores = torch.full((1, 301, 301), -90.0)
    catalan = math.lgamma(599) - math.lgamma(300) - math.lgamma(301)
    crf = gt.TreeCRF(scores)
    assert_close(crf.log_partition, [catalan - 90 * 599], 1e-6)
    assert_close(crf.entropy(), [catalan], 1e-6)
    assert {each.dtype for each in passes} == {"float32"}
