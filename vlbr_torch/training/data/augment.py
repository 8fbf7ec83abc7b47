"""What is to happen to each stretch of clean speech: the random half of augmentation.

Loader workers draw these plans by torch's global generator, and `batch` carries them out on the
device. A change of voice is kept in the target, and a band limit can be. Noise, rooms and
distortion are not.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import lru_cache
from itertools import compress
from pathlib import Path

import torch
from torch import Tensor
from torch.utils.data import default_collate

from vlbr_torch.audio.bands import FEATURE_HOP
from vlbr_torch.audio.files import is_audio, read_audio
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.folders import walk
from vlbr_torch.training.data import distortion, edits
from vlbr_torch.training.data.batch import Perturbation, Plan
from vlbr_torch.training.data.distortion import Effect, Mix, Noise, Sound, uniform
from vlbr_torch.training.data.sampler import Stretch

_SLOWEST, _FASTEST = 1.1, 1.4  # the speeds of a higher voice
#: Frames are taken in multiples of this for a higher voice, so that there are only a few speeds.
_SPEED_STEP = 8
#: libsndfile's names for GSM and G.721, which have no tensor form. None stands for µ-law.
_TELEPHONE_CODECS = ("GSM610", "G721_32", None)


@dataclass(frozen=True)
class Augmentation:
    """The config's ``augmentation``. A stretch gets at most one of the first eleven changes.

    Attributes:
        damaged: The probability of noise, a room, hum, gain control or clipping.
        band_limited: That of a narrow band, mostly a telephone's. A third are damaged too.
        higher: That of playing it 1.1 to 1.4 times as fast, for the voice of a child.
        whispered: That of resynthesising it from noise.
        no_speech: That of a noise or a buzzer in its place.
        word_alone: That of one aligned word, with silence around it. Half get a background.
        shuffled: That of its aligned words in a random order.
        held_vowel, high_note, much_higher, level_step: Those of the functions in `edits`.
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
    word_alone: float = 0.0
    shuffled: float = 0.0
    held_vowel: float = 0.0
    high_note: float = 0.0
    much_higher: float = 0.0
    level_step: float = 0.0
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
            names = [name for name, probability in self.probabilities.items() if probability]
            raise VlbrError(f"augmentation: {', '.join(names)} add up to more than 1")
        if min(self.slopes, default=0) <= 0:
            raise VlbrError("augmentation.slopes needs one or more values, all above 0")

    @property
    def probabilities(self) -> dict[str, float]:
        """Those of the exclusive changes, by name."""
        names = ("damaged", "band_limited", "higher", "whispered", "no_speech")
        edited = ("word_alone", "shuffled", "held_vowel", "high_note", "much_higher", "level_step")
        return {name: getattr(self, name) for name in (*names, *edited)}


