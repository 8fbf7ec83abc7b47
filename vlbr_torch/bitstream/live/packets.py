"""Live packets of format 2, each readable without any other. ``docs/format.md`` gives the format.

A packet's number does two jobs. It rises by one with each packet, and a transmission starts it at
an arbitrary value, so numbers that lie far apart belong to different transmissions.
"""

from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from vlbr_torch.audio.framing import frame_count
from vlbr_torch.bitstream import container
from vlbr_torch.bitstream.coder import Coder
from vlbr_torch.bitstream.entropy import rangecoder
from vlbr_torch.bitstream.entropy.channel import Channel, Meter, Reader, Writer
from vlbr_torch.bitstream.entropy.tables import Table
from vlbr_torch.bitstream.layers.payload import BLANK, code_layout
from vlbr_torch.bitstream.layers.pitch import code_knots, code_syllables
from vlbr_torch.bitstream.layers.segments import code_cut_phones
from vlbr_torch.bitstream.layers.speaker import code_vector
from vlbr_torch.bitstream.priors import Layout
from vlbr_torch.bitstream.timeline import Timeline
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import Knots, Message, Sizes, Voice
from vlbr_torch.phonetics.phones import is_vowel

#: The samples that a packet can stand for: 80 to 1280 ms, in steps of 40 ms.
LENGTHS = range(1280, 20481, 640)
#: Packets carry the places of a voice's vector in turn, one for every so many samples.
VOICE_PLACES, _SAMPLES_A_PLACE = 24, 1280
#: Numbers count up to this and start again. As a multiple of the places, it keeps their turn.
NUMBERS = 2730 * VOICE_PLACES

_NUMBER_BYTES = 2
_COMMON_LENGTHS = {5120: 160, 2560: 48, 1280: 7, 10240: 7, 20480: 8}


def _fixed(*shares: int) -> Table:
    """A table without contexts, from shares of 256."""
    return Table(np.zeros((1, 1), np.int16), np.array([shares], np.int16) * 128)


