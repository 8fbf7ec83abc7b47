"""Finished runs, as their folders tell of them, and the settings in which they differ."""

import json
import os
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.plugins import TARGET
from vlbr_torch.io.storage import StoredModel, load_model
from vlbr_torch.io.text import read_text
from vlbr_torch.training.data.corpora import Utterance
from vlbr_torch.training.data.manifest import Keyed, read_manifest

#: Keys that say where a run keeps things or how it reports, and cannot change its model.
_HOUSEKEEPING = ("name", "output", "cache", "chosen", "trust", "logger", "data.workers")


@dataclass(frozen=True)
class FinishedRun:
    """A run's folder, the config that made its model, that model, and its test split."""

    folder: Path
    config: dict[str, Any]
    model: StoredModel
    test: list[Keyed]


def open_runs(folders: Sequence[Path], trust: Collection[str] = ()) -> dict[str, FinishedRun]:
    """Each run by its folder's name, or by its path if another has that name too."""
    names = [Path(os.path.abspath(folder)).name for folder in folders]  # noqa: PTH100
    counts, runs = Counter(names), {}
    for name, folder in zip(names, folders, strict=True):
        label = name if counts[name] == 1 else str(folder)
        if label in runs:
            raise VlbrError(f"{folder}: is named twice")
        runs[label] = _open_run(folder, trust)
    return runs


def alignment_name(utterance: Utterance) -> str:
    """What a run's alignments call an utterance."""
    return f"{utterance.speaker}/{utterance.id}"


def differing_settings(runs: Mapping[str, FinishedRun]) -> dict[str, dict[str, object]]:
    """By dotted key and then by run, the values that are not the same in all, and the context set.

    A value that others take up, as stages do ``context``, is given once, under its shortest key.
    """
    configs = [run.config for run in runs.values()]
    differences = dict(sorted(_differences("", configs), key=lambda item: item[0].count(".")))
    if any(contexts := [(config.get("context") or {}).get("name") for config in configs]):
        differences = {"context": contexts} | differences
    columns: dict[str, list[Any]] = {}
    for key, values in differences.items():
        alike = (columns[other] for other in columns if key.endswith(f".{other}"))
        if not any(_repeats(values, earlier) for earlier in alike):
            columns[key] = values
    return {key: dict(zip(runs, map(_cell, columns[key]), strict=True)) for key in columns}


def _repeats(values: Sequence[Any], earlier: Sequence[Any]) -> bool:
    return all(value in (None, other) for value, other in zip(values, earlier, strict=True))


def _open_run(folder: Path, trust: Collection[str]) -> FinishedRun:
    if not ((folder / "model").is_dir() and (folder / "config.json").is_file()):
        raise VlbrError(f"{folder}: not a finished run, which has model/ and config.json")
    try:
        config = dict(json.loads(read_text(folder / "config.json")))
    except (json.JSONDecodeError, TypeError):
        raise VlbrError(f"{folder / 'config.json'}: is not as the run wrote it") from None
    return FinishedRun(folder, config, load_model(folder / "model", trust), read_manifest(folder))


def _differences(key: str, values: list[Any]) -> Iterator[tuple[str, list[Any]]]:
    """The keys at or below one, each with its value in every run. A missing value is None."""
    if key in _HOUSEKEEPING or all(value == values[0] for value in values):
        return
    if not all(value is None or isinstance(value, dict) for value in values):
        yield key, values
        return
    sections = [value or {} for value in values]
    if not any(sections):
        return
    names = [section.get("name") for section in sections]
    targets = [section.get(TARGET) for section in sections]
    if key and len(set(names)) == len({json.dumps(section) for section in sections}):
        yield key, names  # a file of a config group, which its name tells from the others
    elif len(set(targets)) == 1:
        for inner in dict.fromkeys(inner for section in sections for inner in section):
            own = [section.get(inner) for section in sections]
            yield from _differences(f"{key}.{inner}".lstrip("."), own)
    else:
        # Options of different functions cannot be set side by side, so only those of one are.
        if all(targets):
            yield key, [str(target).rpartition(".")[2] for target in targets]
        for target in dict.fromkeys(filter(None, targets)):
            alike = [section for section in sections if section.get(TARGET) == target]
            for inner, own in _differences(key, alike):
                remaining = iter(own)
                yield inner, [next(remaining) if other == target else None for other in targets]


def _cell(value: Any) -> object:
    if isinstance(value, list):
        return " ".join(item if isinstance(item, str) else json.dumps(item) for item in value)
    return "" if value is None else value
