"""Live packets of format 2. Each can be read without any other.

A packet's bytes are:

    number    2 bytes, high byte first. It rises by one with each packet. A transmission starts it
              at an arbitrary value, so numbers that lie far apart belong to different ones.
    payload   the fields below, through the range coder and the model's tables
    check     2 bytes of CRC over the number and the payload, started from the model's identity

`PacketCoder.code` passes the fields in this order:

    length    the samples in each packet of this transmission, one of ``LENGTHS``
    flags     whether the packet is the first, is the last, and holds a copy of the one before
    samples   in a last packet only: its own samples, since it can be short
    layout    the hop, and whether syllable labels and values of the voice's vector are sent
    phones    frame by frame, whether a phone starts, and which one
    labels    if the layout has them: a pitch label and an energy label for each vowel
    pitch     the resolution, and knots from the first sample to the last
    level     the voice's loudness
    voice     if the layout has it: a few values of the voice's vector, chosen by the number
    detail    one rate level, which can be 0, and that many quantised latents for each 40 ms

A copy lets the receiver replace a lost packet. Its phones, labels and pitch come before the
packet's own, as one stretch with them, and it has no detail. ``docs/format.md`` gives each symbol.
"""

from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from vlbr_torch.audio.framing import frame_count
from vlbr_torch.bitstream import container
from vlbr_torch.bitstream.coder import Coder
from vlbr_torch.bitstream.detail.codec import Rows
from vlbr_torch.bitstream.entropy import rangecoder
from vlbr_torch.bitstream.entropy.channel import Channel, Meter, Reader, Writer
from vlbr_torch.bitstream.entropy.tables import Table
from vlbr_torch.bitstream.layers.layout import Layout, code_layout
from vlbr_torch.bitstream.layers.pitch import code_knots, code_syllables
from vlbr_torch.bitstream.layers.segments import code_cut_phones
from vlbr_torch.bitstream.layers.speaker import code_vector
from vlbr_torch.bitstream.limits import VOICE_SIZE
from vlbr_torch.bitstream.live import format_1
from vlbr_torch.bitstream.payload import BLANK
from vlbr_torch.bitstream.timeline import Timeline
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import Knots, Message, Sizes, Voice

#: The samples that a packet can stand for: 80 to 1280 ms, in steps of 40 ms.
LENGTHS = range(1280, 20481, 640)
#: Packets carry the values of a voice's vector in turn, one for every so many samples.
VOICE_INDEXES, _SAMPLES_PER_VALUE = VOICE_SIZE, 1280
#: Numbers count up to this and start again. As a multiple of the indexes, it keeps their turn.
NUMBERS = (1 << 16) // VOICE_INDEXES * VOICE_INDEXES

_NUMBER_BYTES = 2
#: Two of the format's three resolutions of pitch.
_MIDDLE, _FINEST = 1, 2
#: The shares of 256 that the usual lengths have in their table. Each other length has one.
_COMMON_LENGTHS = {5120: 160, 2560: 48, 1280: 7, 10240: 7, 20480: 8}


