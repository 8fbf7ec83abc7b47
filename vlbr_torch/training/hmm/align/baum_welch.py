"""Embedded Baum-Welch re-estimation, as a Lightning module."""

from collections.abc import Sequence
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from vlbr_torch import ops
from vlbr_torch.models.hmm.gmm.chains import Chain, batches, trellis
from vlbr_torch.models.hmm.gmm.states import HmmStates
from vlbr_torch.training.run import Run

#: A Gaussian with fewer frames keeps its mean and variance; so does a state its other parameters.
_LEAST_FRAMES = 3.0
_LEAST_WEIGHT = 1e-4
_STAY_RANGE = (0.05, 0.99)


class BaumWelch(pl.LightningModule):
    """An epoch is one iteration: its steps gather statistics, and its end updates the model.

    Every rank takes a share of each batch, so all take equally many steps and no utterance counts
    twice. The statistics are added up across ranks before the update.

    Args:
        model: Updated in place.
        chains: The training utterances.
        mixtures: For each iteration, the number of Gaussians in a state.
        floor: ``(D,)`` the least variance.
        optional_cost: See `trellis`.
    """

    def __init__(
        self,
        model: HmmStates,
        chains: Sequence[Chain],
        mixtures: Sequence[int],
        floor: Tensor,
        optional_cost: float = 0.0,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.model, self.chains, self.mixtures = model, chains, mixtures
        self.floor, self.optional_cost = floor, optional_cost

    def fit(self, run: Run, name: str) -> None:
        """Do all the iterations, or those that a killed run left."""
        run.fit(name, self, max_epochs=len(self.mixtures), use_distributed_sampler=False)

    def train_dataloader(self) -> DataLoader:
        """Each item lists the positions of a batch's chains."""
        groups: Any = batches([chain.size for chain in self.chains])
        return DataLoader(groups, batch_size=None)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """An optimiser that never sees a gradient. Lightning counts steps by it."""
        return torch.optim.SGD([self.model.stay], lr=0.0)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Take the shape that the mixtures had grown to."""
        self.model.split(checkpoint["state_dict"]["model.mean"].shape[1])

    def on_train_epoch_start(self) -> None:
        """Split the mixtures if it is time, and clear the statistics."""
        self.model.split(self.mixtures[self.current_epoch])
        count, components, width = self.model.mean.shape
        options: dict[str, Any] = {"dtype": torch.float64, "device": self.device}
        self._moments = torch.zeros(count, components, 1 + 2 * width, **options)  # 1, x and x²
        self._stays = torch.zeros(count, **options)
        self._log_likelihood = torch.zeros((), **options)

    def training_step(self, batch: list[int]) -> None:
        """The expectation step for this rank's share of a batch."""
        if share := batch[self.global_rank :: self.trainer.world_size]:
            with torch.no_grad(), torch.autocast(self.device.type, enabled=False):
                self._gather([self.chains[index] for index in share])
        self.optimizers().step()  # type: ignore[union-attr]

    def _gather(self, chains: list[Chain]) -> None:
        arguments = trellis(self.model, chains, self.optional_cost)
        with torch.enable_grad():
            arguments["stay"].requires_grad_()
            totals, occupancies = ops.forward_backward(**arguments)
            # The gradient by a transition's score is the number of times that it is taken.
            (stays,) = torch.autograd.grad(totals, arguments["stay"], torch.ones_like(totals))
        self._log_likelihood += totals.nan_to_num(neginf=0).double().sum()
        for chain, occupancy, stayed in zip(chains, occupancies, stays, strict=True):
            frames, size = chain.size
            x, used, place = chain.on(self.device)
            by_state = x.new_zeros(frames, len(used)).index_add_(
                1, place, occupancy[:frames, :size]
            )
            weights = self.model.shares(x, used) * by_state[:, None]
            # Subnormal numbers would slow the product a hundredfold.
            weights = torch.threshold_(weights, 1e-12, 0)
            powers = torch.cat([torch.ones_like(x[:, :1]), x, x.square()], 1)
            self._moments[used] += torch.einsum("tku,td->ukd", weights, powers)
            self._stays.index_add_(0, used[place], stayed[:size].double())

    @torch.no_grad()
    def on_train_epoch_end(self) -> None:
        """The maximisation step."""
        moments, stays, log_likelihood = (
            self.trainer.strategy.reduce(statistic, reduce_op="sum")
            for statistic in (self._moments, self._stays, self._log_likelihood)
        )
        model, count = self.model, moments[..., :1]
        mean, square = (moments[..., 1:] / count).chunk(2, -1)
        variance = (square - mean.square()).maximum(self.floor.to(mean))
        total = count.sum(1)
        weight = (count[..., 0] / total).clamp(min=_LEAST_WEIGHT)
        for parameter, value, frames in (
            (model.mean, mean, count),
            (model.variance, variance, count),
            (model.log_weight, (weight / weight.sum(1, keepdim=True)).log(), total),
            (model.stay, (stays / total[:, 0]).clamp(*_STAY_RANGE), total[:, 0]),
        ):
            parameter.copy_(value.where(frames >= _LEAST_FRAMES, parameter))
        per_frame = float(log_likelihood / total.sum())
        self.log("log_likelihood", per_frame, prog_bar=True, sync_dist=True)
