"""WAV headers and uncompressed samples, without seeking, so that pipes serve as well as files."""

import io
import struct
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import soundfile

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.errors import VlbrError

MAGIC = (b"RIFF", b"RIFX", b"RF64", b"BW64")

# Writers that cannot seek claim no data, or about 2 or 4 GB. This one is SoX's claim.
_UNKNOWN_SIZE = 0x7FFFF000
_LEAST_UNKNOWN_SIZE = 0x7FFF0000
_LARGEST_HEADER = 64 << 20
_MOST_CHUNKS = 256
_DAMAGED = "the WAV header is damaged; copy or export the file again"
_EXTENSIBLE = 0xFFFE
_ENCODINGS = {
    (1, 1): "u1", (1, 2): "i2", (1, 3): "i3", (1, 4): "i4", (3, 4): "f4", (3, 8): "f8",
    (6, 1): "alaw1", (7, 1): "ulaw1",
}  # fmt: skip


class Layout(NamedTuple):
    """How samples lie in the bytes. The defaults describe raw 16-bit PCM.

    Attributes:
        encoding: The kind of a sample and then its bytes; empty for a compressed one.
        size: Bytes of samples, if the header knows.
        frames: Samples in each channel, if the header says so.
    """

    sample_rate: int
    channels: int = 1
    encoding: str = "i2"
    byte_order: str = "<"
    size: int | None = None
    frames: int | None = None

    @property
    def frame_bytes(self) -> int:
        """Bytes in one sample of every channel."""
        return self.channels * int(self.encoding[-1])

    def decode(self, data: bytes) -> np.ndarray:
        """Turn whole frames into float32 ``(N, channels)``."""
        octets = np.frombuffer(data, np.uint8)
        if "law" in self.encoding:
            samples = _companding_table(self.encoding[:-1])[octets]
        elif self.encoding == "u1":
            samples = octets / 128 - 1
        elif self.encoding == "i3":
            low_byte = (1, 0) if self.byte_order == "<" else (0, 1)
            widened = np.pad(octets.reshape(-1, 3), ((0, 0), low_byte))
            samples = widened.view(self.byte_order + "i4") / 2**31
        else:
            samples = np.frombuffer(data, self.byte_order + self.encoding)
            if samples.dtype.kind == "i":
                samples = samples / 2 ** (8 * samples.itemsize - 1)
        with np.errstate(all="ignore"):  # what overflows is refused later, as infinite
            return samples.astype(np.float32).reshape(-1, self.channels)


def read_header(magic: bytes, read: Callable[[int], bytes]) -> Layout:
    """Parse from after the four ``magic`` bytes up to the first sample."""
    order, position = ">" if magic == b"RIFX" else "<", 4

    def take(count: int) -> bytes:
        nonlocal position
        position += count
        if position > _LARGEST_HEADER or len(data := read(count)) < count:
            raise VlbrError("the WAV file ends before its samples begin; copy or export it again")
        return data

    total, form = struct.unpack(order + "I4s", take(8))
    if form != b"WAVE":
        raise VlbrError("a RIFF file but not a WAV; convert it with: ffmpeg -i FILE speech.wav")
    chunks: dict[bytes, bytes] = {}
    for _ in range(_MOST_CHUNKS):
        name, size = struct.unpack(order + "4sI", take(8))
        if name == b"data":
            break
        chunks[name] = take(size + size % 2)
    else:
        raise VlbrError(_DAMAGED)
    layout = _parse_format(chunks.get(b"fmt ", b""), order)
    if len(chunks.get(b"ds64", b"")) >= 16:
        size = struct.unpack_from("<8xq", chunks[b"ds64"])[0]
        return layout._replace(size=size if size > 0 else None)
    more_chunks_follow = position <= total < _LEAST_UNKNOWN_SIZE
    if size >= _LEAST_UNKNOWN_SIZE or (size == 0 and not more_chunks_follow):
        return layout
    frames = struct.unpack(order + "I", chunks.get(b"fact", b"")[:4].ljust(4, b"\0"))[0]
    return layout._replace(size=size, frames=frames or None)


def _parse_format(chunk: bytes, order: str) -> Layout:
    tag, channels, rate, bits = struct.unpack_from(order + "HHI6xH", chunk.ljust(16, b"\0"))
    if not channels:
        raise VlbrError(_DAMAGED)
    if tag == _EXTENSIBLE and len(chunk) >= 26:
        tag = struct.unpack_from(order + "H", chunk, 24)[0]
    width = -(-bits // 8)
    if (tag, width) == (1, 3) and struct.unpack_from(order + "H", chunk, 12)[0] == 4 * channels:
        # Some writers pad 24 bits to four bytes, others only say so: libsndfile tells them apart.
        return Layout(rate, channels, "", order)
    return Layout(rate, channels, _ENCODINGS.get((tag, width), ""), order)


@cache
def _companding_table(law: str) -> np.ndarray:
    codes = io.BytesIO(bytes(range(256)))
    return soundfile.read(codes, samplerate=8000, channels=1, format="RAW", subtype=law.upper())[0]


def header(samples: int | None) -> bytes:
    """The header of a mono 16-bit WAV at 16 kHz, of a known length or an open one."""
    size = _UNKNOWN_SIZE if samples is None else min(2 * samples, _UNKNOWN_SIZE)
    layout = struct.pack("<IHHIIHH", 16, 1, 1, SAMPLE_RATE, 2 * SAMPLE_RATE, 2, 16)
    return struct.pack("<4sI8s20s4sI", b"RIFF", 36 + size, b"WAVEfmt ", layout, b"data", size)