def _fixed_table(*shares: int) -> Table:
    """Make a table without contexts, from each symbol's share of 256."""
    return Table(
        np.zeros((1, 1), np.int16), np.array([shares], np.int16) * (rangecoder.TOTAL // 256)
    )


#: The tables that belong to the format, and to no model.
_TABLES = {
    "live_length": _fixed_table(*(_COMMON_LENGTHS.get(length, 1) for length in LENGTHS)),
    "live_place": _fixed_table(192, 47, 8, 6, 2, 1),
}
#: The table ``live_resolution``, by the kind of coder. The learned detail of ``coder-2`` refines
#: the pitch, so with it the coarsest knots are the usual ones.
_RESOLUTION_TABLES = {"coder": _fixed_table(32, 208, 16), "coder-2": _fixed_table(240, 12, 4)}
#: The symbols of ``live_place``: whether a packet is first, is last, and holds a copy.
_FLAGS = (
    (False, False, False),
    (False, False, True),
    (True, False, False),
    (False, True, False),
    (False, True, True),
    (True, True, False),
)


class Packet(NamedTuple):
    """What a live packet holds.

    Attributes:
        number: Below ``NUMBERS``.
        length: The samples in each packet of its transmission. Only the last can have fewer.
        first, last: Whether it opens, and whether it ends, its transmission.
        copy: Whether ``message`` starts with the ``length`` samples of the packet before.
        message: Phones, timing, knots and any syllable labels.
        level: The voice's level.
        voice: Empty, or the values of the voice's vector at `voice_indexes`.
        detail: The rows of its own samples. A copy has none.
    """

    number: int
    length: int
    first: bool
    last: bool
    copy: bool
    message: Message
    level: int
    voice: tuple[int, ...] = ()
    detail: Rows = ()

    @property
    def start(self) -> int:
        """Where in ``message`` its own samples start."""
        return self.length * self.copy


def voice_indexes(number: int, length: int, size: int) -> list[int]:
    """Return the indexes, in a vector of this size, whose values a packet carries.

    >>> voice_indexes(7, 5120, 24), voice_indexes(1, 20480, 20)
    ([4, 5, 6, 7], [16, 17, 18, 19, 0, 1, 2, 3, 4, 5, 6, 7])
    """
    count = frame_count(length, _SAMPLES_PER_VALUE)
    indexes = ((number * count + offset) % VOICE_INDEXES for offset in range(count))
    return [index for index in indexes if index < size]


def check(data: bytes, identity: bytes) -> bytes:
    """Return format 1's check with its low byte inverted, so that no packet passes as both."""
    high, low = container.check(data, identity)
    return bytes([high, low ^ 0xFF])


def is_packet(data: bytes, identity: bytes) -> bool:
    """Return whether these bytes are an undamaged packet of this format and this model."""
    body = data[: -container.CHECK_BYTES]
    return len(body) >= _NUMBER_BYTES and check(body, identity) == data[len(body) :]


def packet_version(data: bytes, identity: bytes) -> int:
    """Return the format, 1 or 2, of an undamaged packet of this model, or 0 for other bytes."""
    if is_packet(data, identity):
        return 2
    return 1 if format_1.is_packet(data, identity) else 0


class PacketCoder:
    """Writes and reads the packets of the model that has this coder, identity and sizes."""

    def __init__(self, coder: Coder, identity: bytes, sizes: Sizes) -> None:
        self.coder, self.identity, self.sizes = coder, identity, sizes
        self._tables = coder.tables | _TABLES
        self._tables["live_resolution"] = _RESOLUTION_TABLES[coder.detail.kind]

    def pack(self, packet: Packet) -> bytes:
        """Return a packet's bytes: the number, the payload and the check."""
        self._validate(packet)
        writer = Writer(self._tables)
        self.code(writer, packet.number, packet)
        body = packet.number.to_bytes(_NUMBER_BYTES) + rangecoder.encode(writer.intervals)
        return body + check(body, self.identity)

    def unpack(self, data: bytes) -> Packet:
        """Read a packet. One that is damaged or of another model is refused."""
        if not is_packet(data, self.identity):
            raise VlbrError("the packet is damaged or of another model: its check fails")
        payload = bytes(data[_NUMBER_BYTES : -container.CHECK_BYTES])
        decoder = rangecoder.RangeDecoder(payload)
        try:
            number = int.from_bytes(data[:_NUMBER_BYTES])
            packet = self.code(Reader(self._tables, decoder), number, None)
            self._validate(packet)
            if len(payload) > decoder.max_bytes:
                raise VlbrError("its payload is longer than its fields")
        except VlbrError as error:
            raise VlbrError(f"the packet is damaged: {error}") from error
        return packet

    def bits_by_layer(self, packet: Packet) -> dict[str, float]:
        """Return the bits of each layer, with the copy's. ``phones`` includes their timing."""
        meter = Meter(self._tables)
        self.code(meter, packet.number, packet)
        return meter.totals(8 * (_NUMBER_BYTES + container.CHECK_BYTES))

    def code(self, channel: Channel, number: int, packet: Packet | None) -> Packet:
        """Pass the payload of the packet with this number through a channel. None reads one."""
        # A reader ignores the values that it is given, so any will do for it.
        source = packet or Packet(number, LENGTHS[0], False, False, False, BLANK, 0)
        channel.begin("framing")
        length = LENGTHS[channel.symbol("live_length", (), LENGTHS.index(source.length))]
        flags = _FLAGS.index((source.first, source.last, source.copy))
        first, last, copy = _FLAGS[channel.symbol("live_place", (), flags)]
        own_samples = length
        if last:
            own_samples = 1 + channel.uniform(length, source.message.samples - source.start - 1)
        priors = self.coder.priors
        # The model's usual layout, without the layers that only files have.
        usual = priors.layout._replace(states=0, voicing=0, voices=priors.vectors)
        layout = code_layout(channel, usual, self._layout(source, usual))
        if layout.states or layout.voicing or length % layout.hop:
            raise VlbrError("its layout is not that of a live packet")

        samples = own_samples + (length if copy else 0)
        message = self._code_speech(channel, layout, length, samples, source.message)
        channel.begin("speaker")
        level = channel.symbol("level", (), source.level)
        indexes = voice_indexes(number, length, self.sizes.voice_size) if layout.voices else []
        voice = code_vector(channel, indexes, source.voice)
        channel.begin("detail")
        coded = Packet(number, length, first, last, copy, message, level, voice)
        timeline = Timeline.of(_own_phones(coded))
        detail = self.coder.detail.code_packet(channel, timeline, source.detail)
        return coded._replace(detail=detail)

    def _layout(self, packet: Packet, usual: Layout) -> Layout:
        """Return a packet's layout. A layer that would be empty is said to be as usual."""
        message, layout = packet.message, usual._replace(hop=packet.message.hop)
        if any(message.vowels):
            layout = layout._replace(syllables=int(bool(message.syllables)))
        if voice_indexes(packet.number, packet.length, self.sizes.voice_size):
            layout = layout._replace(voices=int(bool(packet.voice)))
        return layout

    def _code_speech(
        self, channel: Channel, layout: Layout, length: int, samples: int, source: Message
    ) -> Message:
        """Pass phones, labels and pitch. A copy comes first, and makes what follows it cheaper."""
        channel.begin("phones")
        frames, phone_set = frame_count(samples, layout.hop), self.coder.phone_set
        phones, durations = code_cut_phones(
            channel, phone_set, frames, source.phones, source.durations
        )
        timeline = Timeline(phones, durations, layout.hop, samples, phone_set)
        channel.begin("syllables")
        labels = code_syllables(channel, timeline, source.syllables) if layout.syllables else ()
        channel.begin("pitch")
        resolution, values = source.pitch if isinstance(source.pitch, Knots) else Knots(0, ())
        if length % self.sizes.pitch_resolutions[_MIDDLE].spacing:
            resolution = _FINEST  # only the finest has a knot at both ends of such a packet
        else:
            resolution = channel.symbol("live_resolution", (), resolution)
        values = code_knots(channel, timeline, resolution, [], values, "packet_knot")
        pitch = Knots(resolution, values)
        return Message(
            samples, layout.hop, phones, durations, pitch, syllables=labels, sizes=self.sizes
        )

    def _validate(self, packet: Packet) -> None:
        """Raise `VlbrError` unless the format can hold the packet exactly."""
        message, length = packet.message, packet.length
        numbered = type(packet.number) is int and 0 <= packet.number < NUMBERS
        if not (numbered and type(length) is int and length in LENGTHS):
            raise VlbrError(f"a packet needs a number below {NUMBERS}, and one of the lengths")
        own_samples = message.samples - packet.start
        if not (own_samples == length or (packet.last and 0 < own_samples < length)):
            raise VlbrError("only the last packet can be short, and none can be empty or long")
        if packet.first and packet.copy:
            raise VlbrError("the first packet has nothing to copy")
        extra = message.states or message.voicing or message.voices or message.detail
        if extra or message.sizes != self.sizes or not isinstance(message.pitch, Knots):
            raise VlbrError("a packet's message holds its model's phones, knots and labels alone")
        self.coder.validate(message)
        spacing = self.sizes.pitch_resolutions[message.pitch.resolution].spacing
        if length % message.hop or length % spacing:
            raise VlbrError("a packet's length must be whole frames, and end on a knot")
        indexes = voice_indexes(packet.number, length, self.sizes.voice_size)
        if len(packet.voice) not in (0, len(indexes)):
            raise VlbrError(f"this packet needs 0 or {len(indexes)} voice values")
        # The level, the voice and the detail have the limits that they would have in a file.
        vector = (*packet.voice, *[0] * (self.sizes.voice_size - len(packet.voice)))
        voices = (Voice(0, packet.level, vector),)
        self.coder.validate(replace(_own_phones(packet), voices=voices, detail=packet.detail))


def _own_phones(packet: Packet) -> Message:
    """Return a packet's phones and timing without those of its copy."""
    message = packet.message
    positions = [i for i, frames in enumerate(message.durations) for _ in range(frames)]
    own_positions = positions[packet.start // message.hop :]  # one for each frame
    runs = [(message.phones[i], len(list(run))) for i, run in groupby(own_positions)]
    phones, durations = zip(*runs, strict=True)
    samples = message.samples - packet.start
    return Message(samples, message.hop, phones, durations, (), sizes=message.sizes)
