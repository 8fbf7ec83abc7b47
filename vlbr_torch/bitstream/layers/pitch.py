"""The layers of prosody: syllable labels, voicing, and pitch as knots or as accents."""

from collections.abc import Sequence

import numpy as np

from vlbr_torch.audio.framing import frame_count
from vlbr_torch.bitstream.entropy.channel import Channel
from vlbr_torch.bitstream.limits import ACCENT_VALUES, PITCH_RESOLUTIONS
from vlbr_torch.bitstream.timeline import Integers, Timeline
from vlbr_torch.message import LABELS, PITCH_RANGE, Accent, Knots
from vlbr_torch.phonetics.phones import PAUSE, BroadClass

#: A kind of pitch is the resolution of its knots, or one of these two.
ACCENTS, NO_PITCH = len(PITCH_RESOLUTIONS), len(PITCH_RESOLUTIONS) + 1
#: The largest step between knots that has a symbol of its own. One more symbol is the escape.
MAX_STEP = 12
KNOT_SYMBOLS = 2 * MAX_STEP + 2
_KNOT_ESCAPE = KNOT_SYMBOLS - 1
#: A contour's first knot is sent as one of this many equal parts of the range, and then its place.
REGISTERS = 14

#: The number of values that `_sonority` takes.
_SONORITIES = 6


