"""Multi-space Gaussians and their sufficient statistics, shared by all the streams of a voice."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from vlbr_torch import ops
from vlbr_torch.ops.devices import upload

#: Neither space is ever ruled out.
_LEAST_WEIGHT = 1e-3


@dataclass(frozen=True)
class Gaussians:
    """Diagonal Gaussians over a value that can be absent, as F0 is where speech is unvoiced.

    Attributes:
        mean: ``(..., D)``
        variance: ``(..., D)``
        weight: ``(...)`` the probability that there is a value.
    """

    mean: Tensor
    variance: Tensor
    weight: Tensor

    def __getitem__(self, index: Tensor) -> "Gaussians":
        index = upload(index, self.mean.device)
        return Gaussians(self.mean[index], self.variance[index], self.weight[index])

    def cpu(self) -> "Gaussians":
        """The same on the CPU."""
        return Gaussians(self.mean.cpu(), self.variance.cpu(), self.weight.cpu())

    def log_likelihood(self, values: Tensor, present: Tensor) -> Tensor:
        """``(B, T, S)`` scores of ``values (B, T, D)`` under these ``(B, S)`` Gaussians.

        Where boolean ``present (B, T)`` is false, only the weight of the empty space counts.
        """
        density = ops.gaussian_log_likelihood(values, self.mean, self.variance)
        weight = self.weight.clamp(_LEAST_WEIGHT, 1 - _LEAST_WEIGHT)[:, None]
        return torch.where(present[..., None], density + weight.log(), (1 - weight).log())


@dataclass(frozen=True)
class Moments:
    """What the frames assigned to each of ``L`` Gaussians add up to.

    Attributes:
        total: ``(L,)`` frames, with a value or without.
        count: ``(L,)`` frames with a value.
        first: ``(L, D)`` the sum of their values.
        second: ``(L, D)`` the sum of their squares.
        scatter: ``(L, blocks, d, d)`` the sum of outer products within each of the equal blocks
            of a value, such as statics and deltas. Only constrained MLLR needs it.
    """

    total: Tensor
    count: Tensor
    first: Tensor
    second: Tensor
    scatter: Tensor | None = None

    @classmethod
    def from_rows(cls, rows: Tensor, scatter: Tensor | None = None) -> "Moments":
        """Name the parts of ``(L, 2 + 2D)`` rows: total, count, first, second."""
        first, second = rows[:, 2:].chunk(2, dim=1)
        return cls(rows[:, 0], rows[:, 1], first, second, scatter)

    def with_prior(self, prior: Gaussians, frames: float) -> "Moments":
        """As if each Gaussian of ``prior`` had also produced this many typical frames."""
        mean, variance = prior.mean.to(self.first), prior.variance.to(self.first)
        scatter = self.scatter
        if scatter is not None:
            centre, spread = mean.view(scatter.shape[:-1]), variance.view(scatter.shape[:-1])
            typical = centre[..., None] * centre[..., None, :] + spread.diag_embed()
            scatter = scatter + frames * typical
        first, second = self.first + frames * mean, self.second + frames * (mean**2 + variance)
        return Moments(self.total + frames, self.count + frames, first, second, scatter)

    def log_likelihood(self, gaussians: Gaussians) -> float:
        """The log-density of all the values, each under its own one of ``gaussians``."""
        mean, variance = gaussians.mean.to(self.first), gaussians.variance.to(self.first)
        count = self.count[:, None]
        scatter = self.second - 2 * mean * self.first + count * mean.square()
        return float(-0.5 * (count * (2 * math.pi * variance).log() + scatter / variance).sum())


def estimate(moments: Moments, prior: Gaussians, frames: float, floor: Tensor) -> Gaussians:
    """MAP estimates, with ``prior`` worth that many ``frames`` and variances at least ``floor``.

    With a tiny number of frames this is maximum likelihood, except that a Gaussian that no frame
    visits keeps its parameters.
    """
    weight = (moments.count + frames * prior.weight) / (moments.total + frames)
    moments = moments.with_prior(prior, frames)
    mean = moments.first / moments.count[:, None]
    variance = (moments.second / moments.count[:, None] - mean.square()).maximum(floor.to(mean))
    return Gaussians(*(x.to(prior.mean) for x in (mean, variance, weight)))
