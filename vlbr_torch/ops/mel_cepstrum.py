"""Mel-cepstral analysis."""

import math
import operator
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from vlbr_torch.ops import kernels
from vlbr_torch.ops._batch import as_number, blocks, check_floats
from vlbr_torch.ops._registry import Tensors, register
from vlbr_torch.ops.modes import compilable, full_precision, outside_inference_mode
from vlbr_torch.ops.warp import check_warping, warped_angles

#: Frames fitted at once: few enough to stay in a CPU's cache, or enough to fill a GPU.
_CPU_BLOCK, _DEVICE_BLOCK = 2048, 2**15

#: Frames that ``kernels/mel_cepstrum.c`` solves at once.
_LANES = 16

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

_LOG2_E = math.log2(math.e)

#: Convergence is quadratic, so the error left after a step this small is about its square.
_SETTLED = {torch.float32: 1e-2, torch.float64: 1e-6}


@compilable
@full_precision
def mel_cepstrum(
    frames: Tensor, order: int = 24, alpha: float = 0.42, *, floor: float = 1e-20
) -> Tensor:
    """Mel-cepstra of windowed frames, as SPTK's ``mcep`` finds them.

    Minimises the Itakura-Saito divergence between the periodogram and the model's power spectrum,
    which maximises ``P(x | c)`` under equation 1 of Tokuda et al. (1998, section 2.1).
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
    check_floats("frames", frames, "..., N > 0")
    if frames.shape[-1] % 2:
        raise ValueError(f"frames must be of an even size, got {tuple(frames.shape)}")
    return _in_blocks(frames, order, alpha, floor, transform=True)


@compilable
@full_precision
def fit_mel_cepstrum(
    power: Tensor, order: int = 24, alpha: float = 0.42, *, floor: float = 1e-20
) -> Tensor:
    """As :func:`mel_cepstrum`, for ``(..., bins)`` power spectra from 0 to half the sample rate."""
    check_floats("power", power, "..., bins > 0")
    return _in_blocks(power, order, alpha, floor, transform=False)


def _in_blocks(x: Tensor, order: int, alpha: float, floor: float, transform: bool) -> Tensor:
    """Mel-cepstra of power spectra, or of frames if it is to ``transform`` them."""
    order, alpha = operator.index(order), as_number("alpha", alpha)
    floor, bins = as_number("floor", floor), x.shape[-1] // 2 + 1 if transform else x.shape[-1]
    if not 0 <= order < bins - 1:
        raise ValueError(f"order must be from 0 to {bins - 2} for {bins} bins, got {order}")
    check_warping(order, alpha)
    if x.numel() == 0:
        return x[..., : order + 1].clone()
    # Where warping makes the last cosine turn faster than the bins can follow, they leave some
    # coefficients free to grow without bound. The fit then takes a finer grid.
    turns = order * (1 + abs(alpha)) / (1 - abs(alpha)) / (bins - 1)

    results = []
    for power in blocks(x.reshape(-1, x.shape[-1]), _CPU_BLOCK if x.is_cpu else _DEVICE_BLOCK, 0):
        if transform:
            real, imaginary = torch.view_as_real(torch.fft.rfft(power)).unbind(-1)
            power = torch.addcmul(real * real, imaginary, imaginary)
        noise = _RANGE[power.dtype] * power.amax(1, keepdim=True)
        log_power = (power + (floor + noise)).log()
        if turns > 1:
            log_power = _interpolate(log_power, math.ceil(_OVERSAMPLING * turns))
        results.append(_fit_log_power(log_power, order, alpha)[0])
    return torch.cat(results).reshape(*x.shape[:-1], order + 1)


def _interpolate(log_power: Tensor, factor: int) -> Tensor:
    """``(F, bins)`` on a grid ``factor`` times as fine, by appending zeros to the cepstrum."""
    steps = log_power.shape[1] - 1
    cepstrum = torch.fft.irfft(log_power)[:, : steps + 1]
    cepstrum = torch.cat([cepstrum[:, :-1], cepstrum[:, -1:] / 2], 1)
    return torch.fft.hfft(cepstrum, 2 * factor * steps)[:, : factor * steps + 1]


def _backward(
    arguments: Sequence[Any], kept: Tensors, needed: Sequence[bool], gradient: Tensor
) -> Tensors:
    log_power, order, alpha = arguments
    return _log_power_gradient(log_power, kept[0], gradient, order, alpha)


@register(
    "fit_log_power(Tensor log_power, SymInt order, float alpha) -> Tensor",
    lambda log_power, order, _: (log_power.new_empty(log_power.shape[0], order + 1),),
    _backward,
    keep=lambda mcep: (mcep,),
)
@compilable
def _fit_log_power(log_power: Tensor, order: int, alpha: float) -> Tensors:
    """``(F, bins)`` log power spectra to ``(F, M + 1)`` mel-cepstra."""
    return (_fit(order, alpha, log_power.shape[1], log_power.dtype, log_power.device)(log_power),)


@register(
    "log_power_gradient(Tensor log_power, Tensor mcep, Tensor gradient, SymInt order, float alpha)"
    " -> Tensor",
    lambda log_power, *_: (log_power.new_empty(log_power.shape),),
)
@compilable
def _log_power_gradient(
    log_power: Tensor, mcep: Tensor, gradient: Tensor, order: int, alpha: float
) -> Tensors:
    fit = _fit(order, alpha, log_power.shape[1], log_power.dtype, log_power.device)
    return (fit.gradient(log_power, mcep, gradient),)


@outside_inference_mode
@lru_cache(maxsize=8)
def _fit(order: int, alpha: float, bins: int, dtype: torch.dtype, device: torch.device) -> "_Fit":
    return _Fit(order, alpha, bins, torch.empty(0, dtype=dtype, device=device))


def _solve(moments: Tensor, right: Tensor) -> Tensor:
    """Divide ``(F, M + 1)`` by the Hessian, or give zero where that is not positive definite.

    It is a Toeplitz plus a Hankel matrix of the ``(F, 2M + 1)`` moments.
    """
    count, size = right.shape
    if kernel := kernels.find("mel_cepstrum", "solve", right):
        work, solution = right.new_empty(size + 4, size, _LANES), right.new_empty(count, size)
        kernel(count, size, moments, right.contiguous(), work, solution)
        return solution
    mirrored = torch.cat([moments[:, 1:size].flip(1), moments[:, :size]], 1)
    hessian = mirrored.unfold(1, size, 1).flip(2).add_(moments.unfold(1, size, 1))
    hessian.diagonal(dim1=1, dim2=2).mul_(1 + 32 * torch.finfo(right.dtype).eps)
    factor, failed = torch.linalg.cholesky_ex(hessian)
    halfway = torch.linalg.solve_triangular(factor, right[..., None], upper=False)
    solution = torch.linalg.solve_triangular(factor.mT, halfway, upper=True)
    return solution[..., 0].where(failed[:, None] == 0, 0)


class _Fit:
    """Newton's method, with every change of frequency axis as a matrix product."""

    def __init__(self, order: int, alpha: float, bins: int, like: Tensor) -> None:
        self.size = order + 1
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

    def __call__(self, log_power: Tensor) -> Tensor:
        return self._minimise(log_power, self._descend(log_power, self._guess(log_power)))

    def gradient(self, log_power: Tensor, mcep: Tensor, by_mcep: Tensor) -> Tensor:
        """At the minimum a Newton step is zero, and its derivative is the minimum's."""
        ratio = self._ratio(log_power, mcep)
        return ratio.mul_(_solve(ratio @ self.moments, by_mcep) @ self.moments[:, : self.size].T)

    def _ratio(self, log_power: Tensor, mcep: Tensor) -> Tensor:
        """The periodogram over the model's spectrum. On a CPU, ``exp`` would take twice as long."""
        return torch.addmm(log_power, mcep, self.basis, beta=_LOG2_E, alpha=-_LOG2_E).exp2_()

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

    def _minimise(self, log_power: Tensor, mcep: Tensor) -> Tensor:
        active = torch.arange(len(mcep), device=mcep.device)
        for _ in range(_NEWTON_STEPS[mcep.dtype]):
            moments = self._ratio(log_power, mcep[active]) @ self.moments
            step = _solve(moments, moments[:, : self.size] - self.flat)
            # The cost grows exponentially where the model falls, so limit how far it may.
            fall = (step @ self.basis).amin(1, keepdim=True)
            mcep.index_add_(0, active, step / (fall / -2).clamp(min=1))
            if mcep.is_cpu:  # Elsewhere, asking which frames have settled would stall the device.
                moving = torch.linalg.vector_norm(step, dim=1) > _SETTLED[mcep.dtype]
                active, log_power = active[moving], log_power[moving]
                if len(active) == 0:
                    break
        return mcep
