"""From packets of any format and model, in any order, to the chunks that are to be played."""

from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from vlbr_torch.bitstream.limits import PACKET_SAMPLES
from vlbr_torch.bitstream.live import format_1
from vlbr_torch.bitstream.live.packets import Packet, PacketCoder, packet_version, voice_indexes
from vlbr_torch.coding.live.floor import Floor, Turn
from vlbr_torch.coding.splice import crop
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import Knots, Message, Voice
from vlbr_torch.phonetics.phones import PAUSE
from vlbr_torch.prosody.pitch.contour import as_knots


class Source(NamedTuple):
    """Where consecutive chunks come from: a model, a format, a packet length and a transmission."""

    identity: bytes
    version: int
    length: int
    transmission: Hashable


class Step(NamedTuple):
    """A chunk to play after ``lost`` samples. A change of source ends the one before."""

    source: Source
    lost: int
    chunk: Message
    last: bool


class Sequencer:
    """Reads the packets of the models that ``coders`` can make a coder for, by identity."""

    def __init__(self, coders: Mapping[bytes, Callable[[], PacketCoder]]) -> None:
        self._makers = coders
        self._coders: dict[bytes, PacketCoder] = {}
        self._restart()

    def push(self, data: bytes) -> list[Step]:
        """What to play now. A packet that is damaged, foreign, repeated or late adds nothing."""
        if (found := self.read(data)) is None:
            return []
        coder, packet = found
        if isinstance(packet, Packet):
            return self._steps(self._floor.push(packet, coder.identity))
        return self._first_format(coder, packet)

    def flush(self) -> list[Step]:
        """What was waiting for its turn. Every transmission is then forgotten."""
        steps = self._steps(self._floor.flush())
        self._restart()
        return steps

    def read(self, data: bytes) -> tuple[PacketCoder, Packet | format_1.Packet] | None:
        """The coder of a packet's model and what the packet holds, unless no model can read it."""
        for identity in dict.fromkeys([*self._coders, *self._makers]):
            if version := packet_version(data, identity):
                if identity not in self._coders:
                    self._coders[identity] = self._makers[identity]()
                coder = self._coders[identity]
                with suppress(VlbrError):
                    if version == 2:
                        return coder, coder.unpack(data)
                    return coder, format_1.unpack(coder.coder, data, identity)
        return None

    def _restart(self) -> None:
        self._floor = Floor()
        self._old: tuple[int, Step] | None = None  # of format 1: the last number, and its step

    def _steps(self, turns: list[Turn]) -> list[Step]:
        steps = []
        for transmission, missing, packet in turns:
            message, length, known = packet.message, packet.length, transmission.vector
            source = Source(transmission.model, 2, length, transmission)
            size = message.sizes.voice_size
            indexes = voice_indexes(packet.number, length, size)
            known.update(zip(indexes, packet.voice, strict=False))
            vector = tuple(known.get(at, 0) for at in range(size)) if known else ()
            voices, lost = (Voice(0, packet.level, vector),), missing * length
            if missing and packet.copy:
                # Speech before digital silence must not share its level of 0.
                voice = Voice(0, packet.level or transmission.level, vector)
                copy = replace(crop(message, 0, length), voices=(voice,))
                steps.append(Step(source, lost - length, copy, False))
                lost = 0
            transmission.level = packet.level
            own = crop(message, packet.start, message.samples)
            own = replace(own, voices=voices, detail=packet.detail)
            steps.append(Step(source, lost, own, packet.last))
        return steps

    def _first_format(self, coder: PacketCoder, packet: format_1.Packet) -> list[Step]:
        """Version 1 knows one sender, ends on a short packet, and has a pause for what is lost."""
        source, steps = Source(coder.identity, 1, PACKET_SAMPLES, None), []
        vector: list[int] = []
        if self._old and self._old[1].source == source and not self._old[1].last:
            sequence, before = self._old[0], self._old[1].chunk
            if (ahead := format_1.sequence_step(sequence, packet.sequence)) < 1:
                return []
            steps = [Step(source, 0, _pause_after(before), False)] * (ahead - 1)
            vector = list(before.voices[0].vector)
        if packet.voice:
            vector = vector or [0] * coder.sizes.voice_size
            places = format_1.voice_indexes(packet.sequence)
            vector[places.start : places.stop] = packet.voice
        voice = Voice(0, packet.level, tuple(vector[: coder.sizes.voice_size]))
        chunk = replace(packet.message, voices=(voice,), sizes=coder.sizes)
        self._old = packet.sequence, Step(source, 0, chunk, chunk.samples < PACKET_SAMPLES)
        return [*steps, self._old[1]]


def _pause_after(chunk: Message) -> Message:
    resolution, values = as_knots(chunk)
    knots = PACKET_SAMPLES // chunk.sizes.pitch_resolutions[resolution].spacing + 1
    pitch = Knots(resolution, values[-1:] * knots)
    return replace(
        chunk,
        phones=(PAUSE,),
        durations=(chunk.frames,),
        pitch=pitch,
        states=(),
        voicing=(),
        detail=(),
    )
