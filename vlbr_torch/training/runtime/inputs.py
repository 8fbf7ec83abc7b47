"""All that a stage's result depends on, in terms that hold on any machine."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, get_args

from vlbr_torch.errors import naming
from vlbr_torch.io.folders import walk
from vlbr_torch.io.plugins import TARGET, named_modules
from vlbr_torch.training.config import trainer
from vlbr_torch.training.config.schema import annotations, locate
from vlbr_torch.training.config.sources import sources
from vlbr_torch.training.config.stage import HOUSEKEEPING, Stage
from vlbr_torch.training.config.tree import join, leaves

#: Each thing that a stage depends on, by the name that the log gives it, with its value or digest.
Inputs = dict[str, Any]

#: `Corpus.fingerprint` covers the first two.
_NOT_DATA = ("root", "corpora", "workers")


def digest(value: Any) -> str:
    """Eight hexadecimal digits that stand for a value that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:8]


def setting_inputs(config: Mapping[str, Any], stage: Stage) -> Inputs:
    """The settings that matter to a stage. One that names a file counts by the file's content."""
    found = {key: config[key] for key in ("seed", "features")}
    if stage.traits.recordings:
        found["data"] = {k: v for k, v in config["data"].items() if k not in _NOT_DATA}
    if stage.traits.trainer:
        found["trainer"] = _trainer_settings(config, stage)
    inputs = {key: value for key, value in leaves(found) if value != {}}
    inputs[join(stage.name, TARGET)] = stage.target
    options = dict(_options(stage.function, stage.arguments(), stage.name))
    # Code of the user's may take any word for a folder, as in `weights: hubert`.
    classes = tuple(key.removesuffix(TARGET) for key in options if key.endswith(TARGET))
    written = [Path(str(config[name])) for name in ("output", "cache")]
    for key, value in options.items():
        if paths := _named_files(key, value, config):
            inputs[f"the content of {key}"] = sorted({content(path) for path in paths})
            continue
        inputs[key] = value
        if (stage.foreign or key.startswith(classes)) and (named := named_content(value, written)):
            inputs[f"the content of {key}"] = named
    return inputs


def named_content(value: Any, written: Sequence[Path]) -> str | None:
    """The `content` of what a setting names, unless that is or holds one of the ``written``."""
    if not isinstance(value, str | Path) or not str(value):
        return None
    path = Path(os.path.expanduser(value))  # noqa: PTH111
    if not (os.path.isfile(path) or os.path.isdir(path)):  # noqa: PTH112, PTH113
        return None
    holds_output = any(folder.resolve().is_relative_to(path.resolve()) for folder in written)
    return None if holds_output else content(path)


def code_inputs(config: Mapping[str, Any], stage: Stage) -> Inputs:
    """The digest of every module that a stage depends on."""
    named = [config[stage.name], _trainer_settings(config, stage) if stage.traits.trainer else {}]
    return module_inputs([stage.function.__module__, *named_modules(named)])


def module_inputs(modules: list[str]) -> Inputs:
    """The digest of these modules, and of all that they import."""
    return {f"the code of {name}": source.digest for name, source in sources(modules).items()}


def content(path: Path) -> str:
    """A digest of a file, or of the names and files below a folder."""
    with naming(path):
        if path.is_dir():
            return digest(
                [(file.relative_to(path).as_posix(), content(file)) for file in walk(path)]
            )
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _options(owner: Any, values: Mapping[str, Any], key: str) -> Iterator[tuple[str, Any]]:
    """The dotted key and the value of each option, but for those that are `Housekeeping`."""
    hints = annotations(owner) if owner else {}
    for name, value in values.items():
        if HOUSEKEEPING in get_args(hints.get(name))[1:]:
            continue
        if dataclasses.is_dataclass(value):
            fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
            yield from _options(type(value), fields, join(key, name))
        elif isinstance(value, Mapping) and value:
            yield from _options(None, value, join(key, name))
        elif isinstance(value, list | tuple) and not all(type(v) in (int, float) for v in value):
            yield from _options(None, {str(at): v for at, v in enumerate(value)}, join(key, name))
        else:
            yield join(key, name), sorted(value) if isinstance(value, set | frozenset) else value


def _named_files(key: str, value: Any, config: Mapping[str, Any]) -> set[Path]:
    """The files or folders that an option names, as it stands and under ``data.root``."""
    if not isinstance(value, str | Path) or not str(value):
        return set()
    # A word such as `train` or `bdl` is not meant as a folder, though there may be one so called.
    folder = isinstance(value, Path) or "/" in value or "folder" in key or "dir" in key
    written = [Path(str(config[name])).resolve() for name in ("output", "cache")]
    return {
        path.resolve()
        for path in (Path(value), Path(str(config["data"]["root"]), value))
        if os.path.isfile(path) or (folder and os.path.isdir(path))  # noqa: PTH112, PTH113
        if not any(output.is_relative_to(path.resolve()) for output in written)
    }


def _trainer_settings(config: Mapping[str, Any], stage: Stage) -> dict[str, Any]:
    callbacks = {}
    for key, options in trainer.callback_settings(config).items():
        kind: Any = locate(options[TARGET], key)
        if isinstance(kind, type) and issubclass(kind, trainer.OBSERVERS):
            continue
        if stage.may_train_network or not trainer.is_for_networks(key, options):
            callbacks[key.rpartition(".")[2]] = options
    ignored = {"callbacks", *trainer.HOUSEKEEPING, *([] if callbacks else trainer.VALIDATION)}
    ignored |= set(() if stage.may_train_network else trainer.FOR_NETWORKS)
    ignored |= {"precision"} & stage.options.keys()
    return {"callbacks": callbacks} | {
        name: value
        for name, value in config["trainer"].items()
        if name not in ignored and value != trainer.DEFAULTS.get(name)
    }