#: The tables that belong to the format, and to no model.
_TABLES = {
    "live_length": _fixed(*(_COMMON_LENGTHS.get(length, 1) for length in LENGTHS)),
    "live_place": _fixed(192, 47, 8, 6, 2, 1),
}
#: The table ``live_resolution``, by the kind of coder. Learned detail refines the pitch, so with it
#: the coarsest knots are the usual ones.
_RESOLUTION_TABLES = {"coder": _fixed(32, 208, 16), "coder-2": _fixed(240, 12, 4)}
#: What ``live_place`` stands for: whether a packet is first, is last, and holds a copy.
_PLACES = (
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
        voice: Empty, or the values of the voice's vector at `voice_places`.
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
    detail: tuple[tuple[int, ...], ...] = ()

    @property
    def start(self) -> int:
        """Where in ``message`` its own samples start."""
        return self.length * self.copy


def voice_places(number: int, length: int, size: int) -> list[int]:
    """The places, in a vector of this size, whose values a packet carries.

    >>> voice_places(7, 5120, 24), voice_places(1, 20480, 20)
    ([4, 5, 6, 7], [16, 17, 18, 19, 0, 1, 2, 3, 4, 5, 6, 7])
    """
    count = frame_count(length, _SAMPLES_A_PLACE)
    places = ((number * count + offset) % VOICE_PLACES for offset in range(count))
    return [place for place in places if place < size]


def check(data: bytes, identity: bytes) -> bytes:
    """Version 1's check with its low byte inverted, so that no packet passes as both."""
    high, low = container.check(data, identity)
    return bytes([high, low ^ 0xFF])


def is_packet(data: bytes, identity: bytes) -> bool:
    """Whether these bytes are an undamaged packet of this format and this model."""
    body = data[: -container.CHECK_BYTES]
    return len(body) >= _NUMBER_BYTES and check(body, identity) == data[len(body) :]


def packet_version(data: bytes, identity: bytes) -> int:
    """The format, 1 or 2, in which these bytes are an undamaged packet of this model, or 0."""
    return 2 if is_packet(data, identity) else int(container.is_packet(data, identity))


class PacketCoder:
    """Packets to bytes and back, under the coder of the model with this identity and sizes."""

    def __init__(self, coder: Coder, identity: bytes, sizes: Sizes) -> None:
        self.coder, self.identity, self.sizes = coder, identity, sizes
        self._tables = coder.tables | _TABLES
        self._tables["live_resolution"] = _RESOLUTION_TABLES[coder.detail.kind]

    def pack(self, packet: Packet) -> bytes:
        """The number, the payload and the check."""
        self._validate(packet)
        writer = Writer(self._tables)
        self.code(writer, packet.number, packet)
        body = packet.number.to_bytes(_NUMBER_BYTES) + rangecoder.encode(writer.intervals)
        return body + check(body, self.identity)

    def unpack(self, data: bytes) -> Packet:
        """The inverse of `pack`. A packet that is damaged or of another model is refused."""
        if not is_packet(data, self.identity):
            raise VlbrError("the packet is damaged or of another model: its check fails")
        payload = bytes(data[_NUMBER_BYTES : -container.CHECK_BYTES])
        decoder = rangecoder.RangeDecoder(payload)
        try:
            number = int.from_bytes(data[:_NUMBER_BYTES])
            packet = self.code(Reader(self._tables, decoder), number, None)
            self._validate(packet)
            if len(payload) > decoder.most_bytes:
                raise VlbrError("its payload is longer than its fields")
        except VlbrError as error:
            raise VlbrError(f"the packet is damaged: {error}") from error
        return packet

    def bits_by_layer(self, packet: Packet) -> dict[str, float]:
        """The bits of each layer, a copy's among them. ``phones`` includes their timing."""
        meter = Meter(self._tables)
        self.code(meter, packet.number, packet)
        return meter.totals(8 * (_NUMBER_BYTES + container.CHECK_BYTES))

    def code(self, channel: Channel, number: int, given: Packet | None) -> Packet:
        """Pass a packet's payload through a channel, or with none ``given`` read one from it."""
        sent = given or Packet(number, LENGTHS[0], False, False, False, BLANK, 0)
        channel.begin("framing")
        length = LENGTHS[channel.symbol("live_length", (), LENGTHS.index(sent.length))]
        place = _PLACES.index((sent.first, sent.last, sent.copy))
        first, last, copy = _PLACES[channel.symbol("live_place", (), place)]
        own = length
        if last:
            own = 1 + channel.uniform(length, sent.message.samples - sent.start - 1)
        usual = self.coder.priors.layout
        usual = usual._replace(states=0, voicing=0, voices=self.coder.priors.vectors)
        layout = code_layout(channel, usual, self._layout(sent, usual))
        if layout.states or layout.voicing or length % layout.hop:
            raise VlbrError("its layout is not that of a live packet")

        message = self._code_speech(channel, layout, length, length * copy + own, sent.message)
        channel.begin("speaker")
        level = channel.symbol("level", (), sent.level)
        places = voice_places(number, length, self.sizes.voice_size) if layout.voices else []
        voice = code_vector(channel, places, sent.voice)
        channel.begin("detail")
        packet = Packet(number, length, first, last, copy, message, level, voice)
        timeline = Timeline.of(_own_phones(packet))
        return packet._replace(detail=self.coder.detail.code_packet(channel, timeline, sent.detail))

    def _layout(self, packet: Packet, usual: Layout) -> Layout:
        """A layer that this packet has no place for costs least if it is said to be as usual."""
        message, size = packet.message, self.sizes.voice_size
        labelled = (
            bool(message.syllables) if any(map(is_vowel, message.phones)) else usual.syllables
        )
        placed = voice_places(packet.number, packet.length, size)
        voices = bool(packet.voice) if placed else usual.voices
        return Layout(message.hop, 0, int(labelled), 0, int(voices))

    def _code_speech(
        self, channel: Channel, layout: Layout, length: int, samples: int, sent: Message
    ) -> Message:
        """A copy and what follows it are one stretch, so the second costs less for the first."""
        channel.begin("phones")
        frames = frame_count(samples, layout.hop)
        phones, durations = code_cut_phones(channel, frames, sent.phones, sent.durations)
        timeline = Timeline(phones, durations, layout.hop, samples)
        channel.begin("syllables")
        labels = code_syllables(channel, timeline, sent.syllables) if layout.syllables else ()
        channel.begin("pitch")
        resolution, values = sent.pitch if isinstance(sent.pitch, Knots) else Knots(0, ())
        if length % self.sizes.pitch_resolutions[1].spacing:
            resolution = 2  # no other has a knot at both ends
        else:
            resolution = channel.symbol("live_resolution", (), resolution)
        pitch = Knots(
            resolution, code_knots(channel, timeline, resolution, [], values, "packet_knot")
        )
        return Message(
            samples, layout.hop, phones, durations, pitch, syllables=labels, sizes=self.sizes
        )

    def _validate(self, packet: Packet) -> None:
        """Raise `VlbrError` unless the format can hold the packet exactly."""
        message, length = packet.message, packet.length
        numbered = type(packet.number) is int and 0 <= packet.number < NUMBERS
        if not (numbered and type(length) is int and length in LENGTHS):
            raise VlbrError(f"a packet needs a number below {NUMBERS}, and one of the lengths")
        own = message.samples - packet.start
        if not (own == length or (packet.last and 0 < own < length)):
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
        places = voice_places(packet.number, length, self.sizes.voice_size)
        if len(packet.voice) not in (0, len(places)):
            raise VlbrError(f"this packet needs 0 or {len(places)} voice values")
        vector = (*packet.voice, *[0] * (self.sizes.voice_size - len(packet.voice)))
        voices = (Voice(0, packet.level, vector),)
        self.coder.validate(replace(_own_phones(packet), voices=voices, detail=packet.detail))


def _own_phones(packet: Packet) -> Message:
    """A packet's phones and timing without those of its copy."""
    message = packet.message
    positions = [at for at, frames in enumerate(message.durations) for _ in range(frames)]
    runs = [(at, len(list(run))) for at, run in groupby(positions[packet.start // message.hop :])]
    phones, durations = zip(*((message.phones[at], frames) for at, frames in runs), strict=True)
    samples = message.samples - packet.start
    return Message(samples, message.hop, phones, durations, (), sizes=message.sizes)
