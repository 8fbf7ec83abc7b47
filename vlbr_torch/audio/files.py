"""Reading any recording as mono 16 kHz, and writing the codec's output."""

import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile
import torch
from torch import Tensor

from vlbr_torch.audio import wav
from vlbr_torch.audio.convert import check_rate, convert_blocks
from vlbr_torch.audio.formats import Source
from vlbr_torch.audio.framing import MAX_SAMPLES, SAMPLE_RATE
from vlbr_torch.errors import VlbrError
from vlbr_torch.files import atomic_write, naming

#: What recordings are called. Reading goes by content alone.
AUDIO_SUFFIXES = (
    ".wav", ".wave", ".w64", ".rf64", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aiff", ".aif",
    ".aifc", ".sph", ".nist", ".au", ".caf", ".m4a", ".aac", ".webm", ".wma", ".amr",
)  # fmt: skip
RAW_SUFFIXES = (".raw", ".pcm")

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


def read_blocks(source: str | Path | BinaryIO, raw: wav.Layout | None = None) -> Iterator[Tensor]:
    """Read a recording as consecutive float32 ``(N,)`` blocks at 16 kHz, in constant memory.

    From a pipe, WAV and raw PCM are passed on as they arrive. ``raw`` is the layout to assume if
    there is no header. A cut-off recording is read as far as it goes, with a logged warning.
    """
    with _open(source, raw) as (sample_rate, blocks):
        is_empty = True
        for block in convert_blocks(blocks, sample_rate):
            is_empty = False
            yield block
        if is_empty:
            raise VlbrError("holds no samples; record or export it again")


def check_audio(path: str | Path) -> None:
    """Refuse a file that is not audio, by its header."""
    with _open(path, None):
        pass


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


@contextmanager
def _open(
    source: str | Path | BinaryIO, raw: wav.Layout | None
) -> Iterator[tuple[int, Iterator[Tensor]]]:
    name = _name(source)
    with (
        naming(name),
        Path(source).open("rb") if isinstance(source, str | Path) else nullcontext(source) as file,
        Source(file, name, raw).open() as (sample_rate, blocks),
    ):
        yield check_rate(sample_rate), map(torch.from_numpy, blocks)


def write_wav(path: str | Path, waveform: Tensor, force: bool = False) -> None:
    """Write ``(N,)`` at 16 kHz to a 16-bit file, whole or not at all."""
    write_blocks(path, [waveform], force)


def write_blocks(path: str | Path, blocks: Iterable[Tensor], force: bool = False) -> None:
    """Write consecutive ``(N,)`` blocks atomically: as WAV, unless the name asks for another."""
    suffix = Path(path).suffix.lower()
    if suffix in AUDIO_SUFFIXES and suffix not in (".wav", ".wave", *_OUTPUT_FORMATS):
        raise VlbrError(f"{path}: cannot write {suffix}; use .wav, .flac, .ogg, .opus or .mp3")
    with atomic_write(path, force) as file:
        if suffix not in _OUTPUT_FORMATS:
            stream_blocks(file, blocks, raw=suffix in RAW_SUFFIXES)
            return
        # Through memory, as libsndfile does not report a disk that fills while it closes a file.
        memory, (container, subtype) = io.BytesIO(), _OUTPUT_FORMATS[suffix]
        with soundfile.SoundFile(memory, "w", SAMPLE_RATE, 1, subtype, format=container) as sound:
            for block in blocks:
                sound.buffer_write(_to_int16(block).tobytes(), "int16")
        file.write(memory.getbuffer())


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
