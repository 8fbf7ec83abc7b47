import math

import numpy as np
import pytest
import torch
from nnmnkwii import paramgen, preprocessing
from torch.testing import assert_close

from vlbr_torch import ops

WINDOWS = [
    (0, 0, np.array([1.0])),
    (1, 1, np.array([-0.5, 0, 0.5])),
    (1, 1, np.array([1.0, -2, 1])),
]
HTS = [(-0.5, 0, 0.5), (1, -2, 1)]
FIVE_TAPS = [(-0.2, -0.1, 0, 0.1, 0.2), (2 / 7, -1 / 7, -2 / 7, -1 / 7, 2 / 7)]
pytestmark = pytest.mark.usefixtures("with_and_without_kernels")
methods = pytest.mark.parametrize("method", ["sequential", "cyclic"])


def dense_solve(mean, variance, windows):
    """One dimension, ``(T, 1 + len(windows))``, by weighted least squares."""
    count = len(mean)
    identity = torch.eye(count).to(mean)
    rows, counted = [identity], [slice(None)]
    for window in windows:
        reach = len(window) // 2
        fitting = max(0, count - 2 * reach)
        rows.append(sum(tap * identity[i : i + fitting] for i, tap in enumerate(window)))
        counted.append(slice(reach, reach + fitting))
    target, spread = (
        torch.cat([x[frames, part] for part, frames in enumerate(counted)])
        for x in (mean, variance)
    )
    weighted = torch.cat(rows).T / spread
    return torch.linalg.solve(weighted @ torch.cat(rows), weighted @ target)


@methods
@pytest.mark.parametrize(
    "windows", [HTS, [(-1, 1, 0)], [], FIVE_TAPS, [*HTS, (-3, -2, -1, 0, 1, 2, 3)]], ids=len
)
def test_matches_a_dense_solve_at_every_length(randn, method, windows):
    for count in (*range(1, 14), 37, 64):
        mean, variance = randn(1, count, 1 + len(windows)), randn(1, count, 1 + len(windows)).exp()
        result = ops.mlpg(mean, variance, windows=windows, method=method)
        assert_close(result[0, :, 0], dense_solve(mean[0], variance[0], windows))


@methods
def test_matches_nnmnkwii(randn, method):
    mean, variance, lengths = randn(3, 50, 12), randn(3, 50, 12).exp(), torch.tensor([50, 31, 4])
    result = ops.mlpg(mean, variance, lengths, method=method).cpu()
    for b, count in enumerate(lengths):
        expected = paramgen.mlpg(*(x[b, :count].cpu().numpy() for x in (mean, variance)), WINDOWS)
        np.testing.assert_allclose(result[b, :count], expected, atol=1e-10)
        assert not result[b, count:].any()


@methods
def test_a_constant_mean_gives_a_constant_trajectory(device, method):
    mean = torch.tensor([5.3, 0, 0], device=device).expand(2, 200, 3)
    variance = torch.tensor([1, 1e-5, 1e-5], device=device)
    assert torch.equal(ops.mlpg(mean, variance, method=method), mean[..., :1])


@methods
def test_voiced_runs_are_generated_apart(randn, device, method):
    mean, variance = randn(1, 20, 6), randn(1, 20, 6).exp()
    voiced = torch.ones(1, 20, dtype=torch.bool, device=device)
    voiced[0, 7], mean[0, 7], variance[0, 7] = False, math.nan, 0
    runs = [ops.mlpg(mean[:, run], variance[:, run]) for run in (slice(7), slice(8, 20))]
    expected = torch.cat([runs[0], mean.new_zeros(1, 1, 2), runs[1]], 1)
    assert_close(ops.mlpg(mean, variance, mask=voiced, method=method), expected)


def test_infinite_variance_switches_a_window_off(randn):
    mean, variance = randn(1, 9, 3), randn(1, 9, 3).exp()
    variance[..., 1:] = math.inf
    result = ops.mlpg(mean.requires_grad_(), variance.requires_grad_())
    assert_close(result, mean[..., :1])
    assert all(x.isfinite().all() for x in torch.autograd.grad(result.sum(), (mean, variance)))


