"""From vocoder parameters to a waveform: pulses and noise through MLSA filters."""

from functools import cache

import torch
from torch import Tensor

from vlbr_torch import ops
from vlbr_torch.audio.features import ALPHA, Features
from vlbr_torch.audio.warping import bands_to_mcep
from vlbr_torch.ops.excitation import pulse_train, voicing_ramp

_NOISE_PERIOD = 1 << 17


def vocode(features: Features, start: int = 0, phase: Tensor | None = None) -> Tensor:
    """Synthesise ``(T * hop,)`` samples, or ``(B, T * hop)`` for a batch; differentiable.

    The noise is a fixed function of time, so the same features always give the same samples.

    Args:
        features: The trajectories. With aperiodicity, the excitation is mixed band by band.
        start: Number of the first sample, when the features are part of a longer recording.
        phase: ``(B,)`` pitch phase at that sample, in cycles.
    """
    mcep, f0, log_noise, hop = features.mcep, features.f0, features.aperiodicity, features.hop
    if f0.dim() == 1:
        batch = Features(mcep[None], f0[None], None if log_noise is None else log_noise[None], hop)
        return vocode(batch, start, phase)[0]

    time = torch.arange(start, start + f0.shape[1] * hop, device=f0.device)
    noise = _noise().to(mcep)[time % _NOISE_PERIOD].expand(len(f0), -1)
    pulses, _ = pulse_train(f0, hop, phase=phase)
    if log_noise is None:
        hiss = noise * (1 - voicing_ramp(f0, hop))
        return ops.mlsa(pulses + hiss, mcep, alpha=ALPHA, hop=hop)

    voiced = (f0 > 0)[..., None]
    log_noise = torch.where(voiced, log_noise.clamp_max(-0.01), 0)
    log_pulses = 0.5 * torch.log1p(-torch.where(voiced, 2 * log_noise, -1).exp())
    to_mcep = bands_to_mcep(log_noise.shape[-1], mcep.shape[-1] - 1).to(mcep)
    periodic = ops.mlsa(pulses, mcep + log_pulses @ to_mcep, alpha=ALPHA, hop=hop)
    return periodic + ops.mlsa(noise, mcep + log_noise @ to_mcep, alpha=ALPHA, hop=hop)


@cache
def _noise() -> Tensor:
    with torch.inference_mode(False):
        return torch.randn(_NOISE_PERIOD, generator=torch.Generator().manual_seed(0))
