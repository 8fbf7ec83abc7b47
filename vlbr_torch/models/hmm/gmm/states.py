"""The states that phone HMMs are made of: Gaussian mixtures and self-loop probabilities."""

import math
from collections.abc import Mapping
from typing import Self

import torch
from torch import Tensor, nn

from vlbr_torch import ops
from vlbr_torch.errors import VlbrError

#: States in a phone, left to right with no skip.
STATES = 3

#: The halves of a split Gaussian move this many standard deviations from its mean.
_SPLIT = 0.2


class HmmStates(nn.Module):
    """S states, each a mixture of K diagonal Gaussians over D dimensions.

    Attributes:
        mean: ``(S, K, D)``.
        variance: ``(S, K, D)``.
        log_weight: ``(S, K)``.
        stay: ``(S,)`` probability of remaining in the state for another frame.
    """

    def __init__(self, mean: Tensor, variance: Tensor, stay: Tensor) -> None:
        """Start with single Gaussians: ``mean`` and ``variance`` are ``(S, D)``."""
        super().__init__()
        self.mean = nn.Parameter(mean[:, None].float().clone())
        self.variance = nn.Parameter(variance[:, None].float().clone())
        self.log_weight = nn.Parameter(self.mean.new_zeros(len(mean), 1))
        self.stay = nn.Parameter(stay.float().clone())

    @property
    def components(self) -> int:
        """Gaussians in each state."""
        return self.mean.shape[1]

    def forward(self, observations: Tensor, states: Tensor | slice = slice(None)) -> Tensor:
        """Log-likelihood ``(..., T, S)`` of ``(..., T, D)`` under all states, or the given ones."""
        mean, variance = self.mean[states], self.variance[states]
        if self.components == 1:
            return ops.gaussian_log_likelihood(observations, mean[:, 0], variance[:, 0])
        return ops.mixture_log_likelihood(observations, self.log_weight[states], mean, variance)

    def shares(self, observations: Tensor, states: Tensor) -> Tensor:
        """Each component's share ``(T, K, U)`` of frames ``(T, D)``, given each state ``(U,)``."""
        if self.components == 1:
            return observations.new_ones(len(observations), 1, len(states))
        mean, variance = (tensor[states].transpose(0, 1) for tensor in (self.mean, self.variance))
        densities = ops.gaussian_log_likelihood(
            observations, mean.flatten(0, 1), variance.flatten(0, 1)
        )
        return (densities.unflatten(1, mean.shape[:2]) + self.log_weight[states].T).softmax(1)

    @torch.no_grad()
    def split(self, components: int) -> None:
        """Halve each state's heaviest Gaussians until it has ``components`` of them."""
        while (count := min(self.components, components - self.components)) > 0:
            order = self.log_weight.argsort(dim=1, descending=True, stable=True)
            log_weight = self.log_weight.gather(1, order)
            mean = self.mean.take_along_dim(order[..., None], 1)
            variance = self.variance.take_along_dim(order[..., None], 1)
            step = _SPLIT * variance[:, :count].sqrt()
            log_weight[:, :count] -= math.log(2)
            mean[:, :count] -= step
            self.mean = nn.Parameter(torch.cat([mean, mean[:, :count] + 2 * step], 1))
            self.variance = nn.Parameter(torch.cat([variance, variance[:, :count]], 1))
            self.log_weight = nn.Parameter(torch.cat([log_weight, log_weight[:, :count]], 1))

    def to_tensors(self) -> dict[str, Tensor]:
        """Named tensors in half precision, whose range holds deviations but not variances."""
        values: dict[str, Tensor] = dict(self.named_parameters())
        values["deviation"] = values.pop("variance").sqrt()
        return {name: tensor.detach().half() for name, tensor in values.items()}

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor], count: int, width: int) -> Self:
        """Undo `to_tensors`, expecting that many states and dimensions."""
        mean, deviation, log_weight, stay = values = [
            tensors.get(name, torch.zeros(0)).float()
            for name in ("mean", "deviation", "log_weight", "stay")
        ]
        if not (
            mean.shape == deviation.shape == (count, *log_weight.shape[-1:], width)
            and log_weight.shape == mean.shape[:2]
            and stay.shape == (count,)
            and all(tensor.numel() and (tensor.abs() < 1e5).all() for tensor in values)
            and (deviation > 1e-8).all()
            and ((stay > 0) & (stay < 1)).all()
        ):
            raise VlbrError("the states of the GMM recogniser are damaged")
        model = cls(mean[:, 0], deviation[:, 0], stay)
        model.split(mean.shape[1])
        model.load_state_dict(
            {"mean": mean, "variance": deviation.square(), "log_weight": log_weight, "stay": stay}
        )
        return model
