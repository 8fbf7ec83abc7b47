"""Re-estimation of an HSMM voice within phone boundaries, as a Lightning module."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from vlbr_torch import ops
from vlbr_torch.models.hmm.gaussians import Gaussians, Moments
from vlbr_torch.models.hmm.hsmm.voice import EMITTED, STATES, WINDOWS, HsmmVoice
from vlbr_torch.ops.devices import upload
from vlbr_torch.training.hmm.hsmm.segments import LONGEST_STATE, Segments
from vlbr_torch.training.run import Run

#: The streams that decide which state a frame belongs to. As in HTS, aperiodicity only follows.
_DECIDING = ("mcep", "log_f0")

#: The maximisation step: a stream's name and its leaves' moments to their new Gaussians.
Update = Callable[[str, Moments], Gaussians]


class Posterior(NamedTuple):
    """How ``B`` phones divide into states.

    Attributes:
        log_likelihood: ``(B,)``
        occupancy: ``(B, T, 5)`` the probability of each state in each frame.
        durations: ``(B, 5, D)`` the probability of each state lasting 1 to D frames.
    """

    log_likelihood: Tensor
    occupancy: Tensor
    durations: Tensor


class Batch:
    """Some phones of ``segments``, padded to ``T`` frames, on a device."""

    def __init__(self, segments: Segments, phones: Tensor, device: torch.device) -> None:
        lengths = segments.lengths[phones]
        time = torch.arange(int(lengths.max()))
        frames = segments.starts[phones, None] + time.minimum(lengths[:, None] - 1)
        self.lengths = upload(lengths, device)
        self.values = {name: upload(segments.values[name][frames], device) for name in EMITTED}
        self.present = {name: upload(segments.present(name)[frames], device) for name in EMITTED}
        self._time = upload(time, device)
        self._lasting = self._time[: min(LONGEST_STATE, len(time) - STATES + 1)] + 1.0

    def divide_evenly(self) -> Posterior:
        """The start of training: each state takes a fifth of its phone."""
        state = self._time * STATES // self.lengths[:, None]
        occupancy = (state[..., None] == torch.arange(STATES, device=state.device)).float()
        durations = (occupancy.sum(1)[..., None] == self._lasting).float()
        return Posterior(occupancy.new_zeros(len(state)), occupancy, durations)

    def divide(self, states: Mapping[str, Gaussians]) -> Posterior:
        """The expectation step, given each phone's Gaussians."""
        spectrum, pitch = (
            states[name].log_likelihood(self.values[name], self.present[name]) for name in _DECIDING
        )
        duration = states["duration"]
        mean, deviation = duration.mean[:, 0, :, None], duration.variance[:, 0, :, None].sqrt()
        normal = torch.distributions.Normal(mean, deviation, validate_args=False)
        lasting = normal.log_prob(self._lasting)
        return Posterior(*ops.hsmm_forward_backward(spectrum + pitch, lasting, self.lengths))

    def rows(self, posterior: Posterior) -> dict[str, Tensor]:
        """Each stream's statistics ``(B, trees, 2 + 2D)``, laid out for `Moments.from_rows`."""
        rows = {}
        for name, values in self.values.items():
            weights = self._weights(posterior, name)
            counts = torch.stack([posterior.occupancy.sum(1), weights.sum(2)], dim=-1)
            rows[name] = torch.cat([counts, weights @ values, weights @ values.square()], dim=-1)
        powers = [posterior.durations @ self._lasting**power for power in (1, 2)]
        rows["duration"] = torch.cat([torch.ones_like(powers[0][:, :2]), *powers], dim=-1)[:, None]
        return rows

    def add_scatter(self, posterior: Posterior, name: str, leaves: Tensor, total: Tensor) -> None:
        """Add the outer products of a stream's frames to ``total (L, 3, d, d)``, by ``leaves``."""
        weights = self._weights(posterior, name)
        phone, state, frame = weights.nonzero().unbind(1)
        leaf, order = leaves[phone, state].sort()
        phone, state, frame = phone[order], state[order], frame[order]
        scaled = self.values[name][phone, frame] * weights[phone, state, frame, None].sqrt()
        windows = scaled.double().unflatten(1, (WINDOWS, -1)).permute(1, 2, 0)
        visited, counts = leaf.cpu().unique_consecutive(return_counts=True)
        for index, own in zip(visited.tolist(), windows.split(counts.tolist(), 2), strict=True):
            total[index].baddbmm_(own, own.mT)

    def _weights(self, posterior: Posterior, name: str) -> Tensor:
        """``(B, 5, T)``: the occupancy of frames that have a value, without the negligible."""
        occupancy = posterior.occupancy.mT
        return occupancy.where(self.present[name][:, None] & (occupancy > 1e-4), 0)


