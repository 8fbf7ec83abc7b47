"""Analysed recordings on disk, in shards that every run shares and several can write at once.

A shard is a safetensors file of some recordings' frames end to end. Its metadata lists the key and
the length of each. Keys come from a recording's content, so a corpus can be moved or copied.
"""

import hashlib
import json
import math
import random
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.data import DataLoader, Dataset
from tqdm import tqdm

from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.audio.features import Features
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.outputs import atomic_write
from vlbr_torch.training.data.corpora import Utterance

#: Bytes of audio files that go into a shard: some five minutes of FLAC.
_SHARD_BYTES = 5 << 20
_FULL_SCALE = 32768
_FEATURES = ("mcep", "f0", "aperiodicity")
_STORED = (*_FEATURES, "waveform")


class Place(NamedTuple):
    """Where a recording's frames lie, and how many samples they stand for."""

    shard: str
    start: int
    frames: int
    samples: int

    def read(
        self, first: int = 0, count: int | None = None, names: Sequence[str] = _STORED
    ) -> dict[str, Tensor]:
        """``count`` of its frames, from ``first`` on. The ``waveform`` is ``(T, hop)``."""
        start = self.start + first
        frames = slice(start, self.start + self.frames if count is None else start + count)
        with safetensors.safe_open(self.shard, "numpy") as shard:
            present = [name for name in shard.keys() if name in names]  # noqa: SIM118
            found = {name: torch.from_numpy(shard.get_slice(name)[frames]) for name in present}
        return {name: x / _FULL_SCALE if name == "waveform" else x for name, x in found.items()}


class Shards:
    """The recordings that one analysis has been applied to, under the folder ``cache``.

    ``code`` is a digest of the code that reads and analyses them.
    """

    def __init__(self, cache: Path, analyzer: Analyzer, code: str) -> None:
        self.analyzer = analyzer
        self.folder = cache / f"features-{_digest(ascii((code, analyzer)))[:8]}"
        self.places: dict[str, Place] = {}
        self._indexed: set[Path] = set()

    def prepare(self, recordings: Mapping[str, Utterance], workers: int) -> dict[str, str]:
        """Analyse those not stored yet, in that many processes. Returns the failures, by key."""
        self._index()
        missing = {
            key: recording for key, recording in recordings.items() if key not in self.places
        }
        jobs = list(_divide(missing))
        random.Random().shuffle(jobs)  # so that ranks and runs that start together share the work
        workers = min(workers, len(jobs))
        writer = _Writer(jobs, self.folder, self.analyzer)
        # A loader draws a seed, which must not come from the run's generator.
        options = {"num_workers": workers if workers > 1 else 0, "generator": torch.Generator()}
        loader = DataLoader(writer, batch_size=None, **options)  # type: ignore[arg-type]
        failures: dict[str, str] = {}
        for result in tqdm(loader, "analysing", unit="shard", disable=not jobs, mininterval=2):
            if isinstance(result, VlbrError):
                raise result
            failures |= result
        self._index()
        return failures

    def features(self, key: str) -> Features:
        """One recording's analysis."""
        found = self.places[key].read(names=_FEATURES)
        return Features(found["mcep"], found["f0"], found.get("aperiodicity"), self.analyzer.hop)

    def waveform(self, key: str) -> Tensor:
        """One recording's ``(N,)`` samples at 16 kHz, rounded to 16 bits."""
        place = self.places[key]
        return place.read(names=["waveform"])["waveform"].flatten()[: place.samples]

    def _index(self) -> None:
        for path in sorted(set(self.folder.glob("*.safetensors")) - self._indexed):
            try:
                with safetensors.safe_open(path, "numpy") as shard:
                    recordings = json.loads(shard.metadata()["recordings"])
            except safetensors.SafetensorError:
                path.unlink(missing_ok=True)  # cut short, so it is made again
                continue
            name, start = str(path.absolute()), 0
            for key, frames, samples in recordings:
                self.places[key] = Place(name, start, frames, samples)
                start += frames
            self._indexed.add(path)


class _Writer(Dataset):
    """Item ``i`` writes shard ``i``, and tells which of its recordings could not be read."""

    def __init__(self, jobs: list[dict[str, Utterance]], folder: Path, analyzer: Analyzer) -> None:
        self.jobs, self.folder, self.analyzer = jobs, folder, analyzer

    def __len__(self) -> int:
        return len(self.jobs)

    def __getitem__(self, index: int) -> dict[str, str] | VlbrError:
        try:
            return self._write(self.jobs[index])
        except VlbrError as error:
            return error  # raised in a worker, it would come with a traceback

    def _write(self, job: dict[str, Utterance]) -> dict[str, str]:
        path = self.folder / f"{_digest(''.join(job))}.safetensors"
        pieces, listed, failures = [], [], {}
        for key, utterance in {} if path.exists() else job.items():
            try:
                waveform = utterance.read()
            except VlbrError as error:
                failures[key] = str(error)
                continue
            pieces.append(self._analyse(waveform))
            listed.append((key, len(pieces[-1]["f0"]), len(waveform)))
        if pieces:
            tensors = {name: torch.cat([arrays[name] for arrays in pieces]) for name in pieces[0]}
            with atomic_write(path, force=True) as file:
                file.write(safetensors.torch.save(tensors, {"recordings": json.dumps(listed)}))
        return failures

    @torch.no_grad()
    def _analyse(self, waveform: Tensor) -> dict[str, Tensor]:
        features, hop = self.analyzer(waveform), self.analyzer.hop
        samples = functional.pad(waveform, (0, -len(waveform) % hop)).view(-1, hop) * _FULL_SCALE
        samples = samples.round().clamp(-_FULL_SCALE, _FULL_SCALE - 1).short()
        noise = {} if features.aperiodicity is None else {"aperiodicity": features.aperiodicity}
        return {"mcep": features.mcep, "f0": features.f0, "waveform": samples} | noise


def content_keys(utterances: list[Utterance], memo: Path) -> list[str]:
    """A hash of each recording. The file ``memo`` spares hashing the unchanged ones again."""
    try:
        known = dict(json.loads(memo.read_bytes()))
    except (OSError, ValueError, TypeError):
        known = {}
    hashes, keys = {}, []
    for utterance in tqdm(utterances, "hashing", mininterval=2, delay=2):
        now = utterance.path.stat()
        stamp = _digest(ascii((utterance.path, now.st_size, now.st_mtime_ns, now.st_ctime_ns)))
        if stamp not in hashes:
            hashes[stamp] = known.get(stamp) or _hash_file(utterance.path)
        keys.append(_digest(f"{hashes[stamp]} {utterance.span} {utterance.channel}"))
    if hashes != known:
        with atomic_write(memo, force=True) as file:
            file.write(json.dumps(hashes).encode())
    return keys


def _divide(recordings: Mapping[str, Utterance]) -> Iterator[dict[str, Utterance]]:
    job, size = {}, 0.0
    for key, utterance in recordings.items():
        job[key] = utterance
        start, end = utterance.span or (0, math.inf)
        size += min(16000 * (end - start), utterance.path.stat().st_size)
        if size >= _SHARD_BYTES:
            yield job
            job, size = {}, 0
    if job:
        yield job


def _hash_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:24]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]