class Augmenter:
    """Plans examples of ``length`` frames. ``root`` is the data's.

    Attributes:
        spare_frames: How many frames more than that a stretch must have, to be played faster.
    """

    def __init__(self, settings: Augmentation, length: int, root: Path) -> None:
        self.settings, self.length = settings, length
        self.spare_frames = self._frames_at_speed(_FASTEST) - length if settings.higher else 0
        self._noises = audio_files(root, settings.noises, settings.held_out)
        self._rooms = audio_files(root, settings.rooms, settings.held_out)

    def __call__(self, stretch: Stretch, augmented: bool = True) -> Plan:
        """A plan with a random change, or with none if it is not ``augmented``."""
        change = self._draw_change() if augmented else "none"
        if change != "higher":
            stretch = stretch.select(slice(self.length))
        changes: dict[str, Callable[[Stretch], Plan]] = {
            "none": Plan,
            "damaged": self._damaged,
            "band_limited": self._band_limited,
            "higher": self._higher,
            "whispered": self._whispered,
            "no_speech": self._no_speech,
            "word_alone": self._word_alone,
            "shuffled": edits.shuffled,
            "held_vowel": edits.held_vowel,
            "high_note": edits.high_note,
            "much_higher": edits.much_higher,
            "level_step": edits.level_step,
        }
        plan = changes[change](stretch)
        if augmented and self.settings.perturbation:
            return plan._replace(perturbation=Perturbation.draw(self.settings.perturbation))
        return plan

    def _draw_change(self) -> str:
        remaining = uniform(0, 1)
        for name, probability in self.settings.probabilities.items():
            remaining -= probability
            if remaining < 0:
                return name
        return "none"

    def _damaged(self, stretch: Stretch) -> Plan:
        return Plan(stretch, damage=self._draw_damage())

    def _band_limited(self, stretch: Stretch) -> Plan:
        is_damaged, is_telephone = uniform(0, 1) < 1 / 3, uniform(0, 1) < 0.8
        top = uniform(3300, 3900) if is_telephone else uniform(3900, 7000)
        slope = self.settings.slopes[int(torch.randint(len(self.settings.slopes), ()))]
        band = distortion.BandLimit.draw(top, slope)
        damage = [*self._draw_damage(), band] if is_damaged else [band]
        if is_telephone and uniform(0, 1) < 0.6:
            damage = _with_telephone_codec(stretch.waveform.flatten(), damage)
        return Plan(stretch, damage=damage, narrowing=None if self.settings.widened else band)

    def _higher(self, stretch: Stretch) -> Plan:
        taken = self._frames_at_speed(uniform(_SLOWEST, _FASTEST))
        faster = distortion.Replacement(stretch.waveform[:taken].flatten())
        stretch = stretch.select(torch.arange(self.length) * taken // self.length)
        return Plan(stretch, [faster], has_new_spectra=True, has_new_pitch=True)

    def _whispered(self, stretch: Stretch) -> Plan:
        whisper = distortion.Whisper.draw(stretch.mcep, stretch.f0 > 0)
        return Plan(stretch._replace(f0=torch.zeros(self.length)), [whisper], has_new_spectra=True)

    def _no_speech(self, stretch: Stretch) -> Plan:
        floor = Sound.coloured(self.length * FEATURE_HOP)
        floor = floor._replace(samples=1e-4 * floor.samples)
        mix, is_buzzer = Mix.draw(-70, -20, is_burst=uniform(0, 1) < 0.4), uniform(0, 1) < 0.35
        sound = distortion.Buzzer.draw(self.length, mix) if is_buzzer else self._draw_noise(mix)
        return Plan(edits.silence(stretch), damage=[floor, sound], has_speech=False)

    def _word_alone(self, stretch: Stretch) -> Plan:
        background = self._draw_noise(Mix.draw(2, 30)) if uniform(0, 1) < 0.5 else None
        return edits.word_alone(stretch, background)

    def _frames_at_speed(self, speed: float) -> int:
        return _SPEED_STEP * math.ceil(self.length * speed / _SPEED_STEP)

    def _draw_damage(self) -> list[Effect]:
        """Each kind with its probability, and at least one."""
        kinds: dict[Callable[[], Effect], float] = {
            self._draw_room: self.settings.reverberant,
            lambda: self._draw_noise(Mix.draw(2, 22)): 0.72,
            distortion.Hum.draw: 0.05,
            distortion.GainControl.draw: 0.1,
            distortion.Clipping.draw: self.settings.clipped,
        }
        probabilities = torch.tensor(list(kinds.values()))
        chosen = torch.rand(len(kinds)) < probabilities
        chosen[torch.multinomial(probabilities, 1)] |= not chosen.any()
        return [draw() for draw in compress(kinds, chosen)]

    def _draw_room(self) -> Effect:
        return distortion.Room.draw(_random_recording(self._rooms, 0.4))

    def _draw_noise(self, mix: Mix) -> Effect:
        recorded, samples = _random_recording(self._noises, 0.7), self.length * FEATURE_HOP
        if recorded is None:
            return Noise(Sound.coloured(samples), mix)
        direction = 1 if uniform(0, 1) < 0.7 else -1
        time = torch.randint(len(recorded), ()) + direction * torch.arange(samples)
        return Noise(Sound.plain(recorded[time % len(recorded)]), mix)


def _with_telephone_codec(waveform: Tensor, effects: Sequence[Effect]) -> list[Effect]:
    """The effects on ``(N,)`` samples, and a random codec after them.

    GSM and G.721 must run here on the host, and therefore so must all that comes before them.
    """
    telephone = distortion.Telephone.draw()
    subtype = _TELEPHONE_CODECS[int(torch.randint(len(_TELEPHONE_CODECS), ()))]
    if subtype is None:
        return [*effects, telephone]
    waveform = waveform[None]
    with _one_thread():
        for effect in effects:
            waveform = default_collate([effect]).apply(waveform)
        return [distortion.Replacement(telephone.apply(waveform, subtype)[0])]


@contextmanager
def _one_thread() -> Iterator[None]:
    """As in a loader worker, so that sums are rounded alike with and without workers."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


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