class Reestimation(pl.LightningModule):
    """An epoch is one EM iteration. The ranks share each batch, and add up their statistics.

    Args:
        voice: Updated in place.
        segments: The training data.
        update: The maximisation step.
        scatter: Whether ``update`` needs `Moments.scatter` for the emitted streams.
    """

    def __init__(
        self, voice: HsmmVoice, segments: Segments, update: Update, scatter: bool = False
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.voice, self.segments, self.update, self.scatter = voice, segments, update, scatter
        self._leaves = segments.leaves(voice)
        # DDP and Lightning's step counter need something to optimise. It never has a gradient.
        self.idle = torch.nn.Parameter(torch.zeros(()))

    def fit(self, run: Run, name: str, iterations: int) -> None:
        """Do that many iterations, or those that a killed run left."""
        if iterations:
            run.fit(name, self, max_epochs=iterations, use_distributed_sampler=False)

    def train_dataloader(self) -> DataLoader:
        """Each item holds the positions of a batch's phones."""
        batches: Any = self.segments.batches()
        return DataLoader(batches, batch_size=None)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """An optimiser that changes nothing."""
        return torch.optim.SGD([self.idle], lr=0.0)

    def on_train_epoch_start(self) -> None:
        """Clear the statistics."""
        self._log_likelihood = torch.zeros((), dtype=torch.float64, device=self.device)
        zeros = self._log_likelihood.new_zeros
        self._rows, self._scatter = {}, {}
        for name, stream in self.voice.streams.items():
            leaves, size = stream.mean.shape
            self._rows[name] = zeros(leaves, 2 + 2 * size)
            if self.scatter and name in EMITTED:
                self._scatter[name] = zeros(leaves, WINDOWS, size // WINDOWS, size // WINDOWS)

    def transfer_batch_to_device(self, batch: Tensor, *_: Any, **__: Any) -> Tensor:
        """The positions stay on the CPU, where the segments are."""
        return batch

    def training_step(self, batch: Tensor) -> None:
        """The expectation step for this rank's share of a batch."""
        share = batch[self.global_rank :: self.trainer.world_size]
        if len(share):
            with torch.autocast(self.device.type, enabled=False):
                self._gather(share)
        self.optimizers().step()  # type: ignore[union-attr]

    def _gather(self, phones: Tensor) -> None:
        batch = Batch(self.segments, phones, self.device)
        leaves = {name: upload(at[phones], self.device) for name, at in self._leaves.items()}
        posterior = batch.divide(self.voice.gaussians_at(leaves))
        self._log_likelihood += posterior.log_likelihood.double().sum()
        for name, rows in batch.rows(posterior).items():
            self._rows[name].index_add_(0, leaves[name].flatten(), rows.flatten(0, 1).double())
        for name, total in self._scatter.items():
            batch.add_scatter(posterior, name, leaves[name], total)

    def on_train_epoch_end(self) -> None:
        """The maximisation step."""
        for name, stream in self.voice.streams.items():
            scatter = self._sum(self._scatter[name]) if name in self._scatter else None
            stream.update(
                self.update(name, Moments.from_rows(self._sum(self._rows[name]), scatter))
            )
        per_frame = float(self._sum(self._log_likelihood) / self.segments.lengths.sum())
        self.log("log_likelihood", per_frame, prog_bar=True, sync_dist=True)

    def _sum(self, own: Tensor) -> Tensor:
        return self.trainer.strategy.reduce(own, reduce_op="sum")
