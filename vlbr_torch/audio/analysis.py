"""From a waveform to vocoder parameters."""

from dataclasses import asdict, dataclass
from typing import Self

import torch
from torch import Tensor

from vlbr_torch import ops
from vlbr_torch.audio import envelope
from vlbr_torch.audio.features import ALPHA, Features
from vlbr_torch.audio.framing import cache_blocks, frames
from vlbr_torch.audio.pitch import track_pitch
from vlbr_torch.audio.rapt import rapt
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.extras import import_pysptk
from vlbr_torch.io.storage import Part
from vlbr_torch.ops.modes import eager, full_precision

_WINDOW, _FFT = 400, 512


@dataclass(frozen=True)
class Analyzer:
    """Settings of the analysis; call it on a waveform.

    Attributes:
        hop: Samples between frames.
        order: Order of the mel-cepstra.
        spectrum: ``"mcep"`` is mel-cepstral analysis under a 25 ms window. ``"adaptive"`` follows
            the pitch, and keeps the harmonics of a high voice out of the envelope.
        bands: Bands of aperiodicity, or 0 for none.
        backend: ``"pysptk"`` takes RAPT's pitch and SPTK's ``mcep``, which have no gradients.
    """

    hop: int = 80
    order: int = 24
    spectrum: str = "mcep"
    bands: int = 0
    backend: str = "torch"

    def __post_init__(self) -> None:
        if self.spectrum not in ("mcep", "adaptive") or self.backend not in ("torch", "pysptk"):
            raise VlbrError("features: spectrum is mcep or adaptive, and backend torch or pysptk")
        if self.hop not in (80, 160) or not 0 < self.order < 64 or not 0 <= self.bands <= 64:
            raise VlbrError("features: hop is 80 or 160, order below 64, and bands at most 64")

    @eager
    @full_precision
    def __call__(self, waveform: Tensor) -> Features:
        """Analyse ``(N,)`` or ``(B, N)`` samples at 16 kHz into ``frame_count(N, hop)`` frames."""
        f0 = (rapt if self.backend == "pysptk" else track_pitch)(waveform, self.hop)
        segments = cache_blocks(frames(waveform, envelope.FRAME, self.hop))
        blocks = list(zip(segments, f0.split(segments[0].shape[-2], -1), strict=True))
        mcep = torch.cat([self._mcep(*block) for block in blocks], -2)
        if not self.bands:
            return Features(mcep, f0, None, self.hop)
        noise = torch.cat([envelope.aperiodicity(*block, self.bands) for block in blocks], -2)
        return Features(mcep, f0, noise, self.hop)

    def _mcep(self, segments: Tensor, f0: Tensor) -> Tensor:
        if self.spectrum == "adaptive":
            return envelope.envelope(segments, f0, self.order)
        start = (envelope.FRAME - _WINDOW) // 2
        window = torch.blackman_window(_WINDOW, dtype=segments.dtype, device=segments.device)
        windowed = segments[..., start : start + _WINDOW] * (window / window.norm())
        windowed = torch.nn.functional.pad(windowed, (0, _FFT - _WINDOW))
        if self.backend == "torch":
            return ops.mel_cepstrum(windowed, order=self.order, alpha=ALPHA)
        flat = windowed.detach().reshape(-1, _FFT).double().cpu().numpy()
        mcep = import_pysptk().mcep(flat, self.order, ALPHA, etype=1, eps=envelope.POWER_FLOOR)
        return torch.from_numpy(mcep).to(windowed).reshape(*f0.shape, -1)

    def to_part(self) -> Part:
        """The settings, as a model stores them."""
        return Part({"kind": "analyzer", **asdict(self)}, {})

    @classmethod
    def from_part(cls, part: Part) -> Self:
        """The inverse of `to_part`."""
        return cls(**part.options("analyzer"))


class RecordingAnalyzer(Analyzer):
    """An analysis whose features keep the samples that they came from."""

    def __call__(self, waveform: Tensor) -> Features:
        features = super().__call__(waveform)
        object.__setattr__(features, "waveform", waveform)
        return features
