"""Mel-cepstral analysis."""

import torch
from torch import Tensor

from vlbr_torch.ops._batch import full_precision, needs_gradient
from vlbr_torch.ops.warp import warped_angles


@full_precision
def mel_cepstrum(
    frames: Tensor, order: int = 24, alpha: float = 0.42, *, floor: float = 1e-20
) -> Tensor:
    """Windowed ``(..., N)`` frames to ``(..., order + 1)`` mel-cepstra, as SPTK's ``mcep``."""
    spectrum = torch.fft.rfft(frames)
    return fit_mel_cepstrum(
        spectrum.real.square() + spectrum.imag.square(), order, alpha, floor=floor
    )


@full_precision
def fit_mel_cepstrum(
    power: Tensor, order: int = 24, alpha: float = 0.42, *, floor: float = 1e-20
) -> Tensor:
    """``(..., bins)`` power spectra, from 0 to half the sample rate, to ``(..., order + 1)``."""
    bins = power.shape[-1]
    cosines = warped_angles(2 * order, alpha, bins).cos().to(power)
    weight = torch.full_like(cosines[0], 1 / (bins - 1))
    weight[:: bins - 1] /= 2
    basis, moments = cosines[: order + 1], (cosines * weight).T
    flat = moments.sum(0)[: order + 1]
    project = torch.linalg.solve(basis @ moments[:, : order + 1], moments[:, : order + 1].T).T / 2

    def step(log_power: Tensor, c: Tensor) -> Tensor:
        r = torch.addmm(log_power, c, basis, alpha=-2).clamp(max=30).exp() @ moments
        both = torch.cat([r[:, 1 : order + 1].flip(1), r[:, : order + 1]], 1).detach()
        hessian = r.detach().unfold(1, order + 1, 1) + both.unfold(1, order + 1, 1).flip(1)
        return torch.linalg.solve_ex(hessian, r[:, : order + 1] - flat)[0]

    results = []
    for block in power.reshape(-1, bins).split(512):
        log_power = (block + (floor + 1e-14 * block.amax(1, keepdim=True))).log()
        with torch.no_grad():
            c = log_power @ project
            c[:, 0] += torch.addmm(log_power, c, basis, alpha=-2).exp().mean(1).log() / 2
            for _ in range(8):
                change = step(log_power, c).nan_to_num(0, 0, 0)
                c += change / change.abs().sum(1, keepdim=True).div(2).clamp(min=1)
        if needs_gradient(power):
            change = step(log_power, c)
            c = c + (change - change.detach())
        results.append(c)
    return torch.cat(results).reshape(*power.shape[:-1], order + 1)
