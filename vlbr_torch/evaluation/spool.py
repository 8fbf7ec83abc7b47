"""Audio that is read many times, and may be too long to hold in memory."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from tempfile import SpooledTemporaryFile
from typing import IO

import numpy as np
import torch
from torch import Tensor

from vlbr_torch.audio.framing import MAX_SAMPLES, SAMPLE_RATE
from vlbr_torch.errors import VlbrError

#: The most samples that are worked on at once.
CHUNK = 30 * SAMPLE_RATE

_SAMPLE_BYTES = 4


class Spool:
    """Samples at 16 kHz in a temporary file. Use `spool` to make one."""

    def __init__(self, file: IO[bytes], samples: int) -> None:
        self._file, self._samples = file, samples

    def __len__(self) -> int:
        return self._samples

    def read(self, start: int = 0, stop: int | None = None) -> Tensor:
        """``(stop - start,)`` float32, with zeros before the first sample and after the last."""
        stop = len(self) if stop is None else stop
        samples = np.zeros(stop - start, np.float32)
        first, last = max(start, 0), min(stop, len(self))
        if first < last:
            self._file.seek(first * _SAMPLE_BYTES)
            stored = self._file.read((last - first) * _SAMPLE_BYTES)
            samples[first - start : last - start] = np.frombuffer(stored, np.float32)
        return torch.from_numpy(samples)

    def spans(self, step: int = 1, longest: int | None = None) -> list[tuple[int, int]]:
        """The start and stop of about equal chunks. Each starts at a multiple of ``step``."""
        count = math.ceil(len(self) / (longest or CHUNK))
        starts = [index * len(self) // count // step * step for index in range(count)]
        return list(pairwise([*starts, len(self)]))

    def chunks(self, step: int = 1) -> Iterator[Tensor]:
        """The samples of each of `spans`."""
        return (self.read(start, stop) for start, stop in self.spans(step))


@contextmanager
def spool(blocks: Iterable[Tensor]) -> Iterator[Spool]:
    """Store consecutive ``(N,)`` blocks, of at most four hours in all."""
    with SpooledTemporaryFile(CHUNK * _SAMPLE_BYTES) as file:
        samples = 0
        for block in blocks:
            samples += len(block)
            if samples > MAX_SAMPLES:
                raise VlbrError("lasts over four hours; split it")
            file.write(block.cpu().float().numpy().tobytes())
        yield Spool(file, samples)
