"""Which frequencies a recording holds, whatever the sample rate of its file."""

from typing import NamedTuple

import torch

from vlbr_torch.audio.framing import SAMPLE_RATE, frames
from vlbr_torch.evaluation.spool import Spool


class Band(NamedTuple):
    """A range of frequencies, in Hz."""

    low: int
    high: int

    def shared_with(self, other: "Band") -> "Band":
        """The frequencies that both bands hold."""
        return Band(max(self.low, other.low), min(self.high, other.high))

    def bins(self, fft_size: int) -> slice:
        """Where it lies in a real transform of so many samples at 16 kHz."""
        first, last = (round(hertz * fft_size / SAMPLE_RATE) for hertz in self)
        return slice(first, last + 1)


FULL_BAND = Band(0, SAMPLE_RATE // 2)

_FFT = 512
#: Every channel for speech passes this band, so the others are judged by its level.
_CORE = Band(300, 3000)
#: Each upper edge, and the band that is empty in audio that ends there. They are those of 8 kHz
#: audio, of 11 or 12 kHz audio, and of wideband telephony and many MP3s.
_UPPER_EDGES = {3400: Band(4500, 5200), 5000: Band(6200, 6800), 6800: Band(7400, 7900)}
#: A telephone's lower edge, and the band that it leaves empty.
_LOWER_EDGE, _BASS = 300, Band(90, 160)
#: How far below the core a band is empty, in dB. Speech itself can be 30 dB down at 7 kHz.
_EMPTY_TREBLE_DB, _EMPTY_BASS_DB = 40, 30


def occupied_band(audio: Spool) -> Band:
    """The standard band that a recording's long-term spectrum fills."""
    power = torch.zeros(_FFT // 2 + 1)
    for chunk in audio.chunks():
        windowed = frames(chunk, _FFT, _FFT // 2) * torch.blackman_window(_FFT)
        # The outermost frames hold the cuts, which are clicks of all frequencies.
        power += torch.fft.rfft(windowed).abs().square()[1:-1].sum(0)

    def is_empty(band: Band, decibels: float) -> bool:
        level, core = power[band.bins(_FFT)].median(), power[_CORE.bins(_FFT)].median()
        return bool(level < core * 10 ** (-decibels / 10))

    edges = [edge for edge, above in _UPPER_EDGES.items() if is_empty(above, _EMPTY_TREBLE_DB)]
    low = _LOWER_EDGE if is_empty(_BASS, _EMPTY_BASS_DB) else FULL_BAND.low
    return Band(low, min(edges, default=FULL_BAND.high))
