"""Mel-cepstral analysis."""

import math
import operator
from functools import lru_cache

import torch
from torch import Tensor

from vlbr_torch.ops._batch import as_number, check_axes, needs_gradient
from vlbr_torch.ops.modes import eager, full_precision, outside_inference_mode
from vlbr_torch.ops.warp import check_warping, warped_angles

#: Frames fitted at once: few enough to stay in a CPU's cache, or enough to fill a GPU.
_CPU_BLOCK, _DEVICE_BLOCK = 512, 2**15

#: Power this far below a frame's peak is rounding noise.
_RANGE = {torch.float32: 1e-14, torch.float64: 1e-28}

#: How much finer than the last cosine needs it an interpolated grid is, at least.
_OVERSAMPLING = 1.3

_WARM_STEPS, _CHEAP_STEPS = 2, 5

#: The most steps. A lone spike in a spectrum takes them in proportion to its height in decibels.
_NEWTON_STEPS = {torch.float32: 30, torch.float64: 75}

#: Polyak's constants for curvatures from 0.3 to 2 times those of a perfect fit, as in speech.
_RATE, _MOMENTUM = 1.04, 0.2
_RATIO_LIMIT = 20.0

#: Convergence is quadratic, so the error left after a step this small is about its square.
_SETTLED = {torch.float32: 1e-2, torch.float64: 1e-6}


