"""What the generator is trained to get right. Spectra are ``(B, T, 40)``, relative to the level."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.audio.bands import BANDS
from vlbr_torch.models.neural.framing import PHONES_PER_LATENT, group_frames
from vlbr_torch.models.neural.hybrid import STATES
from vlbr_torch.phonetics.phones import PHONES


def spectral_error(generated: Tensor, real: Tensor) -> Tensor:
    """``(B, T)`` distance in log amplitude, plus distance in loudness, which favours the formants.

    Bands above about 4.5 kHz count less.
    """
    place = (torch.arange(BANDS, device=real.device) + 0.5) / BANDS
    tilt = 2 - 1.2 * (torch.pi * place).cos()
    heard, wanted = ((0.35 * (x + tilt).clamp_max(6)).exp() for x in (generated, real))
    error = 0.5 * functional.smooth_l1_loss(generated, real, reduction="none", beta=0.3)
    error = error + 1.5 * functional.smooth_l1_loss(heard, wanted, reduction="none", beta=0.15)
    return (error * (1 - 2 * (place - 0.72).clamp_min(0))).mean(2)


def wanted_phones(log_posterior: Tensor, states: Tensor) -> Tensor:
    """An even mix of the aligned phone and of what is heard in the real speech.

    ``log_posterior`` and the result are ``(B, T / 2, phones)``. ``states`` is ``(B, T)``, and
    negative where there is no alignment.
    """
    heard, true = log_posterior.exp(), states[:, 1::2, None]
    named = true // STATES == torch.arange(len(PHONES), device=states.device)
    return torch.where(true < 0, heard, (heard + named) / 2)


def feature_loss(generated: list[Tensor], real: list[Tensor]) -> Tensor:
    """Mean squared distance between a network's normalised layers, each ``(B, T, width)``."""

    def normal(layer: Tensor) -> Tensor:
        return functional.layer_norm(layer, layer.shape[-1:])

    pairs = zip(generated, real, strict=True)
    return torch.stack([functional.mse_loss(normal(a), normal(b)) for a, b in pairs]).mean()


def multi_resolution_loss(generated: Tensor, real: Tensor) -> Tensor:
    """Distance between the log spectrograms of ``(B, N)`` waveforms, at three window lengths."""
    floor = 1e-5 * real.square().mean(1)[:, None, None] + 1e-12
    distances = []
    for size in (128, 256, 512):
        window = torch.hann_window(size, dtype=real.dtype, device=real.device)
        spectra = (
            torch.stft(x, size, window=window / window.norm(), return_complex=True)
            for x in (generated, real)
        )
        # Averaging neighbouring bins keeps the exact place of a harmonic from mattering much.
        a, b = (functional.avg_pool2d(x.real**2 + x.imag**2, (4, 2), 2) + floor for x in spectra)
        distances.append(0.5 * (a.log() - b.log()).abs().mean())
    return torch.stack(distances).mean()


class CodeRate(nn.Module):
    """A differentiable estimate of the detail layer's bits: a logistic for each code and phone."""

    def __init__(self, depth: int) -> None:
        super().__init__()
        self.shared = nn.Parameter(torch.full((depth,), -0.5))
        self.by_phone = nn.Parameter(torch.zeros(PHONES_PER_LATENT * len(PHONES), depth))

    def forward(self, codes: Tensor, phones: Tensor) -> Tensor:
        """Bits ``(B, R, depth)`` for dithered codes of that shape."""
        shift = (group_frames(phones, PHONES_PER_LATENT) @ self.by_phone).to(codes.dtype)
        scale = (self.shared + shift).exp() + 0.05
        upper, lower = (((side - codes.abs()) / scale).sigmoid() for side in (0.5, -0.5))
        return -(upper - lower + 1e-6).log2()
