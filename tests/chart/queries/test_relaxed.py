"""`rsample`: relaxed and straight-through samples."""

import pytest
import torch

import grammar_torch as gt
from grammar_torch.errors import ChartError


def seeded():
    return torch.Generator().manual_seed(1)


def crf(scores):
    return gt.TreeCRF(scores, [4, 3], brackets=[[(0, 2)], []])


def low_rank(scores):
    factors = torch.randn(3, 2, 3, generator=seeded()).double()
    terms, root = scores.diagonal(1, 1, 2).mT, scores.new_zeros(2)
    return gt.ParseDistribution(terms, gt.LowRankRules(*factors), root, [4, 3], span_scores=scores)


@pytest.fixture
def scores():
    return torch.randn(2, 5, 5, 2, generator=seeded()).double().requires_grad_()


@pytest.mark.parametrize("trees", [crf, low_rank])
def test_a_cold_draw_is_the_hard_one_whose_gradient_is_the_relaxed_draws(trees, scores):
    def draw(**options):
        return trees(scores).rsample((3,), generator=seeded(), **options)

    soft, hard = draw(temperature=0.5), draw(temperature=0.5, hard=True)
    assert soft.shape == hard.shape == (3, 2, 5, 5, 2) and not torch.equal(soft[0], soft[1])
    assert hard.unique().tolist() == [0, 1] and not soft[:, ~trees(scores).allowed].any()
    torch.testing.assert_close(soft.sum((2, 3, 4)), torch.tensor([[7.0, 5.0]] * 3).double())
    torch.testing.assert_close(draw(temperature=1e-4), hard)
    with torch.no_grad():
        assert torch.equal(draw(hard=True), hard)
    direction = torch.randn(soft.shape, generator=seeded()).double()
    by_soft, by_hard = (torch.autograd.grad(each, scores, direction)[0] for each in (soft, hard))
    torch.testing.assert_close(by_soft, by_hard)


def test_the_gradient_is_that_of_the_draw(scores):
    assert torch.autograd.gradcheck(
        lambda scores: crf(scores).rsample(temperature=2, generator=seeded()),
        scores,
        fast_mode=True,
    )


@pytest.mark.parametrize("trees", [crf, low_rank])
def test_a_temperature_can_be_learned_beside_forbidden_labels(trees, scores):
    forbidden = scores.detach().index_fill(1, torch.tensor([2]), 0)
    forbidden[:, 2, :, 0] = -torch.inf

    def draw(temperature, hard=False):
        return trees(forbidden).rsample(temperature=temperature, hard=hard, generator=seeded())

    temperature = torch.ones(1).double().requires_grad_()
    assert torch.autograd.gradcheck(draw, temperature, fast_mode=True)
    assert draw(temperature, hard=True).requires_grad
    with pytest.raises(ChartError, match="temperature is"):
        draw(torch.ones(2))


def test_the_labels_of_one_word_are_drawn_exactly():
    shares = torch.tensor([0.1, 0.2, 0.7])
    words = gt.TreeCRF(shares.log().expand(4000, 2, 2, 3))
    drawn = words.rsample(hard=True, generator=seeded())[:, 0, 1].mean(0)
    torch.testing.assert_close(drawn, shares, atol=0.025, rtol=0)


def test_shapes_and_a_bad_temperature(scores):
    assert crf(scores).expand((3, 2)).rsample((4,)).shape == (4, 3, 2, 5, 5, 2)
    assert gt.TreeCRF(scores[:0, ..., 0]).rsample((4,)).shape == (4, 0, 5, 5, 1)
    with pytest.raises(ChartError, match="temperature is 0"):
        crf(scores).rsample(temperature=0)
