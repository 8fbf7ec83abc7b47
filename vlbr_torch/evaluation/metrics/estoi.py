"""Extended short-time objective intelligibility (Jensen and Taal 2016), by pystoi."""

import math
import warnings
from statistics import fmean

import numpy as np
import torch
from pystoi import stoi
from scipy.signal import correlate, correlation_lags, oaconvolve
from torch import Tensor

from vlbr_torch.audio.framing import SAMPLE_RATE

# In samples. The measure compares stretches of 384 ms, and takes megabytes for each second.
_SHORTEST, _LONGEST = 384 * SAMPLE_RATE // 1000, 60 * SAMPLE_RATE
_SMOOTHING, _MOST_DELAY = 20 * SAMPLE_RATE // 1000, 100 * SAMPLE_RATE // 1000


def estoi(original: Tensor, decoded: Tensor) -> float:
    """Compare ``(N,)`` and ``(N',)`` at 16 kHz, after removing a delay of up to 100 ms.

    1 is the best score. Less than 384 ms of sound gives NaN. A long recording gets the mean over
    equal pieces of at most a minute.
    """
    decoded = torch.nn.functional.pad(decoded, (0, len(original) - len(decoded)))
    count = math.ceil(len(original) / _LONGEST)
    pieces = (np.array_split(x.cpu().numpy(), count) for x in (original, decoded))
    scores = [score for pair in zip(*pieces, strict=True) if (score := _score(*pair)) is not None]
    return fmean(scores) if scores else math.nan


def _score(original: np.ndarray, decoded: np.ndarray) -> float | None:
    if len(original) < _SHORTEST or not original.any():
        return None
    start = _MOST_DELAY + _delay(original, decoded)
    aligned = np.pad(decoded, _MOST_DELAY)[start : start + len(original)]
    # pystoi dithers with NumPy's global generator, which decides the score of digital silence.
    state = np.random.get_state()
    np.random.seed(0)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Not enough STFT frames")
            return float(stoi(original, aligned, SAMPLE_RATE, extended=True))
    except RuntimeWarning:
        return None
    finally:
        np.random.set_state(state)


def _delay(original: np.ndarray, decoded: np.ndarray) -> int:
    """In samples, by the envelopes: a vocoder keeps those, and not the waveform."""
    early, late = (oaconvolve(abs(x), np.hanning(_SMOOTHING), "same") for x in (original, decoded))
    likeness = correlate(late - late.mean(), early - early.mean(), method="fft")
    lags = correlation_lags(len(late), len(early))
    near = abs(lags) <= _MOST_DELAY
    return int(lags[near][likeness[near].argmax()])
