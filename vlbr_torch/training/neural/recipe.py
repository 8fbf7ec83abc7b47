"""The settings of the codec's objective, and the random way in which each stretch is sent."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from vlbr_torch.audio.bands import BANDS, FEATURE_HOP
from vlbr_torch.audio.framing import frame_count
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import GRID, Sizes
from vlbr_torch.models.neural.framing import FRAMES_PER_LATENT, PHONES_PER_LATENT
from vlbr_torch.models.neural.quantizer import QUALITY_POWER
from vlbr_torch.training.config.schema import Target
from vlbr_torch.training.data.distortion import uniform

_GRID_FRAMES = GRID // FEATURE_HOP
#: Latent frames in a packet. One of these is drawn for each call.
_PACKET_LENGTHS = (2, 4, 4, 8, 8, 8, 16)
#: The probability of each resolution of pitch in a file, in a call, and where no codes are sent.
_PITCH_IN_FILES, _PITCH_IN_CALLS, _PITCH_ALONE = (
    (0.55, 0.4, 0.05),
    (0.25, 0.65, 0.1),
    (0.4, 0.2, 0.4),
)
_VALIDATION_QUALITY = 0.55
_PHONE_ERROR_RATE = 0.15  # in a stretch that gets wrong phones, or missing ones


@dataclass(frozen=True)
class LossSettings:
    """An entry of the config's ``losses``.

    Attributes:
        module: The ``_target_`` and the arguments of a `CodecLoss`, or of any module that takes
            the decoded and the target `Features` and gives ``(B,)``.
        weight: At 0, the module is not even built.
        start: The share of the steps that pass before it counts.
    """

    module: Target
    weight: float = 1.0
    start: float = 0.0

    def __post_init__(self) -> None:
        if not (math.isfinite(self.weight) and 0 <= self.start < 1):
            raise ValueError("weight must be finite, and start from 0 to below 1")


class Transmission(NamedTuple):
    """How one stretch of L latent frames is sent. A batch has these fields among its keys.

    Attributes:
        quality: From 0 to 1. It sets the rate levels, and lambda.
        rate_levels: ``(L,)``.
        is_live: Whether it is a call, and so cut into packets.
        is_lost: ``(L,)`` whether nothing at all arrives of the frame.
        ages: ``(L,)`` frames since the file or the packet began.
        voice_frames: ``(L,)`` from how many of the first frames each frame's voice is pooled.
        voice_arrived: ``(L, voice_size)`` which of the voice's values the receiver has.
        pitch_resolution: An index into the model's.
        has_true_phones: Whether the aligned phones are sent in place of the recognised ones.
        is_phone_wrong, is_phone_missing: ``(2L,)``, as `with_errors` takes them.
        level_error: Added to the log amplitude of the voice.
        code_dither, voice_dither: ``(L, detail_depth)`` and ``(voice_size,)`` uniform noise.
    """

    quality: Tensor
    rate_levels: Tensor
    is_live: Tensor
    is_lost: Tensor
    ages: Tensor
    voice_frames: Tensor
    voice_arrived: Tensor
    pitch_resolution: Tensor
    has_true_phones: Tensor
    is_phone_wrong: Tensor
    is_phone_missing: Tensor
    level_error: Tensor
    code_dither: Tensor
    voice_dither: Tensor


@dataclass(frozen=True)
class Recipe:
    """The config's ``recipe``.

    Attributes:
        batch_size: Stretches in a step, over all ranks.
        frames: 10 ms frames in a stretch, a multiple of 16.
        without_codes: Share of the stretches at rate level 0. Half of those get the true phones.
        live: Share that is cut into packets. A quarter of those are the start of a call.
        lost: Share of the packets that do not arrive. Half of those have a copy without codes.
        log_prices: Natural logs of lambda, the loss that one bit/s is worth, at evenly spread
            qualities from the lowest to the highest. They set the bit rate of each rate level.
        dither_until: Share of the steps, at the start, in which noise stands in for rounding.
        perceptual_start: The ``start`` of the losses that use the model's own recogniser.
        perceptual_order: Those losses judge the mel-cepstra up to this order. Given more, the
            generator learns to please them with a flutter that is not speech.
        weights: Those of the built-in ``losses``, whose entries refer to them.
        wrong_phones, missing_phones: Shares of the stretches with codes in which about one phone
            in seven is sent as another, or is left out.
    """

    batch_size: int
    frames: int
    without_codes: float
    live: float
    lost: float
    log_prices: Sequence[float]
    dither_until: float
    perceptual_start: float
    perceptual_order: int
    weights: Mapping[str, float]
    wrong_phones: float = 0.0
    missing_phones: float = 0.0

    def __post_init__(self) -> None:
        if self.frames < 1 or self.frames % _GRID_FRAMES:
            raise VlbrError(f"recipe.frames must be a positive multiple of {_GRID_FRAMES}")
        of_stretches = "without_codes", "live", "lost", "wrong_phones", "missing_phones"
        for name in (*of_stretches, "dither_until", "perceptual_start"):
            if not 0 <= getattr(self, name) <= 1:
                raise VlbrError(f"recipe.{name} goes from 0 to 1")
        if len(self.log_prices) < 2:
            raise VlbrError("recipe.log_prices needs two or more values")
        if not 0 <= self.perceptual_order < BANDS:
            raise VlbrError(f"recipe.perceptual_order goes from 0 to {BANDS - 1}")

    def draw_transmission(self, sizes: Sizes, is_training: bool) -> Transmission:
        """A random one, by torch's global generator. Validation sends files at a middle rate."""
        has_codes = not (is_training and uniform(0, 1) < self.without_codes)
        is_live = is_training and uniform(0, 1) < self.live
        quality = _draw_quality() if is_training else _VALIDATION_QUALITY

        length = self.frames // FRAMES_PER_LATENT
        packet_length = length
        if is_live:
            packet_length = _PACKET_LENGTHS[int(torch.randint(len(_PACKET_LENGTHS), ()))]
        frame, packet_count = torch.arange(length), frame_count(length, packet_length)
        packet = frame // packet_length

        # In a call, rate control varies the level from packet to packet, and some are lost.
        mean_level = sizes.detail_depth * quality ** (1 / QUALITY_POWER)
        variation = (0.2 * is_live * torch.randn(packet_count)).exp()
        rate_levels = (mean_level * variation).round().clamp(1, sizes.detail_depth).long()
        luck = torch.rand(packet_count) if is_live else torch.ones(packet_count)
        rate_levels = rate_levels * (luck >= self.lost) * has_codes

        # When a call starts, the voice is that of the speech so far, and arrives bit by bit.
        voice_frames = torch.full((length,), length)
        voice_arrived = torch.ones(length, sizes.voice_size, dtype=torch.bool)
        if is_live and uniform(0, 1) < 0.25:
            voice_frames = (packet + 1) * packet_length
            voice_arrived = torch.arange(sizes.voice_size) < (voice_frames[:, None] + 1) // 2

        pitch = _PITCH_IN_CALLS if is_live else _PITCH_IN_FILES
        pitch = pitch if has_codes else _PITCH_ALONE
        can_be_overruled = is_training and has_codes
        return Transmission(
            quality=torch.tensor(quality * has_codes),
            rate_levels=rate_levels[packet],
            is_live=torch.tensor(is_live),
            is_lost=(luck < self.lost / 2)[packet],
            ages=frame % packet_length,
            voice_frames=voice_frames,
            voice_arrived=voice_arrived,
            pitch_resolution=torch.multinomial(torch.tensor(pitch), 1)[0] * is_training,
            has_true_phones=torch.tensor(not has_codes and uniform(0, 1) < 0.5),
            is_phone_wrong=_draw_phone_errors(self.wrong_phones * can_be_overruled, length),
            is_phone_missing=_draw_phone_errors(self.missing_phones * can_be_overruled, length),
            level_error=0.15 * is_training * torch.randn(()),
            code_dither=torch.rand(length, sizes.detail_depth) - 0.5,
            voice_dither=torch.rand(sizes.voice_size) - 0.5,
        )


def _draw_phone_errors(probability: float, latent_frames: int) -> Tensor:
    error_rate = _PHONE_ERROR_RATE if uniform(0, 1) < probability else 0
    return torch.rand(PHONES_PER_LATENT * latent_frames) < error_rate


def _draw_quality() -> float:
    """Half of the draws are even over the qualities, and half favour the middle."""
    position = uniform(0, 1)
    if uniform(0, 1) < 0.5:
        position = (position + uniform(0, 1)) / 2
    return min(1.0, 0.06 + 0.96 * position)
