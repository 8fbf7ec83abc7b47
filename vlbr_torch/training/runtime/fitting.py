"""A Trainer for each of a run's Lightning modules, built from the config."""

import errno
import inspect
import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from pytorch_lightning.callbacks import ProgressBar, Timer, TQDMProgressBar
from pytorch_lightning.callbacks.progress.tqdm_progress import convert_inf
from pytorch_lightning.plugins.io import CheckpointIO
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from pytorch_lightning.utilities.model_helpers import is_overridden

from vlbr_torch.errors import VlbrError, describe
from vlbr_torch.io.outputs import claim_folder
from vlbr_torch.io.plugins import TARGET
from vlbr_torch.ops.devices import has_float64
from vlbr_torch.training.config import trainer as settings
from vlbr_torch.training.config.schema import locate
from vlbr_torch.training.runtime.checkpoints import AtomicIO, Finite, HiddenSecrets, Resumable
from vlbr_torch.training.runtime.ranks import Ranks
from vlbr_torch.training.runtime.secrets import Secrets
from vlbr_torch.training.runtime.stops import Stopped, Stops

#: Where the config sets these, a stage's own values give way.
_USER_FIRST = ("precision", *settings.VALIDATION)
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Fitter:
    """Trains modules as ``trainer``, ``logger`` and ``callbacks`` in the ``config`` say."""

    def __init__(
        self, config: Mapping[str, Any], folder: Path, ranks: Ranks, stops: Stops, secrets: Secrets
    ) -> None:
        self._config, self._ranks, self._stops = config, ranks, stops
        self._folder, self._secrets = folder, secrets

    def time_limit(self) -> float | None:
        """``trainer.max_time``, in seconds."""
        with _in_one_line("trainer.max_time"):
            return Timer(self._config["trainer"].get("max_time")).time_remaining()

    def trial(self) -> pl.Trainer:
        """A Trainer that trains nothing. It shows what is wrong, and which processes are needed."""
        trainer = self._trainer("trial", self._folder, {}, [], True)
        device = trainer.strategy.root_device
        # Asking CUDA would open a context before each rank has its own GPU.
        if device.type != "cuda" and not has_float64(device):
            raise VlbrError(f"trainer: device {device.type!r} has no float64; use trainer=cpu")
        return trainer

    def fit(
        self, name: str, key: str, module: pl.LightningModule, data: Any, own: dict[str, Any]
    ) -> pl.Trainer:
        """See `Run.fit`. The checkpoints are those of the stage's ``key``."""
        folder = self._folder / "checkpoints" / f"{name}-{key}"
        # Without a step limit an epoch is one EM iteration, and only its end is a safe point.
        stepped = "max_steps" in own or "max_steps" in self._config["trainer"]
        network = (
            stepped or module.automatic_optimization or is_overridden("validation_step", module)
        )
        steps = self._config["trainer"].get("checkpoint_steps", 200) if stepped else None
        resumable = Resumable(folder / "last.ckpt", steps, self._stops, self._config["seed"])
        guards = [_Monitored(), Finite(name), HiddenSecrets(self._secrets), resumable]
        trainer = self._trainer(name, folder, own, guards, network)
        # Lightning's handlers would talk to the other ranks, and save, in the middle of a step.
        trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
        last = resumable.path if self._ranks.first(resumable.path.exists()) else None
        if self._ranks.rank == 0:
            self._claim(folder, trainer)
        with self._stops.deferred(), _disk_full_in_one_line(self._folder):
            try:
                trainer.fit(module, data, ckpt_path=last, weights_only=True)
            except (MisconfigurationException, RuntimeError) as error:
                if isinstance(error, RuntimeError) and "Early stopping cond" not in str(error):
                    raise
                raise VlbrError(f"{name}: {' '.join(str(error).split())}") from error
            resumable.save(trainer)
            if cause := self._stops.due(timed=False):
                raise Stopped(cause)
        module.cpu()
        return trainer

    def _claim(self, checkpoints: Path, trainer: pl.Trainer) -> None:
        """Mark the folders that a Trainer fills, since the run's own may be a corpus too."""
        claim_folder(checkpoints)
        for logger in trainer.loggers:
            if logger.save_dir and Path(logger.save_dir).parent == self._folder:
                claim_folder(Path(logger.save_dir))

    def _trainer(
        self, name: str, folder: Path, own: dict[str, Any], last: list[pl.Callback], network: bool
    ) -> pl.Trainer:
        own = dict(own)
        callbacks = [*own.pop("callbacks", []), *self._callbacks(folder, network), *last]
        options = {
            key: value
            for key, value in self._config["trainer"].items()
            if key not in ("logger", "callbacks", "max_time", "checkpoint_steps")
            and value != settings.DEFAULTS.get(key)
            and (network or key not in settings.FOR_NETWORKS)
        }
        chosen = self._config.get("chosen", ())
        for key, value in own.items():
            if key not in options or not (key in _USER_FIRST or f"trainer.{key}" in chosen):
                options[key] = value
            elif key not in _USER_FIRST and options[key] != value:
                raise VlbrError(f"trainer.{key} cannot be set: {name} trains with {key}={value}")
        has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
        if options.get("enable_progress_bar", True) and not has_bar:
            callbacks.append(_Bar(refresh_rate=10))
        for key in options.keys() - own.keys():
            options[key] = _build(f"trainer.{key}", options[key])
        plugins = options.pop("plugins", [])
        plugins = plugins if isinstance(plugins, list) else [plugins]
        if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
            plugins = [*plugins, AtomicIO()]
        options.setdefault("logger", self._loggers(name) or False)
        with _in_one_line("trainer"):
            # Under SLURM, Lightning goes on from any `hpc_ckpt` that it finds in the root folder.
            return pl.Trainer(
                callbacks=callbacks, plugins=plugins, default_root_dir=folder, **options
            )

    def _loggers(self, name: str) -> list[Any]:
        loggers = []
        for key, options in settings.logger_settings(self._config).items():
            kind = options[TARGET].rpartition(".")[2].removesuffix("Logger").lower()
            folder = self._folder / ("curves" if kind == "csv" else kind)
            loggers.append(_build(key, options, save_dir=str(folder), name=name))
        return loggers

    def _callbacks(self, folder: Path, network: bool) -> list[pl.Callback]:
        return [
            _build(key, options, dirpath=str(folder / key.rpartition(".")[2]))
            for key, options in settings.callback_settings(self._config).items()
            if network or not settings.is_for_networks(key, options)
        ]


