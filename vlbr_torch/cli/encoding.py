"""The work of ``vlbr encode``: one recording, a live pipe, or a folder."""

import argparse
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import torch
from torch import Tensor

from vlbr_torch.audio.files import RAW_SUFFIXES, is_audio, read_blocks
from vlbr_torch.audio.framing import MAX_SAMPLES, SAMPLE_RATE
from vlbr_torch.audio.wav import Layout
from vlbr_torch.bitstream.live import pipe
from vlbr_torch.cli import bitrate, paths
from vlbr_torch.cli.jobs import POOL, Job, Tally, pools
from vlbr_torch.cli.recording import is_pipe, until_stopped
from vlbr_torch.cli.streams import is_own_stream, is_stream_of
from vlbr_torch.codec import Codec
from vlbr_torch.coding.batching import BLOCK, batch_budget
from vlbr_torch.coding.left_out import recordings_named
from vlbr_torch.coding.live.encoder import LiveEncoder
from vlbr_torch.coding.live.rate import DEFAULT_PACKET_MS, packet_length
from vlbr_torch.coding.rate import check_rate
from vlbr_torch.errors import VlbrError, naming
from vlbr_torch.io.outputs import atomic_write


@dataclass(frozen=True)
class Encoding:
    """A codec with the command's settings."""

    codec: Codec
    model: str
    bitrate: int | None
    max_bytes: int | None
    raw: Layout | None
    force: bool
    packet_ms: int
    redundancy: bool
    suffix = paths.STREAM_SUFFIX

    @classmethod
    def of(cls, args: argparse.Namespace) -> "Encoding":
        """What the command line asks for."""
        check_rate(args.bitrate, args.max_bytes)
        _check_live_flags(args)
        codec = Codec.load(args.model, args.device, trust=args.trust)
        raw = Layout(args.rate) if args.rate else None
        return cls(
            codec,
            args.model,
            args.bitrate,
            args.max_bytes,
            raw,
            args.force,
            args.packet_ms or DEFAULT_PACKET_MS,
            args.redundancy,
        )

    def is_input(self, path: Path) -> bool:
        """Whether a folder's file is a recording."""
        return path.suffix.lower() in RAW_SUFFIXES or is_audio(path)

    def mismatch(self, output: Path) -> str | None:
        """What shows that an existing stream is not what this command would make, if anything."""
        if not is_stream_of(self.codec.model.identity, output):
            return f"is not a whole stream of the model {self.model}"
        if self.max_bytes and output.stat().st_size > self.max_bytes:
            return f"has more than {self.max_bytes} bytes"
        return None

    def single(self, source: str, target: str) -> None:
        """Code a file or standard input; live, if it is from one pipe to another."""
        target = paths.single_target(source, target, self.suffix, self.force, self.model)
        name = paths.input_name(source)
        with (
            paths.open_input(source) as file,
            paths.open_output(target, self.force, self._is_own) as output,
        ):
            is_recording = is_pipe(file)
            is_live = source == target == paths.STANDARD and not self.max_bytes
            stream = until_stopped(file) if is_recording else file
            blocks = read_blocks(stream, self.raw, is_limited=not is_live)
            if is_live:
                with recordings_named(name):
                    self._send(self._live_encoder(), blocks, output)
                return
            audio = _Counted(blocks, cut_at=MAX_SAMPLES if is_recording else None)
            with naming(name), recordings_named(name):
                data = self._encode(_whole_if_short(iter(audio)))
            output.write(data)
        self.finish(name, self._totals(data, audio.samples))
        if audio.is_cut:
            raise VlbrError(f"{name}: a stream holds four hours; those are kept, and no more")

    def folder(self, jobs: list[Job], tally: Tally) -> None:
        """Code a folder's recordings."""
        # With several batches in a pool, a device analyses one while the CPU packs another.
        size = max(POOL, 4 * batch_budget(self.codec.device))
        for pool in pools(self._short_recordings(jobs, tally), lambda item: len(item[1]), size):
            with recordings_named(*(job.source for job, _ in pool)):
                streams = self._encode_together([waveform for _, waveform in pool])
            for (job, waveform), data in zip(pool, streams, strict=True):
                with tally.caught():
                    with naming(job.source), recordings_named(job.source):
                        data = data or self._encode(waveform)
                    self._write(job, data, len(waveform), tally)

    def finish(self, name: str, totals: Counter[str]) -> None:
        """Say what ``--bitrate`` really gave, if that is something else."""
        if self.bitrate:
            bitrate.warn_if_missed(name, totals, self.bitrate)

    def _short_recordings(self, jobs: list[Job], tally: Tally) -> Iterator[tuple[Job, Tensor]]:
        """The recordings worth batching. Longer ones are coded on the way, block by block."""
        for job in jobs:
            with tally.caught():
                counted = _Counted(read_blocks(job.source, self.raw))
                audio = _whole_if_short(iter(counted))
                if isinstance(audio, Tensor):
                    yield job, audio
                else:
                    with naming(job.source), recordings_named(job.source):
                        data = self._encode(audio)
                    self._write(job, data, counted.samples, tally)

    def _encode_together(self, waveforms: list[Tensor]) -> list[bytes]:
        """If one is refused, all come back empty: coding them singly then names the culprit."""
        try:
            return self.codec.encode(waveforms, SAMPLE_RATE, self.bitrate, self.max_bytes)
        except VlbrError:
            return [b""] * len(waveforms)

    def _encode(self, audio: Tensor | Iterator[Tensor]) -> bytes:
        if isinstance(audio, Tensor):
            return self.codec.encode(audio, SAMPLE_RATE, self.bitrate, self.max_bytes)
        return self.codec.encode_blocks(audio, self.bitrate, self.max_bytes)

    def _write(self, job: Job, data: bytes, samples: int, tally: Tally) -> None:
        with atomic_write(job.target, job.force, self._is_own) as file:
            file.write(data)
        tally.totals.update(self._totals(data, samples))
        tally.done()

    def _is_own(self, path: Path) -> bool:
        return is_own_stream(self.codec.model.identity, path)

    def _totals(self, data: bytes, samples: int) -> Counter[str]:
        return (
            bitrate.measure(self.codec, data, samples, self.bitrate) if self.bitrate else Counter()
        )

    def _live_encoder(self) -> LiveEncoder:
        try:
            return self.codec.encoder(self.bitrate, self.packet_ms, self.redundancy)
        except VlbrError as error:
            raise VlbrError(f"{error}; for a file stream, name a file as OUT") from None

    def _send(self, encoder: LiveEncoder, blocks: Iterator[Tensor], output: BinaryIO) -> None:
        torch.set_num_threads(1)  # on pieces this small, further threads only spin
        opening, sizes = pipe.opening(self.codec.model.identity), list[int]()

        def packets() -> Iterator[bytes]:
            for block in blocks:
                yield from encoder.push(block)
            yield from encoder.flush()

        for framed in map(pipe.frame, packets()):
            output.write(framed if sizes else opening + framed)
            output.flush()
            sizes.append(len(framed))
        if self.bitrate:
            bitrate.warn_if_never_reached(sizes, self.packet_ms, self.bitrate)


