"""From a stretch of clean speech to a training example: the sender's input, and the target.

The waveform is changed and analysed again, so the pitch tracker suffers as it does in use. A
change of voice is kept in the target, and a band limit can be. Noise, rooms and distortion are
not. Everything here draws from torch's global generator.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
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
from vlbr_torch.audio.warping import band_centres, warp
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.folders import walk
from vlbr_torch.models.neural.hybrid import STATES
from vlbr_torch.phonetics.phones import PAUSE
from vlbr_torch.training.data import distortion
from vlbr_torch.training.data.distortion import uniform
from vlbr_torch.training.data.sampler import Stretch

_SILENT = -20.0  # a log amplitude
_SLOWEST, _FASTEST = 1.1, 1.4  # the speeds of a higher voice
#: Frames are taken in multiples of this for a higher voice, which keeps the FFT's length smooth.
_SPEED_STEP = 8
_COLOUR_ORDERS = 14  # cepstra of a random microphone


@dataclass(frozen=True)
class Augmentation:
    """The config's ``augmentation``. A stretch gets at most one of the first five changes.

    Attributes:
        damaged: The probability of noise, a room, hum, gain control or clipping.
        band_limited: That of a narrow band, mostly a telephone's. A third are damaged too.
        higher: That of playing it 1.1 to 1.4 times as fast, for the voice of a child.
        whispered: That of resynthesising it from noise.
        no_speech: That of a noise or a buzzer in its place.
        perturbation: Strength, from 0 to 1, of a change of speaker and microphone that all get.
        noises, rooms: Folders of recorded noises and impulse responses, under ``data.root``.
            Without them, both are synthetic.
        held_out: Patterns for the names of files in those folders that are not to be used.
        widened: Whether the target of band-limited speech has the whole band.
        slopes: dB an octave, of which one is drawn for the lower edge of such speech.
        reverberant, clipped: The probabilities of a room and of clipping, in damaged speech.
    """

    damaged: float = 0.0
    band_limited: float = 0.0
    higher: float = 0.0
    whispered: float = 0.0
    no_speech: float = 0.0
    perturbation: float = 0.0
    noises: Path | None = None
    rooms: Path | None = None
    held_out: Sequence[str] = ()
    widened: bool = True
    slopes: Sequence[float] = (24, 72, 200)
    reverberant: float = 0.33
    clipped: float = 0.22

    def __post_init__(self) -> None:
        for name in (*self.probabilities, "perturbation", "reverberant", "clipped"):
            if not 0 <= getattr(self, name) <= 1:
                raise VlbrError(f"augmentation.{name} goes from 0 to 1")
        if sum(self.probabilities.values()) > 1:
            raise VlbrError(f"augmentation: {', '.join(self.probabilities)} add up to more than 1")
        if min(self.slopes, default=0) <= 0:
            raise VlbrError("augmentation.slopes needs one or more values, all above 0")

    @property
    def probabilities(self) -> dict[str, float]:
        """Those of the five exclusive changes, by name."""
        names = ("damaged", "band_limited", "higher", "whispered", "no_speech")
        return {name: getattr(self, name) for name in names}


class Example(NamedTuple):
    """T frames of 10 ms to train on. A batch has these fields as its keys.

    Attributes:
        input_waveform: ``(160 T,)`` as it reaches the sender.
        input_bands, input_f0: ``(T, 40)`` log amplitudes and ``(T,)`` Hz, as the sender finds them.
        target_waveform, target_bands, target_f0, target_aperiodicity: What should be decoded.
        states, labels: See `Stretch`.
        has_speech: False for a noise or a buzzer alone.
        is_perturbed: Whether the bands and F0 are those of another speaker than the waveforms.
    """

    input_waveform: Tensor
    input_bands: Tensor
    input_f0: Tensor
    target_waveform: Tensor
    target_bands: Tensor
    target_f0: Tensor
    target_aperiodicity: Tensor
    states: Tensor
    labels: Tensor
    has_speech: Tensor
    is_perturbed: Tensor


class _Changed(NamedTuple):
    """The ``(N,)`` samples that reach the sender, their analysis, and the target."""

    waveform: Tensor
    features: Features
    target: Stretch


class Augmenter:
    """Makes examples of ``length`` frames. ``root`` is the data's.

    Attributes:
        spare_frames: How many frames more than that a stretch must have, to be played faster.
    """

    def __init__(self, settings: Augmentation, length: int, analyzer: Analyzer, root: Path) -> None:
        self.settings, self.length = settings, length
        self.spare_frames = self._frames_at_speed(_FASTEST) - length if settings.higher else 0
        self._analyzer = replace(analyzer, bands=0)  # no sender reads the aperiodicity
        self._noises = audio_files(root, settings.noises, settings.held_out)
        self._rooms = audio_files(root, settings.rooms, settings.held_out)

    def __call__(self, stretch: Stretch, augmented: bool = True) -> Example:
        """An example with a random change, or with none if it is not ``augmented``."""
        change = self._draw_change() if augmented else "none"
        if change != "higher":
            stretch = stretch.select(slice(self.length))
        changes: dict[str, Callable[[Stretch], _Changed]] = {
            "none": self._unchanged,
            "damaged": self._damaged,
            "band_limited": self._band_limited,
            "higher": self._higher,
            "whispered": self._whispered,
            "no_speech": self._no_speech,
        }
        waveform, features, target = changes[change](stretch)

        mcep, f0 = torch.stack([features.mcep, target.mcep]), torch.stack([features.f0, target.f0])
        strength = self.settings.perturbation if augmented else 0
        bands, f0 = perturb_speaker(mcep, f0, strength) if strength else (to_bands(mcep), f0)
        return Example(
            input_waveform=waveform,
            input_bands=bands[0],
            input_f0=f0[0],
            target_waveform=target.waveform.flatten(),
            target_bands=bands[1],
            target_f0=f0[1],
            target_aperiodicity=target.aperiodicity,
            states=target.states,
            labels=target.labels,
            has_speech=torch.tensor(change != "no_speech"),
            is_perturbed=torch.tensor(strength > 0),
        )

    def _draw_change(self) -> str:
        remaining = uniform(0, 1)
        for name, probability in self.settings.probabilities.items():
            remaining -= probability
            if remaining < 0:
                return name
        return "none"

    def _unchanged(self, stretch: Stretch) -> _Changed:
        features = Features(stretch.mcep, stretch.f0, None, FEATURE_HOP)
        return _Changed(stretch.waveform.flatten(), features, stretch)

    def _damaged(self, stretch: Stretch) -> _Changed:
        waveform = self._damage(stretch.waveform.flatten())
        return _Changed(waveform, self._analyzer(waveform), stretch)

    def _band_limited(self, stretch: Stretch) -> _Changed:
        is_damaged, is_telephone = uniform(0, 1) < 1 / 3, uniform(0, 1) < 0.8
        top = uniform(3300, 3900) if is_telephone else uniform(3900, 7000)
        slope = self.settings.slopes[int(torch.randint(len(self.settings.slopes), ()))]
        clean = stretch.waveform.flatten()
        both = torch.stack([self._damage(clean) if is_damaged else clean, clean])
        waveform, narrow = distortion.band_limit(both, top, slope)
        if is_telephone and uniform(0, 1) < 0.6:
            waveform = distortion.telephone_codec(waveform)
        if not self.settings.widened:
            segments = frames(narrow, envelope.FRAME, FEATURE_HOP)
            mcep = envelope.envelope(segments, stretch.f0, self._analyzer.order)
            stretch = stretch._replace(waveform=narrow, mcep=mcep)
        return _Changed(waveform, self._analyzer(waveform), stretch)

    def _higher(self, stretch: Stretch) -> _Changed:
        taken = self._frames_at_speed(uniform(_SLOWEST, _FASTEST))
        samples = self.length * FEATURE_HOP
        waveform = distortion.stretched(stretch.waveform[:taken].flatten(), samples)
        features = self._analyzer(waveform)
        target = stretch.select(torch.arange(self.length) * taken // self.length)
        target = target._replace(waveform=waveform, mcep=features.mcep, f0=features.f0)
        return _Changed(waveform, features, target)

    def _whispered(self, stretch: Stretch) -> _Changed:
        """Noise through the speech's spectra, with the weak low end that a whisper has."""
        mcep, voiced, unvoiced = stretch.mcep.clone(), stretch.f0 > 0, torch.zeros(self.length)
        mcep[:, 0] -= uniform(0, 0.7) * voiced
        mcep[:, 1] -= uniform(0.4, 1.3) * voiced
        noise_start = int(torch.randint(1 << 16, ()))
        whisper = vocode(Features(mcep, unvoiced, None, FEATURE_HOP), noise_start)
        whisper = distortion.band_limit(whisper, 8000)
        waveform = distortion.mix(whisper, torch.randn_like(whisper), -50, -25)
        features = self._analyzer(waveform)
        target = stretch._replace(waveform=waveform, mcep=features.mcep, f0=unvoiced)
        return _Changed(waveform, features, target)

    def _no_speech(self, stretch: Stretch) -> _Changed:
        silence = torch.zeros(self.length * FEATURE_HOP)
        sound = distortion.buzzer(silence) if uniform(0, 1) < 0.35 else self._noise(silence)
        if uniform(0, 1) < 0.4:  # a burst
            time = torch.arange(len(sound))
            start, end = torch.randint(len(sound), (2,)).sort().values
            sound = sound * (time >= start) * (time < end)
        waveform = distortion.mix(1e-4 * distortion.coloured_noise(silence), sound, 20, 70)
        target = stretch._replace(
            waveform=silence,
            mcep=functional.pad(torch.full((self.length, 1), _SILENT), (0, BANDS - 1)),
            f0=torch.zeros(self.length),
            states=PAUSE * STATES + torch.arange(self.length) * STATES // self.length,
            labels=torch.zeros_like(stretch.labels),
        )
        return _Changed(waveform, self._analyzer(waveform), target)

    def _frames_at_speed(self, speed: float) -> int:
        return _SPEED_STEP * math.ceil(self.length * speed / _SPEED_STEP)

    def _damage(self, waveform: Tensor) -> Tensor:
        probabilities: dict[Callable[[Tensor], Tensor], float] = {
            self._add_room: self.settings.reverberant,
            self._add_noise: 0.72,
            distortion.hum: 0.05,
            distortion.gain_control: 0.1,
            distortion.clip: self.settings.clipped,
        }
        return distortion.some_of(waveform, probabilities)

    def _add_room(self, waveform: Tensor) -> Tensor:
        return distortion.room(waveform, _random_recording(self._rooms, 0.4))

    def _add_noise(self, waveform: Tensor) -> Tensor:
        return distortion.mix(waveform, self._noise(waveform), -22, -2)

    def _noise(self, like: Tensor) -> Tensor:
        recorded = _random_recording(self._noises, 0.7)
        if recorded is None:
            return distortion.coloured_noise(like)
        direction = 1 if uniform(0, 1) < 0.7 else -1
        time = torch.randint(len(recorded), ()) + direction * torch.arange(len(like))
        return recorded[time % len(recorded)]