def code_syllables(
    channel: Channel, timeline: Timeline, source: Sequence[tuple[int, int]]
) -> tuple[tuple[int, int], ...]:
    """Pass a pitch label and an energy label for each vowel."""
    vowels = _vowel_positions(timeline)
    phrases = np.cumsum(timeline.phones == PAUSE)[vowels]
    opens_phrase = (np.diff(phrases, prepend=-1) > 0).tolist()
    closes_phrase = (np.diff(phrases, append=len(timeline.phones)) > 0).tolist()
    lengths = np.minimum((timeline.ends - timeline.starts)[vowels] // 800, 3).tolist()
    labels = []
    pitch = energy = LABELS  # the labels before the first syllable have a value of their own
    for i, vowel in enumerate(timeline.phones[vowels].tolist()):
        source_pitch, source_energy = source[i] if source else (0, 0)
        place = opens_phrase[i] + 2 * closes_phrase[i]
        pitch = channel.symbol("pitch_label", (place, pitch, energy, lengths[i]), source_pitch)
        energy = channel.symbol("energy_label", (lengths[i], pitch, vowel, place), source_energy)
        labels.append((pitch, energy))
    return tuple(labels)


def code_voicing(channel: Channel, timeline: Timeline, source: Sequence[int]) -> tuple[int, ...]:
    """Pass run lengths by saying for each frame whether voicing changes, given the phones."""
    hop = timeline.hop
    times = np.arange(0, timeline.ends[-1], hop)
    positions = timeline.position(times)
    frames_before = (times - timeline.starts[positions]) // hop
    frames_after = (timeline.ends[positions] - 1 - times) // hop
    # A frame is described by the nearer edge of its phone, and by the phone beyond that edge.
    near_end = frames_after < frames_before
    to_end, to_start = np.minimum(frames_after // 2, 4), np.minimum(frames_before // 2, 4)
    places = np.where(near_end, 1 + to_end, -to_start)
    classes = np.pad(timeline.classes, 1)
    neighbours = np.where(near_end, classes[positions + 2], classes[positions])
    columns = classes[positions + 1], places, neighbours, timeline.phones[positions]
    frames = zip(*(column.tolist() for column in columns), strict=True)

    changes = set(np.cumsum(source).tolist())
    runs, voiced = [0], 0
    for frame, (phone_class, place, neighbour, phone) in enumerate(frames):
        context = (voiced, phone_class, place, neighbour, min(runs[-1].bit_length(), 5), phone)
        if channel.symbol("voicing", context, int(frame in changes)):
            runs.append(0)
            voiced ^= 1
        runs[-1] += 1
    return tuple(runs)


def pitch_kind(pitch: Knots | tuple[Accent, ...]) -> int:
    """Return the resolution of knots, or ``ACCENTS``, or ``NO_PITCH``."""
    if isinstance(pitch, Knots):
        return pitch.resolution
    return ACCENTS if pitch else NO_PITCH


def code_pitch(
    channel: Channel,
    timeline: Timeline,
    kind: int,
    syllable_cents: Sequence[int],
    source: Knots | tuple[Accent, ...],
    knot_table: str,
) -> Knots | tuple[Accent, ...]:
    """Pass a pitch layer whose `pitch_kind` has been sent."""
    if kind == NO_PITCH:
        return ()
    if kind == ACCENTS:
        return _code_accents(channel, timeline, () if isinstance(source, Knots) else source)
    values = source.values if isinstance(source, Knots) else ()
    return Knots(kind, code_knots(channel, timeline, kind, syllable_cents, values, knot_table))


def knot_times(samples: int, resolution: int) -> Integers:
    """Return the sample at which each knot lies."""
    spacing = PITCH_RESOLUTIONS[resolution].spacing
    return np.arange(frame_count(samples, spacing) + 1) * spacing


def nearest_syllables(timeline: Timeline, times: Integers) -> Integers:
    """Return, for each time, the syllable whose vowel's middle is nearest."""
    middles = (timeline.starts + timeline.ends)[_vowel_positions(timeline)] // 2
    return np.searchsorted((middles[:-1] + middles[1:]) // 2, times, side="right")


def code_knots(
    channel: Channel,
    timeline: Timeline,
    resolution: int,
    syllable_cents: Sequence[int],
    source: Sequence[int],
    table: str,
) -> tuple[int, ...]:
    """Pass the first knot, and then the step to each further one.

    A step is coded given how sonorous the phones are, the step before, and the way to where the
    pitch is drawn: the nearest of ``syllable_cents``, or without those its own running mean.
    """
    spacing, step = PITCH_RESOLUTIONS[resolution]
    value_count = PITCH_RANGE // step + 1
    times = knot_times(timeline.samples, resolution)[1:]
    targets = []
    if syllable_cents:
        cents = np.array(syllable_cents)[nearest_syllables(timeline, times)]
        targets = ((cents + step // 2) // step).tolist()
    has_targets = int(bool(targets))

    value = _code_first_knot(channel, value_count, source[0] if source else 0)
    values, change, last_sonority = [value], 0, 0
    mean, averaged_knots = 16 * value, 1  # the mean counts sixteenths of a step
    for i, sonority in enumerate(_sonority(timeline, times, spacing).tolist()):
        pull = targets[i] - value if targets else (mean - 16 * value + 16) >> 5
        # Knots repeat up to the first voiced one, so the first steps are a kind of their own.
        kind = sonority if averaged_knots > 1 else sonority + _SONORITIES
        motion = (_squash(pull), _squash(change), (last_sonority + 1) // 2)
        next_value = source[i + 1] if source else 0
        near = abs(next_value - value) <= MAX_STEP
        symbol = next_value - value + MAX_STEP if near else _KNOT_ESCAPE
        symbol = channel.symbol(table, (resolution, kind, has_targets, *motion), symbol)
        if symbol == _KNOT_ESCAPE:
            change = channel.uniform(value_count, next_value) - value
        else:
            change = symbol - MAX_STEP
        value += change
        if sonority > 1:
            averaged_knots = min(averaged_knots + 1, 32)
            mean += (16 * value - mean) // averaged_knots
        last_sonority = sonority
        values.append(value)
    return tuple(values)


def _vowel_positions(timeline: Timeline) -> Integers:
    return np.flatnonzero(timeline.classes == BroadClass.VOWEL)


def _code_first_knot(channel: Channel, value_count: int, value: int) -> int:
    size = value_count // REGISTERS
    register = channel.symbol("register", (), min(value // size, REGISTERS - 1))
    lowest = register * size
    if register == REGISTERS - 1:
        size += 1  # the highest register takes the value that is left over
    return lowest + channel.uniform(size, value - lowest)


def _sonority(timeline: Timeline, times: Integers, spacing: int) -> Integers:
    """Return 0 within a pause, 1 near speech, and 2 to 5 as more around a knot is sonorous."""
    classes = timeline.classes
    speech = timeline.covered(classes != 0, times - spacing, times + spacing)
    is_sonorous = (classes == BroadClass.VOWEL) | (classes == BroadClass.SONORANT)
    sonorous = timeline.covered(is_sonorous, times - spacing // 2, times + spacing // 2)
    thirds = (3 * sonorous + spacing - 1) // spacing  # rounded up
    return np.where(speech == 0, 0, 1 + thirds + sonorous // spacing)


def _squash(steps: int) -> int:
    """Keep the sign, and sizes up to 3. Sizes up to 5 become 4, up to 8 become 5, and others 6."""
    size = abs(steps)
    if size > 3:
        size = 4 + (size > 5) + (size > 8)
    return size if steps > 0 else -size


def _code_accents(
    channel: Channel, timeline: Timeline, source: Sequence[Accent]
) -> tuple[Accent, ...]:
    """Pass accents, each followed by whether there is another, given the syllables left."""
    syllables_left = len(_vowel_positions(timeline))
    accents: list[Accent] = []
    start = 0
    while True:
        accent = source[len(accents)] if source else Accent(0, 0, 0, 0, 0)
        size = channel.symbol("accent_size", (min(max(syllables_left, 0), 6),), accent.syllables)
        rise = (accent.start - start) % ACCENT_VALUES
        last_height = accents[-1].amplitude // 4 if accents else 0
        rise = channel.symbol("accent_start", (int(bool(accents)), last_height, start // 4), rise)
        start = (start + rise) % ACCENT_VALUES
        amplitude = channel.symbol("accent_amplitude", (min(size, 3),), accent.amplitude)
        tilt = channel.symbol("accent_tilt", (min(amplitude, 1), amplitude), accent.tilt)
        peak = channel.symbol("accent_peak", (min(amplitude, 1), tilt), accent.peak)
        accents.append(Accent(size, start, amplitude, tilt, peak))
        syllables_left -= size
        another = int(len(accents) < len(source))
        if not channel.symbol("accent_follows", (int(syllables_left > 0),), another):
            return tuple(accents)
