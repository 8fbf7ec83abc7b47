"""What the networks' Lightning modules share: the schedule, the optimiser and the curves."""

import inspect
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pytorch_lightning as pl
import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from torch import Tensor

from vlbr_torch.errors import VlbrError
from vlbr_torch.training.data.module import Batch, SpeechDataModule
from vlbr_torch.training.neural.optimizer import MuonAdamW
from vlbr_torch.training.run import Run

log = logging.getLogger(__name__)

_CLIPPED_NORM = 2.0


@dataclass(frozen=True)
class Schedule:
    """How long and how fast a network learns.

    Attributes:
        steps: Of the optimiser.
        learning_rate: Reached after a warm-up.
        weight_decay: Of the blocks' matrices.
        precision: Lightning's.
        validations: How many times the validation speech is scored.
        cooldown: Share of the steps, at the end, in which the learning rate falls to 0.
    """

    steps: int
    learning_rate: float
    weight_decay: float
    precision: str
    validations: int
    cooldown: float = 0.7

    def __post_init__(self) -> None:
        if min(self.steps, self.learning_rate) <= 0 or min(self.weight_decay, self.validations) < 0:
            raise VlbrError(
                "steps and learning_rate must be above 0, weight_decay and validations 0 or more"
            )
        if not 0 <= self.cooldown <= 1:
            raise VlbrError("cooldown is a share of the steps, from 0 to 1")

    def factor(self, step: int) -> float:
        """On the learning rate."""
        warm_up = (step + 1) / (1 + min(100, self.steps // 10))
        return min(1, warm_up, (1 - step / self.steps) / max(self.cooldown, 1e-9))


class StepModule(pl.LightningModule):
    """Minimises `losses` for a number of steps, and logs them under ``train/`` and ``valid/``."""

    def __init__(self, schedule: Schedule) -> None:
        super().__init__()
        self.schedule = schedule

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        """Figures to log; the one named ``loss`` is minimised."""
        raise NotImplementedError

    def fit(self, run: Run, name: str, data: SpeechDataModule) -> None:
        """Train within ``run``, whose trainer settings apply."""
        steps, validations = self.schedule.steps, self.schedule.validations
        options: dict[str, Any] = {"limit_val_batches": 0}
        if validations and data.validation_batches:
            options = {"val_check_interval": max(1, steps // validations)}
        elif validations:
            log.info("no validation: data.validation and data.validation_share hold nothing out")
        options |= {"precision": self.schedule.precision, "use_distributed_sampler": False}
        run.fit(name, self.train(), data, max_steps=steps, **options)
        self.eval()

    def configure_optimizers(self) -> Any:
        """`optimizer`, under the schedule."""
        optimizer = self.optimizer()
        scheduler = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda at: self.schedule.factor(at)
        )
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    def optimizer(self) -> torch.optim.Optimizer:
        """Muon for the matrices of the project's blocks; AdamW for the rest, a user's included."""
        matrices: list[Tensor] = []
        others: list[Tensor] = []
        for name, parameter in self.named_parameters():
            if parameter.requires_grad:
                inner = ".blocks." in name and ".user." not in name and parameter.dim() == 2
                (matrices if inner else others).append(parameter)
        return MuonAdamW(matrices, others, self.schedule.learning_rate, self.schedule.weight_decay)

    def configure_gradient_clipping(
        self,
        optimizer: torch.optim.Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        """Clip as the trainer says, or else to a norm of 2."""
        limit = _CLIPPED_NORM if gradient_clip_val is None else gradient_clip_val
        self.clip_gradients(optimizer, limit, gradient_clip_algorithm)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        """The loss."""
        figures = self.losses(batch)
        self._log("train", figures, batch)
        return figures["loss"]

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        """Have the last step validated, whatever the interval."""
        if self.global_step == self.schedule.steps:
            self.trainer.val_check_batch = 1

    def validation_step(self, batch: Batch, index: int) -> None:
        """The same figures on speech that is held out."""
        self._log("valid", self.losses(batch), batch)

    def _log(self, split: str, figures: dict[str, Tensor], batch: Batch) -> None:
        size = len(next(iter(batch.values())))
        for name, value in figures.items():
            shown = name == "loss"
            self.log(f"{split}/{name}", value, prog_bar=shown, sync_dist=True, batch_size=size)


def built(settings: Mapping[str, Any] | None, usual: type, *given: Any) -> Any:
    """What ``instantiate`` makes of ``settings``, with ``given`` as its first arguments.

    Their ``_target_`` is the class ``usual``, or a subclass of it.
    """
    settings = {"_target_": f"{usual.__module__}.{usual.__name__}", **(settings or {})}
    try:
        made = instantiate(settings, _partial_=True, _convert_="all")
        inspect.signature(made.func).bind(*given, **made.keywords)
    except (InstantiationException, TypeError) as error:
        raise VlbrError(f"{settings['_target_']}: {str(error).splitlines()[0]}") from error
    return made(*given)
