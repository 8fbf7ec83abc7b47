"""Decoding with FFmpeg's libraries, through PyAV, which is imported only when it is needed.

FFmpeg gets one open file, no protocol, and no demuxer for playlists or scripts. So a
file cannot make it open another file or a URL.
"""

import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import groupby, islice
from typing import Any, BinaryIO, Self

import numpy as np

from vlbr_torch.audio.wav import Block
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
    pieces = re.split(rb"ID3[\x02-\x04]\0.{5}|APETAGEX", head, flags=re.DOTALL)
    return any(_is_frames(piece.lstrip(b"\0")) for piece in pieces if b"\0" in piece)  # not text


def _is_frames(head: bytes) -> bool:
    import av

    try:
        with _messages(), _open(io.BytesIO(head), _HEADERLESS) as file:
            if file.format.name == "mpegts":  # whose sound may start after the head
                return head.count(b"G@\0") > 0
            packets = [packet for packet in file.demux(file.streams.audio[0]) if packet.size]
            decoded = sum(packet.size for packet in packets if _frames(packet.stream, packet))
            # Looking for a frame in other data, FFmpeg skips over kilobytes of it.
            fits = sum(packet.size <= 4096 for packet in packets)
    except (av.FFmpegError, IndexError):
        return False
    return fits >= 3 and decoded > 0.7 * len(head)


def _open(file: BinaryIO, demuxers: str, **options: str) -> Any:
    """Open a container, whatever the encoding of its tags."""
    import av

    file.seek(0)
    options |= {"format_whitelist": demuxers, "protocol_whitelist": "none"}
    # PyAV 18, the last for Python 3.11, must be told to pass over such tags. 19 has no such option.
    if int(av.__version__.split(".")[0]) < 19:
        return av.open(file, "r", container_options=options, metadata_errors="replace")
    return av.open(file, "r", container_options=options)


class Track:
    """The default sound track of a file, and what has gone wrong in decoding it.

    Args:
        file: It should have no name, by which FFmpeg would guess the format.
        ignore_length: Read a WAV past the length in its header. With any other file, PyAV warns.

    Attributes:
        format: FFmpeg's name for the file's format.
        stated_seconds: The length that the file states, or 0.
        end: The byte after the last packet of any track, leaving out bad ones at the end.
        first_bad: The byte near which a packet first could not be decoded, or 0.
    """

    def __init__(self, file: BinaryIO, ignore_length: bool) -> None:
        import av

        options = {"ignore_length": "1"} if ignore_length else {}
        try:
            with _messages() as messages:
                self._file = _open(file, _DEMUXERS, **options)
        except (av.FFmpegError, OSError):  # the latter, if a damaged header asks for a wild seek
            if any("moov atom not found" in text for *_, text in messages):
                raise VlbrError("is cut off, and lacks the index that was at its end") from None
            raise VlbrError("cannot be decoded: it is damaged, cut off or not audio") from None
        streams = self._file.streams
        if not (tracks := [track for track in streams.audio if track.codec_context]):
            cause = "its sound's codec is unknown" if streams.audio else "has no sound track"
            raise VlbrError(cause)
        self.format, self.end, self.first_bad = self._file.format.name, 0, 0
        self._stream = max(tracks, key=lambda track: track.disposition.default in track.disposition)
        self._converters: dict[tuple[int, str, str], Any] = {}
        self._is_amr = self._stream.codec_context.name.startswith("amr")
        self._is_damaged = self._complains(messages)
        self._seconds = self._lost = self._own_seconds = self.stated_seconds = 0.0
        if not any("Estimating" in text for *_, text in messages):
            # Beside a video, only MP4 gives the sound a length of its own.
            if len(streams) == 1 or self.format.startswith(("mov", "mp3")):
                self._own_seconds = float((self._stream.duration or 0) * self._stream.time_base)
            self.stated_seconds = self._own_seconds or (self._file.duration or 0) / av.time_base

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def report(self, warn: Callable[[str], None], is_last: bool) -> None:
        """Tell what `blocks` has left out. Unless ``is_last``, another file follows this one."""
        if not self._seconds:
            raise VlbrError("holds no samples that can be decoded; it is damaged or cut off")
        tracks = self._file.streams.audio
        if len(tracks) > 1:
            number = tracks.index(self._stream) + 1
            warn(f"has {len(tracks)} sound tracks; using only track {number}")
        if (self._is_damaged and is_last) or self._seconds < self._own_seconds - _SLACK:
            warn(f"cut off or damaged; using the {self._seconds:.2f} s that could be read")

    def blocks(self) -> Iterator[Block]:
        """Decode the track."""
        packets, count = self._packets(), _FIRST_PACKETS
        while True:
            with _messages() as messages:
                batch = [list(self._decode(packet)) for packet in islice(packets, count)]
            count = _PACKETS_AT_ONCE
            self._is_damaged |= self._complains(messages)
            if not batch:
                return
            pieces = (piece for decoded in batch for piece in decoded)
            for (rate, _), run in groupby(pieces, lambda piece: (piece[0], piece[1].shape[1])):
                block = np.concatenate([samples for _, samples in run])
                if not self._stream.codec_context.name.startswith("pcm"):
                    block = np.nan_to_num(block).clip(-2, 2)  # damage can decode as any number
                yield rate, block

    def _complains(self, messages: list[tuple[int, str, str]]) -> bool:
        import av

        return any(level <= av.logging.ERROR and name == self.format for level, name, _ in messages)

    def _packets(self) -> Iterator[Any]:
        import av

        # Phones pack several AMR frames together, and a pause would take the rest with it.
        is_packed = self._is_amr and "mov" in self.format
        codec, index = self._stream.codec_context, self._stream.index
        try:
            for packet in self._file.demux():
                if packet.stream.index == index:
                    yield from codec.parse(bytes(packet)) if is_packed else [packet]
                if packet.pos and not self._lost:
                    self.end = max(self.end, packet.pos + packet.size)
        except (av.FFmpegError, OSError, IndexError):  # the last, for a track that appears midway
            self._is_damaged = True

    def _decode(self, packet: Any) -> Iterator[Block]:
        """A packet's samples. One that is lost becomes a pause of its length, if more follow."""
        codec, frames = self._stream.codec_context, _frames(self._stream, packet)
        if frames is None and self._is_amr and packet.size <= _AMR_PAUSE_BYTES:
            yield self._pause(_AMR_FRAME_SECONDS, codec.sample_rate, codec.channels)
        elif frames is None:
            self.first_bad = self.first_bad or self.end or 1
            if b"TAG" not in bytes(packet):  # ID3 and APE tags come as packets
                self._is_damaged = True
                self._lost += min(float((packet.duration or 0) * self._stream.time_base), 1)
        for frame in frames or []:
            if self._lost:
                yield self._pause(self._lost, frame.sample_rate, frame.layout.nb_channels)
                self._lost = 0
            self._seconds += frame.samples / frame.sample_rate
            yield frame.sample_rate, self._samples(frame)

    def _pause(self, seconds: float, rate: int, channels: int) -> Block:
        self._seconds += seconds
        return rate, np.zeros((round(seconds * rate), channels), np.float32)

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
