"""The work of ``vlbr encode``: one recording, a live pipe, or a folder."""

import argparse
import logging
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import torch
from torch import Tensor

from vlbr_torch.audio.files import RAW_SUFFIXES, is_audio, read_blocks
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.audio.wav import Layout
from vlbr_torch.bitstream.v2 import pipe
from vlbr_torch.cli import paths
from vlbr_torch.cli.folders import Job, Tally, pools
from vlbr_torch.codec import Codec
from vlbr_torch.coding.live.encoder import LiveEncoder
from vlbr_torch.coding.live.rate import DEFAULT_PACKET_MS, packet_length
from vlbr_torch.coding.rate import check_rate
from vlbr_torch.coding.sender import BLOCK
from vlbr_torch.errors import VlbrError, naming
from vlbr_torch.io.outputs import atomic_write

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Encoding:
    """A codec with the command's settings."""

    codec: Codec
    bitrate: int | None
    max_bytes: int | None
    raw: Layout | None
    force: bool
    packet_ms: int | None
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
            codec, args.bitrate, args.max_bytes, raw, args.force, args.packet_ms, args.redundancy
        )

    def is_input(self, path: Path) -> bool:
        """Whether a folder's file is a recording."""
        return path.suffix.lower() in RAW_SUFFIXES or is_audio(path)

    def single(self, source: str, target: str) -> None:
        """Code a file or standard input; live, if it is from one pipe to another."""
        target = paths.single_target(source, target, paths.STREAM_SUFFIX, self.force)
        with paths.open_input(source) as file, paths.open_output(target, self.force) as output:
            blocks = read_blocks(file, self.raw)
            if source == target == paths.STANDARD and (encoder := self._live_encoder()):
                self._send(encoder, blocks, output)
                return
            with naming(paths.input_name(source)):
                data = self._encode(_whole_if_short(blocks))
            output.write(data)

    def folder(self, jobs: list[Job], tally: Tally) -> None:
        """Code a folder's recordings."""
        for pool in pools(self._short_recordings(jobs, tally), lambda item: len(item[1])):
            streams = self._encode_together([waveform for _, waveform in pool])
            for (job, waveform), data in zip(pool, streams, strict=True):
                with tally.caught():
                    self._write(job, data or waveform)
                    tally.done()

    def _short_recordings(self, jobs: list[Job], tally: Tally) -> Iterator[tuple[Job, Tensor]]:
        """The recordings worth batching. Longer ones are coded on the way, block by block."""
        for job in jobs:
            with tally.caught():
                audio = _whole_if_short(read_blocks(job.source, self.raw))
                if isinstance(audio, Tensor):
                    yield job, audio
                else:
                    self._write(job, audio)
                    tally.done()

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

    def _write(self, job: Job, content: bytes | Tensor | Iterator[Tensor]) -> None:
        with naming(job.source):
            data = content if isinstance(content, bytes) else self._encode(content)
        with atomic_write(job.target, self.force) as file:
            file.write(data)

    def _live_encoder(self) -> LiveEncoder | None:
        if self.max_bytes:
            return None
        try:
            packet_ms = self.packet_ms or DEFAULT_PACKET_MS
            return self.codec.encoder(self.bitrate, packet_ms, self.redundancy)
        except VlbrError as error:
            if self.packet_ms or self.redundancy:
                raise
            log.warning("%s; the stream will be written when the input ends", error)
            return None

    def _send(self, encoder: LiveEncoder, blocks: Iterator[Tensor], output: BinaryIO) -> None:
        torch.set_num_threads(1)  # on pieces this small, further threads only spin
        encoder.seed = os.urandom(8)  # so that a recording sent again is not taken for repeats
        opening = pipe.opening(self.codec.model.identity)

        def write(packets: list[bytes]) -> None:
            nonlocal opening
            for packet in packets:
                output.write(opening + pipe.frame(packet))
                output.flush()
                opening = b""

        while True:
            try:
                block = next(blocks, None)
            except (KeyboardInterrupt, SystemExit):  # a released button: the last words still go
                with suppress(BrokenPipeError):
                    write(encoder.flush())
                raise
            if block is None:
                return write(encoder.flush())
            write(encoder.push(block))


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
