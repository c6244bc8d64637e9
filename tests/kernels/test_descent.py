"""Samples and the k best trees of a grammar, against the definition's."""

import pytest
import torch

import grammar_torch as gt
from tests.chart.oracle import assert_close, random_problem


@pytest.mark.parametrize("layout", [(9, 9, 9), (5, 13, 18), (6, 7, 10)])
@pytest.mark.parametrize(
    ("rule_kind", "restriction", "span_axis", "absent"),
    [("dense", None, None, 0.0), ("per_sentence", "both", "labelled", 0.3)],
)
def test_the_same_trees(layout, rule_kind, restriction, span_axis, absent, on_kernels, passes):
    problem = random_problem(1, (13, 1, 9, 2), layout, rule_kind, restriction, span_axis, absent)
    trees, results = problem.distribution(), []
    for kernels in (False, True):
        passes.clear()
        with gt.use_kernels(kernels):
            drawn = trees.sample((6,), generator=torch.Generator().manual_seed(0))
            results.append((drawn.nodes, trees.topk(30)))
    (drawn, best), (our_drawn, our_best) = results
    assert {("numba", "sample"), ("numba", "viterbi")} <= {each[:2] for each in passes}
    assert torch.equal(our_drawn, drawn)
    assert_close(trees.score(our_best), trees.score(best).detach())  # Equal trees may swap.
    for sentence, found in enumerate(our_best.found.T):
        assert len(our_best.nodes[found, sentence].unique(dim=0)) == found.sum()
