"""The first field of a payload, which says what the other fields are."""

from typing import NamedTuple

from vlbr_torch.bitstream.entropy.channel import Channel
from vlbr_torch.bitstream.limits import HOPS, MAX_STATES
from vlbr_torch.message import Message


class Layout(NamedTuple):
    """The shape of a message.

    Attributes:
        hop: The samples in a frame.
        states: The state durations of each phone, or 0 if only its whole duration is sent.
        syllables, voicing, voices: 1 if that layer is there, and 0 if not.
    """

    hop: int
    states: int
    syllables: int
    voicing: int
    voices: int

    @classmethod
    def of(cls, message: Message) -> "Layout":
        """Return the layout of a message."""
        states = len(message.states[0]) if message.states else 0
        optional_layers = (message.syllables, message.voicing, message.voices)
        return cls(message.hop, states, *(int(bool(layer)) for layer in optional_layers))


def code_layout(channel: Channel, usual: Layout, source: Layout) -> Layout:
    """Pass a flag for the usual layout, or else the fields of another."""
    if not channel.symbol("layout", (), int(source != usual)):
        return usual
    hop, states = usual.hop, usual.states
    if channel.uniform(2, int((source.hop, source.states) != (hop, states))):
        hop = HOPS.start + channel.uniform(len(HOPS), source.hop - HOPS.start)
        states = channel.uniform(MAX_STATES + 1, source.states)
    syllables = channel.uniform(2, source.syllables)
    voicing = channel.uniform(2, source.voicing)
    voices = channel.uniform(2, source.voices)
    return Layout(hop, states, syllables, voicing, voices)
