"""Compare a decoded recording with its original, frame by frame, in flat memory.

The decoded audio may come from any codec, so it can be late, shorter or longer, narrow-band or
silent. The delay is removed, what is missing counts as silence, and a surplus is left out.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from vlbr_torch import ops
from vlbr_torch.audio.framing import frames
from vlbr_torch.audio.pitch import track_pitch
from vlbr_torch.evaluation.metrics import distances
from vlbr_torch.evaluation.metrics.bandwidth import Band
from vlbr_torch.evaluation.metrics.delay import coarse_delay, fine_delay
from vlbr_torch.evaluation.metrics.estoi import estoi
from vlbr_torch.evaluation.spool import Spool

DISTORTION, ENERGY_ERROR = "distortion_db", "energy_error_db"
PITCH_ERROR, VOICING_ERROR = "pitch_error_cents", "voicing_error_percent"
ESTOI, STOI = "estoi", "stoi"

_HOP, _WINDOW, _FFT = 160, 400, 512
#: For each upper edge in Hz, an order and a warping that resolve the mel scale alike.
_MEL_CEPSTRA = {3400: (16, 0.28), 5000: (20, 0.34), 6800: (22, 0.39), 8000: (24, 0.42)}
_ENVELOPE_BINS = 129

#: Speech is within this many dB of the original's loudest frame.
_SPEECH_RANGE_DB = 40
#: A frame below this level, in dB of full scale, holds no more than the dither of 16-bit audio.
_SILENCE_DB = -90
#: No level is taken as lower than that of rounding to 16 bits, or one frame of zeros would decide
#: the energy error.
_FLOOR_DB = -101
#: A silent frame has been muted if the original's is louder by this many dB.
_MUTED_DB = 20
#: The most distortion of one frame. A muted frame has no spectrum, and is charged this.
_WORST_DISTORTION_DB = 30.0


class _Frames(NamedTuple):
    """``(T,)`` each, for frames of 10 ms. Levels are in dB of full scale, and F0 in Hz."""

    distortion: Tensor
    original_level: Tensor
    decoded_level: Tensor
    original_f0: Tensor
    decoded_f0: Tensor


def compare(original: Spool, decoded: Spool, band: Band) -> dict[str, float]:
    """Distortion and energy error within ``band``, pitch and voicing error, ESTOI and STOI.

    A figure is NaN where there is nothing to compare. All are, if the original is silent.
    """
    delay = coarse_delay(original, decoded)
    chunks, intelligibilities = [], []
    for start, stop in original.spans(_HOP):
        clean, coded = original.read(start, stop), decoded.read(start + delay, stop + delay)
        intelligibilities.append([estoi(clean, coded), estoi(clean, coded, extended=False)])
        lag = delay + fine_delay(clean, coded)
        chunks.append(_compare_frames(clean, decoded.read(start + lag, stop + lag), band))
    whole = _Frames(*map(torch.cat, zip(*chunks, strict=True)))

    threshold = max(whole.original_level.max().item() - _SPEECH_RANGE_DB, _SILENCE_DB)
    is_speech = whole.original_level > threshold
    if not is_speech.any():
        return dict.fromkeys(
            (DISTORTION, ENERGY_ERROR, PITCH_ERROR, VOICING_ERROR, ESTOI, STOI), math.nan
        )
    level_loss = whole.original_level - whole.decoded_level
    is_muted = (whole.decoded_level < _SILENCE_DB) & (level_loss > _MUTED_DB)
    distortion = whole.distortion.clamp(max=_WORST_DISTORTION_DB)
    distortion[is_muted] = _WORST_DISTORTION_DB
    pitch = distances.pitch_error(whole.original_f0, whole.decoded_f0)

    # A chunk counts by its speech, so that a long pause does not decide the recording's ESTOI.
    scores = torch.tensor(intelligibilities, dtype=torch.float64)
    speech_counts = torch.stack([(chunk.original_level > threshold).sum() for chunk in chunks])
    weights = speech_counts[:, None] * scores.isfinite()
    extended, plain = ((scores * weights).nansum(0) / weights.sum(0)).tolist()
    return {
        DISTORTION: distortion[is_speech].mean().item(),
        ENERGY_ERROR: level_loss[is_speech].square().mean().sqrt().item(),
        PITCH_ERROR: pitch.median_cents,
        VOICING_ERROR: pitch.voicing_percent,
        ESTOI: extended,
        STOI: plain,
    }


def _compare_frames(original: Tensor, decoded: Tensor, band: Band) -> _Frames:
    original_mcep, original_level = _analyze(original, band)
    decoded_mcep, decoded_level = _analyze(decoded, band)
    return _Frames(
        distances.frame_distortion(original_mcep, decoded_mcep),
        original_level,
        decoded_level,
        track_pitch(original, _HOP),
        track_pitch(decoded, _HOP),
    )


def _analyze(waveform: Tensor, band: Band) -> tuple[Tensor, Tensor]:
    """Mel-cepstra ``(T, M + 1)`` of one band of ``(N,)`` samples, and their levels ``(T,)``."""
    window = torch.blackman_window(_WINDOW)
    windowed = frames(waveform, _WINDOW, _HOP) * (window / window.norm())
    power = torch.fft.rfft(windowed, _FFT)[:, band.bins(_FFT)].abs().square()
    order, alpha = _MEL_CEPSTRA[band.high]
    mcep = ops.fit_mel_cepstrum(power, order, alpha)
    log_amplitude = mcep @ ops.log_spectrum_matrix(order, alpha, _ENVELOPE_BINS).to(mcep)
    level = 10 * (2 * log_amplitude).exp().mean(-1).log10()
    return mcep, level.clamp(min=_FLOOR_DB)