@methods
def test_float32_survives_tight_dynamics(randn, method):
    mean = randn(1, 500, 3) * randn(1).new_tensor([0.1, 0.01, 0.01]) + randn(1).new_tensor(
        [5, 0, 0]
    )
    variance = mean.new_tensor([1e-1, 1e-4, 1e-4])
    single = ops.mlpg(mean.float(), variance.float(), method=method)
    assert_close(single.double(), ops.mlpg(mean, variance), rtol=0, atol=2e-4)


def test_deltas_match_nnmnkwii_and_mlpg_undoes_them(randn):
    x = randn(1, 30, 4)
    extended = np.pad(x[0].cpu().numpy(), ((1, 1), (0, 0)), mode="edge")
    expected = preprocessing.delta_features(extended, WINDOWS)[1:-1]
    np.testing.assert_allclose(ops.deltas(x)[0].cpu(), expected, atol=1e-12)
    assert_close(ops.mlpg(ops.deltas(x), randn(1, 30, 12).exp()), x)


def test_wide_deltas_match_nnmnkwii_and_mlpg_undoes_them(randn):
    x, windows = randn(1, 30, 4), [HTS[0], FIVE_TAPS[1]]
    extended = np.pad(x[0].cpu().numpy(), ((2, 2), (0, 0)), mode="edge")
    theirs = [*WINDOWS[:2], (2, 2, np.array(windows[1]))]
    dynamic = ops.deltas(x, windows=windows)
    expected = preprocessing.delta_features(extended, theirs)[2:-2]
    np.testing.assert_allclose(dynamic[0].cpu(), expected, atol=1e-12)
    assert_close(ops.mlpg(dynamic, randn(1, 30, 12).exp(), windows=windows), x)


def test_a_wide_batch_gives_what_its_utterances_give_alone(randn):
    mean, variance = randn(32, 220, 120).requires_grad_(), randn(32, 220, 120).exp()
    lengths = 220 - 5 * torch.arange(32)
    batched = ops.mlpg(mean, variance, lengths, method="sequential")[7, :185]
    alone = ops.mlpg(mean[7:8, :185], variance[7:8, :185])[0]
    assert_close(batched, alone)
    assert_close(*(torch.autograd.grad(x.square().sum(), mean) for x in (batched, alone)))


@methods
@pytest.mark.parametrize("windows", [HTS, [FIVE_TAPS[0], HTS[1]]], ids=["three", "five and three"])
def test_runs_beside_a_masked_frame_have_a_dense_solve_s_gradients(randn, device, method, windows):
    for count in (8, 9, 10, 11, 16, 17, 27):
        mean, variance = randn(1, count, 3), randn(1, count, 3).exp()
        inputs = mean.requires_grad_(), variance.requires_grad_()
        mask = torch.arange(count, device=device)[None] != 7
        found = ops.mlpg(*inputs, mask=mask, windows=windows, method=method)[0, :, 0][mask[0]]
        runs = [run for run in (slice(7), slice(8, count)) if run.stop != run.start]
        expected = torch.cat([dense_solve(mean[0, run], variance[0, run], windows) for run in runs])
        assert_close(found, expected)
        assert_close(*(torch.autograd.grad(x.sin().sum(), inputs) for x in (found, expected)))


@methods
@pytest.mark.parametrize("dynamic", [1e-6, 1e-10])
def test_float32_keeps_the_statics_beside_far_surer_dynamics(randn, method, dynamic):
    mean = (randn(1, 60, 3) / 10).float().requires_grad_()
    variance = mean.new_tensor([1, dynamic, dynamic]).repeat(1, 60, 1).requires_grad_()
    result = ops.mlpg(mean, variance, method=method)[0, :, 0]
    expected = dense_solve(mean[0].double(), variance[0].double(), HTS).float()
    assert_close(result, expected, rtol=0, atol=1e-4)
    gradients = (torch.autograd.grad(x.sin().sum(), mean)[0] for x in (result, expected))
    assert_close(*gradients, rtol=1e-3, atol=1e-3)
