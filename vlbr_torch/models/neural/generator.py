"""The generator: from phones, pitch, voice and codes to the statistics of the vocoder's input."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.audio.bands import BANDS, mcep_scale
from vlbr_torch.message import DETAIL_HOP, LABELS
from vlbr_torch.models.neural.blocks import Trunk
from vlbr_torch.models.neural.conditions import LOST, Conditions
from vlbr_torch.models.neural.framing import (
    FRAMES_PER_LATENT,
    PHONES_PER_LATENT,
    group_frames,
    mask_padding,
)
from vlbr_torch.models.neural.generator_base import NOISE_BANDS, GeneratorNetwork, Prediction
from vlbr_torch.models.neural.network import ENGLISH_PHONES
from vlbr_torch.models.neural.quantizer import GainQuantizer, rate_features
from vlbr_torch.models.neural.streaming import StreamingState
from vlbr_torch.models.neural.streaming_generator import StreamingGenerator
from vlbr_torch.models.neural.transform import (
    PHONE_SIZE,
    PITCH_SIZE,
    cosine_transform,
    phone_embedding,
    pitch_features,
)
from vlbr_torch.ops.modes import widened

_LOOK_AHEAD = 2  # latent frames
#: For each 10 ms: the means of the cepstra and their two dynamics, the log variances of those two,
#: the aperiodicity, the voicing and the change of pitch.
_OUTPUTS = (3 * BANDS, 2, NOISE_BANDS, 1, 1)


class TransformGenerator(GeneratorNetwork):
    """The inverse of a linear transform, and a network that corrects it. It sees 80 ms ahead.

    Args:
        width: Channels.
        lags: One for each block, in latent frames.
        sharpening, periodicity, detail_depth, voice_size: See `GeneratorNetwork`.
        backbone: A user's class and its arguments, in place of ``width`` and ``lags``.
        syllable_labels: Whether it reads the labels of syllables.
        from_text: Those labels are stress and accent, and not pitch and energy.
        phone_count: The phones in the set, the pause included.
    """

    kind = "generator-2"
    quantizer: GainQuantizer

    def __init__(
        self,
        width: int,
        lags: Sequence[int],
        sharpening: float,
        periodicity: float,
        detail_depth: int,
        voice_size: int,
        backbone: Mapping[str, Any] | None = None,
        syllable_labels: bool = False,
        from_text: bool = False,
        phone_count: int = ENGLISH_PHONES,
    ) -> None:
        super().__init__(
            sharpening,
            periodicity,
            detail_depth,
            voice_size,
            width=width,
            lags=list(lags),
            backbone=backbone,
            syllable_labels=syllable_labels,
            from_text=from_text,
            phone_count=phone_count,
        )
        self.quantizer = GainQuantizer(detail_depth)
        self.phones = phone_embedding(phone_count)
        self.labels = nn.Linear(2 * LABELS, PHONE_SIZE, bias=False) if syllable_labels else None
        frame_size = detail_depth + PHONES_PER_LATENT * PHONE_SIZE + PITCH_SIZE + 2
        self.trunk = Trunk((1 + _LOOK_AHEAD) * frame_size, width, lags, backbone, voice_size + 3)
        self.look_ahead = (_LOOK_AHEAD + self.trunk.look_ahead) * DETAIL_HOP
        self.head = nn.Linear(self.trunk.width, FRAMES_PER_LATENT * sum(_OUTPUTS))
        self.synthesis = nn.Linear(detail_depth, FRAMES_PER_LATENT * (BANDS + 1), bias=False)
        self.colour = nn.Linear(voice_size, BANDS)
        self.log_variance = nn.Parameter(torch.zeros(2 * BANDS))
        if not self.log_variance.is_meta:
            with torch.no_grad():
                self.synthesis.weight.copy_(cosine_transform(detail_depth).T)
                self.colour.weight.copy_(0.4 * torch.eye(BANDS, voice_size))
                for values in (self.head.weight, self.head.bias, self.colour.bias):
                    values.zero_()

    def forward(self, conditions: Conditions, state: StreamingState | None = None) -> Prediction:
        """Predict every 10 ms. In a call, the last two latent frames wait in the ``state``."""
        state = state or StreamingState()
        rate_levels = conditions.depth.clamp_min(0)
        arrived = (conditions.depth != LOST)[..., None].to(conditions.detail.dtype)
        latents = self.quantizer.dequantize(conditions.detail, rate_levels) * arrived
        rate = rate_features(rate_levels, latents.shape[2]).to(latents.dtype)
        pitch = pitch_features(conditions.cents)
        x = torch.cat([2 * latents, self._embed_phones(conditions), pitch, rate[..., :1]], 2)
        x = mask_padding(torch.cat([x * arrived, 2 * arrived], 2), conditions.lengths)
        x = state.with_future(self, x, _LOOK_AHEAD)

        # What bypasses the look-ahead has to wait as long.
        ready = x.shape[1]
        latents = state.queued((self, "latents"), latents, ready)
        voice = state.queued((self, "voice"), conditions.voice, ready)
        rate = state.queued((self, "rate"), rate, ready)
        cents = state.queued((self, "cents"), conditions.cents, ready * FRAMES_PER_LATENT)

        hidden = self.trunk(x, state, conditions.lengths, torch.cat([voice / 2, rate], 2))[-1]
        outputs = _ungroup(self.head(hidden))
        mean, log_variance, noise, voicing, pitch_change = outputs.split(_OUTPUTS, 2)
        transformed = _ungroup(self.synthesis(latents))
        colour = widened(self.colour(voice)).repeat_interleave(FRAMES_PER_LATENT, 1)

        # The networks work on scaled cepstra. This undoes `network_input`.
        static = mean[..., :BANDS] + transformed[..., :BANDS] + colour
        scale = mcep_scale(static)
        static = static / scale - 2.5 * (torch.arange(BANDS, device=static.device) == 0)
        dynamic = mean[..., BANDS:] / scale.repeat(2)
        # Bounded variances keep MLPG's reach to a few frames, which live decoding needs.
        log_variance = (log_variance[..., None] + self.log_variance.view(2, -1)).flatten(2)
        variance = (1.5 * log_variance.tanh()).exp()
        return Prediction(
            mean=torch.cat([static, dynamic], 2),
            variance=functional.pad(variance, (BANDS, 0), value=1.0),
            aperiodicity=-functional.softplus(noise),
            voicing=2 * voicing[..., 0],
            cents=cents + 100 * (pitch_change[..., 0] + transformed[..., BANDS]),
        )

    @property
    def pitch_codes(self) -> tuple[int, ...]:
        energy = self.synthesis.weight.detach().square().unflatten(0, (-1, BANDS + 1)).sum(0)
        return tuple((energy[BANDS] > energy[:BANDS].sum(0)).nonzero()[:, 0].tolist())

    def follow(self, length: int) -> StreamingGenerator | None:
        return None if self.trunk.backbone else StreamingGenerator(self)

    def _embed_phones(self, conditions: Conditions) -> Tensor:
        """``(B, L, 2 * PHONE_SIZE)``: the phones, with any labels of their syllables."""
        embedded = self.phones(conditions.phones)
        if self.labels:
            labels = functional.one_hot(conditions.labels, LABELS + 1)[..., 1:].flatten(2)
            embedded = embedded + self.labels(labels.to(conditions.phones.dtype))
        return group_frames(embedded, PHONES_PER_LATENT)


def _ungroup(x: Tensor) -> Tensor:
    """``(B, L, 4D)`` to ``(B, 4L, D)``, in at least float32."""
    return widened(x).unflatten(2, (FRAMES_PER_LATENT, -1)).flatten(1, 2)
