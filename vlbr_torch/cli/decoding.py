"""The work of ``vlbr decode``: one stream, file or live, or a folder."""

import argparse
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from vlbr_torch.audio.files import is_own_audio, stream_blocks, write_blocks
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.cli import paths, stops
from vlbr_torch.cli.jobs import Job, Tally, pools
from vlbr_torch.cli.pacing import Arrivals, Pace
from vlbr_torch.cli.recording import is_pipe, until_stopped
from vlbr_torch.cli.streams import LiveStream, Stream, StreamOpener
from vlbr_torch.coding.receiver import BLOCK
from vlbr_torch.errors import VlbrError, naming
from vlbr_torch.ops.devices import move_together


class _Short(NamedTuple):
    """A stream that is short enough to be batched."""

    job: Job
    stream: Stream


@dataclass(frozen=True)
class Decoding:
    """The command's settings."""

    opener: StreamOpener
    model: str | None
    raw: bool
    force: bool

    @classmethod
    def of(cls, args: argparse.Namespace) -> "Decoding":
        """What the command line asks for."""
        opener = StreamOpener(args.model, args.device, args.synthesizer, args.trust)
        return cls(opener, args.model, args.raw, args.force)

    @property
    def suffix(self) -> str:
        """Of the files that it makes in a folder."""
        return ".raw" if self.raw else ".wav"

    def is_input(self, path: Path) -> bool:
        """Whether a folder's file is a stream."""
        return path.suffix.lower() == paths.STREAM_SUFFIX

    def mismatch(self, output: Path) -> str | None:
        """Speech does not show which stream it came from."""
        return None

    def finish(self, name: str, totals: Counter[str]) -> None:
        """There is nothing to say of a folder as a whole."""

    def single(self, source: str, target: str) -> None:
        """Decode a file or standard input, writing the speech as it is made."""
        target = paths.single_target(source, target, self.suffix, self.force, self.model)
        name = paths.input_name(source)
        with paths.open_input(source) as file:
            is_call = not (file.seekable() or paths.is_saved(target))
            arrivals = Arrivals(file) if is_call else None
            is_recording = is_pipe(file) and paths.is_saved(target)
            stream = self.opener.open(
                until_stopped(file) if is_recording else arrivals or file, name
            )
            if isinstance(stream, LiveStream):
                torch.set_num_threads(1)  # on pieces this small, further threads only spin
                self._write(target, self.force, _named(name, _live_speech(stream, arrivals)))
            else:
                stops.resume()  # a file stream is decoded whole or not at all
                self._write(target, self.force, _speech(stream, name), stream.samples)

    def folder(self, jobs: list[Job], tally: Tally) -> None:
        """Decode a folder's streams. A device decodes one pool while the one before is written."""
        unwritten: list[tuple[_Short, Tensor | None]] = []
        for pool in pools(self._short(jobs, tally), lambda short: short.stream.samples):
            for codec in dict.fromkeys(short.stream.codec for short in pool):
                batch = [short for short in pool if short.stream.codec is codec]
                waveforms = _decode_together(batch)
                self._write_all(unwritten, tally)
                unwritten += zip_longest(batch, move_together(waveforms, torch.device("cpu")))
                if codec.device.type == "cpu":
                    self._write_all(unwritten, tally)
        self._write_all(unwritten, tally)

    def _short(self, jobs: list[Job], tally: Tally) -> Iterator[_Short]:
        """The streams worth batching. The others are decoded on the way, block by block."""
        for job in jobs:
            with tally.caught(), paths.open_input(str(job.source)) as file:
                stream = self.opener.open(file, str(job.source))
                if isinstance(stream, LiveStream) or stream.samples > BLOCK:
                    self._write(str(job.target), job.force, _speech(stream, str(job.source)))
                    tally.done()
                else:
                    yield _Short(job, stream)

    def _write_all(self, unwritten: list[tuple[_Short, Tensor | None]], tally: Tally) -> None:
        """Empty the list. A stream that has no speech yet is decoded by itself."""
        for (job, stream), waveform in unwritten:
            with tally.caught():
                blocks = _speech(stream, str(job.source)) if waveform is None else [waveform]
                self._write(str(job.target), job.force, blocks)
                tally.done()
        unwritten.clear()

    def _write(
        self, target: str, force: bool, blocks: Iterable[Tensor], samples: int | None = None
    ) -> None:
        if target == paths.STANDARD or self.raw:
            with paths.open_output(target, force, is_own_audio) as output:
                stream_blocks(output, blocks, samples, self.raw)
        else:
            write_blocks(target, blocks, force)


def _decode_together(batch: list[_Short]) -> list[Tensor]:
    """If one is refused, none comes back: decoding them singly then names the culprit."""
    try:
        return batch[0].stream.codec.decode([short.stream.data for short in batch])
    except VlbrError:
        return []


def _speech(stream: Stream | LiveStream, name: str) -> Iterable[Tensor]:
    """A file stream is unpacked at once, so that nothing is written of one that is refused."""
    if isinstance(stream, LiveStream):
        return _named(name, _live_speech(stream, None))
    with naming(name):
        if stream.samples > BLOCK:
            return _named(name, stream.codec.decode_blocks(stream.data))
        return [stream.codec.decode(stream.data)]


def _named(name: str, blocks: Iterator[Tensor]) -> Iterator[Tensor]:
    with naming(name):
        yield from blocks


def _live_speech(stream: LiveStream, arrivals: Arrivals | None) -> Iterator[Tensor]:
    """With ``arrivals``, a call that has fallen behind is shortened until it has caught up."""
    decoder, pace = stream.decoder(), Pace()
    for packet in stream.packets:
        decoder.catch_up(pace.behind(time.monotonic()))
        samples = decoder.push(packet)
        if arrivals:
            pace.arrived(arrivals.time, decoder.received)
            pace.written(time.monotonic(), len(samples) / SAMPLE_RATE)
        yield samples
    yield decoder.flush()
