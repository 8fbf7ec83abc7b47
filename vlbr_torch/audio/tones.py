"""Taking out beeps, whistles and dial tones, which a speech model would turn into vowels."""

import torch
from torch import Tensor
from torch.nn import functional

from vlbr_torch.audio.activity import HOP, detect_activity, nearby_max
from vlbr_torch.audio.framing import frames
from vlbr_torch.audio.spectra import power_of

_WINDOW = 512
_LOWEST_BIN, _LOWEST_PURE_BIN, _LOBE = 3, 12, 7  # of 31 Hz
#: A tone keeps a measure below so many dB for so many frames. Each limit lies at least 3 dB under
#: the least that was found in two hours of adults' and children's speech.
_STEADY = ((-38, 3), (-33, 6), (-27, 10), (-22, 20))
_PURE = ((-36, 3), (-26, 5))
_QUIETEST = 1e-8

#: The notch works on a finer spectrum: bins of 16 Hz, every 16 ms.
_NOTCH_WINDOW, _NOTCH_HOP = 1024, 256
_NOTCH_REACH = 3  # bins on each side of a partial
_STEADY_REACH, _HOLD_REACH = 6, 100  # frames on each side
#: Ratios of power. A partial varies by less than the first, and is at least the second of the peak.
_STEADY_RATIO, _WEAKEST_PARTIAL = 3.0, 1e-4
#: Frames of 20 ms on each side of a voice that are kept with it.
_VOICE_REACH = 15


def remove_tones(waveform: Tensor, lengths: Tensor) -> Tensor:
    """``(B, N)`` samples at 16 kHz without their tones. ``lengths`` is ``(B,)`` samples.

    A tone is notched out if a voice sounds under it. Otherwise its stretch becomes zeros, since
    the notch would leave a click at each end.
    """
    tonal = _tonal_frames(waveform.detach())
    if not (tonal.is_meta or tonal.any()):  # on a GPU, this wait saves hundreds of launches
        return waveform
    inside = torch.arange(waveform.shape[1], device=waveform.device) < lengths[:, None]
    partials = _partials(waveform.detach(), tonal) * inside
    rest = waveform.detach() - partials
    power = frames(partials, HOP, HOP).square().mean(2)
    sounding = power * _STEADY_RATIO > nearby_max(power * tonal, _HOLD_REACH) + _QUIETEST
    voice_under = detect_activity(rest, lengths).voiced & sounding & (_tonal_frames(rest) == 0)
    notched = nearby_max(voice_under.to(tonal.dtype), _VOICE_REACH)
    muted = tonal * (1 - notched)
    count = waveform.shape[1]
    return (waveform - partials * _to_samples(notched, count)) * (1 - _to_samples(muted, count))


def _to_samples(values: Tensor, count: int) -> Tensor:
    """``(B, count)`` straight lines between the centres of ``(B, T)`` frames."""
    lines = functional.interpolate(values[:, None], scale_factor=HOP, mode="linear")[:, 0]
    return functional.pad(lines[:, HOP // 2 :], (0, HOP // 2), "replicate")[:, :count]


def _tonal_frames(waveform: Tensor) -> Tensor:
    """``(B, T)``: 1 in the 20 ms frames where a tone is most of what sounds, and otherwise 0.

    A tone is steadier than any voice, so that one frame's spectrum predicts the next, or it is a
    lone sinusoid above the pitch of speech.
    """
    window = torch.hann_window(_WINDOW, dtype=waveform.dtype, device=waveform.device)
    spectrum = torch.fft.rfft(frames(waveform, _WINDOW, HOP) * window)[..., _LOWEST_BIN:]
    power = power_of(spectrum)
    past = functional.pad(spectrum, (0, 0, 2, 0))
    predicted = past[:, 1:-1] * (past[:, 1:-1] * past[:, :-2].conj()).sgn()
    # Weighing by power leaves out the noise between the partials.
    error = (power_of(spectrum - predicted) * power).sum(2)
    surprise = (error + _QUIETEST**2) / (power.square().sum(2) + _QUIETEST**2)
    lobe, place = (_LOBE * functional.avg_pool1d(power, _LOBE, 1, _LOBE // 2)).max(2)
    impurity = 1 - lobe / (power.sum(2) + _QUIETEST)
    impurity = impurity.masked_fill(place + _LOWEST_BIN < _LOWEST_PURE_BIN, 1)
    # The two frames that predicted a tone are part of it, and its edges lie in two more.
    runs = [_runs(surprise, *limit, before=4) for limit in _STEADY]
    runs += [_runs(impurity, *limit, before=2) for limit in _PURE]
    return torch.stack(runs).amax(0)


def _partials(waveform: Tensor, tonal: Tensor) -> Tensor:
    """``(B, N)``: the steady partials of the tonal frames, for as long as they keep their power."""
    window = torch.hann_window(_NOTCH_WINDOW, dtype=waveform.dtype, device=waveform.device)
    spectrum = torch.stft(
        waveform, _NOTCH_WINDOW, _NOTCH_HOP, window=window, pad_mode="constant", return_complex=True
    )
    power = power_of(spectrum)  # (B, bins, frames)
    frame = torch.arange(power.shape[2], device=power.device) * _NOTCH_HOP // HOP
    tonal = tonal[:, None, frame.clamp_max(tonal.shape[1] - 1)]

    lowest = -nearby_max(-power, _STEADY_REACH)
    is_steady = nearby_max(power, _STEADY_REACH) < _STEADY_RATIO * lowest
    is_strong = power > _WEAKEST_PARTIAL * power.amax(1, keepdim=True)
    is_peak = power == nearby_max(power.mT, 1).mT
    partial_power = nearby_max(power * tonal * (is_steady & is_strong & is_peak), _HOLD_REACH)
    # Loud speech hides a tone from `_tonal_frames`, so a partial is followed into other frames.
    goes_on = (partial_power > 0) & (lowest * _STEADY_RATIO > partial_power)
    notch = nearby_max(goes_on.to(power.dtype), _STEADY_REACH + 2)
    # A whistle that glides has no steady partial, but it is the peak of its frames.
    notch = torch.maximum(notch, tonal * (power == power.amax(1, keepdim=True)))
    notch = nearby_max(notch.mT, _NOTCH_REACH).mT
    # `torch.istft` would make the host wait for a device, to check the window.
    segments = torch.fft.irfft(spectrum * notch, dim=1) * window[:, None]
    coverage = window.square()[None, :, None].expand(1, -1, segments.shape[2])
    count = waveform.shape[1]
    return _overlap_add(segments, count) / _overlap_add(coverage, count)


def _overlap_add(segments: Tensor, count: int) -> Tensor:
    """``(B, count)`` samples from the notch's ``(B, window, T)`` segments, which are centred."""
    length = _NOTCH_WINDOW + _NOTCH_HOP * (segments.shape[2] - 1)
    summed = functional.fold(segments, (1, length), (1, _NOTCH_WINDOW), stride=(1, _NOTCH_HOP))
    return summed[:, 0, 0, _NOTCH_WINDOW // 2 :][:, :count]


def _runs(measure: Tensor, decibels: float, count: int, before: int) -> Tensor:
    """``(B, T)``: 1 from ``before`` frames before such a run to two after it, and otherwise 0."""
    failed = functional.pad((measure > 10 ** (decibels / 10)).to(measure), (0, count - 1), value=1)
    starts = 1 - functional.max_pool1d(failed, count, 1)
    return functional.max_pool1d(functional.pad(starts, (count + 1, before)), count + 2 + before, 1)
