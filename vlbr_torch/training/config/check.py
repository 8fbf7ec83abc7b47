"""Refusing a config with a misspelt key, a wrong type, or an override that nothing would read."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

from omegaconf import OmegaConf

from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.errors import VlbrError
from vlbr_torch.training.config import trainer
from vlbr_torch.training.config.job import Job, config_groups
from vlbr_torch.training.config.schema import convert
from vlbr_torch.training.config.sources import allow_named_modules, sources
from vlbr_torch.training.config.stage import Stage, listed_stages, stage_names, trainer_precision
from vlbr_torch.training.config.tree import leaves, suggest, within
from vlbr_torch.training.data.corpus import DataSettings

#: The keys that the run itself reads, apart from the Trainer's.
SECTIONS: dict[str, Any] = {
    "name": str,
    "output": str,
    "cache": str,
    "seed": int,
    "stages": list[str],
    "trust": list[str] | str,
    "chosen": list[str],
    "data": DataSettings,
    "features": Analyzer,
}
_LIGHTNING = ("trainer", "logger", "callbacks")


def check_job(job: Job) -> None:
    """Raise for the first thing wrong with a job. No data is read."""
    if job.hydra.job.chdir:
        raise VlbrError("hydra.job.chdir cannot be set: paths are relative to where you start")
    config = job.settings
    stages = check_settings(config)
    read = {*SECTIONS, *_LIGHTNING, *config["stages"], *_spelt_by_users(config, stages)}
    _check_top_keys(job, read)

    typed = {key for value in job.values for key, _ in leaves(value.value(), value.key_or_group)}
    _check_precision(config, stages, typed)
    unread = _unread(config, stages)
    if "data.corpora" in typed and (reason := unread.get("trainer.precision")):
        for source in convert(config["data"], DataSettings, "data").sources:
            if source.weight != 1:
                raise VlbrError(
                    f"data.corpora: {source.path}: a weight would have no effect: {reason}"
                )
    _check_effects(job, read, unread)


def check_settings(config: Mapping[str, Any]) -> list[Stage]:
    """Check a resolved config's keys and types against what takes them, and give its stages."""
    for key in {*SECTIONS, "trainer"} - {*config, "trust"}:
        raise VlbrError(f"{key}: needs a value")
    allow_named_modules(config)
    for key in SECTIONS.keys() & config.keys():
        convert(config[key], SECTIONS[key], key)
    if not config["stages"]:
        raise VlbrError("stages: lists nothing to do")
    if not 0 <= config["seed"] < 1 << 32:
        raise VlbrError("seed: expected a number from 0 to 4294967295")
    convert(config["trainer"], dict, "trainer")
    stages = listed_stages(config)
    for stage in stages:
        stage.arguments()
    trainer.check_trainer(config, stages)
    return stages


def no_such_key(key: str, known: Sequence[str] = ()) -> str:
    """The message for an unknown key at the top of the config."""
    names = {*SECTIONS, *config_groups(), *known} - {"chosen", key}
    return f"{key}: no such key; {suggest(key, names)}"


def _spelt_by_users(config: Mapping[str, Any], stages: Sequence[Stage]) -> set[str]:
    """A user's stage can read any key from `run.config`, but must spell it out to do so."""
    modules = sources(stage.target.rpartition(".")[0] for stage in stages if stage.foreign)
    paths = [source.path for name, source in modules.items() if not within(name, "vlbr_torch")]
    text = "".join(path.read_text("utf-8", "replace") for path in paths)
    keys = config.keys() - set(stage_names(config))
    return {key for key in keys if f'"{key}"' in text or f"'{key}'" in text}


def _check_top_keys(job: Job, read: set[str]) -> None:
    """Each key at the top must be read, be a stage, or be named in an interpolation."""
    known = [*read, *stage_names(job.settings)]
    for key in map(str, job.settings.keys() - known):
        interpolation = re.compile(rf"\$\{{[^}}]*(?<![\w-]){re.escape(key)}(?![\w-])")
        if interpolation.search(json.dumps(job.unresolved, default=str)):
            continue
        in_files = OmegaConf.to_container(job.without(job.values))  # an override may replace it
        if interpolation.search(json.dumps(in_files, default=str)):
            continue
        if key == "context":
            raise VlbrError("context would have no effect: no listed stage reads it")
        raise VlbrError(no_such_key(key, known))


def _check_effects(job: Job, read: set[str], unread: Mapping[str, str]) -> None:
    """Refuse an override that changes the config, but nothing that the listed stages read."""

    def why_unread(key: str) -> str | None:
        top = key.partition(".")[0]
        if top in read:
            return next((why for outer, why in unread.items() if within(key, outer)), None)
        if top in stage_names(job.settings):
            return f"{top} is not in stages ({', '.join(job.settings['stages'])})"
        return f"no listed stage reads {top}"

    for override in job.groups:
        if override.key_or_group != "experiment" and not override.is_delete():
            reasons = [why_unread(key) for key in job.changed_by(override)]
            if reasons and all(reasons):
                raise VlbrError(f"{override.input_line} would have no effect: {reasons[0]}")

    for override in job.values:
        typed = [key for key, _ in leaves(override.value(), override.key_or_group)]
        # To ask for quiet is never a mistake.
        idle = [key for key in typed if why_unread(key) and key != "trainer.enable_progress_bar"]
        if not idle or override.is_delete():
            continue
        changed = job.changed_by(override)
        if any(key not in typed and not why_unread(key) for key in changed):
            continue  # it is read through an interpolation
        for key in idle:
            if any(within(key, other) or within(other, key) for other in changed):
                raise VlbrError(f"{key} would have no effect: {why_unread(key)}")


def _unread(config: Mapping[str, Any], stages: Sequence[Stage]) -> dict[str, str]:
    """The keys that these stages have no use for, each with the reason."""
    unread = {
        f"{stage.name}.{option}": f"it needs {stage.name}.{other}={value}"
        for stage in stages
        for option, (other, value) in stage.traits.needs.items()
        if stage.options.get(other) != value
    }
    if not any(stage.traits.recordings for stage in stages):
        keys = [f"data.{name}" for name in DataSettings.__annotations__ if name != "root"]
        unread |= dict.fromkeys(keys, "no listed stage reads recordings")
    if not any(stage.may_train_network for stage in stages):
        keys = [f"trainer.{name}" for name in trainer.FOR_NETWORKS]
        callbacks = trainer.callback_settings(config)
        keys += [key for key in callbacks if trainer.is_monitoring(key, callbacks[key])]
        if callbacks and all(key in keys for key in callbacks):
            keys.append("trainer.callbacks")
        unread |= dict.fromkeys(keys, "no listed stage trains a network")
    if not any(stage.traits.trainer for stage in stages):
        unread |= dict.fromkeys(_LIGHTNING, "no listed stage uses Lightning's Trainer")
    elif config["trainer"].get("logger") not in (None, True):
        unread["logger"] = "trainer.logger takes its place"
    return unread


def _check_precision(config: Mapping[str, Any], stages: Sequence[Stage], typed: set[str]) -> None:
    """The trainer's goes before a stage's own, but not before one chosen as deliberately."""

    def weight(key: str) -> int:
        return 2 if key in typed else key in config["chosen"]

    for stage in stages if (wanted := trainer_precision(config)) else ():
        key, own = f"{stage.name}.precision", config[stage.name].get("precision", wanted)
        differs = trainer_precision({"trainer": {"precision": own}}) != wanted
        if differs and weight(key) >= max(1, weight("trainer.precision")):
            raise VlbrError(f"trainer.precision={wanted} and {key}={own} differ; give only one")
