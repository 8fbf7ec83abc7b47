"""The checkpoint from which a module goes on, to the weights of an unbroken run."""

import io
import math
import zipfile
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.outputs import atomic_write
from vlbr_torch.training.runtime.secrets import Secrets
from vlbr_torch.training.runtime.stops import Stopped, Stops


class AtomicIO(TorchCheckpointIO):
    """Lightning drafts in the temporary folder, and a move from another disk can be cut short."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        # Through memory, as PyTorch turns a failed write into an error that names no cause.
        torch.save(checkpoint, memory := io.BytesIO())
        with atomic_write(path, force=True) as file:
            file.write(memory.getbuffer())

    def load_checkpoint(self, path: Any, *args: Any, **keywords: Any) -> dict[str, Any]:
        if not _is_intact(path):
            raise VlbrError(
                f"{path}: the checkpoint is cut off or damaged; "
                "copy it again, or delete it to train that module from its start"
            )
        return super().load_checkpoint(path, *args, **keywords)


class Finite(pl.Callback):
    """Ends a run that has diverged, at the first checkpoint that would hold its weights."""

    def __init__(self, name: str) -> None:
        self.name = name

    def on_save_checkpoint(self, trainer: pl.Trainer, module: pl.LightningModule, _: Any) -> None:
        # The comparison fails for NaN too. Minus infinity is a log probability of EM.
        weights = [weight for weight in module.parameters() if weight.is_floating_point()]
        verdicts = [(weight < math.inf).all() for weight in weights]
        loss = float(trainer.callback_metrics.get("valid/loss", 0))
        # One bad batch on the way is no divergence, since training passes over it.
        if trainer.state.finished or 0 <= trainer.max_steps <= trainer.global_step:
            loss += float(trainer.callback_metrics.get("train/loss", 0))
        if not math.isfinite(loss) or (verdicts and not torch.stack(verdicts).all()):
            raise VlbrError(
                f"{self.name}: training has diverged by step {trainer.global_step}: "
                "its weights or its loss are not finite; try a lower learning rate"
            )


class HiddenSecrets(pl.Callback):
    """Keeps values from the environment out of the hyperparameters in logs and checkpoints."""

    def __init__(self, secrets: Secrets) -> None:
        self._secrets = secrets

    def on_fit_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        for owner in (module, trainer.datamodule):  # type: ignore[attr-defined]
            if hasattr(owner, "_hparams_initial"):  # the copy that the loggers are given
                owner._hparams_initial = self._secrets.hidden(owner._hparams_initial)

    def on_save_checkpoint(self, trainer: pl.Trainer, _: Any, checkpoint: dict[str, Any]) -> None:
        for key in checkpoint.keys() & {"hyper_parameters", "datamodule_hyper_parameters"}:
            checkpoint[key] = self._secrets.hidden(checkpoint[key])


class Resumable(Checkpoint):
    """Saves at the safe points that are due, and stops the run there if it is asked to.

    Lightning's own callback keeps no regular checkpoints under manual optimisation.

    Args:
        path: Of the checkpoint.
        steps: Between checkpoints, or None if only the end of an epoch is a safe point.
        stops: Says when to stop.
        seed: With the step's number and the rank, it seeds dropout and the like.
    """

    def __init__(self, path: Path, steps: int | None, stops: Stops, seed: int) -> None:
        self.path, self.steps, self.stops, self.seed = path, steps, stops, seed

    def save(self, trainer: pl.Trainer) -> None:
        """Write the checkpoint now."""
        trainer.save_checkpoint(self.path, weights_only=False)

    def on_train_batch_start(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        if self.steps:
            torch.manual_seed(
                hash((self.seed, trainer.fit_loop.total_batch_idx, trainer.global_rank))
            )

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        if not self.steps:
            if cause := self.stops.due(timed=False):
                raise Stopped(cause)
        # A run that went on from here would leave out the validation that follows.
        elif not _validates_now(trainer):
            self._safe_point(trainer)

    def on_validation_end(self, trainer: pl.Trainer, _: pl.LightningModule) -> None:
        if self.steps and not trainer.sanity_checking:
            self._safe_point(trainer)

    def on_train_epoch_end(self, trainer: pl.Trainer, _: pl.LightningModule) -> None:
        if not self.steps:
            self._safe_point(trainer)

    def on_save_checkpoint(self, trainer: pl.Trainer, _: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["stopped_early"] = bool(trainer.should_stop)

    def on_load_checkpoint(self, trainer: pl.Trainer, _: Any, checkpoint: dict[str, Any]) -> None:
        trainer.should_stop = checkpoint.get("stopped_early", False)

    def _safe_point(self, trainer: pl.Trainer) -> None:
        batches, each = trainer.fit_loop.total_batch_idx + 1, trainer.accumulate_grad_batches
        if self.steps and trainer.fit_loop._should_accumulate():
            return
        cause = self.stops.due()
        if cause or not self.steps or batches // each % self.steps == 0:
            self.save(trainer)
        if cause:
            raise Stopped(cause)


def _is_intact(path: Path) -> bool:
    """A checkpoint is a zip file, whose checksums PyTorch does not look at."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (zipfile.BadZipFile, EOFError):
        return False


def _validates_now(trainer: pl.Trainer) -> bool:
    loop = trainer.fit_loop
    return bool(loop._data_fetcher and loop.epoch_loop._should_check_val_fx(loop._data_fetcher))
