"""What a message must be like, beyond what `Message` itself checks, to be put in a stream."""

from collections.abc import Iterable
from itertools import chain, pairwise

from vlbr_torch.audio.framing import frame_count
from vlbr_torch.bitstream.limits import (
    ACCENT_VALUES,
    HOPS,
    MAX_STATES,
    PITCH_RESOLUTIONS,
    VOICE_LIMIT,
    VOICE_SIZE,
)
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import (
    DETAIL_HOP,
    LABELS,
    LEVELS,
    PITCH_RANGE,
    Accent,
    Knots,
    Message,
    Sizes,
    Voice,
)


def validate_common_layers(message: Message) -> None:
    """Raise `VlbrError`, naming the layer, unless a stream can hold all but the detail exactly."""
    _validate_sizes(message.sizes)
    require_within([message.hop], HOPS, "the hop")
    types = {type(value) for value in (message.samples, *message.phones, *message.durations)}
    require(types == {int}, "samples, phones and durations must be plain integers")
    if message.states:
        sizes = set(map(len, message.states))
        require(len(sizes) == 1, "every phone needs the same number of states")
        require_within(sizes, range(1, MAX_STATES + 1), "the number of states")
        require_within(chain(*message.states), range(message.frames + 1), "state durations")
        sums = tuple(map(sum, message.states))
        require(sums == tuple(message.durations), "states must add up to their phone's duration")
    if message.syllables:
        count = sum(message.vowels)
        valid = len(message.syllables) == count and set(map(len, message.syllables)) == {2}
        require(valid, f"the phones make {count} syllables, which need two labels each")
        require_within(chain(*message.syllables), range(LABELS), "syllable labels")
    if message.voicing:
        require_within(message.voicing, range(message.frames + 1), "voicing runs")
        valid = sum(message.voicing) == message.frames and 0 not in message.voicing[1:]
        require(valid, "voicing runs must add up to the length, and only the first can be 0")
    _validate_pitch(message)
    if message.voices:
        _validate_voices(message.voices, message.rows)


def _validate_sizes(sizes: Sizes) -> None:
    """Raise `VlbrError` unless the format can hold a model's messages."""
    same = (sizes.pitch_resolutions, sizes.detail_hop) == (PITCH_RESOLUTIONS, DETAIL_HOP)
    require(same, "a stream has other pitch resolutions or another detail hop")
    require(sizes.voice_size <= VOICE_SIZE, f"a stream holds {VOICE_SIZE} values of a voice")


def validate_voice(level: int, vector: Iterable[int]) -> None:
    """Raise `VlbrError` unless the level and the values are in range."""
    require_within([level], range(LEVELS), "a voice's level")
    require_within(vector, range(-VOICE_LIMIT, VOICE_LIMIT + 1), "a voice's values")


def _validate_pitch(message: Message) -> None:
    if isinstance(message.pitch, Knots):
        require_within(
            [message.pitch.resolution], range(len(PITCH_RESOLUTIONS)), "the pitch resolution"
        )
        spacing, step = PITCH_RESOLUTIONS[message.pitch.resolution]
        count = frame_count(message.samples, spacing) + 1
        require(len(message.pitch.values) == count, f"the pitch needs {count} knots")
        require_within(message.pitch.values, range(PITCH_RANGE // step + 1), "pitch knots")
    else:
        accents = all(isinstance(accent, Accent) for accent in message.pitch)
        require(accents, "the pitch must be knots or accents")
        require_within(chain(*message.pitch), range(ACCENT_VALUES), "the fields of an accent")


def _validate_voices(voices: tuple[Voice, ...], rows: int) -> None:
    starts = [voice.start for voice in voices]
    require_within(starts, range(rows), "a voice's start")
    ordered = starts[0] == 0 and all(first < second for first, second in pairwise(starts))
    require(ordered, "voices must start at row 0 and follow each other in time")
    for voice in voices:
        require_within([len(voice.vector)], range(VOICE_SIZE + 1), "the length of a voice's vector")
        validate_voice(voice.level, voice.vector)


def require_within(values: Iterable[int], allowed: range, what: str) -> None:
    """Raise `VlbrError` unless all are plain integers in the range."""
    listed = list(values)
    valid = set(map(type, listed)) <= {int} and all(value in allowed for value in set(listed))
    require(valid, f"{what} must be whole and from {allowed[0]} to {allowed[-1]}")


def require(condition: bool, problem: str) -> None:
    """Raise `VlbrError`, stating the problem, unless the condition holds."""
    if not condition:
        raise VlbrError(problem)
