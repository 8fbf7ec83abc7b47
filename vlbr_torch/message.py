"""What the sender tells the receiver: plain, immutable and all integers."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

from vlbr_torch.audio.framing import MAX_SAMPLES, SAMPLE_RATE, frame_count
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part
from vlbr_torch.phonetics.phones import ENGLISH, PhoneSet

#: Pitch values count steps upwards from this frequency, in Hz, over ``PITCH_RANGE`` cents.
PITCH_BASE = 50.0
PITCH_RANGE = 4200
#: Every layer of every model has an edge at each multiple of this many samples.
GRID = 2560
#: One row of the detail layer stands for this many samples.
DETAIL_HOP = 640
#: How many values a syllable label has.
LABELS = 8

#: A voice's level is below this, in steps of so many dB. Level 0 is digital silence.
LEVELS, LEVEL_STEP_DB = 48, 2


class Resolution(NamedTuple):
    """Samples between pitch knots, and cents in a step."""

    spacing: int
    step: int


@dataclass(frozen=True)
class Sizes:
    """What a model's messages are made of. The defaults are the first generation's.

    Attributes:
        generation: Of the networks that give the codes their meaning.
        pitch_resolutions: Those that rate control chooses among, the coarsest first.
        detail_hop: Samples that one row of the detail layer stands for.
        detail_depth: The most codes in a row.
        voice_size: Values in a voice's vector.
        phone_set: What the phones' indexes stand for.
    """

    generation: int = 1
    pitch_resolutions: tuple[Resolution, ...] = (
        Resolution(2560, 150),
        Resolution(1280, 100),
        Resolution(640, 75),
    )
    detail_hop: int = DETAIL_HOP
    detail_depth: int = 16
    voice_size: int = 24
    phone_set: PhoneSet = ENGLISH

    def __post_init__(self) -> None:
        hops = [self.detail_hop, *(resolution.spacing for resolution in self.pitch_resolutions)]
        steps = [resolution.step for resolution in self.pitch_resolutions]
        counts = [self.generation, self.detail_depth, self.voice_size, *hops, *steps]
        if not (steps and all(type(count) is int and 0 < count <= GRID for count in counts)):
            raise VlbrError("a model's sizes must be positive whole numbers")
        if any(GRID % hop for hop in hops):
            raise VlbrError(f"the detail hop and the spacing of knots must divide {GRID} samples")

    def to_part(self) -> Part:
        """The sizes as a model stores them. Its phones are a part of their own."""
        settings = {name: value for name, value in vars(self).items() if name != "phone_set"}
        return Part({"kind": "sizes", **settings}, {})

    @classmethod
    def from_part(cls, part: Part) -> Self:
        """The inverse of `to_part`."""
        options = part.options("sizes")
        resolutions = tuple(Resolution(*pair) for pair in options.pop("pitch_resolutions"))
        return cls(pitch_resolutions=resolutions, **options)


class Knots(NamedTuple):
    """A pitch contour as straight lines between evenly spaced knots.

    With ``spacing, step = sizes.pitch_resolutions[resolution]``, knot ``k`` lies at sample
    ``k * spacing`` and is ``values[k] * step`` cents above ``PITCH_BASE``. There are
    ``frame_count(samples, spacing) + 1`` knots. Where nothing is voiced, a knot repeats the one
    before it, which costs almost no bits.
    """

    resolution: int
    values: tuple[int, ...]


class Accent(NamedTuple):
    """The Tilt event of one accent group, as quantiser indexes within ``range(64)``."""

    syllables: int
    start: int
    amplitude: int
    tilt: int
    peak: int


class Voice(NamedTuple):
    """Who speaks and how loudly, from detail row ``start`` until the next voice."""

    start: int
    level: int
    vector: tuple[int, ...]


@dataclass(frozen=True)
class Message:
    """One stretch of speech. A layer that is not sent is an empty tuple.

    Attributes:
        samples: Length at 16 kHz.
        hop: Samples in a frame, the unit of ``durations``, ``states`` and ``voicing``.
        phones: Indexes into ``sizes.phone_set``.
        durations: Frames in each phone, at least 1. They add up to ``frame_count(samples, hop)``.
        pitch: Knots, or one event for each accent group.
        states: For each phone, the frames in each of its HMM states. They add up to its duration.
        syllables: For each syllable, its pitch and energy labels, from 0 to 7.
        voicing: Lengths of the unvoiced and voiced runs in turn; the first, unvoiced, can be 0.
        voices: The speaker layer, in order of time. The first starts at 0.
        detail: One row of codes for every ``sizes.detail_hop`` samples, the most useful first.
            From the second generation on, longer rows have finer steps too.
        sizes: Those of the model that made it.
        model: A hash of that model's generator, which alone can read its codes. It is empty in a
            message that no model made, and does not count when messages are compared.
    """

    samples: int
    hop: int
    phones: tuple[int, ...]
    durations: tuple[int, ...]
    pitch: Knots | tuple[Accent, ...]
    states: tuple[tuple[int, ...], ...] = ()
    syllables: tuple[tuple[int, int], ...] = ()
    voicing: tuple[int, ...] = ()
    voices: tuple[Voice, ...] = ()
    detail: tuple[tuple[int, ...], ...] = ()
    sizes: Sizes = Sizes()
    model: bytes = field(default=b"", compare=False, repr=False)

    def __post_init__(self) -> None:
        if not 0 < self.samples <= MAX_SAMPLES:
            raise VlbrError("a message must last from one sample to four hours")
        layers = self.phones, self.durations, self.pitch, self.voices, self.detail
        if not all(isinstance(layer, tuple | list) for layer in layers):
            raise VlbrError("a message's layers are tuples of integers, and not arrays or tensors")
        if len(self.phones) != len(self.durations):
            raise VlbrError("a message needs one duration for each phone")
        set_size = len(self.sizes.phone_set)
        if any(not 0 <= phone < set_size for phone in self.phones):
            raise VlbrError(f"phone indexes must be below {set_size}")
        if self.hop < 1 or sum(self.durations) != self.frames or min(self.durations) < 1:
            raise VlbrError("durations must be positive and add up to the message's length")

    @property
    def generation(self) -> int:
        """The generation of models that its voices and detail codes belong to."""
        return self.sizes.generation

    @property
    def has_codes(self) -> bool:
        """Whether it holds detail or a voice's vector, which mean nothing to another model."""
        return bool(self.detail) or any(voice.vector for voice in self.voices)

    @property
    def rows(self) -> int:
        """Length in rows of the detail layer."""
        return frame_count(self.samples, self.sizes.detail_hop)

    @property
    def frames(self) -> int:
        """Length in frames of ``hop`` samples."""
        return frame_count(self.samples, self.hop)

    @property
    def seconds(self) -> float:
        """Length in seconds."""
        return self.samples / SAMPLE_RATE

    @property
    def vowels(self) -> list[bool]:
        """Whether each phone is a vowel, and so has a syllable."""
        return list(map(self.sizes.phone_set.is_vowel, self.phones))

    @property
    def phone_names(self) -> tuple[str, ...]:
        """The phones, spelled out."""
        return tuple(self.sizes.phone_set.names[phone] for phone in self.phones)
