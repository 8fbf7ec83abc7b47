"""The second generation's generator, in which a row's depth sets the step of its codes too."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.audio.bands import BANDS, mcep_scale
from vlbr_torch.message import DEAD_ZONE
from vlbr_torch.models.neural.backbone import within
from vlbr_torch.models.neural.blocks import Trunk
from vlbr_torch.models.neural.conditions import (
    DETAIL_HOP,
    FRAMES_PER_LATENT,
    LOST,
    PHONES_PER_LATENT,
    Conditions,
)
from vlbr_torch.models.neural.generator_base import NOISE_BANDS, GeneratorNetwork, Prediction
from vlbr_torch.models.neural.network import group_frames
from vlbr_torch.models.neural.streaming import Memory
from vlbr_torch.models.neural.streaming_generator import StreamingGenerator
from vlbr_torch.ops.modes import widened
from vlbr_torch.phonetics.phones import PHONES

#: See `quality`.
QUALITY_POWER = 0.7
PHONE_SIZE, PITCH_SIZE = 24, 2 * FRAMES_PER_LATENT

_AHEAD = 2  # rows
_OUTPUTS = (3 * BANDS, 2, NOISE_BANDS, 1, 1)
_FIRST_LOG_GAINS = (-1.05, -0.1, 1.75)
_PITCH_CODES = [6, 26]  # about where the codes of the pitch's mean and slope start


class TransformGenerator(GeneratorNetwork):
    """A linear transform's output, and a network that corrects it. It sees 80 ms ahead.

    Args:
        width: Channels.
        lags: One for each block, in rows.
        sharpening, periodicity, detail_depth, voice_size: See `GeneratorNetwork`.
        backbone: A user's class and its arguments, in place of ``width`` and ``lags``.
    """

    kind = "generator-2"

    def __init__(
        self,
        width: int,
        lags: Sequence[int],
        sharpening: float,
        periodicity: float,
        detail_depth: int,
        voice_size: int,
        backbone: Mapping[str, Any] | None = None,
    ) -> None:
        options = {"width": width, "lags": list(lags), "backbone": backbone}
        super().__init__(sharpening, periodicity, detail_depth, voice_size, **options)
        self.phones = phone_layer()
        row = detail_depth + PHONES_PER_LATENT * PHONE_SIZE + PITCH_SIZE + 2
        self.trunk = Trunk((1 + _AHEAD) * row, width, lags, backbone, voice_size + 3)
        self.look_ahead = (_AHEAD + self.trunk.look_ahead) * DETAIL_HOP
        self.head = nn.Linear(self.trunk.width, FRAMES_PER_LATENT * sum(_OUTPUTS))
        self.synthesis = nn.Linear(detail_depth, FRAMES_PER_LATENT * (BANDS + 1), bias=False)
        self.colour = nn.Linear(voice_size, BANDS)
        self.log_variance = nn.Parameter(torch.zeros(2 * BANDS))
        self.log_gains = nn.Parameter(torch.zeros(len(_FIRST_LOG_GAINS) * detail_depth))
        if not self.log_gains.is_meta:
            with torch.no_grad():
                self.synthesis.weight.copy_(first_transform(detail_depth).T)
                self.colour.weight.copy_(0.4 * torch.eye(BANDS, voice_size))
                for values in (self.head.weight, self.head.bias, self.colour.bias):
                    values.zero_()

    def forward(self, given: Conditions, memory: Memory | None = None) -> Prediction:
        """Predict every 10 ms frame. With a ``memory``, the last two rows wait for the next."""
        memory, depth = memory or Memory(), given.depth.clamp_min(0)
        arrived = (given.depth != LOST)[..., None].to(given.detail.dtype)
        detail = given.detail / functional.embedding(depth, self.gains()) * arrived
        phones = group_frames(self.phones(given.phones), PHONES_PER_LATENT)
        rate = rate_input(depth, detail.shape[2]).to(detail.dtype)
        sent = torch.cat([2 * detail, phones, pitch_rows(given.cents), rate[..., :1]], 2)
        rows = within(torch.cat([sent * arrived, 2 * arrived], 2), given.lengths)
        rows = memory.with_future(self, rows, _AHEAD)

        waiting = detail, given.voice, rate, group_frames(given.cents[..., None], FRAMES_PER_LATENT)
        detail, voice, rate, cents = (
            memory.queued((self, index), each, rows.shape[1]) for index, each in enumerate(waiting)
        )
        hidden = self.trunk(rows, memory, given.lengths, torch.cat([voice / 2, rate], 2))[-1]
        mean, spread, noise, voicing, bend = _frames(self.head(hidden)).split(_OUTPUTS, 2)
        direct = _frames(self.synthesis(detail))
        colour = widened(self.colour(voice)).repeat_interleave(FRAMES_PER_LATENT, 1)
        static = mean[..., :BANDS] + direct[..., :BANDS] + colour
        scale = mcep_scale(static)
        static = static / scale - 2.5 * (torch.arange(BANDS, device=static.device) == 0)
        # Bounded variances keep MLPG's reach to a few frames, which live decoding needs.
        spread = (spread[..., None] + self.log_variance.view(2, -1)).flatten(2)
        return Prediction(
            torch.cat([static, mean[..., BANDS:] / scale.repeat(2)], 2),
            functional.pad((1.5 * spread.tanh()).exp(), (BANDS, 0), value=1.0),
            -functional.softplus(noise),
            2 * voicing[..., 0],
            cents.flatten(1) + 100 * (bend[..., 0] + direct[..., BANDS]),
        )

    def follow(self, length: int) -> StreamingGenerator | None:
        return None if self.trunk.given else StreamingGenerator(self)

    def gains(self) -> Tensor:
        """``(1 + detail_depth, detail_depth)``: the steps in a unit of each code, at each depth."""
        most, learned = self.options["detail_depth"], self.log_gains
        depths = torch.arange(1 + most, device=learned.device)
        changes = 3 * learned.view(len(_FIRST_LOG_GAINS), most)
        anchors = [first + change for first, change in zip(_FIRST_LOG_GAINS, changes, strict=True)]
        return along_rates(anchors, quality(depths, most)[:, None]).exp()

    def sent(self, codes: Tensor, depth: Tensor) -> Tensor:
        steps = codes * functional.embedding(depth, self.gains())
        return super().sent(steps - DEAD_ZONE * (2 * steps).clamp(-1, 1), depth)


def quality(depth: Tensor, most: int) -> Tensor:
    """From 0 for no codes to 1 for the ``most``; about linear in the log of the bit rate."""
    return (depth / most) ** QUALITY_POWER


def along_rates(anchors: Sequence[Tensor | float], at: Tensor) -> Tensor:
    """Straight lines through values that are evenly spread over the `quality` from 0 to 1."""
    place = at * (len(anchors) - 1)
    parts = [each * (1 - (place - index).abs()).clamp_min(0) for index, each in enumerate(anchors)]
    return torch.stack(parts).sum(0)


def rate_input(depth: Tensor, most: int) -> Tensor:
    """``(..., 3)`` values of about unit size for ``(...)`` depths."""
    centred = 3.5 * quality(depth, most) - 1.75
    return torch.stack([centred, centred.square() - 1, 2.0 * (depth == 0)], -1)


def pitch_rows(cents: Tensor) -> Tensor:
    """``(B, 4R)`` cents as ``(B, R, PITCH_SIZE)`` heights and slopes, each from its own row."""
    rows = group_frames(cents[..., None], FRAMES_PER_LATENT)
    slopes = (rows.diff(dim=2, append=2 * rows[..., -1:] - rows[..., -2:-1]) / 30).tanh()
    return torch.cat([(rows - 1900) / 600, slopes], 2)


def phone_layer() -> nn.Linear:
    """From one-hot or soft phones to ``PHONE_SIZE`` values of about unit size."""
    layer = nn.Linear(len(PHONES), PHONE_SIZE, bias=False)
    nn.init.uniform_(layer.weight, -1.7, 1.7)
    return layer


def first_transform(codes: int) -> Tensor:
    """``(codes, 4 * 41)``: the smoothest cosines over a row's cepstra and its pitch.

    Both networks start as this plain transform coder.
    """
    time = torch.arange(FRAMES_PER_LATENT)
    cosines = (torch.pi * time[:, None] * (time + 0.5) / FRAMES_PER_LATENT).cos()
    rank = (1 + 2.5 * time[:, None]) * (2.0 + torch.arange(BANDS + 1))
    rank[: len(_PITCH_CODES), BANDS] = rank.flatten().sort().values[_PITCH_CODES] + 0.1
    basis = torch.kron(functional.normalize(cosines), torch.eye(BANDS + 1))
    return basis[rank.flatten().argsort(stable=True)[:codes]]


def _frames(rows: Tensor) -> Tensor:
    return widened(rows).unflatten(2, (FRAMES_PER_LATENT, -1)).flatten(1, 2)
