"""The speaker layer. When reading, what is ``given`` is empty."""

from collections.abc import Sequence

from vlbr_torch.bitstream.entropy.channel import Channel
from vlbr_torch.bitstream.limits import VOICE_LIMIT
from vlbr_torch.message import Voice


def code_voices(channel: Channel, rows: int, given: Sequence[Voice]) -> tuple[Voice, ...]:
    """Voices in order of time, each followed by whether and where another starts."""
    voices: list[Voice] = []
    start = 0
    while True:
        wanted, *later = given[len(voices) : len(voices) + 2] or [Voice(0, 0, ())]
        level = channel.symbol("level", (), wanted.level)
        size = channel.symbol("voice_size", (), len(wanted.vector))
        voices.append(Voice(start, level, code_vector(channel, range(size), wanted.vector)))
        left = rows - start - 1
        if left <= 0 or not channel.symbol("voice_follows", (left.bit_length(),), len(later)):
            return tuple(voices)
        gap = later[0].start - start if later else 1
        start += 1 + channel.number("voice_gap", (), gap - 1)


def code_vector(channel: Channel, places: Sequence[int], given: Sequence[int]) -> tuple[int, ...]:
    """The values at these places of a voice's vector."""
    return tuple(
        channel.symbol("voice", (place,), (given[i] if given else 0) + VOICE_LIMIT) - VOICE_LIMIT
        for i, place in enumerate(places)
    )
