"""A run's recordings: which corpora they come from, their splits, and their features."""

import hashlib
import logging
import math
import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.audio.features import Features
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.tables import TABLE_SUFFIXES
from vlbr_torch.training.data.corpora import (
    Utterance,
    cernak_split,
    check_candidates,
    take_inventory,
)
from vlbr_torch.training.data.held_out import without_test_speech
from vlbr_torch.training.data.shards import Place, Shards, content_keys
from vlbr_torch.training.data.skips import check_skipped

log = logging.getLogger(__name__)

_MOST_HELD_OUT, _MOST_WORKERS = 200, 8


@dataclass(frozen=True)
class Source:
    """One corpus.

    Attributes:
        path: Under the data's root.
        transcribed: If false, no text is read. If ``"partly"``, a recording may lack its text.
        weight: Factor on how often the networks draw each of its seconds.
    """

    path: str
    transcribed: bool | str = True
    weight: float = 1.0

    def __post_init__(self) -> None:
        if self.transcribed not in (True, False, "partly"):
            raise VlbrError(f"data.corpora: {self.path}: transcribed is true, false or partly")
        if not (isinstance(self.weight, int | float) and 0 < self.weight < math.inf):
            raise VlbrError(f"data.corpora: {self.path}: a weight is a number above 0")


@dataclass(frozen=True)
class DataSettings:
    """The config's ``data``.

    Attributes:
        root: The folder of the corpora.
        corpora: Each a path, or the fields of a `Source`.
        validation, exclude: Patterns over the recordings' ids.
        transcribed: For the corpora that do not say.
        validation_share: Of the recordings, held out if ``validation`` matches none.
        workers: Processes that analyse recordings and draw batches. None is as many as suit the
            machine, and 0 leaves all to the training process.
    """

    root: str
    corpora: Sequence[Any]
    validation: Sequence[str] = ()
    exclude: Sequence[str] = ()
    transcribed: bool = True
    validation_share: float = 0.0
    workers: int | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.validation_share < 1 or (self.workers or 0) < 0:
            raise VlbrError("data: validation_share is from 0 to below 1, and workers 0 or more")
        if not 0 < len({Path(each.path) for each in self.sources}) == len(self.sources):
            raise VlbrError("data.corpora must list at least one corpus, and none twice")

    @cached_property
    def sources(self) -> list[Source]:
        """The ``corpora``, spelled out."""
        found = []
        for each in self.corpora:
            fields = dict(each) if isinstance(each, Mapping) else {"path": each}
            if "path" not in fields or not set(fields) <= {"path", "transcribed", "weight"}:
                raise VlbrError(f"data.corpora: {each} takes a path, transcribed and weight")
            transcribed = fields.get("transcribed", self.transcribed)
            found.append(Source(str(fields["path"]), transcribed, fields.get("weight", 1.0)))
        return found


class _Entry(NamedTuple):
    source: Source
    key: str


