"""From the encoder's latents to the integer codes that are sent, and back.

One model serves every rate. At *rate level* n, a latent frame sends its first n latents, and the
higher the level, the finer the steps that they are rounded to.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

#: The largest magnitude of a code.
CODE_LIMIT = 127
#: Of a step: how far each latent is moved towards zero before it is rounded, which saves bits.
DEAD_ZONE = 0.1

QUALITY_POWER = 0.7
#: The log gain of an untrained quantiser at the lowest, the middle and the highest quality.
_INITIAL_LOG_GAINS = (-1.05, -0.1, 1.75)


class Quantizer(nn.Module):
    """Keeps the first latents, and rounds them to whole numbers.

    Latents and codes are ``(B, L, detail_depth)``, and rate levels ``(B, L)``.
    """

    def forward(self, latents: Tensor, rate_levels: Tensor) -> Tensor:
        """The codes, as floats with straight-through gradients."""
        return round_straight_through(self.unrounded(latents, rate_levels))

    def unrounded(self, latents: Tensor, rate_levels: Tensor) -> Tensor:
        """The codes before they are rounded. Those that are not sent are 0."""
        return latents * is_sent(rate_levels, latents.shape[2])


class GainQuantizer(Quantizer):
    """Multiplies each latent by a gain before rounding. The gains are learned, and rise with rate.

    Args:
        detail_depth: Latents in a frame, which is also the highest rate level.
    """

    def __init__(self, detail_depth: int) -> None:
        super().__init__()
        self.detail_depth = detail_depth
        self.log_gains = nn.Parameter(torch.zeros(len(_INITIAL_LOG_GAINS) * detail_depth))

    def gains(self) -> Tensor:
        """``(1 + detail_depth, detail_depth)``: steps in a unit of each latent, at each level."""
        rate_levels = torch.arange(1 + self.detail_depth, device=self.log_gains.device)
        learned = 3 * self.log_gains.view(len(_INITIAL_LOG_GAINS), self.detail_depth)
        anchors = [
            first + change for first, change in zip(_INITIAL_LOG_GAINS, learned, strict=True)
        ]
        return interpolate_rates(anchors, quality(rate_levels, self.detail_depth)[:, None]).exp()

    def gains_at(self, rate_levels: Tensor) -> Tensor:
        """``(B, L, detail_depth)``: the `gains` of each frame."""
        return functional.embedding(rate_levels, self.gains())

    def unrounded(self, latents: Tensor, rate_levels: Tensor) -> Tensor:
        steps = latents * self.gains_at(rate_levels)
        shrunk = steps - DEAD_ZONE * (2 * steps).clamp(-1, 1)
        return super().unrounded(shrunk.clamp(-CODE_LIMIT, CODE_LIMIT), rate_levels)

    def dequantize(self, codes: Tensor, rate_levels: Tensor) -> Tensor:
        """The latents that codes stand for."""
        return codes / self.gains_at(rate_levels)


def is_sent(rate_levels: Tensor, detail_depth: int) -> Tensor:
    """``(B, L, detail_depth)``: which codes each frame sends at its ``(B, L)`` rate level."""
    return torch.arange(detail_depth, device=rate_levels.device) < rate_levels[..., None]


def round_straight_through(values: Tensor) -> Tensor:
    """Round, and pass gradients through as if nothing had been done."""
    return with_gradient_of(values.round(), values)


def with_gradient_of(values: Tensor, surrogate: Tensor) -> Tensor:
    """Exactly these values, as floats, with the gradient of the ``surrogate``."""
    return values.detach() + (surrogate - surrogate.detach())


def quality(rate_levels: Tensor, detail_depth: int) -> Tensor:
    """From 0 at the lowest rate level to 1 at the highest; about linear in the log of the rate."""
    return (rate_levels / detail_depth) ** QUALITY_POWER


def interpolate_rates(anchors: Sequence[Tensor | float], qualities: Tensor) -> Tensor:
    """Straight lines through values that are evenly spread over the `quality` from 0 to 1."""
    position = qualities * (len(anchors) - 1)
    weighted = [
        anchor * (1 - (position - index).abs()).clamp_min(0) for index, anchor in enumerate(anchors)
    ]
    return torch.stack(weighted).sum(0)


def rate_features(rate_levels: Tensor, detail_depth: int) -> Tensor:
    """``(..., 3)`` values of about unit size that tell a network the ``(...)`` rate levels."""
    centred = 3.5 * quality(rate_levels, detail_depth) - 1.75
    return torch.stack([centred, centred.square() - 1, 2.0 * (rate_levels == 0)], -1)
