"""Telling audio formats by their first bytes, and decoding them block by block."""

import logging
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

import numpy as np
import soundfile

from vlbr_torch.audio import mp3, wav
from vlbr_torch.errors import VlbrError

log = logging.getLogger(__name__)

_BLOCK = 1 << 16
_HEAD = 1024
_MAGIC = (b"fLaC", b"OggS", b"ID3", b"FORM", b"NIST", b".snd", b"caff", b"riff")
_CONVERT = "convert it with: ffmpeg -i FILE speech.wav"
_FOREIGN = {
    rb"....ftyp": "MP4 or M4A", rb"\x1a\x45\xdf\xa3": "WebM or Matroska", rb"#!AMR": "AMR",
    rb"\x30\x26\xb2\x75": "WMA", rb"wvpk": "WavPack",
}  # fmt: skip
# How libsndfile's log tells of missing bytes. A writer to a pipe claims 2 GB or more.
_SHORT_CHUNK = re.compile(r"(?:SSND|riff|[Dd]ata|Data Size) *: (\d+) \(should be (\d+)")
_LEAST_PLACEHOLDER = 0x7F000000


class Source:
    """Audio in a binary stream, whatever the stream is called.

    Uncompressed WAV and raw PCM are decoded as they arrive. Other formats need the whole stream.
    ``raw`` describes the samples of a stream that has no header.
    """

    def __init__(self, stream: BinaryIO, name: str, raw: wav.Layout | None = None) -> None:
        self._stream, self._name, self._raw = stream, name, raw
        self._head = b""  # all that has been read to tell the format

    @contextmanager
    def open(self) -> Iterator[tuple[int, Iterator[np.ndarray]]]:
        """Give the sample rate, and float32 ``(N, channels)`` blocks."""
        magic = self._read_head(4)
        if not magic:
            raise VlbrError("is empty; there is no audio to read")
        layout = wav.read_header(magic, self._read_head) if magic in wav.MAGIC else None
        if layout and layout.encoding:
            yield layout.sample_rate, self._uncompressed(layout, b"")
        elif layout or magic.startswith(_MAGIC) or self._is_mp3():
            self._extend_head(_HEAD)
            start = mp3.tag_size(self._head)
            self._extend_head(start + _HEAD)
            preamble = mp3.open_ended_preamble(self._head[start:])
            with self._whole(preamble, start) as file, _open_sound_file(file) as sound:
                stated = 0 if preamble else self._stated_frames(sound, layout)
                yield sound.samplerate, self._decoded(sound, stated)
        else:
            layout = self._raw_layout()
            yield layout.sample_rate, self._uncompressed(layout, self._head)

    def _read_head(self, count: int) -> bytes:
        start = len(self._head)
        self._extend_head(start + count)
        return self._head[start:]

    def _extend_head(self, size: int) -> None:
        while len(self._head) < size and (data := self._stream.read(size - len(self._head))):
            self._head += data

    def _is_mp3(self) -> bool:
        """Whether three frames follow each other. Raw PCM often starts as one frame does."""
        position = 0
        for _ in range(3):
            self._extend_head(position + 4)
            size = mp3.frame_size(self._head[position : position + 4])
            if not size:
                return False
            position += size
        return True

    def _raw_layout(self) -> wav.Layout:
        self._extend_head(8)
        for pattern, kind in _FOREIGN.items():
            if re.match(pattern, self._head, re.DOTALL):
                raise VlbrError(f"{kind} cannot be read; {_CONVERT}")
        if self._raw is None:
            raise VlbrError(
                "not a known audio format; for raw 16-bit PCM give vlbr encode its --rate, "
                f"or else {_CONVERT}"
            )
        return self._raw

    def _uncompressed(self, layout: wav.Layout, held: bytes) -> Iterator[np.ndarray]:
        read_available = getattr(self._stream, "read1", self._stream.read)
        size, received = layout.size, 0
        while True:
            wanted = _BLOCK * layout.frame_bytes // layout.channels
            data = read_available(wanted if size is None else min(wanted, size - received))
            received += len(data)
            held += data
            whole = len(held) - len(held) % layout.frame_bytes
            if whole:
                yield layout.decode(held[:whole])
                held = held[whole:]
            if not data:
                break
        if size is not None and layout.frame_bytes <= received < size:
            self._warn_cut_off(received // layout.frame_bytes / layout.sample_rate)

    @contextmanager
    def _whole(self, preamble: bytes, start: int) -> Iterator[BinaryIO]:
        """The stream as a file on disk. A copy has ``preamble`` in place of the first bytes."""
        on_disk = hasattr(self._stream, "raw") and self._stream.seekable()
        if on_disk and self._stream.tell() == len(self._head) and not preamble:
            yield self._stream
            return
        with tempfile.TemporaryFile() as copy:
            copy.write(preamble + self._head[start:])
            shutil.copyfileobj(self._stream, copy)
            copy.flush()
            yield copy

    def _decoded(self, sound: soundfile.SoundFile, stated: int) -> Iterator[np.ndarray]:
        received, failed = 0, False
        while not failed:
            # ADPCM pads its last block, so stop at the stated length.
            wanted = min(_BLOCK, stated - received) if stated else _BLOCK
            block = np.full((wanted, sound.channels), np.nan, np.float32)
            try:
                block = sound.read(out=block)
            except soundfile.SoundFileError:
                block, failed = block[~np.isnan(block[:, -1])], True
            if not len(block):
                break
            received += len(block)
            yield block
        if received and (failed or received < stated or _lacks_its_end(sound)):
            self._warn_cut_off(received / sound.samplerate)
        elif not received and (failed or stated):
            raise VlbrError("is damaged or cut off before its first sample; copy it again")

    def _stated_frames(self, sound: soundfile.SoundFile, layout: wav.Layout | None) -> int:
        """The length to expect, or 0 if it is unknown."""
        block = re.search(r"Samples/Block *: (\d+)", sound.extra_info)
        if block and _lacks_its_end(sound):  # half a block of ADPCM would decode as loud noise
            return max(0, (sound.frames - 1) // max(1, int(block[1])) * int(block[1]))
        if layout:
            padding = sound.frames - (layout.frames or 0)
            return sound.frames - padding if 0 <= padding < 8192 else 0
        if sound.format == "NIST":
            count = re.search(rb"sample_count -i (\d{1,18})", self._head)
            return int(count[1]) if count else 0
        return 0 if sound.frames >= 1 << 62 else sound.frames

    def _warn_cut_off(self, seconds: float) -> None:
        log.warning("%s: cut off or damaged; using its first %.2f s", self._name, seconds)


class _ForwardOnly(soundfile.SoundFile):
    """soundfile seeks after every read, which upsets MP3 and FLAC of unknown length."""

    def seekable(self) -> bool:
        return False


def _open_sound_file(file: BinaryIO) -> soundfile.SoundFile:
    # A descriptor, since a file object is read through callbacks that would swallow Ctrl-C.
    # It is a copy, since libsndfile closes what it fails to open.
    os.lseek(file.fileno(), 0, os.SEEK_SET)
    try:
        return _ForwardOnly(os.dup(file.fileno()))
    except soundfile.LibsndfileError as error:
        cause = error.error_string.removeprefix("Error : ").rstrip(". ")
        raise VlbrError(f"cannot be decoded ({cause}); if it is whole, {_CONVERT}") from None


def _lacks_its_end(sound: soundfile.SoundFile) -> bool:
    sizes = _SHORT_CHUNK.findall(sound.extra_info)
    is_short = any(int(found) < int(stated) < _LEAST_PLACEHOLDER for stated, found in sizes)
    return is_short or "lacks an end-of-stream" in sound.extra_info
