"""The work of ``vlbr decode``: one stream, file or live, or a folder."""

import argparse
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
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
from vlbr_torch.codec import Codec
from vlbr_torch.coding.receiver import BLOCK
from vlbr_torch.errors import VlbrError, naming
from vlbr_torch.message import Message


class _Short(NamedTuple):
    """A stream that is short enough to be batched."""

    job: Job
    codec: Codec
    message: Message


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
                samples = None
            else:
                stops.resume()  # a file stream is decoded whole or not at all
                samples = stream.message.samples
            self._write(target, self.force, _speech(stream, name, arrivals), samples)

    def folder(self, jobs: list[Job], tally: Tally) -> None:
        """Decode a folder's streams."""
        for pool in pools(self._short(jobs, tally), lambda each: each.message.samples):
            for codec in dict.fromkeys(each.codec for each in pool):
                self._decode_together([each for each in pool if each.codec is codec], tally)

    def _short(self, jobs: list[Job], tally: Tally) -> Iterator[_Short]:
        """The streams worth batching. The others are decoded on the way, block by block."""
        for job in jobs:
            with tally.caught(), paths.open_input(str(job.source)) as file:
                stream = self.opener.open(file, str(job.source))
                if isinstance(stream, LiveStream) or stream.message.samples > BLOCK:
                    self._write(str(job.target), job.force, _speech(stream, str(job.source)))
                    tally.done()
                else:
                    yield _Short(job, stream.codec, stream.message)

    def _decode_together(self, batch: list[_Short], tally: Tally) -> None:
        """If one is refused, all are decoded singly, which names the culprit."""
        try:
            waveforms = _on_host(batch[0].codec.synthesize([each.message for each in batch]))
        except VlbrError:
            waveforms = []
        for index, (job, codec, message) in enumerate(batch):
            with tally.caught():
                with naming(job.source):
                    waveform = waveforms[index] if waveforms else codec.synthesize(message)
                self._write(str(job.target), job.force, [waveform])
                tally.done()

    def _write(
        self, target: str, force: bool, blocks: Iterable[Tensor], samples: int | None = None
    ) -> None:
        if target == paths.STANDARD or self.raw:
            with paths.open_output(target, force, is_own_audio) as output:
                stream_blocks(output, blocks, samples, self.raw)
        else:
            write_blocks(target, blocks, force)


def _on_host(waveforms: list[Tensor]) -> Sequence[Tensor]:
    """In one copy, as each would wait for the device."""
    if waveforms[0].is_cpu:
        return waveforms
    return torch.cat(waveforms).cpu().split([len(each) for each in waveforms])


def _speech(
    stream: Stream | LiveStream, name: str, arrivals: Arrivals | None = None
) -> Iterator[Tensor]:
    with naming(name):
        if isinstance(stream, LiveStream):
            yield from _live_speech(stream, arrivals)
        elif stream.message.samples > BLOCK:
            yield from stream.codec.decode_blocks(stream.data)
        else:
            yield stream.codec.synthesize(stream.message)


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
