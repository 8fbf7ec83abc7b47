"""Reading any recording as mono 16 kHz, and writing the codec's output."""

import io
import os
import zlib
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, nullcontext, suppress
from itertools import groupby
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile
import torch
from torch import Tensor

from vlbr_torch.audio import formats, wav
from vlbr_torch.audio.convert import check_rate, convert_blocks, to_mono_16k
from vlbr_torch.audio.framing import SAMPLE_RATE, check_duration
from vlbr_torch.audio.signatures import HEAD, format_of
from vlbr_torch.audio.tags import MP3_TAG, SOFTWARE, WAV_TAG, with_serial_number
from vlbr_torch.errors import VlbrError, naming
from vlbr_torch.io.folders import AUDIO_SUFFIXES
from vlbr_torch.io.outputs import atomic_write

RAW_SUFFIXES = (".raw", ".pcm")

_EMPTY = "holds no samples; record or export it again"
#: Vorbis puts all that it is given at once on the stack.
_WRITTEN_AT_ONCE = 1 << 16
_OUTPUT_FORMATS = {
    ".flac": ("FLAC", "PCM_16"), ".ogg": ("OGG", "VORBIS"), ".opus": ("OGG", "OPUS"),
    ".mp3": ("MP3", "MPEG_LAYER_III"), ".aiff": ("AIFF", "PCM_16"), ".aif": ("AIFF", "PCM_16"),
}  # fmt: skip


def read_audio(path: str | Path) -> Tensor:
    """Read a whole recording, of at most four hours, as float32 ``(N,)`` at 16 kHz."""
    blocks, samples = [], 0
    for block in read_blocks(path):
        blocks.append(block)
        samples += len(block)
        with naming(path):
            check_duration(samples / SAMPLE_RATE)
    return torch.cat(blocks)


def read_blocks(
    source: str | Path | BinaryIO,
    raw: wav.Layout | None = None,
    channel: int | None = None,
    is_limited: bool = True,
) -> Iterator[Tensor]:
    """Read a recording as consecutive float32 ``(N,)`` blocks at 16 kHz, in constant memory.

    From a pipe, WAV and raw PCM are passed on as they arrive. ``raw`` is the layout to assume if
    there is no header. A cut-off recording is read as far as it goes, with a logged warning.
    With ``is_limited``, a file that is known to last over four hours is refused at once.
    """
    is_empty = True
    with naming(_name(source)), closing(_decode(source, raw, is_limited)) as decoded:
        for (rate, _), run in groupby(decoded, lambda block: (block[0], block[1].shape[1])):
            blocks = (_channel(torch.from_numpy(block), channel) for _, block in run)
            for block in convert_blocks(blocks, check_rate(rate)):
                is_empty = False
                yield block
        if is_empty:
            raise VlbrError(_EMPTY)


def read_span(path: str | Path, start: float, end: float, channel: int | None = None) -> Tensor:
    """Read from ``start`` to ``end``, in seconds, as float32 ``(N,)`` at 16 kHz.

    ``channel``, counted from 0, is read alone. A mono file is taken to be that channel.
    """
    with suppress(OSError, soundfile.SoundFileError), Path(path).open("rb") as file:
        if format_of(file.read(HEAD)) in ("wav", "flac", "nistsphere"):  # which can seek exactly
            with soundfile.SoundFile(os.fsencode(path)) as sound:
                rate = sound.samplerate
                if round(start * rate) < round(min(end * rate, 1e18)) <= sound.frames:
                    count = round(end * rate) - sound.seek(round(start * rate))
                    with naming(path):
                        block = torch.from_numpy(sound.read(count, "float32", always_2d=True))
                        block = _channel(block, channel)
                        return torch.cat(list(convert_blocks([block], check_rate(rate))))
    first, last = start * SAMPLE_RATE, end * SAMPLE_RATE
    pieces, position = [], 0
    for block in read_blocks(path, channel=channel, is_limited=False):
        if position + len(block) > first:
            pieces.append(block[round(max(0, first - position)) : round(min(last - position, 1e9))])
        if (position := position + len(block)) >= last:
            break
    if not sum(map(len, pieces)):
        raise VlbrError(f"{path}: holds no samples from {start:g} to {end:g} s")
    return torch.cat(pieces)


def _channel(block: Tensor, channel: int | None) -> Tensor:
    """One column of ``(N, channels)``, as ``(N, 1)``, or with None all of them."""
    if channel is None or block.shape[1] == 1:
        return block
    if channel >= block.shape[1]:
        raise VlbrError(f"has {block.shape[1]} channels, and so no channel {channel} (from 0)")
    return block[:, channel, None]


def check_audio(path: str | Path) -> None:
    """Refuse a file that is not audio, by its first block."""
    with naming(path), closing(_decode(path, None, is_limited=False)) as decoded:
        if not (first := next(decoded, None)):
            raise VlbrError(_EMPTY)
        check_rate(first[0])


