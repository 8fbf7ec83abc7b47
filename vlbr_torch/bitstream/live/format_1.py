"""Live packets of format 1, which the first release wrote and every release reads.

A packet holds 320 ms. It is a range-coded payload, in the order of `code_packet`, and two bytes of
check. Encoders write format 2, which is in ``packets.py``.
"""

from typing import NamedTuple

from vlbr_torch.audio.framing import frame_count
from vlbr_torch.bitstream import container
from vlbr_torch.bitstream.coder import Coder
from vlbr_torch.bitstream.detail.embedded import EmbeddedDetail, validate_embedded
from vlbr_torch.bitstream.entropy.channel import Channel, Meter, Reader
from vlbr_torch.bitstream.entropy.rangecoder import RangeDecoder
from vlbr_torch.bitstream.layers.layout import Layout, code_layout
from vlbr_torch.bitstream.layers.pitch import code_pitch, code_voicing, pitch_kind
from vlbr_torch.bitstream.layers.segments import code_cut_phones, code_phones, code_states
from vlbr_torch.bitstream.layers.speaker import code_vector
from vlbr_torch.bitstream.layers.validation import validate_voice
from vlbr_torch.bitstream.limits import PACKET_SAMPLES, VOICE_SIZE
from vlbr_torch.bitstream.payload import BLANK
from vlbr_torch.bitstream.timeline import Timeline
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import Message

#: Sequence numbers count up to this and start again.
SEQUENCES = 60
#: A packet carries this many values of the voice's vector.
VOICE_VALUES = 4

#: A packet up to this many before the last one is late. Any other lies ahead.
_MAX_LATE = 11


class Packet(NamedTuple):
    """What a live packet of format 1 holds.

    Attributes:
        sequence: Its number, below ``SEQUENCES``.
        message: ``PACKET_SAMPLES`` long, or less at the end, without syllables and voices.
        level: The voice's level.
        voice: Empty, or the values of the voice's vector at `voice_indexes`.
    """

    sequence: int
    message: Message
    level: int
    voice: tuple[int, ...] = ()


def voice_indexes(sequence: int) -> range:
    """Return the places in the voice's vector that the packet of this number carries."""
    first = (sequence * VOICE_VALUES) % VOICE_SIZE
    return range(first, first + VOICE_VALUES)


def sequence_step(last: int, sequence: int) -> int:
    """Return how far a packet is from the last: 1 if next, more after a loss, else 0 or less.

    >>> sequence_step(59, 0), sequence_step(58, 1), sequence_step(7, 7), sequence_step(0, 59)
    (1, 3, 0, -1)
    """
    return (sequence - last + _MAX_LATE) % SEQUENCES - _MAX_LATE


def is_packet(data: bytes, identity: bytes) -> bool:
    """Return whether these bytes are an undamaged packet of this format and this model."""
    payload = data[: -container.CHECK_BYTES]
    return bool(payload) and container.check(payload, identity) == data[len(payload) :]


def unpack(coder: Coder, data: bytes, identity: bytes) -> Packet:
    """Read a packet. One that is damaged or of another model is refused."""
    if not is_packet(data, identity):
        raise VlbrError("the packet is damaged or of another model: its check fails")
    payload = bytes(data[: -container.CHECK_BYTES])
    decoder = RangeDecoder(payload)
    try:
        packet = code_packet(Reader(coder.tables, decoder), coder, None)
        validate_packet(packet)
        if len(payload) > decoder.max_bytes:
            raise VlbrError("it goes on after its end")
    except VlbrError as error:
        raise VlbrError(f"the packet is damaged: {error}") from error
    return packet


def bits_by_layer(coder: Coder, packet: Packet) -> dict[str, float]:
    """Return the bits of each layer of a packet. ``phones`` includes their timing."""
    validate_packet(packet)
    meter = Meter(coder.tables)
    code_packet(meter, coder, packet)
    return meter.totals(8 * container.CHECK_BYTES)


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
    if not numbered or len(packet.voice) not in (0, VOICE_VALUES):
        raise VlbrError(
            f"a packet needs a number below {SEQUENCES}, and 0 or {VOICE_VALUES} voice values"
        )


def code_packet(channel: Channel, coder: Coder, packet: Packet | None) -> Packet:
    """Pass a packet's payload through a channel, or with None read one from it."""
    priors, phone_set = coder.priors, coder.phone_set
    sequence, source, level, voice = packet or Packet(0, BLANK, 0)
    channel.begin("framing")
    sequence = channel.uniform(SEQUENCES, sequence)
    usual = priors.layout._replace(syllables=0, voices=priors.vectors)
    layout = code_layout(channel, usual, Layout.of(source)._replace(voices=int(bool(voice))))
    samples = PACKET_SAMPLES
    if channel.symbol("packet_short", (), int(source.samples < samples)):
        samples = 1 + channel.uniform(samples - 1, source.samples - 1)
    frames = frame_count(samples, layout.hop)

    channel.begin("phones")
    states: tuple[tuple[int, ...], ...] = ()
    if layout.states:
        phones = code_phones(channel, phone_set, source.phones if packet else (), frames)
        states = code_states(
            channel, phone_set, phones, layout.states, priors.codebook, source.states
        )
        durations = tuple(map(sum, states))
    else:
        phones, durations = code_cut_phones(
            channel, phone_set, frames, source.phones, source.durations
        )
    if sum(durations) != frames or layout.syllables:
        raise VlbrError("it is no live packet")
    timeline = Timeline(phones, durations, layout.hop, samples, phone_set)

    channel.begin("voicing")
    voicing = code_voicing(channel, timeline, source.voicing) if layout.voicing else ()
    channel.begin("pitch")
    kind = channel.symbol("packet_pitch_kind", (), pitch_kind(source.pitch))
    pitch = code_pitch(channel, timeline, kind, [], source.pitch, "packet_knot")
    channel.begin("speaker")
    level = channel.symbol("level", (), level)
    voice = code_vector(channel, voice_indexes(sequence), voice) if layout.voices else ()
    channel.begin("detail")
    detail = EmbeddedDetail(priors.predictor, coder.tables)  # the only kind that this format knows
    rows = detail.code_packet(channel, timeline, source.detail)
    layers = phones, durations, pitch, states
    message = Message(
        samples, layout.hop, *layers, voicing=voicing, detail=rows, sizes=priors.sizes
    )
    return Packet(sequence, message, level, voice)
