import math

import numpy as np
import pysptk
import pytest
import torch
from torch.testing import assert_close

from vlbr_torch import ops


@pytest.mark.usefixtures("with_and_without_kernels")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("order", "alpha", "scale"), [(24, 0.42, 1), (39, 0.42, 32768), (12, 0, 1e-3), (30, 0.55, 1)]
)
def test_matches_pysptk(speech_frames, device, dtype, order, alpha, scale):
    frames = speech_frames[::8] * scale
    result = ops.mel_cepstrum(frames.to(device, dtype), order, alpha)
    error = np.abs(result.cpu().numpy() - pysptk.mcep(frames.numpy(), order, alpha))
    assert error.mean() < 1e-4
    assert error.max() < 2e-3


def test_frames_do_not_affect_each_other(speech_frames, device):
    frames = speech_frames[:600].to(device, torch.float32)
    expected = ops.mel_cepstrum(frames[505:520])
    frames[:505] = math.nan
    assert_close(ops.mel_cepstrum(frames.view(2, 300, -1))[1, 205:220], expected, rtol=0, atol=2e-4)


def test_signals_unlike_speech_reach_the_minimum(device):
    time = torch.arange(512.0, device=device)
    window = torch.blackman_window(512, device=device)
    tones = [(omega * time).cos() for omega in (0, 0.01, 0.3, math.pi / 8, math.pi)]
    frames = torch.stack([*tones, *(tone * window for tone in tones), tones[2].sign(), time * 0])
    mcep = ops.mel_cepstrum(frames.requires_grad_())
    assert torch.autograd.grad(mcep.sum(), frames)[0].isfinite().all()
    power = torch.fft.rfft(frames.double()).abs().square()
    exact = ops.fit_mel_cepstrum(power + 1e-14 * power.amax(1, keepdim=True))  # float32's floor
    assert_close(mcep.double(), exact, rtol=0, atol=0.05)
    assert mcep[-1, 0].item() == pytest.approx(math.log(1e-20) / 2)


def test_recovers_a_spectrum_that_the_model_can_express(randn, device):
    mcep = randn(5, 25) / torch.arange(1, 26, device=device)
    matrix = ops.log_spectrum_matrix(24, 0.42, 257, dtype=torch.float64, device=device)
    assert_close(ops.fit_mel_cepstrum((2 * mcep @ matrix).exp()), mcep, rtol=0, atol=1e-6)
    expected = pysptk.mgc2sp(mcep.cpu().numpy(), 0.42, 0.0, 512).real
    np.testing.assert_allclose((mcep @ matrix).cpu(), expected, atol=1e-8)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("order", "alpha"), [(59, 0.7), (79, 0.77), (39, -0.77), (127, 0.42)])
def test_stays_near_pysptk_where_the_bins_are_too_few(speech_frames, device, dtype, order, alpha):
    frames = speech_frames[100:700:50]
    result = ops.mel_cepstrum(frames.to(device, dtype), order, alpha)
    error = result.cpu() - torch.from_numpy(pysptk.mcep(frames.numpy(), order, alpha))
    decibels = error @ ops.log_spectrum_matrix(order, alpha, 257).double() * 20 / math.log(10)
    assert error.abs().mean() < 0.04
    assert decibels.abs().mean() < 0.4


def test_gradcheck_where_the_bins_are_too_few(randn):
    frames = randn(2, 32).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: ops.mel_cepstrum(x, 7, 0.7), frames, fast_mode=True)


@pytest.mark.parametrize(("size", "order", "alpha"), [(512, 24, 0.42), (1024, 59, 0.77)])
def test_float64_follows_pysptk_below_float32_s_rounding_noise(size, order, alpha):
    time = np.arange(size)
    frames = np.sin([0.17 * time, 0.2 * time + 1e-5 * time**2]) * np.blackman(size)
    expected = pysptk.mcep(frames, order, alpha, maxiter=100, threshold=1e-6)
    found = ops.mel_cepstrum(torch.tensor(frames), order, alpha)
    np.testing.assert_allclose(found, expected, atol=1e-3)