class _Counted:
    """A recording's ``(N,)`` blocks, which are counted as they pass.

    Attributes:
        samples: How many have passed.
        is_cut: Whether there were more than ``cut_at``, which were left out.
    """

    def __init__(self, blocks: Iterator[Tensor], cut_at: int | None = None) -> None:
        self._blocks, self._cut_at = blocks, cut_at
        self.samples, self.is_cut = 0, False

    def __iter__(self) -> Iterator[Tensor]:
        for block in self._blocks:
            kept = block if self._cut_at is None else block[: self._cut_at - self.samples]
            self.samples += len(kept)
            self.is_cut = len(kept) < len(block)
            if len(kept):
                yield kept
            if self.is_cut:
                return


def _check_live_flags(args: argparse.Namespace) -> None:
    packet_length(args.packet_ms or DEFAULT_PACKET_MS)
    is_live = args.input == args.output == paths.STANDARD and not args.max_bytes
    if (args.packet_ms or args.redundancy) and not is_live:
        flag = "--packet-ms" if args.packet_ms else "--redundancy"
        raise VlbrError(f"{flag} is for live coding: give - for IN and OUT, and no --max-bytes")


def _whole_if_short(blocks: Iterator[Tensor]) -> Tensor | Iterator[Tensor]:
    first, samples = [], 0
    for block in blocks:
        first.append(block)
        samples += len(block)
        if samples > BLOCK:
            return chain(first, blocks)
    return torch.cat(first)
