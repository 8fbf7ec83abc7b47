"""Reading any recording as mono 16 kHz, and writing the codec's output."""

import io
import os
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
from vlbr_torch.audio.convert import check_rate, convert_blocks
from vlbr_torch.audio.framing import MAX_SAMPLES, SAMPLE_RATE
from vlbr_torch.audio.signatures import HEAD, format_of
from vlbr_torch.audio.tags import MP3_TAG, SOFTWARE, WAV_TAG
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
        if samples > MAX_SAMPLES:
            raise VlbrError(f"{path}: lasts over four hours; split it")
    return torch.cat(blocks)


def read_blocks(
    source: str | Path | BinaryIO, raw: wav.Layout | None = None, channel: int | None = None
) -> Iterator[Tensor]:
    """Read a recording as consecutive float32 ``(N,)`` blocks at 16 kHz, in constant memory.

    From a pipe, WAV and raw PCM are passed on as they arrive. ``raw`` is the layout to assume if
    there is no header. A cut-off recording is read as far as it goes, with a logged warning.
    """
    is_empty = True
    with naming(_name(source)), closing(_decode(source, raw)) as decoded:
        for (rate, _), run in groupby(decoded, lambda each: (each[0], each[1].shape[1])):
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
    for block in read_blocks(path, channel=channel):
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
    with naming(path), closing(_decode(path, None)) as decoded:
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
    source: str | Path | BinaryIO, raw: wav.Layout | None
) -> Generator[tuple[int, np.ndarray]]:
    with Path(source).open("rb") if isinstance(source, str | Path) else nullcontext(source) as file:
        yield from formats.decode(file, _name(source), raw)


def write_wav(path: str | Path, waveform: Tensor, force: bool = False) -> None:
    """Write ``(N,)`` at 16 kHz to a 16-bit file, whole or not at all."""
    write_blocks(path, [waveform], force)


def write_blocks(path: str | Path, blocks: Iterable[Tensor], force: bool = False) -> None:
    """Write consecutive ``(N,)`` blocks atomically: as WAV, unless the name asks for another."""
    suffix = Path(path).suffix.lower()
    if suffix in AUDIO_SUFFIXES and suffix not in (".wav", ".wave", *_OUTPUT_FORMATS):
        raise VlbrError(f"{path}: cannot write {suffix}; use .wav, .flac, .ogg, .opus or .mp3")
    with atomic_write(path, force, is_own_audio) as file:
        if suffix not in _OUTPUT_FORMATS:
            stream_blocks(file, blocks, raw=suffix in RAW_SUFFIXES)
            if suffix not in RAW_SUFFIXES and file.seekable():
                _append_tag(file)
            return
        # Through memory, as libsndfile does not report a disk that fills while it closes a file.
        memory, (container, subtype) = io.BytesIO(), _OUTPUT_FORMATS[suffix]
        with soundfile.SoundFile(memory, "w", SAMPLE_RATE, 1, subtype, format=container) as sound:
            if container != "MP3":
                sound.software = SOFTWARE
            for block in blocks:
                for piece in block.split(_WRITTEN_AT_ONCE):
                    sound.buffer_write(_to_int16(piece).tobytes(), "int16")
        file.write(MP3_TAG if container == "MP3" else b"")
        file.write(memory.getbuffer())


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
