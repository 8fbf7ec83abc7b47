"""Live packets: 320 ms each, which can be read without any other."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from vlbr_torch.audio.framing import frame_count
from vlbr_torch.bitstream.detail.embedded import code_packet_rows, validate_embedded
from vlbr_torch.bitstream.entropy.channel import Channel
from vlbr_torch.bitstream.layers.payload import BLANK, code_layout, code_pitch, pitch_kind
from vlbr_torch.bitstream.layers.pitch import code_voicing
from vlbr_torch.bitstream.layers.segments import code_cut_phones, code_phones, code_states
from vlbr_torch.bitstream.layers.speaker import code_vector
from vlbr_torch.bitstream.layers.validation import validate_voice
from vlbr_torch.bitstream.limits import PITCH_RESOLUTIONS, VOICE_SIZE
from vlbr_torch.bitstream.priors import Layout, Priors
from vlbr_torch.bitstream.timeline import Timeline
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import DETAIL_HOP, Knots, Message

PACKET_SAMPLES = 5120
#: Sequence numbers count up to this and start again.
SEQUENCES = 60
#: A packet carries this many values of the voice's vector.
SLICE = 4

#: A packet up to this many before the last one is late; any other lies ahead.
_MOST_LATE = 11


class Packet(NamedTuple):
    """What a live packet holds.

    Attributes:
        sequence: Its number, below ``SEQUENCES``.
        message: ``PACKET_SAMPLES`` long, or less at the end, without syllables and voices.
        level: The voice's level.
        voice: Empty, or the values of the voice's vector at `voice_places`.
    """

    sequence: int
    message: Message
    level: int
    voice: tuple[int, ...] = ()


def voice_places(sequence: int) -> range:
    """The places in the voice's vector that the packet of this number carries."""
    first = sequence * SLICE % VOICE_SIZE
    return range(first, first + SLICE)


def sequence_step(last: int, sequence: int) -> int:
    """How far a packet is from the last: 1 if next, more after a loss, 0 or less if not new.

    >>> sequence_step(59, 0), sequence_step(58, 1), sequence_step(7, 7), sequence_step(0, 59)
    (1, 3, 0, -1)
    """
    return (sequence - last + _MOST_LATE) % SEQUENCES - _MOST_LATE


def validate_packet(packet: Packet) -> None:
    """Raise `VlbrError` unless the format can hold the packet exactly."""
    message = packet.message
    validate_embedded(message)
    validate_voice(packet.level, packet.voice)
    if message.samples > PACKET_SAMPLES or message.syllables or message.voices:
        raise VlbrError(
            f"a packet holds up to {PACKET_SAMPLES} samples, and no syllables or voices"
        )
    numbered = type(packet.sequence) is int and 0 <= packet.sequence < SEQUENCES
    if not numbered or len(packet.voice) not in (0, SLICE):
        raise VlbrError(f"a packet needs a number below {SEQUENCES}, and 0 or {SLICE} voice values")


def code_packet(channel: Channel, priors: Priors, given: Packet | None) -> Packet:
    """Pass a packet through a channel, or with none ``given`` read one from it."""
    sequence, sent, level, voice = given or Packet(0, BLANK, 0)
    channel.begin("framing")
    sequence = channel.uniform(SEQUENCES, sequence)
    usual = priors.layout._replace(syllables=0, voices=priors.vectors)
    layout = code_layout(channel, usual, Layout.of(sent)._replace(voices=int(bool(voice))))
    samples = PACKET_SAMPLES
    if channel.symbol("packet_short", (), int(sent.samples < samples)):
        samples = 1 + channel.uniform(samples - 1, sent.samples - 1)
    frames = frame_count(samples, layout.hop)

    channel.begin("phones")
    states: tuple[tuple[int, ...], ...] = ()
    if layout.states:
        phones = code_phones(channel, sent.phones if given else (), frames)
        states = code_states(channel, phones, layout.states, priors.codebook, sent.states)
        durations = tuple(map(sum, states))
    else:
        phones, durations = code_cut_phones(channel, frames, sent.phones, sent.durations)
    if sum(durations) != frames or layout.syllables:
        raise VlbrError("it is no live packet")
    timeline = Timeline(phones, durations, layout.hop, samples)

    channel.begin("voicing")
    voicing = code_voicing(channel, timeline, sent.voicing) if layout.voicing else ()
    channel.begin("pitch")
    kind = channel.symbol("packet_pitch_kind", (), pitch_kind(sent.pitch))
    pitch = code_pitch(channel, timeline, kind, [], sent.pitch, "packet_knot")
    channel.begin("speaker")
    level = channel.symbol("level", (), level)
    voice = code_vector(channel, voice_places(sequence), voice) if layout.voices else ()
    channel.begin("detail")
    detail = code_packet_rows(channel, priors.predictor, timeline, sent.detail)
    message = Message(
        samples, layout.hop, phones, durations, pitch, states, (), voicing, (), detail
    )
    return Packet(sequence, message, level, voice)


def cut_message(message: Message, stride: int = 1) -> Iterator[Message]:
    """The phones, knots and detail of every ``stride``-th whole packet in a message."""
    hop = message.hop
    if PACKET_SAMPLES % hop:
        return
    timeline = Timeline.of(message)
    first = message.samples % stride * PACKET_SAMPLES
    for start in range(first, message.samples - PACKET_SAMPLES + 1, stride * PACKET_SAMPLES):
        end = start + PACKET_SAMPLES
        positions = timeline.position(np.arange(start, end, hop)).tolist()
        runs = [(message.phones[at], len(list(run))) for at, run in groupby(positions)]
        phones, durations = zip(*runs, strict=True)
        pitch: Knots | tuple[()] = ()
        if isinstance(message.pitch, Knots):
            resolution, values = message.pitch
            spacing = PITCH_RESOLUTIONS[resolution][0]
            pitch = Knots(resolution, values[start // spacing : end // spacing + 1])
        detail = message.detail[start // DETAIL_HOP : end // DETAIL_HOP]
        yield Message(PACKET_SAMPLES, hop, phones, durations, pitch, detail=detail)
