"""Which of the Trainer's arguments, loggers and callbacks mean what to a run."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning import callbacks

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.plugins import TARGET
from vlbr_torch.training.config.schema import arguments, convert, locate
from vlbr_torch.training.config.stage import Stage, trainer_precision
from vlbr_torch.training.config.tree import suggest

DEFAULTS = {
    name: parameter.default for name, parameter in inspect.signature(pl.Trainer).parameters.items()
}

VALIDATION = (
    "val_check_interval", "check_val_every_n_epoch", "limit_val_batches", "num_sanity_val_steps",
)  # fmt: skip
#: Expectation maximisation is changed none of these.
FOR_NETWORKS = (
    "precision", "checkpoint_steps", "sync_batchnorm", "accumulate_grad_batches",
    "gradient_clip_val", "gradient_clip_algorithm", *VALIDATION,
)  # fmt: skip
#: These leave the model as it is, but for rounding, so a run may go on with other values.
HOUSEKEEPING = (
    "accelerator", "strategy", "devices", "num_nodes", "max_time", "checkpoint_steps", "logger",
    "log_every_n_steps", "enable_progress_bar", "enable_model_summary", "enable_autolog_hparams",
    "num_sanity_val_steps", "profiler", "detect_anomaly", "benchmark", "deterministic",
)  # fmt: skip
#: Callbacks that only watch.
OBSERVERS = (
    callbacks.Checkpoint, callbacks.DeviceStatsMonitor, callbacks.LearningRateMonitor,
    callbacks.ModelSummary, callbacks.ProgressBar, callbacks.ThroughputMonitor,
)  # fmt: skip

_REFUSED = {
    "default_root_dir": "set output instead",
    "enable_checkpointing barebones": "a run needs its checkpoints to go on after a stop",
    "limit_test_batches limit_predict_batches inference_mode": "a run only fits",
    "model_registry": "a run keeps its models in its own folder",
}
_REFUSED_BY_OUR_STAGES = {
    "max_steps min_steps max_epochs min_epochs limit_train_batches overfit_batches fast_dev_run": (
        "sets its own length, by options such as steps and iterations"
    ),
    "use_distributed_sampler reload_dataloaders_every_n_epochs": "deals out its own batches",
}
_PRECISIONS = ("32-true", "bf16-mixed", "16-mixed")


def check_trainer(config: Mapping[str, Any], stages: Sequence[Stage]) -> None:
    """Refuse what is wrong in ``trainer``, ``logger`` and ``callbacks``, or cannot be obeyed."""
    options = dict(config["trainer"])
    if convert(options.pop("checkpoint_steps", 1), int, "trainer.checkpoint_steps") < 1:
        raise VlbrError("trainer.checkpoint_steps: expected 1 or more")
    for name in set(options) - set(DEFAULTS):
        advice = suggest(name, [*DEFAULTS, "checkpoint_steps"], "trainer")
        raise VlbrError(f"trainer.{name}: no such key; {advice}")
    changed = {name: value for name, value in options.items() if value != DEFAULTS[name]}
    arguments(pl.Trainer, changed | {"logger": None, "callbacks": None}, "trainer")
    if changed.get("enable_checkpointing"):
        del changed["enable_checkpointing"]

    refused = dict(_REFUSED)
    if ours := [stage for stage in stages if stage.traits.trainer and not stage.foreign]:
        refused |= {k: f"the stage {ours[0].name} {v}" for k, v in _REFUSED_BY_OUR_STAGES.items()}
    for names, reason in refused.items():
        for name in set(names.split()) & set(changed):
            raise VlbrError(f"trainer.{name} cannot be set: {reason}")
    if ours and trainer_precision(config) not in (None, *_PRECISIONS):
        raise VlbrError(f"trainer.precision: the networks train in {', '.join(_PRECISIONS)}")

    loggers = _classes(logger_settings(config), pl.loggers.Logger)
    for key, kind in _classes(callback_settings(config), pl.Callback).items():
        if issubclass(kind, callbacks.Timer):
            raise VlbrError(f"{key}: set trainer.max_time instead, which lets the run go on later")
        logs = issubclass(kind, callbacks.LearningRateMonitor | callbacks.DeviceStatsMonitor)
        if logs and not loggers:
            raise VlbrError(f"{key}: needs a logger")


def logger_settings(config: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of each logger, by dotted key. ``trainer.logger`` replaces the group's."""
    own = config["trainer"].get("logger")
    if own is None or own is True:
        return _entries(config.get("logger"), "logger")
    return _entries(own, "trainer.logger")


def callback_settings(config: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of each callback, by dotted key. ``trainer.callbacks`` adds to the group's."""
    own = _entries(config["trainer"].get("callbacks"), "trainer.callbacks")
    return _entries(config.get("callbacks"), "callbacks") | own


def is_monitoring(key: str, settings: Mapping[str, Any]) -> bool:
    """Whether a callback follows a loss or a learning rate, which only a network has."""
    kind: Any = locate(settings[TARGET], key)
    watching = callbacks.EarlyStopping | callbacks.ModelCheckpoint | callbacks.LearningRateMonitor
    return "monitor" in settings or (isinstance(kind, type) and issubclass(kind, watching))


def is_for_networks(key: str, settings: Mapping[str, Any]) -> bool:
    """Whether a callback is kept from EM: it monitors, or it works on weights or gradients."""
    kind: Any = locate(settings[TARGET], key)
    descending = (
        callbacks.BaseFinetuning, callbacks.BatchSizeFinder, callbacks.LearningRateFinder,
        callbacks.GradientAccumulationScheduler, callbacks.ModelPruning, callbacks.SpikeDetection,
        callbacks.StochasticWeightAveraging, callbacks.WeightAveraging,
    )  # fmt: skip
    return is_monitoring(key, settings) or (isinstance(kind, type) and issubclass(kind, descending))


def _entries(value: Any, key: str) -> dict[str, Any]:
    """One mapping with a target, a list of them, or a mapping of them by name."""
    if not value:
        return {}
    if isinstance(value, Mapping) and TARGET in value:
        return {key: value}
    if not isinstance(value, Mapping | list):
        group = key.removeprefix("trainer.").partition(".")[0]
        raise VlbrError(f"{key}: expected a mapping with a {TARGET}; choose one by {group}=NAME")
    entries: dict[str, Any] = {}
    for name, entry in value.items() if isinstance(value, Mapping) else enumerate(value):
        if entry and not (isinstance(entry, Mapping) and TARGET in entry):
            others = [str(k) for k in value if k != name] if isinstance(value, Mapping) else []
            advice = suggest(str(name), others, key) if others else "choose its group first"
            raise VlbrError(f"{key}.{name}: has no {TARGET}; {advice}")
        entries |= {f"{key}.{name}": entry} if entry else {}
    return entries


def _classes(entries: Mapping[str, Any], base: type) -> dict[str, type]:
    classes = {}
    for key, settings in entries.items():
        convert(settings, Any, key)
        kind = locate(settings[TARGET], key)
        if isinstance(kind, type) and not issubclass(kind, base):
            raise VlbrError(f"{key}: {settings[TARGET]} is not a Lightning {base.__name__}")
        classes[key] = kind if isinstance(kind, type) else base
    return classes
