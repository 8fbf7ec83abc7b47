"""From vocoder parameters to a waveform: pulses and noise through MLSA filters."""

import torch
from torch import Tensor

from vlbr_torch import ops
from vlbr_torch.audio.features import ALPHA, Features, concatenate
from vlbr_torch.audio.warping import bands_to_mcep
from vlbr_torch.ops.devices import constant
from vlbr_torch.ops.excitation import is_voiced, pulse_phase, pulse_train, voicing_ramp
from vlbr_torch.ops.mlsa import parallel_mlsa
from vlbr_torch.ops.modes import compilable, eager, widened

_NOISE_PERIOD = 1 << 17
_RINGING = 1280  # samples for which a frame can still be heard


@compilable
def vocode(features: Features, start: int = 0, phase: Tensor | None = None) -> Tensor:
    """Synthesise ``(T * hop,)`` samples, or ``(B, T * hop)`` for a batch; differentiable.

    The noise is a fixed function of time, so the same features always give the same samples.

    Args:
        features: The trajectories. With aperiodicity, the excitation is mixed band by band.
        start: Number of the first sample, when the features are part of a longer recording.
        phase: ``(B,)`` pitch phase at that sample, in cycles.
    """
    if features.f0.dim() == 1:
        return vocode(features.select(None), start, phase)[0]

    mcep, f0, hop = widened(features.mcep), widened(features.f0), features.hop
    time = torch.arange(start, start + f0.shape[1] * hop, device=f0.device)
    noise = constant(mcep, _noise)[time % _NOISE_PERIOD][None]
    pulses = pulse_train(f0, hop, phase=phase)
    if features.aperiodicity is None:
        hiss = noise * (1 - voicing_ramp(f0, hop))
        return ops.mlsa(pulses + hiss, mcep, alpha=ALPHA, hop=hop)

    voiced = is_voiced(f0)[..., None]
    log_noise = torch.where(voiced, features.aperiodicity.to(mcep).clamp_max(-0.01), 0)
    log_pulses = 0.5 * torch.log1p(-torch.where(voiced, 2 * log_noise, -1).exp())
    to_mcep = constant(mcep, bands_to_mcep, log_noise.shape[-1], mcep.shape[-1] - 1)
    periodic = pulses.to(mcep), mcep + log_pulses @ to_mcep
    return parallel_mlsa([periodic, (noise, mcep + log_noise @ to_mcep)], ALPHA, hop)


class Vocoder:
    """`vocode` for frames that arrive in pieces. The samples are the same, one frame late."""

    def __init__(self) -> None:
        self._kept: list[Features] = []
        self._start = 0  # sample number of the first frame kept
        self._done = 0  # samples returned so far
        self._phase: Tensor | None = None

    @eager
    def push(self, features: Features, last: bool = False) -> Tensor:
        """The samples that these next ``(T, ...)`` frames complete; all the rest if ``last``."""
        known, hop = concatenate([*self._kept, features]), features.hop
        samples = vocode(known, self._start, self._phase)
        ready = samples[self._done - self._start : len(samples) if last else -hop]

        spent = max(0, len(known.f0) - _RINGING // hop)
        self._phase = pulse_phase(widened(known.f0[None]), hop, phase=self._phase)[:, spent]
        self._kept, self._start = [known.select(slice(spent, None))], self._start + spent * hop
        self._done += len(ready)
        return ready


def _noise() -> Tensor:
    # The same seed gives other numbers in another dtype, or on another device.
    generator = torch.Generator().manual_seed(0)
    return torch.randn(_NOISE_PERIOD, generator=generator, dtype=torch.float32, device="cpu")
