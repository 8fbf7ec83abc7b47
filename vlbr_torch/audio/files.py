"""Reading and writing audio files."""

from pathlib import Path

import soundfile
from torch import Tensor

from vlbr_torch.audio.convert import to_mono_16k
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.errors import VlbrError
from vlbr_torch.files import atomic_write

AUDIO_SUFFIXES = (".wav", ".flac", ".ogg", ".opus", ".mp3", ".aiff", ".aif", ".sph")


def check_audio(path: str | Path) -> None:
    """Refuse a file that is not audio, without reading its samples."""
    try:
        soundfile.info(path)
    except soundfile.SoundFileError as error:
        raise VlbrError(f"{path}: {error}") from None


def read_audio(path: str | Path) -> Tensor:
    """Read a whole recording as mono float32 ``(N,)`` at 16 kHz."""
    try:
        return to_mono_16k(*soundfile.read(path, dtype="float32"))
    except (soundfile.SoundFileError, VlbrError) as error:
        raise VlbrError(f"{path}: {error}") from None


def write_wav(path: str | Path, waveform: Tensor, force: bool = False) -> None:
    """Write ``(N,)`` at 16 kHz as a 16-bit WAV file, whole or not at all."""
    with atomic_write(path, force) as file:
        samples = waveform.detach().cpu().clamp(-1, 1).numpy()
        soundfile.write(file, samples, SAMPLE_RATE, "PCM_16", format="WAV")
