"""Poor input to measure with. It shares no code with the augmentation that training uses."""

import subprocess
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy import linalg, signal
from torch import Tensor

from vlbr_torch.audio.convert import to_mono_16k
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.errors import VlbrError

_FLOAT_INPUT = ["-t", "f32", "-r", str(SAMPLE_RATE), "-c", "1", "-"]
_PCM_OUTPUT = ["-t", "raw", "-e", "signed", "-b", "16", "-c", "1", "-"]
_WINDOW, _HOP, _ORDER = 400, 80, 18  # of the linear prediction


def run(command: list[str], data: bytes) -> bytes:
    """What a program prints for this input."""
    try:
        return subprocess.run(command, input=data, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError) as error:
        raise VlbrError(f"{command[0]} is needed for this condition, and did not run") from error


def sox(waveform: Tensor, effects: str) -> bytes:
    """``(N,)`` float32 at 16 kHz after sox's effects, as mono 16-bit PCM."""
    command = ["sox", "-V1", "-R", *_FLOAT_INPUT, *_PCM_OUTPUT, *effects.split()]
    return run(command, waveform.numpy().tobytes())


def from_pcm(raw: bytes, rate: int) -> Tensor:
    """Mono 16-bit PCM as ``(N,)`` samples at 16 kHz."""
    return to_mono_16k(torch.frombuffer(bytearray(raw), dtype=torch.int16), rate)


def _with_effects(effects: str, waveform: Tensor, rate: int = SAMPLE_RATE) -> Tensor:
    return from_pcm(sox(waveform, f"{effects} rate {rate}"), rate)


def _whispered(waveform: Tensor) -> Tensor:
    """Noise through the linear predictors of the pre-emphasised speech, at its power."""
    speech = waveform.double().numpy()
    emphasised = np.pad(signal.lfilter([1, -0.9], 1, speech), (_WINDOW // 2, _WINDOW))
    window = signal.get_window("hann", _WINDOW)
    noise, pieces = np.random.default_rng(0), [np.zeros(_ORDER)]
    for start in range(0, len(speech), _HOP):
        frame = emphasised[start : start + _WINDOW] * window / np.linalg.norm(window)
        r = np.correlate(np.pad(frame, (0, _ORDER)), frame)
        r[0] = r[0] * 1.0001 + 1e-12
        a = np.r_[1, -linalg.solve_toeplitz(r[:-1], r[1:])]
        state = signal.lfiltic([1], a, pieces[-1][::-1])
        pieces.append(signal.lfilter([1], a, noise.normal(0, (a @ r) ** 0.5, _HOP), zi=state)[0])
    return torch.from_numpy(np.concatenate(pieces[1:])[: len(speech)]).float().clamp(-1, 1)


#: Each takes and gives ``(N,)`` samples at 16 kHz.
DEGRADATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "quiet": partial(_with_effects, "gain -30"),
    "clipped": partial(_with_effects, "gain -n 12"),
    "room": partial(_with_effects, "reverb 40"),
    "telephone": partial(_with_effects, "sinc 300-3400", rate=8000),
    "higher": partial(_with_effects, "pitch 500"),
    "whispered": _whispered,
}
