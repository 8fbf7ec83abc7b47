"""The entropy model of the codes as it is trained, and its conversion to integers."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.models.neural.framing import PHONES_PER_LATENT, group_frames
from vlbr_torch.models.neural.network import ENGLISH_PHONES, StoredNetwork
from vlbr_torch.models.neural.quantizer import rate_features
from vlbr_torch.ops.modes import widened

#: Latent frames that the context's means are taken over. The stream format fixes this.
CONTEXT_FRAMES = 8

_LEAST_SCALE = 0.03


class CodeDistribution(NamedTuple):
    """Two logistic distributions for each code. Every field is ``(B, L, detail_depth)``.

    The first is that of the code with uniform noise, whose cost has a useful gradient but is 15 to
    40 % too high. The second, that of the integer that is sent, is given as a change to the first.
    """

    mean: Tensor
    log_scale: Tensor
    mean_change: Tensor
    log_scale_change: Tensor

    def dithered_bits(self, codes: Tensor) -> Tensor:
        """The cost of each unrounded code with uniform noise."""
        return logistic_bits(codes, self.mean, self.log_scale)

    def bits(self, codes: Tensor) -> Tensor:
        """The cost of each rounded code."""
        mean, log_scale = self.mean + self.mean_change, self.log_scale + self.log_scale_change
        return logistic_bits(codes, mean, log_scale)

    def with_first_fixed(self) -> "CodeDistribution":
        """The same, with gradients through the changes alone."""
        return self._replace(mean=self.mean.detach(), log_scale=self.log_scale.detach())


class EntropyModel(StoredNetwork):
    """Predicts each code from the earlier frames' codes, the phones and the rate level.

    The range coder uses an integer copy of it, so that a stream unpacks alike on every device. It
    also holds ``voice_scale``, the log scales of a logistic prior for the voice's vector.
    """

    kind = "entropy"

    def __init__(
        self, width: int, detail_depth: int, voice_size: int, phone_count: int = ENGLISH_PHONES
    ) -> None:
        super().__init__(phone_count, width=width, detail_depth=detail_depth, voice_size=voice_size)
        self.past = nn.Linear(4 * detail_depth, width, bias=False)
        self.phones = nn.Linear(2 * PHONES_PER_LATENT * phone_count, width, bias=False)
        self.depths = nn.Linear(3, width, bias=False)
        self.ages = nn.Linear(1 + CONTEXT_FRAMES, width, bias=False)
        self.hidden = nn.Linear(width, width)
        self.output = nn.Linear(width, 4 * detail_depth)
        self.carry = nn.Parameter(torch.full((detail_depth,), 0.3))
        self.voice_scale = nn.Parameter(torch.full((voice_size,), -0.5))
        nn.init.uniform_(self.phones.weight, -0.3, 0.3)
        nn.init.zeros_(self.output.weight)

    def forward(
        self, codes: Tensor, gains: Tensor, phones: Tensor, rate_levels: Tensor, ages: Tensor
    ) -> CodeDistribution:
        """The distribution of each frame's codes, from the frames before it.

        Args:
            codes, gains: ``(B, L, detail_depth)``; the gains are the quantiser's.
            phones: ``(B, 2L, phones)`` one-hot.
            rate_levels: ``(B, L)``.
            ages: ``(B, L)`` frames since the file or the packet began. Nothing before that is used.
        """

        def delayed(x: Tensor, lag: int) -> Tensor:
            return functional.pad(x, (0, 0, lag, 0))[:, :-lag] * (ages >= lag)[..., None]

        latents, phones = codes / gains, group_frames(phones, PHONES_PER_LATENT)
        recent = torch.stack([delayed(latents.detach(), 1 + lag) for lag in range(CONTEXT_FRAMES)])
        previous = delayed(latents, 1)
        context = [previous, delayed(latents, 2), recent.mean(0), recent.abs().mean(0)]
        x = self.past(torch.cat(context, 2))
        x = x + self.phones(torch.cat([phones, delayed(phones, 1)], 2))
        x = x + self.depths(rate_features(rate_levels, codes.shape[2]).to(codes.dtype))
        x = x + functional.embedding(ages.clamp_max(CONTEXT_FRAMES), self.ages.weight.T)
        outputs = widened(self.output(self.hidden(x.relu()).relu()))
        mean, log_scale, mean_change, log_scale_change = outputs.chunk(4, 2)
        return CodeDistribution(
            mean=(mean + self.carry * previous) * gains,
            log_scale=log_scale - 1 + gains.log(),
            mean_change=mean_change * gains.detach(),
            log_scale_change=log_scale_change,
        )

    @torch.no_grad()
    def folded(self, gains: Tensor) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """The model of the rounded codes alone, by the names that ``docs/format.md`` gives.

        Args:
            gains: The quantiser's, ``(1 + detail_depth, detail_depth)``.

        Returns:
            The arrays that multiply, and those that are added.
        """
        depth = gains.shape[1]
        weight, bias = (x.unflatten(0, (2, -1)).sum(0) for x in self.output.parameters())
        rate_levels = torch.arange(1 + depth, device=gains.device)
        factors = {
            "past": self.past.weight.T,
            "hidden": self.hidden.weight.T,
            "output": weight.T,
            "carry": self.carry,
            "gains": gains,
            "steps": 1 / gains,
        }
        terms = {
            "phones": self.phones.weight.T,
            "depths": self.depths(rate_features(rate_levels, depth).to(gains.dtype)),
            "ages": self.ages.weight.T,
            "hidden_bias": self.hidden.bias,
            "output_bias": torch.cat([bias[:depth], bias[depth:] - 1]),
            "log_gains": gains.log(),
        }
        return factors, terms


def logistic_bits(x: Tensor, mean: Tensor | float, log_scale: Tensor) -> Tensor:
    """The cost of the unit interval around each ``x``."""
    distance = (x - mean).abs()
    scale = log_scale.clamp_max(5).exp() + _LEAST_SCALE
    probability = ((0.5 - distance) / scale).sigmoid() - ((-0.5 - distance) / scale).sigmoid()
    return (probability + 1e-7).log() / -math.log(2)
