"""The detail codes' entropy model as it is trained, and its conversion to integers."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.bitstream.detail import entropy_model as exact
from vlbr_torch.models.neural.conditions import PHONES_PER_LATENT
from vlbr_torch.models.neural.generator import rate_input
from vlbr_torch.models.neural.network import StoredNetwork, group_frames
from vlbr_torch.ops.modes import widened
from vlbr_torch.phonetics.phones import PHONES

_LEAST_SCALE = 0.03


class EntropyModel(StoredNetwork):
    """`IntegerEntropyModel` in floating point, and a prior for the voice.

    It gives two logistics for each code. One prices codes with uniform noise, whose cost has a
    useful gradient but is 15 to 40 % too high. The other prices the integers that are sent.
    """

    kind = "entropy"

    def __init__(self, width: int, detail_depth: int, voice_size: int) -> None:
        super().__init__(width=width, detail_depth=detail_depth, voice_size=voice_size)
        self.past = nn.Linear(4 * detail_depth, width, bias=False)
        self.phones = nn.Linear(2 * PHONES_PER_LATENT * len(PHONES), width, bias=False)
        self.depths = nn.Linear(3, width, bias=False)
        self.ages = nn.Linear(1 + exact.MEMORY, width, bias=False)
        self.hidden = nn.Linear(width, width)
        self.output = nn.Linear(width, 4 * detail_depth)
        self.carry = nn.Parameter(torch.full((detail_depth,), 0.3))
        self.voice_scale = nn.Parameter(torch.full((voice_size,), -0.5))
        nn.init.uniform_(self.phones.weight, -0.3, 0.3)
        nn.init.zeros_(self.output.weight)

    def forward(
        self, codes: Tensor, gain: Tensor, phones: Tensor, depth: Tensor, age: Tensor
    ) -> tuple[tuple[Tensor, Tensor], tuple[Tensor, Tensor]]:
        """The mean and the log scale, each as ``codes``: with noise, and then for integers.

        Args:
            codes, gain: ``(B, R, detail_depth)``. A row's result depends on earlier rows alone.
            phones: ``(B, 2R, phones)`` one-hot.
            depth: ``(B, R)``.
            age: ``(B, R)`` rows since the file or the packet began. Nothing before that is used.
        """

        def before(x: Tensor, lag: int) -> Tensor:
            return functional.pad(x, (0, 0, lag, -lag)) * (age >= lag)[..., None]

        values, phones = codes / gain, group_frames(phones, PHONES_PER_LATENT)
        recent = torch.stack([before(values.detach(), 1 + lag) for lag in range(exact.MEMORY)])
        last = before(values, 1)
        x = self.past(torch.cat([last, before(values, 2), recent.mean(0), recent.abs().mean(0)], 2))
        x = x + self.phones(torch.cat([phones, before(phones, 1)], 2))
        x = x + self.depths(rate_input(depth, codes.shape[2]))
        x = x + functional.embedding(age.clamp_max(exact.MEMORY), self.ages.weight.T)
        mean, spread, *changes = widened(self.output(self.hidden(x.relu()).relu())).chunk(4, 2)
        mean, log_scale = (mean + self.carry * last) * gain, spread - 1 + gain.log()
        whole = mean.detach() + changes[0] * gain.detach(), log_scale.detach() + changes[1]
        return (mean, log_scale), whole

    @torch.no_grad()
    def in_integers(self, gains: Tensor) -> exact.IntegerEntropyModel:
        """The second logistic's model, for the generator's ``(1 + depth, depth)`` gains."""
        most = gains.shape[1]
        weight, bias = (each.unflatten(0, (2, -1)).sum(0) for each in self.output.parameters())
        bias = bias - (torch.arange(2 * most) >= most).float()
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
            "depths": self.depths(rate_input(torch.arange(1 + most), most)),
            "ages": self.ages.weight.T,
            "hidden_bias": self.hidden.bias,
            "output_bias": bias,
            "log_gains": gains.log(),
        }
        arrays = {name: each * (1 << exact.FACTOR_BITS) for name, each in factors.items()}
        arrays |= {name: each * (1 << exact.VALUE_BITS) for name, each in terms.items()}
        return exact.IntegerEntropyModel(
            {name: x.round().int().numpy() for name, x in arrays.items()}
        )


def logistic_bits(x: Tensor, mean: Tensor | float, log_scale: Tensor) -> Tensor:
    """The cost of the unit interval around each ``x``."""
    distance, sharpness = (x - mean).abs(), 1 / (log_scale.clamp_max(5).exp() + _LEAST_SCALE)
    upper, lower = (((side - distance) * sharpness).sigmoid() for side in (0.5, -0.5))
    return (upper - lower + 1e-7).log() / -math.log(2)


def logistic_rows() -> np.ndarray:
    """``(SCALES, OFFSETS, SYMBOLS)``: each symbol's probability under the model's logistic."""
    log_scale = (torch.arange(exact.SCALES) + exact.FIRST_SCALE + 0.5) / exact.SCALES_A_NAT
    mean = (torch.arange(exact.OFFSETS) + 0.5) / exact.OFFSETS - 0.5
    near = torch.arange(-exact.REACH, exact.REACH + 1.0)
    chances = 2 ** -logistic_bits(near.double(), mean[:, None], log_scale[:, None, None])
    rest = (1 - chances.sum(2, keepdim=True)).clamp_min(1e-7)
    return functional.normalize(torch.cat([chances, rest], 2), 1, 2).numpy()
