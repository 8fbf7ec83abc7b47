"""pysptk's analysis and filter at order 24 and 5 ms, the yardsticks of both benchmarks."""

import numpy as np
import torch
from torch import Tensor

from vlbr_torch.audio.features import ALPHA
from vlbr_torch.audio.framing import frames
from vlbr_torch.io.extras import import_pysptk

pysptk = import_pysptk()

ORDER, HOP, WINDOW, FFT = 24, 80, 400, 512
EXAMPLE = pysptk.util.example_audio_file()


def windowed_frames(waveform: Tensor) -> Tensor:
    """``(N,)`` samples as ``(T, FFT)`` frames under a 25 ms Blackman window."""
    windowed = frames(waveform, WINDOW, HOP) * torch.blackman_window(WINDOW)
    return torch.nn.functional.pad(windowed, (0, FFT - WINDOW))


def sptk_mcep(windowed: np.ndarray) -> np.ndarray:
    """``(T, FFT)`` frames to ``(T, ORDER + 1)``. The floor is for digital silence."""
    return pysptk.mcep(windowed, ORDER, ALPHA, etype=1, eps=1e-20)


def sptk_mlsa(excitation: np.ndarray, mcep: np.ndarray) -> np.ndarray:
    """Filter ``(T * HOP,)`` samples by ``(T, ORDER + 1)`` mel-cepstra."""
    synthesizer = pysptk.synthesis.Synthesizer(pysptk.synthesis.MLSADF(ORDER, ALPHA), HOP)
    return synthesizer.synthesis(excitation, pysptk.mc2b(mcep, ALPHA))
