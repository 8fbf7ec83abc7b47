"""Refusing a config with a misspelt key, a wrong type, or an override that nothing would read."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from omegaconf import MISSING

from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.plugins import TARGET, named_modules
from vlbr_torch.io.storage import bundled
from vlbr_torch.training.config import trainer
from vlbr_torch.training.config.schema import convert
from vlbr_torch.training.config.sources import sources
from vlbr_torch.training.config.stage import Stage, listed_stages, stage_names, trainer_precision
from vlbr_torch.training.config.tree import leaves, overlaps, suggest, within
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
#: `${key}`, `${.relative}`, or a key as the first argument of one of OmegaConf's resolvers.
_REFERENCE = re.compile(r"\$\{(?:oc\.(?:select|deprecated|dict\.\w+):)?[\s'\"]*(\.*)([\w.-]+)")


@dataclass(frozen=True)
class Choice:
    """One override.

    Attributes:
        text: As it was typed.
        keys: The dotted keys that it sets.
        changes: Tells whether the config would be another without it.
    """

    text: str
    keys: Sequence[str]
    changes: Callable[[], bool]


def check(
    config: Mapping[str, Any],
    raw: Mapping[str, Any],
    files: Mapping[str, Any],
    choices: Sequence[Choice],
) -> None:
    """Raise for the first thing wrong with a resolved ``config``.

    Args:
        raw: The same, with its interpolations unresolved.
        files: What ``raw`` was before the overrides of values.
        choices: The overrides.
    """
    for key in {*SECTIONS, "trainer"} - {*config, "trust"}:
        raise VlbrError(f"{key}: needs a value")
    for key in SECTIONS.keys() & config.keys():
        convert(config[key], SECTIONS[key], key)
    if not config["stages"]:
        raise VlbrError("stages: lists nothing to do")
    if not 0 <= config["seed"] < 1 << 32:
        raise VlbrError("seed: expected a number from 0 to 4294967295")
    convert(config["trainer"], dict, "trainer")
    stages = listed_stages(config)
    # A user's stage can read any key from `run.config`, but must spell it out to do so.
    theirs = sources(stage.target.rpartition(".")[0] for stage in stages if stage.foreign)
    spelled = {
        word
        for module, source in theirs.items()
        for word in (() if module.startswith("vlbr_torch.") else source.strings)
    }
    referred = {
        key.partition(".")[0]
        for form in (raw, files)
        for each in form
        for key in references(form, each)
    }
    known = {*SECTIONS, *_LIGHTNING, *stage_names(config), *referred}
    ours = [name for name in stage_names(config) if within(str(config[name][TARGET]), "vlbr_torch")]
    for name in dict.fromkeys([*config["stages"], *ours]):
        Stage(config, name).arguments()
    trainer.check_trainer(config, stages)
    typed = {key for choice in choices for key in choice.keys}
    _check_precision(config, stages, typed)
    for key in config.keys() - known - spelled:
        if key == "context":
            raise VlbrError("context would have no effect: no listed stage reads it")
        groups = {each.name for each in bundled("conf").iterdir() if each.is_dir()}
        advice = suggest(str(key), (known | groups) - {"chosen", key})
        raise VlbrError(f"{key}: no such key; {advice}")

    unread = _unread(config, stages)
    data = convert(config["data"], DataSettings, "data")
    if "data.corpora" in typed and "trainer.precision" in unread and data != MISSING:
        for each in (each for each in data.sources if each.weight != 1):
            reason = unread["trainer.precision"]
            raise VlbrError(f"data.corpora: {each.path}: a weight would have no effect: {reason}")
    read = _reachable(raw, [*(SECTIONS.keys() | _LIGHTNING) - unread.keys(), *config["stages"]])
    read |= _reachable(raw, spelled & config.keys() - set(stage_names(config)))
    for choice in choices:
        # To ask for quiet is never a mistake.
        keys = [key for key in choice.keys if key != "trainer.enable_progress_bar"]
        reasons = [_why_unread(key, config, read, unread) for key in keys]
        if reasons and all(reasons) and choice.changes():
            raise VlbrError(f"{choice.text} would have no effect: {reasons[0]}")
    list(named_modules([config[stage.name] for stage in stages]))  # refuses a malformed target


def references(raw: Mapping[str, Any], key: str) -> Iterator[str]:
    """The dotted keys that the interpolations at, in or around ``key`` refer to."""
    top = key.partition(".")[0]
    for place, value in leaves(raw.get(top), top):
        for dots, name in _REFERENCE.findall(str(value)) if overlaps(place, key) else ():
            yield ".".join([*(place.split(".")[: -len(dots)] if dots else []), name])


def _reachable(raw: Mapping[str, Any], keys: Iterable[str]) -> set[str]:
    found, waiting = set(), list(keys)
    while waiting:
        if (key := waiting.pop()) not in found:
            found.add(key)
            waiting += references(raw, key)
    return found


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
        keys += [key for key, each in callbacks.items() if trainer.is_monitoring(key, each)]
        if callbacks and all(key in keys for key in callbacks):
            keys.append("trainer.callbacks")
        unread |= dict.fromkeys(keys, "no listed stage trains a network")
    if not any(stage.traits.trainer for stage in stages):
        unread |= dict.fromkeys(_LIGHTNING, "no listed stage uses Lightning's Trainer")
    elif config["trainer"].get("logger") not in (None, True):
        unread["logger"] = "trainer.logger takes its place"
    return unread


def _why_unread(
    key: str, config: Mapping[str, Any], read: set[str], unread: Mapping[str, str]
) -> str | None:
    if reason := next((why for outer, why in unread.items() if within(key, outer)), None):
        return reason
    if any(overlaps(key, each) for each in read):
        return None
    if (top := key.partition(".")[0]) in stage_names(config):
        return f"{top} is not in stages ({', '.join(config['stages'])})"
    return f"no listed stage reads {top}"


def _check_precision(config: Mapping[str, Any], stages: Sequence[Stage], typed: set[str]) -> None:
    """The trainer's goes before a stage's own, but not before one chosen as deliberately."""

    def weight(key: str) -> int:
        return 2 if key in typed else key in config["chosen"]

    for stage in stages if (wanted := trainer_precision(config)) else ():
        key, own = f"{stage.name}.precision", config[stage.name].get("precision", wanted)
        differs = trainer_precision({"trainer": {"precision": own}}) != wanted
        if differs and weight(key) >= max(1, weight("trainer.precision")):
            raise VlbrError(f"trainer.precision={wanted} and {key}={own} differ; give only one")
