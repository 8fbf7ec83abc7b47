"""What the generator reads: tokens, laid out frame by frame."""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn import functional

from vlbr_torch.audio.bands import DB, FEATURE_HOP
from vlbr_torch.audio.framing import MAX_SAMPLES
from vlbr_torch.message import DETAIL_HOP, LEVEL_STEP_DB, LEVELS
from vlbr_torch.models.neural.framing import (
    FRAMES_PER_LATENT,
    PHONE_HOP,
    PHONES_PER_LATENT,
    frames_covering,
)
from vlbr_torch.models.neural.quantizer import is_sent
from vlbr_torch.ops.devices import constant
from vlbr_torch.tokens import ABSENT, Tokens

#: The rate level of a frame that was lost on the way, for a generator that can conceal it.
LOST = -1
#: A step of a voice's level, as a natural log of the amplitude.
LEVEL_STEP = LEVEL_STEP_DB / DB

Level = TypeVar("Level", Tensor, float)


class Conditions(NamedTuple):
    """A batch of L latent frames of 40 ms. Gradients reach every floating-point field.

    Attributes:
        phones: ``(B, 2L, phones)`` one-hot, or soft posteriors.
        labels: ``(B, 2L, 2)`` the syllable's two labels plus one; 0 for none.
        cents: ``(B, 4L)`` pitch above ``PITCH_BASE``.
        level: ``(B, L)`` natural-log amplitude of the speech.
        voice: ``(B, L, voice_size)``.
        detail: ``(B, L, detail_depth)`` the codes, zero beyond ``depth``.
        depth: ``(B, L)`` the rate level, which is the number of codes sent.
        lengths: ``(B,)`` latent frames, or None if no sequence is padded.
    """

    phones: Tensor
    labels: Tensor
    cents: Tensor
    level: Tensor
    voice: Tensor
    detail: Tensor
    depth: Tensor
    lengths: Tensor | None = None

    @property
    def speaker(self) -> Tensor:
        """``(B, L, 1 + voice_size)``: the level and the voice side by side."""
        return torch.cat([self.level[..., None], self.voice], 2)


def quantize_level(level: Tensor) -> Tensor:
    """The index of a natural-log amplitude, in steps of 2 dB. Index 0 stands for silence."""
    return (level / LEVEL_STEP + LEVELS - 1).round().clamp(0, LEVELS - 1)


def level_of(index: Level) -> Level:
    """The inverse of `quantize_level`."""
    return (index - (LEVELS - 1)) * LEVEL_STEP


def lay_out(tokens: Tokens, usual_level: Tensor, usual_voice: Tensor) -> Conditions:
    """The conditions for tokens, in the dtype of ``usual_voice``. The host does not wait for them.

    The level index ``usual_level`` and the ``(voice_size,)`` vector ``usual_voice`` fill in for
    what is not sent.
    """
    dtype, latent_frames = usual_voice.dtype, tokens.codes.shape[1]
    phone_index = _phone_index(tokens, latent_frames * PHONES_PER_LATENT)
    phones = functional.one_hot(tokens.phones.gather(1, phone_index), len(tokens.sizes.phone_set))
    labels = tokens.syllables.take_along_dim(phone_index[..., None], 1) - ABSENT
    level, voice = _speaker(tokens, latent_frames, usual_level, usual_voice)
    return Conditions(
        phones=phones.to(dtype),
        labels=labels,
        cents=_cents(tokens, latent_frames * FRAMES_PER_LATENT, dtype),
        level=level_of(level),
        voice=voice,
        detail=tokens.codes.to(dtype).where(is_sent(tokens.rate_levels, tokens.codes.shape[2]), 0),
        depth=tokens.rate_levels,
        lengths=frames_covering(tokens.lengths, DETAIL_HOP),
    )


def _phone_index(tokens: Tokens, count: int) -> Tensor:
    """``(B, count)``: which phone sounds amid each frame of 20 ms. The last phone runs on."""
    centres = torch.arange(PHONE_HOP // 2, count * PHONE_HOP, PHONE_HOP, device=tokens.hops.device)
    ends = tokens.durations.cumsum(1)
    frames = torch.minimum(centres // tokens.hops[:, None], ends[:, -1:] - 1)
    return torch.searchsorted(ends, frames, right=True)


def _cents(tokens: Tokens, count: int, dtype: torch.dtype) -> Tensor:
    """``(B, count)``: straight lines between the knots, every 10 ms. The last frame runs on."""
    resolutions = constant(tokens.lengths, torch.tensor, tokens.sizes.pitch_resolutions)
    spacing, step = resolutions[tokens.pitch_resolutions].split(1, 1)
    knots = tokens.knots.to(dtype) * step
    last_frame = (tokens.lengths[:, None] - 1) // FEATURE_HOP
    times = torch.arange(count, device=knots.device).minimum(last_frame) * FEATURE_HOP
    before = times // spacing
    share = (times % spacing).to(dtype) / spacing
    return torch.lerp(knots.gather(1, before), knots.gather(1, before + 1), share)


def _speaker(
    tokens: Tokens, count: int, usual_level: Tensor, usual_voice: Tensor
) -> tuple[Tensor, Tensor]:
    """The ``(B, count)`` level index and the ``(B, count, voice_size)`` vector of each frame."""
    has_value = is_sent(tokens.voice_sizes, len(usual_voice))
    vectors = tokens.voice_vectors.to(usual_voice.dtype).where(has_value, usual_voice)
    # The usual voice goes first. It holds until a voice that is sent begins.
    batch = len(tokens)
    levels = torch.cat([usual_level.expand(batch, 1), tokens.voice_levels.to(usual_level.dtype)], 1)
    vectors = torch.cat([usual_voice.expand(batch, 1, -1), vectors], 1)
    starts = tokens.voice_starts.masked_fill(tokens.voice_starts == ABSENT, MAX_SAMPLES)
    frames = torch.arange(count, device=starts.device).repeat(batch, 1)
    current = torch.searchsorted(
        functional.pad(starts, (0, 1), value=MAX_SAMPLES), frames, right=True
    )
    return levels.gather(1, current), vectors.take_along_dim(current[..., None], 1)
