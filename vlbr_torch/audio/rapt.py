"""SPTK's RAPT pitch tracker, made repeatable and put on our frames."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from vlbr_torch.audio.framing import SAMPLE_RATE, frame_count
from vlbr_torch.audio.pitch import F0_MAX, F0_MIN
from vlbr_torch.io.extras import import_pysptk

#: Samples that RAPT correlates, from a frame's first sample on, with those a period later.
_WINDOW = 120
#: Samples by which the audio is delayed: half of that window and of a period at 150 Hz.
_DELAY = 112
#: RAPT refuses very short input, and gives nothing for the last few frames.
_TAIL = 1600
#: Neighbouring frames further apart than this share of F0 lie on either side of a jump.
_JUMP = 0.2


def rapt(waveform: Tensor, hop: int) -> Tensor:
    """F0 in Hz, 0 where unvoiced: ``(..., N)`` at 16 kHz gives ``(..., frame_count(N, hop))``."""
    pysptk = import_pysptk()
    samples = waveform.shape[-1]
    rows = waveform.detach().reshape(-1, samples).float() * 32768
    tracks = []
    for row in pad(rows, (_DELAY, _TAIL)).cpu().numpy():
        _reset_dither()
        tracks.append(torch.from_numpy(pysptk.rapt(row, SAMPLE_RATE, hop, min=F0_MIN, max=F0_MAX)))
    f0 = _centre(torch.stack(tracks), hop)[:, : frame_count(samples, hop)]
    return f0.to(waveform).reshape(*waveform.shape[:-1], -1)


def _reset_dither() -> None:
    """Make the noise that RAPT adds to its input the same at every call.

    SPTK draws Gaussian numbers in pairs, and keeps an unused one for whoever asks next. One is
    waiting if two draws from the same seed differ.
    """
    pysptk = import_pysptk()

    def draw(count: int) -> list[float]:
        return pysptk.excite(np.zeros(2), count, gaussian=True, seed=7919).tolist()

    if draw(2) != draw(2):
        draw(1)


def _centre(f0: Tensor, hop: int) -> Tensor:
    """Interpolate ``(B, T)`` at each frame's first sample. The delay alone suits only 150 Hz."""
    late = ((_WINDOW + SAMPLE_RATE / f0.clamp_min(F0_MIN)) / 2 - _DELAY) / hop
    other = torch.where(late > 0, pad(f0, (1, -1)), pad(f0, (-1, 1)))
    return torch.where((other - f0).abs() < _JUMP * f0, f0.lerp(other, late.abs()), f0)
