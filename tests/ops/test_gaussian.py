import math

import pytest
import torch
from torch.distributions import Normal
from torch.testing import assert_close

from vlbr_torch import ops


def test_gaussians_match_torch_distributions(randn):
    x, mean, variance = randn(2, 7, 4), randn(2, 5, 4), randn(2, 5, 4).exp()
    expected = Normal(mean[:, None], variance[:, None].sqrt()).log_prob(x[:, :, None]).sum(-1)
    assert_close(ops.gaussian_log_likelihood(x, mean, variance), expected)
    assert_close(ops.gaussian_log_likelihood(x, mean[0], variance[0])[0], expected[0])


def test_mixtures_match_torch_distributions(randn):
    x, mean, variance = randn(2, 7, 4), randn(5, 3, 4), randn(5, 3, 4).exp()
    log_weight = randn(5, 3).log_softmax(1)
    log_weight[2, 1:] = -math.inf
    components = Normal(mean, variance.sqrt()).log_prob(x[:, :, None, None]).sum(-1)
    result = ops.mixture_log_likelihood(x, log_weight.requires_grad_(), mean, variance)
    assert_close(result, (components + log_weight).logsumexp(-1))
    assert torch.autograd.grad(result.sum(), log_weight)[0].isfinite().all()


def test_float32_survives_means_far_from_zero(randn):
    x, mean = (randn(9, 3) * 0.05 + 100).float(), (randn(4, 3) * 0.05 + 100).float()
    expected = Normal(mean.double(), 0.01).log_prob(x.double()[:, None]).sum(-1)
    result = ops.gaussian_log_likelihood(x, mean, torch.full_like(mean, 1e-4))
    assert_close(result.double(), expected, rtol=0, atol=1e-3)


@pytest.mark.parametrize("distance", [3.0, 500.0, -1e10])
def test_narrow_states_keep_their_density_beside_a_distant_one(distance, randn):
    """The last distance is that of HTS's log F0 for "none"."""
    mean = randn(3, 2).float()
    mean[0] = distance
    x = (mean[1] + randn(9, 2) / 300).float().requires_grad_()
    expected = Normal(mean.double(), 1e-5**0.5).log_prob(x.double()[:, None]).sum(-1).float()
    variance = torch.full_like(mean, 1e-5)
    single = ops.gaussian_log_likelihood(x, mean, variance)
    mixed = ops.mixture_log_likelihood(x, mean.new_zeros(3, 1), mean[:, None], variance[:, None])
    (gradient,) = torch.autograd.grad(expected[:, 1].sum(), x)
    for result in (single, mixed):
        assert_close(result, expected, rtol=1e-5, atol=0.01)
        assert_close(torch.autograd.grad(result[:, 1].sum(), x)[0], gradient, rtol=1e-3, atol=0.1)


def test_states_can_be_mapped_over(randn):
    x, mean, variance = randn(2, 7, 4), randn(2, 5, 4), randn(2, 5, 4).exp()
    mapped = torch.vmap(ops.gaussian_log_likelihood)(x, mean, variance)
    assert_close(mapped, ops.gaussian_log_likelihood(x, mean, variance))
