"""Decoding with FFmpeg's libraries, through PyAV, which is imported only when it is needed.

FFmpeg gets one open descriptor, no other protocol, and no demuxer for playlists or scripts. So a
file cannot make it open another file or a URL.
"""

import io
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import groupby, islice
from typing import Any

import numpy as np

from vlbr_torch.audio.signatures import TAG
from vlbr_torch.errors import VlbrError

_HEADERLESS = "mp3,aac,loas,ac3,eac3,mpegts"
_DEMUXERS = (
    f"{_HEADERLESS},mov,matroska,amr,asf,avi,flv,mpeg,mxf,rm,ogg,flac,wv,ape,tta,shn,dss,qcp,voc,"
    "wav,w64,aiff,caf,au,nistsphere"
)
#: The first block is small, as it is all that a check of the file needs.
_FIRST_PACKETS, _PACKETS_AT_ONCE = 3, 128
#: Seconds by which a whole file may fall short of the length that it states.
_SLACK = 0.15
#: In a pause, AMR sends frames of at most so many bytes, which FFmpeg does not decode.
_AMR_PAUSE_BYTES, _AMR_FRAME_SECONDS = 7, 0.02


def holds_frames(head: bytes) -> bool:
    """Whether the start of a stream without a header is compressed audio, and not PCM."""
    pieces = re.split(TAG + b"|APETAGEX", head, flags=re.DOTALL)
    return any(_is_frames(piece.lstrip(b"\0")) for piece in pieces if b"\0" in piece)  # not text


def _is_frames(head: bytes) -> bool:
    import av

    options = {"format_whitelist": _HEADERLESS, "protocol_whitelist": "none"}
    try:
        with _messages(), _open(io.BytesIO(head), options) as file:
            if file.format.name == "mpegts":  # whose sound may start after the head
                return head.count(b"G@\0") > 0
            packets = [packet for packet in file.demux(file.streams.audio[0]) if packet.size]
            decoded = sum(packet.size for packet in packets if _frames(packet.stream, packet))
            # Looking for a frame in other data, FFmpeg skips over kilobytes of it.
            fits = sum(packet.size <= 4096 for packet in packets)
    except (av.FFmpegError, IndexError):
        return False
    return fits >= 3 and decoded > 0.7 * len(head)


def decode(descriptor: int, warn: Callable[[str], None]) -> Iterator[tuple[int, np.ndarray]]:
    """The rates and float32 ``(N, channels)`` blocks of a file's main sound track."""
    import av

    os.lseek(descriptor, 0, os.SEEK_SET)
    options = {"fd": str(descriptor), "protocol_whitelist": "fd", "format_whitelist": _DEMUXERS}
    try:
        with _messages() as messages:
            file = _open("fd:", options)
    except av.FFmpegError:
        if any("moov atom not found" in text for *_, text in messages):
            raise VlbrError("is cut off, and lacks the index that was at its end") from None
        raise VlbrError("cannot be decoded: it is damaged, cut off or not audio") from None
    with file:
        track = _Track(file, messages)
        yield from track.blocks()
        if not track.seconds > track.lost:
            raise VlbrError("holds no samples that can be decoded; it is damaged or cut off")
        if (count := len(file.streams.audio)) > 1:
            number = file.streams.audio.index(track.stream) + 1
            warn(f"has {count} sound tracks; using only track {number}")
        if track.is_damaged or track.seconds < track.stated - _SLACK:
            warn(f"cut off or damaged; using the {track.seconds:.2f} s that could be read")


def _open(source: Any, options: dict[str, str]) -> Any:
    """Open a container, whatever the encoding of its tags."""
    import av

    # PyAV 18, the last for Python 3.11, must be told to pass over such tags. 19 has no such option.
    if int(av.__version__.split(".")[0]) < 19:
        return av.open(source, "r", container_options=options, metadata_errors="replace")
    return av.open(source, "r", container_options=options)


