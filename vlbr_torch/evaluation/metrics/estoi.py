"""Short-time objective intelligibility, plain and extended (Jensen and Taal 2016), by pystoi."""

import math
import warnings

import numpy as np
import torch
from pystoi import stoi
from torch import Tensor

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.evaluation.metrics.delay import fine_delay

#: The measure compares stretches of this many samples.
_SHORTEST = 384 * SAMPLE_RATE // 1000


def estoi(original: Tensor, decoded: Tensor, extended: bool = True) -> float:
    """Compare ``(N,)`` and ``(N',)`` at 16 kHz, after removing a delay of up to 100 ms.

    1 is the best score. Less than 384 ms of sound gives NaN. It takes megabytes for each second.
    Without ``extended``, this is STOI.
    """
    if len(original) < _SHORTEST or not original.any():
        return math.nan
    decoded = torch.nn.functional.pad(decoded, (0, len(original) - len(decoded)))
    delay = fine_delay(original, decoded)
    aligned = torch.nn.functional.pad(decoded, (-delay, delay))  # a negative margin cuts
    # pystoi dithers with NumPy's global generator, which decides the score of digital silence.
    state = np.random.get_state()
    np.random.seed(0)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Not enough STFT frames")
            clean, coded = original.cpu().numpy(), aligned.cpu().numpy()
            return float(stoi(clean, coded, SAMPLE_RATE, extended))
    except RuntimeWarning:
        return math.nan
    finally:
        np.random.set_state(state)