class Corpus:
    """All of a run's corpora as one. Memory holds a line for each recording, and disk the rest."""

    def __init__(self, settings: DataSettings, cache: Path, analyzer: Analyzer, code: str) -> None:
        self.settings, self.cache, self.analyzer = settings, cache, analyzer
        self._shards = Shards(cache, analyzer, code)
        self._splits: dict[str, list[Utterance]] = {}
        self._totals: dict[Source, int] = {}
        self._skipped: dict[Source, list[str]] = {}

    def utterances(self, *splits: str) -> list[Utterance]:
        """The usable recordings of the named splits, in a fixed order, analysed if they were not.

        ``"valid"`` is what the settings hold out. The other ARCTIC sentences are ``"train"``,
        ``"adapt"`` or ``"test"`` as in Cernak et al.; all the rest is ``"train"``.
        """
        if "train" in splits and set(map(_cernak_split, self._entries)) == {"test"}:
            raise VlbrError(
                f"{self.settings.root}: holds only ARCTIC's sentences 451 to 500, which are the "
                "test split and never train anything; add some of the others"
            )
        for split in sorted(set(splits) - set(self._splits)):
            chosen = [each for each in self._entries if self._split(each) == split]
            keys = [self._entries[each].key for each in chosen]
            workers = self.settings.workers
            failures = self._shards.prepare(
                dict(zip(keys, chosen, strict=True)),
                torch.get_num_threads() if workers is None else workers,
            )
            self._splits[split] = []
            for key, each in zip(keys, chosen, strict=True):
                if key in self._shards.places:
                    self._splits[split].append(each)
                else:
                    cause = failures.get(key, f"{each.path}: cannot be read")
                    log.warning("skipped %s", cause)
                    self._skipped[self._entries[each].source].append(cause)
            for source in self.settings.sources:
                self._check_skipped(source)
        return [each for split in splits for each in self._splits[split]]

    def features(self, utterance: Utterance) -> Features:
        """The analysis of one of the `utterances`."""
        return self._shards.features(self._entry(utterance).key)

    def waveform(self, utterance: Utterance) -> Tensor:
        """Its ``(N,)`` samples at 16 kHz."""
        return self._shards.waveform(self._entry(utterance).key)

    def place(self, utterance: Utterance) -> Place:
        """Where its frames lie on disk."""
        return self._shards.places[self._entry(utterance).key]

    def key(self, utterance: Utterance) -> str:
        """A hash of its audio."""
        return self._entry(utterance).key

    def source(self, utterance: Utterance) -> Source:
        """The corpus that it comes from."""
        return self._entry(utterance).source

    def fingerprint(self) -> str:
        """A hash of every recording's name, text and content, wherever the root is."""
        digest = hashlib.sha256()
        for each, entry in self._entries.items():
            digest.update(ascii((*entry, each.speaker, each.id, each.text)).encode())
        return digest.hexdigest()

    def loader_workers(self, device: torch.device, ranks: int) -> int:
        """How many processes draw batches for each of a machine's ``ranks``."""
        if self.settings.workers is not None:
            return self.settings.workers
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        # On a CPU, a worker that takes a core from one of torch's threads stalls them all.
        busy = torch.get_num_threads() if device.type == "cpu" else 1
        return min(
            max(0, (cores or 1) // ranks - busy), 2 if device.type == "cpu" else _MOST_WORKERS
        )

    def _check_skipped(self, source: Source) -> None:
        path = Path(self.settings.root, source.path)
        check_skipped(path, self._skipped[source], self._totals[source])

    def _entry(self, utterance: Utterance) -> _Entry:
        """By name alone, since a stage may have marked words in the text."""
        return self._named[utterance.speaker, utterance.id]

    @cached_property
    def _named(self) -> dict[tuple[str, str], _Entry]:
        return {(each.speaker, each.id): entry for each, entry in self._entries.items()}

    @cached_property
    def _entries(self) -> dict[Utterance, _Entry]:
        entries, names = {}, set()
        for source in self.settings.sources:
            path = Path(self.settings.root, source.path).absolute()
            found, self._skipped[source] = _read(path, source, self.settings.exclude)
            self._totals[source] = len(found) + len(self._skipped[source])
            self._check_skipped(source)
            if any((each.speaker, each.id) in names for each in found):
                prefix = "-".join(re.findall(r"\w+", source.path))
                found = [each._replace(speaker=f"{prefix}-{each.speaker}") for each in found]
            names |= {(each.speaker, each.id) for each in found}
            memo = self.cache / "hashes" / f"{hashlib.sha256(bytes(path)).hexdigest()[:16]}.json"
            for each, key in zip(found, content_keys(found, memo), strict=True):
                entries[each] = _Entry(source, key)
        return entries

    @cached_property
    def _held_out(self) -> set[Utterance]:
        usable = [each for each in self._entries if _cernak_split(each) != "test"]
        if named := {each for each in usable if _matches(each, self.settings.validation)}:
            return named
        usable = [each for each in usable if each.text] or usable
        count = math.ceil(self.settings.validation_share * len(usable))
        usable.sort(key=lambda each: self._entries[each].key)
        return set(usable[: min(count, len(usable) - 1, _MOST_HELD_OUT)])

    def _split(self, utterance: Utterance) -> str:
        return "valid" if utterance in self._held_out else _cernak_split(utterance)


def _read(path: Path, source: Source, exclude: Sequence[str]) -> tuple[list[Utterance], list[str]]:
    """One corpus's usable recordings, and a cause for each that was wanted and is skipped."""
    if path.is_file() and path.suffix.lower() not in TABLE_SUFFIXES:
        utterance = Utterance(path.stem, path.stem, path, "")
        return [] if _matches(utterance, exclude) else [utterance], []
    transcribed = bool(source.transcribed)
    candidates = without_test_speech(take_inventory(path, transcribed))
    wanted = [each for each in candidates if not _matches(each.utterance, exclude)]
    if candidates and not wanted:
        return [], []
    return check_candidates(path, wanted, transcribed, source.transcribed == "partly")


def _cernak_split(utterance: Utterance) -> str:
    return cernak_split(utterance) if utterance.text else "train"


def _matches(utterance: Utterance, patterns: Sequence[str]) -> bool:
    name = unicodedata.normalize("NFC", utterance.id)
    return any(fnmatchcase(name, unicodedata.normalize("NFC", str(each))) for each in patterns)
