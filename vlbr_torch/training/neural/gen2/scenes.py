"""Training speech as it might really arrive, beside what the codec should make of it.

The waveform is changed and analysed again, so the pitch tracker suffers as it does in use. A
voice is kept in the target, and a band limit can be; noise, rooms and distortion are not.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from fnmatch import fnmatchcase
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from vlbr_torch.audio import envelope
from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.audio.bands import BANDS, FEATURE_HOP, to_bands
from vlbr_torch.audio.features import Features
from vlbr_torch.audio.files import is_audio, read_audio
from vlbr_torch.audio.framing import frames
from vlbr_torch.audio.vocoder import vocode
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.folders import walk
from vlbr_torch.models.neural.hybrid import STATES
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.phonetics.phones import PAUSE
from vlbr_torch.training.data import augment, distortion
from vlbr_torch.training.data.corpora import Utterance
from vlbr_torch.training.data.dataset import UNKNOWN, frame_states
from vlbr_torch.training.data.spans import Span, SpanDataset

_SILENT = -20.0  # a log amplitude
#: Frames are taken in multiples of this for a faster voice, which keeps the FFT's length smooth.
_SPEED_STEP = 8


@dataclass(frozen=True)
class Augmentation:
    """The share of the stretches that gets each change. The rest stay as they were recorded.

    Attributes:
        damaged: Noise, a room, gain control or clipping.
        band_limited: Mostly a telephone, with its codec; a third are damaged too.
        higher: Played 1.1 to 1.4 times as fast, for the voice of a child.
        whispered: Resynthesised from noise.
        no_speech: Noise or a buzzer alone.
        perturbation: Strength, from 0 to 1, of a change of speaker and microphone that all get.
        noises, rooms: Folders of recorded noises and impulse responses, under ``data.root``.
            Without them, both are synthetic.
        held_out: Patterns for the names of files in those folders that are not to be used.
        widened: Whether the target of band-limited speech has the whole band.
        slopes: dB an octave, of which one is drawn for the lower edge of such speech.
        reverberant, clipped: The chances of a room and of clipping, in speech that is damaged.
    """

    damaged: float
    band_limited: float
    higher: float
    whispered: float
    no_speech: float
    perturbation: float
    noises: Path | None = None
    rooms: Path | None = None
    held_out: Sequence[str] = ()
    widened: bool = False
    slopes: Sequence[float] = (24,)
    reverberant: float = 0.25
    clipped: float = 0.12

    def __post_init__(self) -> None:
        if min(*self.shares, self.perturbation) < 0 or max(sum(self.shares), self.perturbation) > 1:
            raise VlbrError("augmentation: the shares, together, and perturbation go from 0 to 1")
        if not (0 <= self.reverberant <= 1 and 0 <= self.clipped <= 1):
            raise VlbrError("augmentation: reverberant and clipped go from 0 to 1")
        if min(self.slopes, default=0) <= 0:
            raise VlbrError("augmentation.slopes needs one or more values, all above 0")

    @property
    def shares(self) -> tuple[float, ...]:
        """The first five."""
        return astuple(self)[:5]


class Scene(NamedTuple):
    """T frames of 10 ms.

    Attributes:
        span: Where the speech comes from, if there is any.
        frames: ``(T,)`` the frame of the span that each stands for.
        heard, heard_f0: ``(T, 40)`` bands and ``(T,)`` Hz, as the sender finds them.
        clean, f0, aperiodicity: The targets.
        waveform: ``(160 T,)`` as it reaches the sender, but without the ``perturbation``.
    """

    span: Span | None
    frames: Tensor
    heard: Tensor
    heard_f0: Tensor
    clean: Tensor
    f0: Tensor
    aperiodicity: Tensor
    waveform: Tensor

    def states(self, find: Callable[[Utterance], Alignment | None] | None) -> Tensor:
        """``(T,)`` true states, or ``UNKNOWN``. ``find`` gives an alignment if there is one."""
        if self.span is None:
            return PAUSE * STATES + torch.arange(len(self.frames)) * STATES // len(self.frames)
        if find and (alignment := find(self.span.utterance)):
            return frame_states(alignment)[self.span.first + self.frames]
        return torch.full_like(self.frames, UNKNOWN)


class Scenes:
    """Draws a `Scene` by torch's global generator. ``root`` is the data's."""

    def __init__(self, augmentation: Augmentation, root: Path) -> None:
        self.augmentation = augmentation
        self._noises, self._rooms = (
            _listed(root / folder, augmentation.held_out) if folder else []
            for folder in (augmentation.noises, augmentation.rooms)
        )

    def draw(self, dataset: SpanDataset, length: int, augmented: bool) -> Scene:
        """A scene of ``length`` frames."""
        edges = torch.tensor(self.augmentation.shares).cumsum(0) * augmented
        kind = int((edges <= torch.rand(())).sum())
        damaged, band_limited, higher, whispered, no_speech = (kind == each for each in range(5))
        speed = 1.1 + 0.3 * float(torch.rand(())) if higher else 1
        taken = _SPEED_STEP * math.ceil(length * speed / _SPEED_STEP) if higher else length
        span, index, stored = dataset.draw(taken)
        waveform, analyzer = stored["waveform"].flatten(), replace(dataset.analyzer, bands=0)
        heard = clean = Features(stored["mcep"], stored["f0"], stored["aperiodicity"], FEATURE_HOP)

        if damaged:
            heard = analyzer(waveform := self._damage(waveform))
        elif band_limited:
            waveform, heard, clean = self._band_limited(waveform, clean, analyzer)
        elif higher:
            chosen = torch.arange(length) * taken // length
            heard = analyzer(waveform := distortion.stretched(waveform, length * FEATURE_HOP))
            index, clean = (
                index[chosen],
                replace(heard, aperiodicity=stored["aperiodicity"][chosen]),
            )
        elif whispered:
            heard = analyzer(waveform := _whisper(clean))
            clean = replace(clean, mcep=heard.mcep, f0=torch.zeros(length))
        elif no_speech:
            heard = analyzer(waveform := self._sound_alone(waveform))
            silence = functional.pad(torch.full((length, 1), _SILENT), (0, BANDS - 1))
            clean = replace(clean, mcep=silence, f0=torch.zeros(length))

        mcep, f0 = torch.stack([heard.mcep, clean.mcep]), torch.stack([heard.f0, clean.f0])
        if strength := self.augmentation.perturbation * augmented:
            bands, f0 = augment.new_voice(mcep, f0, strength)
        else:
            bands = to_bands(mcep)
        assert clean.aperiodicity is not None
        found = bands[0], f0[0], bands[1], f0[1], clean.aperiodicity
        return Scene(None if no_speech else span, index, *found, waveform)

    def _damage(self, waveform: Tensor) -> Tensor:
        around = {self._room: self.augmentation.reverberant, self._noisy: 0.72}
        electrical = {distortion.hum: 0.05, distortion.gain_control: 0.1}
        clipped = {distortion.clip: self.augmentation.clipped}
        return distortion.some_of(waveform, {**around, **electrical, **clipped})

    def _band_limited(
        self, waveform: Tensor, clean: Features, analyzer: Analyzer
    ) -> tuple[Tensor, Features, Features]:
        """What arrives, its analysis, and the target."""
        noisy, narrow, coded = (torch.rand(3) < torch.tensor([1 / 3, 0.8, 0.6])).tolist()
        top = torch.empty(()).uniform_(*((3300, 3900) if narrow else (3900, 7000))).item()
        both = torch.stack([self._damage(waveform) if noisy else waveform, waveform])
        slopes = self.augmentation.slopes
        slope = slopes[int(torch.randint(len(slopes), ())) if len(slopes) > 1 else 0]
        arrived, wanted = distortion.band_limit(both, top, slope)
        arrived = distortion.telephone_codec(arrived) if narrow and coded else arrived
        heard = analyzer(arrived)
        if self.augmentation.widened:
            return arrived, heard, clean
        mcep = heard.mcep
        if noisy or (narrow and coded):
            segments = frames(wanted, envelope.FRAME, FEATURE_HOP)
            mcep = envelope.envelope(segments, clean.f0, analyzer.order)
        return arrived, heard, replace(clean, mcep=mcep)

    def _room(self, waveform: Tensor) -> Tensor:
        return distortion.room(waveform, _one_of(self._rooms, 0.4))

    def _noisy(self, waveform: Tensor) -> Tensor:
        return distortion.mix(waveform, self._noise(waveform), -22, -2)

    def _noise(self, like: Tensor) -> Tensor:
        recorded = _one_of(self._noises, 0.7)
        if recorded is None:
            return distortion.coloured_noise(like)
        step = 1 if torch.rand(()) < 0.7 else -1
        at = torch.randint(len(recorded), ()) + step * torch.arange(len(like))
        return recorded[at % len(recorded)]

    def _sound_alone(self, like: Tensor) -> Tensor:
        sound = distortion.buzzer(like) if torch.rand(()) < 0.35 else self._noise(like)
        if torch.rand(()) < 0.4:  # a burst
            start, end = torch.randint(len(like), (2,)).sort().values
            sound = sound * ((time := torch.arange(len(like))) >= start) * (time < end)
        floor = 1e-4 * distortion.coloured_noise(like)
        return distortion.mix(floor, sound, 20, 70)


def _whisper(features: Features) -> Tensor:
    """Noise through the speech's spectra, with the weak low end that a whisper has."""
    mcep = features.mcep.clone()
    mcep[:, 1] -= (0.4 + 0.9 * torch.rand(())) * (features.f0 > 0)
    mcep[:, 0] -= 0.7 * torch.rand(()) * (features.f0 > 0)
    start = int(torch.randint(1 << 16, ()))
    hiss = vocode(Features(mcep, torch.zeros_like(features.f0), None, features.hop), start)
    return distortion.mix(distortion.band_limit(hiss, 8000), torch.randn_like(hiss), -50, -25)


def _listed(folder: Path, held_out: Sequence[str]) -> list[Path]:
    if not folder.is_dir():
        raise VlbrError(f"{folder}: no such folder")
    files = walk(folder, without_outputs=True)
    kept = (path for path in files if not any(fnmatchcase(path.name, p) for p in held_out))
    if not (found := sorted(filter(is_audio, kept))):
        raise VlbrError(f"{folder}: holds no audio")
    return found


def _one_of(paths: Sequence[Path], chance: float) -> Tensor | None:
    if not paths or torch.rand(()) >= chance:
        return None
    return _read(paths[int(torch.randint(len(paths), ()))])


_read = lru_cache(512)(read_audio)