class _Track:
    """The default sound track of an open file, and what has gone wrong in decoding it."""

    def __init__(self, file: Any, messages: list[tuple[int, str, str]]) -> None:
        tracks = [track for track in file.streams.audio if track.codec_context]
        if not tracks:
            cause = "its sound's codec is unknown" if file.streams.audio else "has no sound track"
            raise VlbrError(cause)
        self.stream = max(tracks, key=lambda each: each.disposition.default in each.disposition)
        self._file = file
        self._converters: dict[tuple[int, str, str], Any] = {}
        self._is_amr = self.stream.codec_context.name.startswith("amr")
        self.seconds = self.lost = self.stated = 0.0
        # Beside a video, only MP4 gives the sound a length of its own.
        is_own = len(file.streams) == 1 or file.format.name.startswith(("mov", "mp3"))
        is_guess = any("Estimating" in text for *_, text in messages)
        if self.stream.duration and is_own and not is_guess:
            self.stated = float(self.stream.duration * self.stream.time_base)
        self.is_damaged = self._complains(messages)

    def blocks(self) -> Iterator[tuple[int, np.ndarray]]:
        packets, count = self._packets(), _FIRST_PACKETS
        while True:
            with _messages() as messages:
                batch = [list(self._decode(each)) for each in islice(packets, count)]
            count = _PACKETS_AT_ONCE
            self.is_damaged |= self._complains(messages)
            if not batch:
                return
            pieces = (piece for decoded in batch for piece in decoded)
            for (rate, _), run in groupby(pieces, lambda piece: (piece[0], piece[1].shape[1])):
                block = np.concatenate([samples for _, samples in run])
                if not self.stream.codec_context.name.startswith("pcm"):
                    block = np.nan_to_num(block).clip(-2, 2)  # damage can decode as any number
                yield rate, block

    def _complains(self, messages: list[tuple[int, str, str]]) -> bool:
        import av

        demuxer = self._file.format.name
        return any(level <= av.logging.ERROR and name == demuxer for level, name, _ in messages)

    def _packets(self) -> Iterator[Any]:
        import av

        try:
            for packet in self._file.demux(self.stream):
                # Phones pack several AMR frames together, and a pause would take the rest with it.
                is_packed = self._is_amr and "mov" in self._file.format.name
                yield from self.stream.codec_context.parse(bytes(packet)) if is_packed else [packet]
        except (av.FFmpegError, IndexError):  # PyAV's, for a track that appears midway
            self.is_damaged = True

    def _decode(self, packet: Any) -> Iterator[tuple[int, np.ndarray]]:
        """A packet's samples. One that cannot be decoded becomes a pause of its length."""
        codec, frames = self.stream.codec_context, _frames(self.stream, packet)
        if frames is None and b"TAG" not in bytes(packet):  # ID3 and APE tags come as packets
            seconds = min(float((packet.duration or 0) * self.stream.time_base), 1)
            if self._is_amr and packet.size <= _AMR_PAUSE_BYTES:
                seconds = _AMR_FRAME_SECONDS
            else:
                self.is_damaged, self.lost = True, self.lost + seconds
            self.seconds += seconds
            pause = np.zeros((round(seconds * codec.sample_rate), codec.channels), np.float32)
            yield from [(codec.sample_rate, pause)] if pause.size else []
        for frame in frames or []:
            self.seconds += frame.samples / frame.sample_rate
            yield frame.sample_rate, self._samples(frame)

    def _samples(self, frame: Any) -> np.ndarray:
        import av

        if frame.format.name == "fltp" and frame.layout.nb_channels <= 2:  # most lossy codecs
            planes = [np.frombuffer(plane, np.float32, frame.samples) for plane in frame.planes]
            return np.array(planes).T
        shape = frame.sample_rate, frame.layout.name, frame.format.name
        if shape not in self._converters:
            self._converters[shape] = av.AudioResampler("flt")
        (packed,) = self._converters[shape].resample(frame)
        return packed.to_ndarray().reshape(packed.samples, -1)


def _frames(stream: Any, packet: Any) -> list[Any] | None:
    import av

    try:
        return list(stream.decode(packet))
    except av.FFmpegError:
        return None


@contextmanager
def _messages() -> Iterator[list[tuple[int, str, str]]]:
    """Collect FFmpeg's log, the only place where it tells of a file's damage."""
    from av import logging

    level, skips = logging.get_level(), logging.get_skip_repeated()
    logging.set_level(logging.WARNING)
    logging.set_skip_repeated(False)
    try:
        with logging.Capture() as messages:
            yield messages
    finally:
        logging.set_level(level)
        logging.set_skip_repeated(skips)