class _Bar(TQDMProgressBar):
    """Lightning's own shows no total, and a wrong speed, after resuming within an epoch."""

    def on_train_start(self, *_: Any) -> None:
        super().on_train_start()
        if (done := self.trainer.fit_loop.batch_idx + 1) > 0 and self.trainer.max_steps > 0:
            bar = self.train_progress_bar
            bar.total = convert_inf(self.trainer.num_training_batches)
            bar.initial = bar.n = bar.last_print_n = done


class _Monitored(pl.Callback):
    """Refuses to train where a callback would wait for a validation that never comes."""

    def on_train_start(self, trainer: pl.Trainer, _: pl.LightningModule) -> None:
        if not (trainer.enable_validation and any(trainer.num_val_batches or [1])):
            for each in trainer.callbacks:  # type: ignore[attr-defined]
                if str(monitor := getattr(each, "monitor", "")).startswith("valid/"):
                    raise VlbrError(
                        f"{type(each).__name__} follows {monitor}, but nothing is validated; "
                        "see data.validation"
                    )


def quieten() -> None:
    """Silence the advice of Lightning that does not apply to these modules."""
    logging.getLogger("lightning_fabric.utilities").setLevel(logging.WARNING)
    for name in ("utilities.rank_zero", "accelerators.cuda"):
        logging.getLogger(f"pytorch_lightning.{name}").setLevel(logging.WARNING)
    advice = "does not have many workers|exists and is not empty|LeafSpec|is not resumable"
    advice += "|smaller than the logging interval"  # EM logs at the end of each iteration
    warnings.filterwarnings("ignore", f".*({advice})")


def _build(key: str, value: Any, **defaults: Any) -> Any:
    """What a setting stands for. Its class is given those ``defaults`` that it has a use for."""
    if isinstance(value, list):
        return [_build(key, element) for element in value]
    if not (isinstance(value, Mapping) and TARGET in value):
        return value
    taken = inspect.signature(locate(value[TARGET], key)).parameters
    added = {
        name: default for name, default in defaults.items() if name in taken and not value.get(name)
    }
    with _in_one_line(key):
        return instantiate(dict(value) | added, _convert_="all")


@contextmanager
def _disk_full_in_one_line(folder: Path) -> Iterator[None]:
    """For the loggers, whose errors name no file."""
    try:
        yield
    except OSError as error:
        if error.errno not in _DISK_FULL:
            raise
        raise VlbrError(f"{error.filename or folder}: cannot write: {describe(error)}") from None


@contextmanager
def _in_one_line(key: str) -> Iterator[None]:
    try:
        yield
    except (
        InstantiationException,
        MisconfigurationException,
        ValueError,
        TypeError,
        RuntimeError,
    ) as error:
        cause = error.__cause__ if isinstance(error, InstantiationException) else None
        raise VlbrError(f"{key}: {' '.join(str(cause or error).split())}") from error
