"""The syllables, voicing and pitch layers. When reading, what is ``given`` is empty."""

from collections.abc import Sequence

import numpy as np

from vlbr_torch.audio.framing import frame_count
from vlbr_torch.bitstream.entropy.channel import Channel
from vlbr_torch.bitstream.limits import PITCH_RESOLUTIONS
from vlbr_torch.bitstream.timeline import Integers, Timeline
from vlbr_torch.message import LABELS, PITCH_RANGE, Accent
from vlbr_torch.phonetics.phones import BROAD_CLASS, PAUSE

#: The fields of an accent lie below this.
ACCENT_VALUES = 64
#: The largest step between knots that has a symbol of its own. One more symbol is the escape.
MOST_STEP = 12
KNOT_SYMBOLS = 2 * MOST_STEP + 2
#: A contour's first knot is sent as one of this many equal parts of the range, and then its place.
REGISTERS = 14

_CLASS = np.array(BROAD_CLASS)
_VOWEL, _SONORANT = 1, 2


def nuclei(timeline: Timeline) -> Integers:
    """The position of each syllable's vowel."""
    return np.flatnonzero(_CLASS[timeline.phones] == _VOWEL)


def code_syllables(
    channel: Channel, timeline: Timeline, given: Sequence[tuple[int, int]]
) -> tuple[tuple[int, int], ...]:
    """A pitch label and an energy label for each vowel."""
    at = nuclei(timeline)
    pauses = np.cumsum(timeline.phones == PAUSE)[at]
    opening = (np.diff(pauses, prepend=-1) > 0).tolist()
    closing = (np.diff(pauses, append=len(timeline.phones)) > 0).tolist()
    lengths = np.minimum((timeline.ends - timeline.starts)[at] // 800, 3).tolist()
    labels, pitch, energy = [], LABELS, LABELS
    for i, vowel in enumerate(timeline.phones[at].tolist()):
        wanted = given[i] if given else (0, 0)
        place = opening[i] + 2 * closing[i]
        pitch = channel.symbol("pitch_label", (place, pitch, energy, lengths[i]), wanted[0])
        energy = channel.symbol("energy_label", (lengths[i], pitch, vowel, place), wanted[1])
        labels.append((pitch, energy))
    return tuple(labels)


def code_voicing(channel: Channel, timeline: Timeline, given: Sequence[int]) -> tuple[int, ...]:
    """For each frame, whether voicing changes, given the phones around it."""
    hop = timeline.hop
    times = np.arange(0, timeline.ends[-1], hop)
    at = timeline.position(times)
    since, until = (times - timeline.starts[at]) // hop, (timeline.ends[at] - 1 - times) // hop
    classes = np.pad(_CLASS[timeline.phones], 1)
    late = until < since
    columns = (
        classes[at + 1],
        np.where(late, 1 + np.minimum(until // 2, 4), -np.minimum(since // 2, 4)),
        np.where(late, classes[at + 2], classes[at]),
        timeline.phones[at],
    )
    changes = set(np.cumsum(given).tolist())
    runs, voiced = [0], 0
    for frame, around in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
        context = (voiced, *around[:3], min(runs[-1].bit_length(), 5), around[3])
        if channel.symbol("voicing", context, int(frame in changes)):
            runs.append(0)
            voiced ^= 1
        runs[-1] += 1
    return tuple(runs)


def knot_times(samples: int, resolution: int) -> Integers:
    """The sample at which each knot lies."""
    spacing = PITCH_RESOLUTIONS[resolution][0]
    return np.arange(frame_count(samples, spacing) + 1) * spacing


def nearest_syllables(timeline: Timeline, times: Integers) -> Integers:
    """For each time, the syllable whose vowel's middle is nearest."""
    middles = (timeline.starts + timeline.ends)[nuclei(timeline)] // 2
    return np.searchsorted((middles[:-1] + middles[1:]) // 2, times, side="right")


def code_knots(
    channel: Channel,
    timeline: Timeline,
    resolution: int,
    syllable_cents: Sequence[int],
    given: Sequence[int],
    table: str,
) -> tuple[int, ...]:
    """The first knot, then steps, given how voiced the phones are and where the pitch is drawn to.

    It is drawn to the nearest of ``syllable_cents``, or without those to its own running mean.
    """
    spacing, step = PITCH_RESOLUTIONS[resolution]
    count = PITCH_RANGE // step + 1
    times = knot_times(timeline.samples, resolution)[1:]
    sounds = _sound_classes(timeline, times, spacing).tolist()
    targets = []
    if syllable_cents:
        cents = np.array(syllable_cents)[nearest_syllables(timeline, times)]
        targets = ((cents + step // 2) // step).tolist()

    value = _code_first_knot(channel, count, given[0] if given else 0)
    values, change, mean, heard, before = [value], 0, 16 * value, 1, 0
    for i, sound in enumerate(sounds):
        pull = targets[i] - value if targets else (mean - 16 * value + 16) >> 5
        # Knots repeat up to the first voiced one, so the first steps are a kind of their own.
        kind = sound if heard > 1 else sound + 6
        motion = (_squash(pull), _squash(change), (before + 1) // 2)
        wanted = given[i + 1] if given else 0
        near = abs(wanted - value) <= MOST_STEP
        symbol = wanted - value + MOST_STEP if near else KNOT_SYMBOLS - 1
        symbol = channel.symbol(table, (resolution, kind, int(bool(targets)), *motion), symbol)
        escaped = symbol == KNOT_SYMBOLS - 1
        change = channel.uniform(count, wanted) - value if escaped else symbol - MOST_STEP
        value += change
        if sound > 1:
            heard = min(heard + 1, 32)
            mean += (16 * value - mean) // heard
        before = sound
        values.append(value)
    return tuple(values)


def _code_first_knot(channel: Channel, count: int, value: int) -> int:
    size = count // REGISTERS
    register = channel.symbol("register", (), min(value // size, REGISTERS - 1))
    least = register * size
    return least + channel.uniform(size if register < REGISTERS - 1 else size + 1, value - least)


def _sound_classes(timeline: Timeline, times: Integers, spacing: int) -> Integers:
    """0 amid a pause, 1 near speech, and from 2 to 5 as more of a knot's reach is sonorous."""
    classes = _CLASS[timeline.phones]
    speech = timeline.covered(classes != 0, times - spacing, times + spacing)
    sonorous = (classes == _VOWEL) | (classes == _SONORANT)
    near = timeline.covered(sonorous, times - spacing // 2, times + spacing // 2)
    return np.where(speech == 0, 0, 1 + (3 * near + spacing - 1) // spacing + near // spacing)


def _squash(steps: int) -> int:
    """Steps as they are up to 3, then 4 for up to 5, 5 for up to 8 and 6 beyond, with the sign."""
    size = abs(steps)
    size = size if size < 4 else 4 + (size > 5) + (size > 8)
    return size if steps > 0 else -size


def code_accents(
    channel: Channel, timeline: Timeline, given: Sequence[Accent]
) -> tuple[Accent, ...]:
    """Accents, each followed by whether there is another: nearly free while syllables are left."""
    left = len(nuclei(timeline))
    accents: list[Accent] = []
    start = 0
    while True:
        wanted = given[len(accents)] if given else Accent(0, 0, 0, 0, 0)
        size = channel.symbol("accent_size", (min(max(left, 0), 6),), wanted.syllables)
        rise = (wanted.start - start) % ACCENT_VALUES
        height = accents[-1].amplitude // 4 if accents else 0
        rise = channel.symbol("accent_start", (int(bool(accents)), height, start // 4), rise)
        start = (start + rise) % ACCENT_VALUES
        amplitude = channel.symbol("accent_amplitude", (min(size, 3),), wanted.amplitude)
        tilt = channel.symbol("accent_tilt", (min(amplitude, 1), amplitude), wanted.tilt)
        peak = channel.symbol("accent_peak", (min(amplitude, 1), tilt), wanted.peak)
        accents.append(Accent(size, start, amplitude, tilt, peak))
        left -= size
        if not channel.symbol("accent_follows", (int(left > 0),), int(len(accents) < len(given))):
            return tuple(accents)
