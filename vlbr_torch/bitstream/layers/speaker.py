"""The speaker layer: who speaks and how loudly, and from when."""

from collections.abc import Sequence

from vlbr_torch.bitstream.entropy.channel import Channel
from vlbr_torch.bitstream.limits import VOICE_LIMIT
from vlbr_torch.message import Voice


def code_voices(channel: Channel, row_count: int, source: Sequence[Voice]) -> tuple[Voice, ...]:
    """Pass voices in order of time, each followed by whether and where another starts."""
    voices: list[Voice] = []
    start = 0
    while True:
        voice = source[len(voices)] if source else Voice(0, 0, ())
        level = channel.symbol("level", (), voice.level)
        size = channel.symbol("voice_size", (), len(voice.vector))
        voices.append(Voice(start, level, code_vector(channel, range(size), voice.vector)))
        rows_left = row_count - start - 1
        if rows_left <= 0:
            return tuple(voices)
        another = len(voices) < len(source)
        if not channel.symbol("voice_follows", (rows_left.bit_length(),), int(another)):
            return tuple(voices)
        gap = source[len(voices)].start - start if another else 1
        start += 1 + channel.number("voice_gap", (), gap - 1)


def code_vector(channel: Channel, places: Sequence[int], source: Sequence[int]) -> tuple[int, ...]:
    """Pass the values at these places of a voice's vector."""
    values = []
    for i, place in enumerate(places):
        value = source[i] if source else 0
        values.append(channel.symbol("voice", (place,), value + VOICE_LIMIT) - VOICE_LIMIT)
    return tuple(values)
