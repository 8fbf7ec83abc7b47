"""A pretrained model's view of the training speech, computed once and kept in the cache."""

import random
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from tqdm import tqdm

from vlbr_torch.audio.bands import FEATURE_HOP
from vlbr_torch.audio.framing import SAMPLE_RATE, frame_count
from vlbr_torch.io import plugins
from vlbr_torch.io.outputs import atomic_write
from vlbr_torch.training.data.spans import Span
from vlbr_torch.training.runtime.inputs import digest, module_inputs, named_content

_LONGEST = 30 * SAMPLE_RATE  # samples that the teacher hears at a time
_SAMPLED = 200  # recordings that give the mean and the deviation


class Teacher(Protocol):
    """Any ``nn.Module``, whose frame ``t`` is centred on sample ``centre + t * hop``."""

    hop: int
    centre: int

    def forward(self, waveform: Tensor) -> Tensor:
        """``(N,)`` samples at 16 kHz, at least a second of them, give ``(T, size)``."""


class TeacherFeatures:
    """The features of the `Teacher` that ``settings`` name, every 20 ms, under ``cache``."""

    def __init__(self, cache: Path, settings: Mapping[str, Any]) -> None:
        self._settings = settings
        code = module_inputs([__name__, *plugins.named_modules(settings)])
        files = [named_content(value, [cache]) for value in _values(settings)]
        self.folder = cache / f"teacher-{digest([settings, code, files])}"

    def prepare(self, spans: Sequence[Span]) -> None:
        """Run the teacher on those that it has not heard yet."""
        missing = [span for span in spans if not self._is_stored(span)]
        if not missing:
            return
        random.Random().shuffle(missing)  # so that ranks and runs share the work
        with torch.random.fork_rng([]), torch.no_grad():
            teacher = cast(Teacher, plugins.build(self._settings).eval())
            for span in tqdm(missing, "asking the teacher", mininterval=2):
                if not self._is_stored(span):
                    features = _every_20_ms(teacher, span.read()["waveform"].flatten())
                    with atomic_write(self._path(span), force=True) as file:
                        np.save(file, features.half().numpy())

    def read(self, span: Span, frames: Tensor) -> Tensor:
        """``(T, size)`` at these ``(T,)`` frames of 10 ms, counted from the span's first."""
        stored = np.load(self._path(span), "r")
        return torch.from_numpy(stored[(frames // 2).numpy()]).float()

    def moments(self, spans: Sequence[Span]) -> tuple[Tensor, Tensor]:
        """The mean and the deviation of each value, ``(size,)``."""
        chosen = spans[:: frame_count(len(spans), _SAMPLED)]
        sample = torch.cat([self.read(span, torch.arange(0, span.frames, 4)) for span in chosen])
        return sample.mean(0), sample.std(0, correction=0).clamp_min(1e-6)

    def _is_stored(self, span: Span) -> bool:
        """A file that was cut off, as by an unfinished copy of the cache, does not count."""
        try:
            np.load(self._path(span), "r")
        except (FileNotFoundError, EOFError, ValueError):
            return False
        return True

    def _path(self, span: Span) -> Path:
        return self.folder / span.key[:2] / f"{span.key}-{span.first}-{span.frames}.npy"


def _values(settings: Any) -> Iterator[Any]:
    """The single values in nested dicts and lists."""
    if isinstance(settings, Mapping | list | tuple):
        for inner in settings.values() if isinstance(settings, Mapping) else settings:
            yield from _values(inner)
    else:
        yield settings


def _every_20_ms(teacher: Teacher, waveform: Tensor) -> Tensor:
    """``(N,)`` gives a frame for each pair of 10 ms frames, centred between the two."""
    hop, found = 2 * FEATURE_HOP, []
    size = hop * frame_count(len(waveform), hop * frame_count(len(waveform), _LONGEST))
    for piece in waveform.split(size):
        features = teacher.forward(functional.pad(piece, (0, max(0, SAMPLE_RATE - len(piece)))))
        centres = torch.arange(frame_count(len(piece), hop)) * hop + FEATURE_HOP // 2
        at = ((centres - teacher.centre) / teacher.hop).clamp(0, len(features) - 1)
        before, after = features[at.floor().long()], features[at.ceil().long()]
        found.append(torch.lerp(before, after, at.frac()[:, None]))
    return torch.cat(found)
