"""What autograd allows, or refuses, on the torch path holds for the kernels too."""

import pytest
import torch
from torch.autograd import forward_ad

import grammar_torch as gt
from tests.chart.oracle import assert_close


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("fill", [-1e18, -1e32, torch.finfo(torch.float32).min])
def test_marginals_stay_probabilities_when_every_tree_has_a_finitely_masked_span(
    on_kernels, fill, dtype
):
    scores = torch.zeros(2, 13, 13, dtype=dtype)
    scores[1, 3, 4] = fill
    marginals = gt.TreeCRF(scores).span_marginals
    assert_close(marginals.sum((1, 2)), [23, 23], 1e-5)
    assert_close(marginals.diagonal(1, 1, 2), torch.ones(2, 12), 1e-5)


def test_log_z_may_be_edited_in_place(on_kernels):
    emissions = torch.zeros(2, 1, dtype=torch.float64, requires_grad=True)
    (batch,) = gt.chart.plan_batches([[0, 1, 1]], None, 1)
    log_z = batch.log_partition(emissions, emissions.new_zeros(1, 1, 1), emissions.new_zeros(1))
    log_z /= 2
    log_z.backward()
    assert_close(emissions.grad, [[0.5], [1.0]], 1e-12)


def test_a_vectorised_hessian_by_the_root_is_the_covariance_of_the_start_symbol(on_kernels):
    def log_z(root):
        return gt.ParseDistribution(torch.zeros(1, 4, 2), torch.zeros(2, 2, 2), root).log_partition

    hessian = torch.autograd.functional.hessian(log_z, torch.zeros(2), vectorize=True)
    assert_close(hessian, [[0.25, -0.25], [-0.25, 0.25]], 1e-6)


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
def test_a_dual_tensor_is_refused_rather_than_stripped_of_its_tangent():
    with forward_ad.dual_level():
        terms = forward_ad.make_dual(torch.zeros(1, 4, 2), torch.ones(1, 4, 2))
        with pytest.raises(NotImplementedError, match="forward mode"):
            _ = gt.ParseDistribution(terms, torch.zeros(2, 2, 2), torch.zeros(2)).log_partition
