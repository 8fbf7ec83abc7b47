"""What the networks' Lightning modules share: the schedule, the optimiser and the curves."""

import inspect
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pytorch_lightning as pl
import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from torch import Tensor, nn

from vlbr_torch.errors import VlbrError
from vlbr_torch.training.data.batch import Batch
from vlbr_torch.training.data.module import SpeechDataModule
from vlbr_torch.training.neural.soap import Soap
from vlbr_torch.training.run import Run

log = logging.getLogger(__name__)

_MAX_GRADIENT_NORM = 2.0
_MOST_WARM_UP_STEPS = 100


@dataclass(frozen=True)
class Schedule:
    """How long and how fast a stage's networks learn.

    Attributes:
        steps: Of the optimiser.
        learning_rate: Reached after a warm-up of a tenth of the steps, and at most 100.
        weight_decay: Of the matrices.
        cooldown: Share of the steps, at the end, in which the learning rate falls to 0.
        precision: Lightning's.
        validations: How many times the validation speech is scored.
    """

    steps: int
    learning_rate: float
    weight_decay: float
    cooldown: float
    precision: str
    validations: int

    def __post_init__(self) -> None:
        if min(self.steps, self.learning_rate) <= 0 or min(self.weight_decay, self.validations) < 0:
            raise VlbrError(
                "steps and learning_rate must be above 0, weight_decay and validations 0 or more"
            )
        if not 0 <= self.cooldown <= 1:
            raise VlbrError("cooldown is a share of the steps, from 0 to 1")

    def factor(self, step: int) -> float:
        """What the learning rate is multiplied by in this step."""
        rising = (step + 1) / (1 + min(_MOST_WARM_UP_STEPS, self.steps // 10))
        falling = (1 - step / self.steps) / max(self.cooldown, 1e-9)
        return min(1, rising, falling)


class TrainingModule(pl.LightningModule):
    """Minimises `losses` with SOAP, and logs them under ``train/`` and ``valid/``."""

    def __init__(self, schedule: Schedule) -> None:
        super().__init__()
        self.schedule = schedule
        #: What a training step calls for its `losses`. The callback `CudaGraph` replaces it.
        self.training_losses: Callable[[Batch], dict[str, Tensor]] = self.losses
        self._was_finite: Tensor | bool = True

    def prepare(self, batch: Batch) -> Batch:
        """The batch as `losses` takes it. Work whose shapes vary from step to step goes here."""
        return batch

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        """Scalars to log. The one named ``loss`` is minimised."""
        raise NotImplementedError

    def phase(self) -> int:
        """A number that changes whenever `losses` begins to compute something else."""
        return 0

    def parameter_groups(self) -> list[dict[str, Any]]:
        """For the optimiser: by default one, with every weight that is not frozen."""
        return [{"params": trainable_weights(self)}]

    def fit(self, run: Run, name: str, data: SpeechDataModule) -> None:
        """Train within ``run``, whose trainer settings apply. The curves get this ``name``."""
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
        optimizer = Soap(
            self.parameter_groups(),
            self.schedule.learning_rate,
            self.schedule.weight_decay,
            bfloat16="bf16" in self.trainer.precision and self.device.type == "cpu",
        )
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, self.schedule.factor)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    def configure_gradient_clipping(
        self,
        optimizer: torch.optim.Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        """Clip as the trainer says, or else to a norm of 2."""
        self._pass_over_one_bad_batch()
        limit = _MAX_GRADIENT_NORM if gradient_clip_val is None else gradient_clip_val
        self.clip_gradients(optimizer, limit, gradient_clip_algorithm)

    def _pass_over_one_bad_batch(self) -> None:
        """Zero gradients that are not finite, unless the last were not either: that is a fault."""
        gradients = [weight.grad for weight in self.parameters() if weight.grad is not None]
        is_finite = nn.utils.get_total_norm(gradients).isfinite()
        is_passed_over, self._was_finite = ~is_finite & self._was_finite, is_finite
        for gradient in gradients:
            gradient.masked_fill_(is_passed_over, 0)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        losses = self.training_losses(self.prepare(batch))
        self._log_losses("train", losses, batch)
        # Under `prog_bar=True`, Lightning would wait for the device to read it in every step.
        interval = self.trainer.log_every_n_steps  # type: ignore[attr-defined]
        if interval and (self.global_step + 1) % interval == 0:
            self.trainer.progress_bar_metrics["train/loss"] = losses["loss"].item()
        return losses["loss"]

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        """Have the last step validated, whatever the interval."""
        if self.global_step == self.schedule.steps:
            self.trainer.val_check_batch = 1

    def validation_step(self, batch: Batch, index: int) -> None:
        self._log_losses("valid", self.losses(self.prepare(batch)), batch)

    def _log_losses(self, split: str, losses: dict[str, Tensor], batch: Batch) -> None:
        size = len(next(iter(batch.values())))
        for name, value in losses.items():
            is_shown = (split, name) == ("valid", "loss")
            self.log(f"{split}/{name}", value, prog_bar=is_shown, sync_dist=True, batch_size=size)


def trainable_weights(module: nn.Module) -> list[nn.Parameter]:
    """Those of its parameters that are not frozen."""
    return [weight for weight in module.parameters() if weight.requires_grad]


def construct(settings: Mapping[str, Any] | None, default: type, *arguments: Any) -> Any:
    """What Hydra's ``instantiate`` makes of ``settings``, with these first arguments.

    Their ``_target_`` is the class ``default``, or a subclass of it.
    """
    settings = {"_target_": f"{default.__module__}.{default.__name__}", **(settings or {})}
    try:
        constructor = instantiate(settings, _partial_=True, _convert_="all")
        inspect.signature(constructor.func).bind(*arguments, **constructor.keywords)
    except (InstantiationException, TypeError) as error:
        raise VlbrError(f"{settings['_target_']}: {str(error).splitlines()[0]}") from error
    return constructor(*arguments)
