"""How late decoded speech is, by the envelopes: a vocoder keeps those, and not the waveform."""

import numpy as np
import torch
from scipy.signal import correlate, correlation_lags, oaconvolve
from torch import Tensor

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.evaluation.spool import Spool

# In samples.
_SMOOTHING = 20 * SAMPLE_RATE // 1000
_FINE_REACH = 100 * SAMPLE_RATE // 1000
_COARSE_STEP, _COARSE_REACH = 10 * SAMPLE_RATE // 1000, 2 * SAMPLE_RATE

#: Envelopes that correlate less than this at their best lag are matched by chance.
_LEAST_CORRELATION = 0.5


def coarse_delay(original: Spool, decoded: Spool) -> int:
    """The delay in samples, to the nearest 10 ms, or 0 if no delay makes the two alike.

    It is looked for within 2 s, and further by as much as ``decoded`` is the longer.
    """
    early, late = _coarse_envelope(original), _coarse_envelope(decoded)
    late = np.pad(late, (0, max(0, len(early) - len(late))))
    reach = _COARSE_REACH // _COARSE_STEP
    lag, correlation = _best_lag(early, late, -reach, reach + len(late) - len(early))
    return lag * _COARSE_STEP if correlation >= _LEAST_CORRELATION else 0


def fine_delay(original: Tensor, decoded: Tensor) -> int:
    """The delay in samples between two ``(N,)`` waveforms, within 100 ms."""
    window = np.hanning(_SMOOTHING)
    early, late = (oaconvolve(x.abs().cpu().numpy(), window, "same") for x in (original, decoded))
    lag, _ = _best_lag(early, late, -_FINE_REACH, _FINE_REACH)
    return lag


def _coarse_envelope(audio: Spool) -> np.ndarray:
    steps = []
    for chunk in audio.chunks(_COARSE_STEP):
        padded = torch.nn.functional.pad(chunk, (0, -len(chunk) % _COARSE_STEP))
        steps.append(padded.view(-1, _COARSE_STEP).abs().mean(1).numpy())
    return np.concatenate(steps)


def _best_lag(early: np.ndarray, late: np.ndarray, least: int, most: int) -> tuple[int, float]:
    """The lag from ``least`` to ``most`` at which two envelopes correlate best, and how well."""
    early, late = early - early.mean(), late - late.mean()
    scale = np.linalg.norm(early) * np.linalg.norm(late)
    if not scale:
        return 0, 0.0
    lags = correlation_lags(len(late), len(early))
    allowed = (least <= lags) & (lags <= most)
    correlations = correlate(late, early, method="fft")[allowed] / scale
    return int(lags[allowed][correlations.argmax()]), float(correlations.max())