def is_audio(path: Path) -> bool:
    """Whether a file is meant to be a recording, by its name or else by its header."""
    if path.suffix.lower() in AUDIO_SUFFIXES:
        return True
    with suppress(VlbrError):
        if path.is_file():
            check_audio(path)
            return True
    return False


def _name(source: str | Path | BinaryIO) -> str:
    """What messages call a path or a stream."""
    name = source if isinstance(source, str | Path) else getattr(source, "name", "audio stream")
    return "standard input" if name == "<stdin>" else str(name)


def _decode(
    source: str | Path | BinaryIO, raw: wav.Layout | None, is_limited: bool
) -> Generator[wav.Block]:
    with Path(source).open("rb") if isinstance(source, str | Path) else nullcontext(source) as file:
        yield from formats.decode(file, _name(source), raw, is_limited)


def write_wav(path: str | Path, waveform: Tensor, force: bool = False) -> None:
    """Write ``(N,)`` at 16 kHz to a 16-bit file, whole or not at all."""
    if not (isinstance(waveform, Tensor) and waveform.ndim == 1 and waveform.is_floating_point()):
        waveform = to_mono_16k(waveform, SAMPLE_RATE)
    write_blocks(path, [waveform], force)


def write_blocks(path: str | Path, blocks: Iterable[Tensor], force: bool = False) -> None:
    """Write consecutive ``(N,)`` blocks atomically: as WAV, unless the name asks for another."""
    suffix = Path(path).suffix.lower()
    if suffix in AUDIO_SUFFIXES and suffix not in (".wav", ".wave", *_OUTPUT_FORMATS):
        raise VlbrError(f"{path}: cannot write {suffix}; use .wav, .flac, .ogg, .opus or .mp3")
    with atomic_write(path, force, is_own_audio) as file:
        if suffix in _OUTPUT_FORMATS:
            file.write(_encoded(blocks, *_OUTPUT_FORMATS[suffix]))
            return
        stream_blocks(file, blocks, raw=suffix in RAW_SUFFIXES)
        if suffix not in RAW_SUFFIXES and file.seekable():
            _append_tag(file)


def _encoded(blocks: Iterable[Tensor], container: str, subtype: str) -> bytes:
    """A whole file. It is made in memory, as libsndfile does not report a disk that fills."""
    memory, checksum = io.BytesIO(), 0
    with soundfile.SoundFile(memory, "w", SAMPLE_RATE, 1, subtype, format=container) as sound:
        if container != "MP3":
            sound.software = SOFTWARE
        for block in blocks:
            for piece in block.split(_WRITTEN_AT_ONCE):
                samples = _to_int16(piece).tobytes()
                sound.buffer_write(samples, "int16")
                checksum = zlib.crc32(samples, checksum)
    if container == "OGG":  # whose streams need different numbers, to be joined
        return with_serial_number(memory.getvalue(), checksum)
    return (MP3_TAG if container == "MP3" else b"") + memory.getvalue()


def is_own_audio(path: str | Path) -> bool:
    """Whether a file has the software tag that `write_blocks` gives it, whatever its name.

    Raw PCM has no tag, and so never counts as this package's own.
    """
    with suppress(OSError, soundfile.SoundFileError), Path(path).open("rb") as file:
        head = file.read(len(MP3_TAG))
        if head.startswith(b"RIFF"):
            file.seek(-len(WAV_TAG), io.SEEK_END)
            return file.read() == WAV_TAG
        if head.startswith((b"fLaC", b"OggS", b"FORM")):
            with soundfile.SoundFile(os.fsencode(path)) as sound:
                return sound.software.startswith(SOFTWARE)
        return head == MP3_TAG
    return False


def _append_tag(file: BinaryIO) -> None:
    """End a finished WAV with the software tag, and count that in the size of the file."""
    file.write(WAV_TAG)
    size = max(0, file.tell() - 8)  # the null device stays at 0
    file.seek(4)
    file.write(size.to_bytes(4, "little"))


def stream_blocks(
    file: BinaryIO, blocks: Iterable[Tensor], samples: int | None = None, raw: bool = False
) -> None:
    """Write each ``(N,)`` block as it comes, as 16-bit WAV or raw PCM.

    The header gives the true length if ``samples`` is known or the file can seek. Nothing is
    written until the first block exists.
    """
    start = file.tell() if file.seekable() and not raw else None
    header, written = b"" if raw else wav.header(samples), 0
    for block in blocks:
        file.write(header + _to_int16(block).astype("<i2", copy=False).tobytes())
        file.flush()
        header, written = b"", written + len(block)
    file.write(header)
    if start is not None and written != samples:
        file.seek(start)
        file.write(wav.header(written))
        file.seek(0, io.SEEK_END)
    file.flush()


def _to_int16(block: Tensor) -> np.ndarray:
    return (block.detach() * 32768).round().clamp(-32768, 32767).short().cpu().numpy()