@eager
@full_precision
def mel_cepstrum(
    frames: Tensor, order: int = 24, alpha: float = 0.42, *, floor: float = 1e-20
) -> Tensor:
    """Mel-cepstra of windowed frames, as SPTK's ``mcep`` finds them.

    Minimises the Itakura-Saito divergence between the periodogram and the model's power spectrum.
    Frames do not affect each other, so padding needs no mask. The gradient is that of the minimum
    itself, not of the steps towards it.

    Args:
        frames: ``(..., N)``, with N even. Append zeros to reach the wanted transform size.
        order: M, below N / 2.
        alpha: Frequency warping; 0.42 follows the mel scale at 16 kHz.
        floor: Added to the periodogram, so that digital silence has a finite level.

    Returns:
        ``(..., M + 1)``.

    >>> impulse = torch.eye(64)[0]
    >>> mel_cepstrum(math.e * impulse, order=2).abs().round(decimals=3)
    tensor([1., 0., 0.])
    """
    if frames.dim() == 0 or frames.shape[-1] % 2 or not frames.is_floating_point():
        raise ValueError(f"expected floating-point frames of even size, got {tuple(frames.shape)}")
    fit = _fit_for(frames, frames.shape[-1] // 2 + 1, order, alpha, floor)
    return _in_blocks(frames, fit, True)


@eager
@full_precision
def fit_mel_cepstrum(
    power: Tensor, order: int = 24, alpha: float = 0.42, *, floor: float = 1e-20
) -> Tensor:
    """As :func:`mel_cepstrum`, for ``(..., bins)`` power spectra from 0 to half the sample rate."""
    check_axes("power", power, "..., bins > 0")
    if not power.is_floating_point():
        raise ValueError(f"power must be of a floating-point type, got {power.dtype}")
    return _in_blocks(power, _fit_for(power, power.shape[-1], order, alpha, floor), False)


def _fit_for(x: Tensor, bins: int, order: int, alpha: float, floor: float) -> "_Fit":
    alpha, floor = as_number("alpha", alpha), as_number("floor", floor)
    return _fit(operator.index(order), alpha, bins, floor, x.dtype, x.device)


@outside_inference_mode
@lru_cache(maxsize=8)
def _fit(
    order: int, alpha: float, bins: int, floor: float, dtype: torch.dtype, device: torch.device
) -> "_Fit":
    return _Fit(order, alpha, bins, floor, torch.empty(0, dtype=dtype, device=device))


def _in_blocks(x: Tensor, fit: "_Fit", transform: bool) -> Tensor:
    if x.numel() == 0:
        return x[..., : fit.size].clone()
    results = []
    for block in x.reshape(-1, x.shape[-1]).split(_CPU_BLOCK if x.is_cpu else _DEVICE_BLOCK):
        if transform:
            real, imaginary = torch.view_as_real(torch.fft.rfft(block)).unbind(-1)
            block = torch.addcmul(real * real, imaginary, imaginary)
        results.append(fit(block))
    return torch.cat(results).reshape(*x.shape[:-1], fit.size)


def _interpolate(log_power: Tensor, factor: int) -> Tensor:
    """``(F, bins)`` on a grid ``factor`` times as fine, by appending zeros to the cepstrum."""
    steps = log_power.shape[1] - 1
    cepstrum = torch.fft.irfft(log_power)[:, : steps + 1]
    cepstrum = torch.cat([cepstrum[:, :-1], cepstrum[:, -1:] / 2], 1)
    return torch.fft.hfft(cepstrum, 2 * factor * steps)[:, : factor * steps + 1]


class _Fit:
    """Newton's method, with every change of frequency axis as a matrix product."""

    def __init__(self, order: int, alpha: float, bins: int, floor: float, like: Tensor) -> None:
        if not 0 <= order < bins - 1:
            raise ValueError(f"order must be from 0 to {bins - 2} for {bins} bins, got {order}")
        check_warping(order, alpha)
        self.size, self.floor = order + 1, floor
        # Where warping makes the last cosine turn faster than the bins can follow, they leave
        # some coefficients free to grow without bound. The fit then takes a finer grid.
        turns = order * (1 + abs(alpha)) / (1 - abs(alpha)) / (bins - 1)
        self.finer = math.ceil(_OVERSAMPLING * turns) if turns > 1 else 1
        bins = self.finer * (bins - 1) + 1
        angles = warped_angles(max(1, 2 * order), alpha, bins)
        cosines = angles[: 2 * order + 1].cos()
        basis = cosines[: self.size]
        weight = torch.full_like(basis[0], 1 / (bins - 1))
        weight[:: bins - 1] /= 2
        # Least squares on the warped axis, where the basis is orthogonal but for sampling.
        stretched = basis * weight * (1 + 2 * alpha * angles[1].cos() + alpha**2)
        gram = stretched @ basis.T
        gram.diagonal().add_(1e-9)
        project = torch.linalg.solve_ex(gram, stretched)[0].T / 2
        self.basis, self.weight = (2 * basis).to(like), weight.to(like)
        self.project = project.contiguous().to(like)
        self.moments = (cosines * weight).T.contiguous().to(like)
        self.flat = (basis @ weight).to(like)
        # Newton's step if the Hessian were that of a perfect fit: `ratio @ descent - rest`.
        expected = 2 * (basis * weight) @ basis.T
        expected.diagonal().add_(1e-6)
        descent = torch.linalg.solve_ex(expected, basis * weight)[0].T
        self.descent, self.rest = descent.contiguous().to(like), descent.sum(0).to(like)

    def __call__(self, power: Tensor) -> Tensor:
        """``(F, bins)`` power spectra to ``(F, M + 1)`` mel-cepstra."""
        noise = _RANGE[power.dtype] * power.amax(1, keepdim=True)
        log_power = (power + (self.floor + noise)).log_()
        if self.finer > 1:
            log_power = _interpolate(log_power, self.finer)
        with torch.no_grad():
            mcep = self._minimise(log_power, self._descend(log_power, self._guess(log_power)))
        if not needs_gradient(power):
            return mcep
        # At the minimum a Newton step is zero, and its derivative is the minimum's.
        step = self._step(log_power, mcep)
        return mcep + (step - step.detach())

    def _ratio(self, log_power: Tensor, mcep: Tensor) -> Tensor:
        """The periodogram over the model's spectrum."""
        return torch.addmm(log_power, mcep, self.basis, alpha=-1).exp_()

    def _guess(self, log_power: Tensor) -> Tensor:
        """Smooth the log spectrum, then lift it out of the valleys between harmonics."""
        mcep = log_power @ self.project
        for remaining in reversed(range(_WARM_STEPS + 1)):
            ratio = self._ratio(log_power, mcep)
            gain = (ratio @ self.weight)[:, None]
            mcep[:, :1].add_(gain.log(), alpha=0.5)
            if remaining:
                mcep.addmm_(ratio.div_(gain).add_(1).log_(), self.project, alpha=2)
                mcep[:, 0].sub_(math.log(2))
        return mcep

    def _descend(self, log_power: Tensor, mcep: Tensor) -> Tensor:
        """Steps with momentum under a fixed Hessian, each a tenth of the cost of Newton's."""
        step = torch.zeros_like(mcep)
        for _ in range(_CHEAP_STEPS):
            ratio = self._ratio(log_power, mcep).clamp_(max=_RATIO_LIMIT)
            step.addmm_(ratio, self.descent, beta=_MOMENTUM, alpha=_RATE)
            mcep += step.sub_(self.rest, alpha=_RATE)
        return mcep

    def _step(self, log_power: Tensor, mcep: Tensor) -> Tensor:
        """Newton's step. The Hessian is a Toeplitz plus a Hankel matrix of the ratio's moments."""
        moments = self._ratio(log_power, mcep) @ self.moments
        fixed = moments.detach()
        mirrored = torch.cat([fixed[:, 1 : self.size].flip(1), fixed[:, : self.size]], 1)
        hessian = mirrored.unfold(1, self.size, 1).flip(2).add_(fixed.unfold(1, self.size, 1))
        hessian.diagonal(dim1=1, dim2=2).mul_(1 + 32 * torch.finfo(mcep.dtype).eps)
        factor, failed = torch.linalg.cholesky_ex(hessian)
        step = (moments[:, : self.size] - self.flat)[..., None]
        step = torch.linalg.solve_triangular(factor, step, upper=False)
        step = torch.linalg.solve_triangular(factor.mT, step, upper=True)
        return step[..., 0].where(failed[:, None] == 0, 0)

    def _minimise(self, log_power: Tensor, mcep: Tensor) -> Tensor:
        active = torch.arange(len(mcep), device=mcep.device)
        for _ in range(_NEWTON_STEPS[mcep.dtype]):
            step = self._step(log_power, mcep[active])
            # The cost grows exponentially where the model falls, so limit how far it may.
            fall = (step @ self.basis).amin(1, keepdim=True)
            mcep.index_add_(0, active, step / (fall / -2).clamp(min=1))
            if mcep.is_cpu:  # Elsewhere, asking which frames have settled would stall the device.
                moving = step.norm(dim=1) > _SETTLED[mcep.dtype]
                active, log_power = active[moving], log_power[moving]
                if len(active) == 0:
                    break
        return mcep
