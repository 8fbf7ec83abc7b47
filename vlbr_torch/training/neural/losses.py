"""The losses that compare the generator's output with the target directly.

A config lists losses under ``synthesizer.losses``. `perceptual` has those that need a network.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor, nn
from torch.linalg import vector_norm
from torch.nn import functional

from vlbr_torch import ops
from vlbr_torch.audio.bands import BANDS, FEATURE_HOP, soft_floor, to_bands, to_mcep
from vlbr_torch.audio.features import Features
from vlbr_torch.audio.vocoder import vocode
from vlbr_torch.interfaces import AcousticScores
from vlbr_torch.models.neural.conditions import LOST, Conditions
from vlbr_torch.models.neural.framing import FRAMES_PER_LATENT, PHONES_PER_LATENT
from vlbr_torch.models.neural.generator_base import Prediction
from vlbr_torch.models.neural.hybrid import RecognizerOutput
from vlbr_torch.models.neural.recognizer import PhoneRecognizer
from vlbr_torch.ops.modes import full_precision
from vlbr_torch.phonetics.phones import PAUSE
from vlbr_torch.prosody.pitch.knots import to_cents, to_hertz

_FLOOR = -7.0  # of the spectra, as a log amplitude relative to the voice's level
_WEIGHT_OF_PAUSES = 0.4


@dataclass(frozen=True)
class Reconstruction:
    """One batch of T frames of 10 ms after the codec, with all that a loss may compare.

    What is derived from the fields is computed once, and only if a loss asks for it.

    Attributes:
        batch: The fields of `Examples` and of `Transmission`.
        scores: What the sender's recogniser made of the input.
        conditions: What reached the generator.
        prediction: What that made of it.
        critic: The recogniser of spectra, frozen.
        perceptual_order: The last mel-cepstrum that the critic judges.
    """

    batch: dict[str, Tensor]
    scores: AcousticScores
    conditions: Conditions
    prediction: Prediction
    critic: PhoneRecognizer
    perceptual_order: int

    @cached_property
    def level(self) -> Tensor:
        """``(B, T)`` the log amplitude of the voice that was sent."""
        return self.conditions.level.repeat_interleave(FRAMES_PER_LATENT, 1)

    @cached_property
    def decoded(self) -> Features:
        """The vocoder's parameters after MLPG, and before the post-filter."""
        f0 = to_hertz(self.prediction.cents) * (self.prediction.voicing > 0)
        relative = Features(self._mcep, f0, self.prediction.aperiodicity, FEATURE_HOP)
        return relative.amplified(self.level)

    @cached_property
    def target(self) -> Features:
        """What `decoded` should be."""
        return target_features(self.batch)

    @cached_property
    def decoded_bands(self) -> Tensor:
        """``(B, T, 40)`` log amplitudes, relative to the level and above a floor."""
        return soft_floor(to_bands(self._mcep), _FLOOR)

    @cached_property
    def target_bands(self) -> Tensor:
        """What `decoded_bands` should be."""
        return soft_floor(self.batch["target_bands"] - self.level[..., None], _FLOOR)

    @cached_property
    def arrived(self) -> Tensor:
        """``(B, T)``: false in a lost packet."""
        return (self.conditions.depth != LOST).repeat_interleave(FRAMES_PER_LATENT, 1)

    @cached_property
    def arrived_bands(self) -> Tensor:
        """`decoded_bands`, with the target's in lost packets, where no words can be asked for."""
        return torch.where(self.arrived[..., None], self.decoded_bands, self.target_bands)

    @cached_property
    def speech(self) -> Tensor:
        """``(B, T)``: 0 where a pause was sent, and otherwise 1."""
        pause = self.conditions.phones[..., PAUSE]
        return 1 - pause.repeat_interleave(FRAMES_PER_LATENT // PHONES_PER_LATENT, 1)

    @cached_property
    def frame_weights(self) -> Tensor:
        """``(B, T)``: pauses count for less than speech."""
        return _WEIGHT_OF_PAUSES + (1 - _WEIGHT_OF_PAUSES) * self.speech

    @cached_property
    def critic_of_decoded(self) -> RecognizerOutput:
        """The critic's view of the decoded spectra, which have the target's higher cepstra."""
        is_judged = torch.arange(BANDS, device=self.level.device) <= self.perceptual_order
        error = to_mcep(self.arrived_bands - self.target_bands)
        return self.critic(self.target_bands + to_bands(error * is_judged))

    @cached_property
    def critic_of_target(self) -> RecognizerOutput:
        """The critic's view of the target's spectra."""
        with torch.no_grad():
            return self.critic(self.target_bands)

    @cached_property
    def _mcep(self) -> Tensor:
        return ops.mlpg(self.prediction.mean, self.prediction.variance)


class CodecLoss(nn.Module):
    """A loss that is given the whole `Reconstruction`, where any other gets two `Features`."""

    def forward(self, step: Reconstruction) -> Tensor:
        """``(B,)``: the loss of each stretch."""
        raise NotImplementedError


class SpectrumLoss(CodecLoss):
    """The distance in log amplitude, plus that in loudness, which favours the formants.

    Bands above about 4.5 kHz count for less.
    """

    def forward(self, step: Reconstruction) -> Tensor:
        decoded, target = step.decoded_bands, step.target_bands
        position = (torch.arange(BANDS, device=target.device) + 0.5) / BANDS
        pre_emphasis = 2 - 1.2 * (torch.pi * position).cos()

        def loudness(bands: Tensor) -> Tensor:
            return (0.35 * (bands + pre_emphasis).clamp_max(6)).exp()

        error = 0.5 * _huber(decoded, target, 0.3)
        error = error + 1.5 * _huber(loudness(decoded), loudness(target), 0.15)
        band_weights = 1 - 2 * (position - 0.72).clamp_min(0)
        return ((error * band_weights).mean(2) * step.frame_weights).mean(1)


class VoicingLoss(CodecLoss):
    """The cross-entropy of the decision between voiced and unvoiced."""

    def forward(self, step: Reconstruction) -> Tensor:
        logits = step.prediction.voicing
        voiced = (step.batch["target_f0"] > 0).to(logits.dtype)
        error = functional.binary_cross_entropy_with_logits(logits, voiced, reduction="none")
        return (error * step.frame_weights * step.arrived).mean(1)


class PitchLoss(CodecLoss):
    """A Cauchy loss on the cents of voiced frames, so a target's wrong octave counts little."""

    def forward(self, step: Reconstruction) -> Tensor:
        cents = step.prediction.cents - to_cents(step.batch["target_f0"])
        return _mean_where_voiced((cents / 60).square().log1p(), step)


class AperiodicityLoss(CodecLoss):
    """The distance in log aperiodicity, in voiced frames."""

    def forward(self, step: Reconstruction) -> Tensor:
        error = _huber(step.prediction.aperiodicity, step.batch["target_aperiodicity"], 0.3)
        return _mean_where_voiced(error.mean(2), step)


class WaveformLoss(CodecLoss):
    """`multi_resolution_loss` through the MLSA filter, which is excited at the target's pitch.

    It compares with the recording. A perturbed speaker has none, so that target is vocoded too.
    """

    def forward(self, step: Reconstruction) -> Tensor:
        decoded = vocode(replace(step.decoded, f0=step.target.f0))
        is_perturbed = step.batch["is_perturbed"][:, None]
        target = torch.where(is_perturbed, vocode(step.target), step.batch["target_waveform"])
        return _spectrogram_distances(decoded, target) * step.batch["has_speech"]


def multi_resolution_loss(generated: Tensor, real: Tensor) -> Tensor:
    """The mean distance between log spectrograms of ``(B, N)`` waveforms, at three resolutions."""
    return _spectrogram_distances(generated, real).mean()


def state_cross_entropy(log_posterior: Tensor, states: Tensor) -> Tensor:
    """``(B,)``, for ``(B, T / 2, phones, STATES)`` and ``(B, T)``. Unknown states count as 0."""
    states = states.unflatten(1, (-1, 2))  # both 10 ms frames of each output frame
    log_probabilities = log_posterior.flatten(2).gather(2, states.clamp_min(0))
    return -(log_probabilities * (states >= 0)).mean((1, 2))


def target_features(batch: dict[str, Tensor]) -> Features:
    """The vocoder's parameters that a batch should be decoded to."""
    mcep = to_mcep(batch["target_bands"])
    return Features(mcep, batch["target_f0"], batch["target_aperiodicity"], FEATURE_HOP)


@full_precision
def _spectrogram_distances(generated: Tensor, real: Tensor) -> Tensor:
    floor = 1e-5 * real.square().mean(1)[:, None, None] + 1e-12

    def log_amplitudes(waveform: Tensor, size: int) -> Tensor:
        window = torch.hann_window(size, dtype=real.dtype, device=real.device)
        window = window / vector_norm(window)
        # The default padding, by reflection, has no deterministic gradient on CUDA.
        stft = torch.stft(waveform, size, window=window, pad_mode="constant", return_complex=True)
        # Averaging neighbouring bins keeps the exact place of a harmonic from mattering much.
        power = functional.avg_pool2d(stft.real**2 + stft.imag**2, (4, 2), 2)
        return 0.5 * (power + floor).log()

    distances = [
        (log_amplitudes(generated, size) - log_amplitudes(real, size)).abs().mean((1, 2))
        for size in (128, 256, 512)
    ]
    return torch.stack(distances).mean(0)


def _huber(values: Tensor, target: Tensor, width: float) -> Tensor:
    return functional.smooth_l1_loss(values, target, reduction="none", beta=width)


def _mean_where_voiced(error: Tensor, step: Reconstruction) -> Tensor:
    is_voiced = step.batch["target_f0"] > 0
    return (error * is_voiced * step.frame_weights * step.arrived).mean(1)