def perturb_speaker(mcep: Tensor, f0: Tensor, strength: float) -> tuple[Tensor, Tensor]:
    """Bands and F0 with another vocal tract length, pitch, microphone and level.

    ``mcep`` is ``(..., T, 40)`` and ``f0`` ``(..., T)``. All of them get the same change.
    """
    order = torch.arange(float(BANDS))
    lengthening = strength * uniform(-1, 1)
    centres = warp(band_centres(BANDS).float(), 0.075 * lengthening)
    bands = mcep @ (order[:, None] * centres).cos()
    microphone = 0.22 * torch.randn(BANDS) / order.clamp_min(1) * (order < _COLOUR_ORDERS)
    colour = to_bands(microphone) + uniform(-2, 1)
    pitch_factor = math.exp(strength * uniform(-0.15, 0.15) - 0.15 * lengthening)
    return bands + strength * colour, f0 * pitch_factor


def audio_files(root: Path, folder: Path | None, held_out: Sequence[str]) -> list[Path]:
    """The recordings in a folder under ``root``, without those whose names are held out."""
    if folder is None:
        return []
    folder = root / folder
    if not folder.is_dir():
        raise VlbrError(f"{folder}: no such folder")
    files = walk(folder, without_outputs=True)
    kept = (path for path in files if not any(fnmatchcase(path.name, name) for name in held_out))
    recordings = sorted(filter(is_audio, kept))
    if not recordings:
        raise VlbrError(f"{folder}: holds no audio")
    return recordings


def _random_recording(paths: Sequence[Path], probability: float) -> Tensor | None:
    if not paths or uniform(0, 1) >= probability:
        return None
    return _read_cached(paths[int(torch.randint(len(paths), ()))])


_read_cached = lru_cache(512)(read_audio)
