"""`compat.ConstituencyCRF` against a list of every tree, and against SuPar."""

import pytest
import torch

from benchmarks.peers import load_alone
from grammar_torch import compat
from tests.chart.oracle import Problem, assert_close, enumerations
from tests.compat.peers import assert_agree

LENS = torch.tensor([5, 1, 2, 4])


@pytest.fixture(scope="module")
def supar():
    return load_alone("supar.structs.tree")


def scores(seed=0):
    return torch.randn(4, 6, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def gold():
    return compat.ConstituencyCRF(scores(1), LENS).distribution.argmax.to_chart(1)[..., 0]


@pytest.mark.parametrize(
    "query",
    [
        lambda d: d.log_partition,
        lambda d: d.marginals,
        lambda d: d.max,
        lambda d: d.entropy,
        lambda d: d.kmax(2)[[0, 3]],
        lambda d: d.score(gold()),
        lambda d: d.score(torch.ones(4, 6, 6, dtype=torch.bool)),
        lambda d: d.log_prob(gold()),
        lambda d: d.kl(type(d)(scores(1), LENS)),
        lambda d: d.cross_entropy(type(d)(scores(1), LENS)),
        lambda d: (d.mask, d.lens, d.scores),
    ],
)
def test_queries_and_their_gradients_equal_supars(supar, query):
    assert_agree(lambda module, x: query(module.ConstituencyCRF(x, LENS)), [scores()], supar)


def test_trees_equal_supars(supar):
    ours, theirs = (module.ConstituencyCRF(scores(), LENS) for module in (compat, supar))
    assert ours.argmax == ours.mode == theirs.argmax
    assert ours.topk(3)[::3] == theirs.topk(3)[::3]


@pytest.mark.parametrize("brackets", [None, [[(1, 4)], [], [], [(0, 2)]]])
def test_queries_equal_enumeration(brackets):
    zeros = torch.zeros(4, 5, 1), torch.zeros(1, 1, 1), torch.zeros(1)
    listed = enumerations(Problem(*zeros, LENS.tolist(), brackets, span_scores=scores()))
    crf = compat.ConstituencyCRF(scores(), LENS, brackets=brackets)
    assert_close(crf.log_partition, [sentence.log_z for sentence in listed])
    torch.manual_seed(0)
    assert_close(crf.sample((3000,)).mean(0), crf.marginals, 0.04)
    for at, sentence in enumerate(listed):
        best = max(sentence.scores, key=sentence.scores.get)
        assert crf.argmax[at] == [[i, j] for i, j, _ in best]
        marginals = torch.zeros(6, 6, dtype=torch.float64)
        for tree, probability in sentence.probabilities.items():
            chart = torch.zeros(6, 6, dtype=torch.bool)
            chart[tuple(zip(*tree, strict=True))[:2]] = True
            assert_close(crf.log_prob(chart)[at].exp(), probability)
            marginals += probability * chart.double()
        assert_close(crf.marginals[at], marginals)
