"""Uncompressed WAV and raw PCM as they arrive on a pipe. No library reads those without waiting."""

import io
import struct
from collections.abc import Callable, Iterator
from functools import cache
from typing import BinaryIO, NamedTuple

import numpy as np
import soundfile

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.audio.signatures import HEAD, OPEN_SIZES, are_samples, metadata_size
from vlbr_torch.errors import VlbrError

#: A sample rate, and float32 ``(N, channels)``.
Block = tuple[int, np.ndarray]

_BLOCK_BYTES = 1 << 17
_OPEN_SIZE = 0x7FFFF000  # as SoX writes it
_LARGEST_HEADER = 1 << 20
_EXTENSIBLE = 0xFFFE
#: By a WAV's format tag and the bytes in a sample.
_ENCODINGS = {
    (1, 1): "u1", (1, 2): "i2", (1, 3): "i3", (1, 4): "i4", (3, 4): "f4", (3, 8): "f8",
    (6, 1): "alaw1", (7, 1): "ulaw1",
}  # fmt: skip


class Lookahead:
    """A stream whose next bytes can be looked at. ``held`` are those read from it but not taken."""

    def __init__(self, stream: BinaryIO) -> None:
        self.stream, self.held = stream, b""

    def peek(self, count: int) -> bytes:
        """The next ``count`` bytes, or all that are left."""
        while len(self.held) < count and (data := self.stream.read(count - len(self.held))):
            self.held += data
        return self.held[:count]

    def take(self, count: int) -> bytes:
        """At most ``count`` bytes, without waiting for more than the first."""
        if not self.held:
            return getattr(self.stream, "read1", self.stream.read)(count)
        data, self.held = self.held[:count], self.held[count:]
        return data


class Layout(NamedTuple):
    """How little-endian samples lie in the bytes. The defaults describe raw 16-bit PCM.

    Attributes:
        encoding: The kind of a sample and then its bytes.
        size: Bytes of samples, if the header knows.
    """

    sample_rate: int
    channels: int = 1
    encoding: str = "i2"
    size: int | None = None

    @property
    def frame_bytes(self) -> int:
        """Bytes in one sample of every channel."""
        return self.channels * int(self.encoding[-1])

    def seconds(self, size: int) -> float:
        """How long so many bytes last."""
        return size / self.frame_bytes / self.sample_rate

    def decode(self, data: bytes) -> np.ndarray:
        """Turn whole frames into float32 ``(N, channels)``."""
        octets = np.frombuffer(data, np.uint8)
        if self.encoding in ("u1", "alaw1", "ulaw1"):
            samples = _byte_values(self.encoding)[octets]
        elif self.encoding == "i3":
            samples = np.pad(octets.reshape(-1, 3), ((0, 0), (1, 0))).view("<i4")
        else:
            samples = np.frombuffer(data, "<" + self.encoding)
        if samples.dtype.kind == "i":
            samples = samples / 2 ** (8 * samples.itemsize - 1)
        with np.errstate(all="ignore"):  # what overflows is refused later, as infinite
            return samples.astype(np.float32).reshape(-1, self.channels)


def read_header(source: Lookahead) -> Layout | None:
    """Take the header of an uncompressed WAV, if one is next. Anything else is left in place."""
    if source.peek(4) not in (b"RIFF", b"RF64", b"BW64") or source.peek(12)[8:] != b"WAVE":
        return None
    chunks, position = {}, 20
    while position < _LARGEST_HEADER:
        if len(source.peek(position)) < position:
            raise VlbrError("the WAV file ends before its samples begin; copy or export it again")
        name, size = struct.unpack_from("<4sI", source.held, position - 8)
        if name == b"data":
            break
        chunks[name] = source.peek(min(position + size, _LARGEST_HEADER))[position:]
        position += size + size % 2 + 8
    else:
        return None
    fields = struct.unpack_from("<HHI4xHH8xH", chunks.get(b"fmt ", b"").ljust(26, b"\0"))
    tag, channels, rate, frame_bytes, bits, extended_tag = fields
    width = -(-bits // 8)
    encoding = _ENCODINGS.get((extended_tag if tag == _EXTENSIBLE else tag, width))
    if not (encoding and channels and rate) or frame_bytes != width * channels:
        return None
    source.take(position)
    long_size = int.from_bytes(chunks.get(b"ds64", b"")[8:16], "little", signed=True)
    size = long_size if long_size > 0 else None if size in OPEN_SIZES else size
    return Layout(rate, channels, encoding, size)


def read_samples(source: Lookahead, layout: Layout, warn: Callable[[str], None]) -> Iterator[Block]:
    """The samples, up to the stream's end or a file that is joined on.

    A recorder that is stopped abruptly leaves too small a size, so what follows is examined.
    """
    size, received, held = layout.size, 0, b""
    while True:
        if received == size:
            if not are_samples(source.peek(HEAD)):
                return _skip_metadata(source)
            if size:
                warn(f"holds more than the {layout.seconds(size):.2f} s in its header; using all")
            size = None
        wanted = _BLOCK_BYTES if size is None else min(_BLOCK_BYTES, size - received)
        if not (data := source.take(wanted)):
            break
        received, held = received + len(data), held + data
        if whole := len(held) - len(held) % layout.frame_bytes:
            yield layout.sample_rate, layout.decode(held[:whole])
            held = held[whole:]
    if size and received >= layout.frame_bytes:
        warn(f"cut off or damaged; using its first {layout.seconds(received):.2f} s")


def header(samples: int | None) -> bytes:
    """The header of a mono 16-bit WAV at 16 kHz, of a known length or an open one."""
    size = _OPEN_SIZE if samples is None else min(2 * samples, _OPEN_SIZE)
    layout = struct.pack("<IHHIIHH", 16, 1, 1, SAMPLE_RATE, 2 * SAMPLE_RATE, 2, 16)
    return struct.pack("<4sI8s20s4sI", b"RIFF", 36 + size, b"WAVEfmt ", layout, b"data", size)


def _skip_metadata(source: Lookahead) -> None:
    while size := metadata_size(source.peek(HEAD)):
        while size and (data := source.take(min(size, _BLOCK_BYTES))):
            size -= len(data)
    if source.peek(5) == b"\0RIFF":
        source.take(1)


@cache
def _byte_values(encoding: str) -> np.ndarray:
    subtype = {"u1": "PCM_U8", "alaw1": "ALAW", "ulaw1": "ULAW"}[encoding]
    codes = io.BytesIO(bytes(range(256)))
    return soundfile.read(codes, samplerate=8000, channels=1, format="RAW", subtype=subtype)[0]
