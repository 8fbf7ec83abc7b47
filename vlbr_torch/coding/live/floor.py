"""Who is heard: packets sorted into transmissions, of which one at a time has the floor.

There is no clock here. Time is told by the packets that arrive.
"""

from collections import OrderedDict
from typing import NamedTuple

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.bitstream.live.packets import NUMBERS, Packet

#: A transmission keeps its timing over a gap of so many samples, and can wait for as many.
_LONGEST_GAP = 15 * SAMPLE_RATE
#: The holder of the floor loses it after this many of its packets' time, if another talks over it.
_PATIENCE = 4
_REMEMBERED = 64  # transmissions


class Transmission:
    """What has been heard from one press of the button. Its numbers here do not wrap.

    Attributes:
        model: The identity of its model.
        level, vector: Its voice as last played, and the values that are known, by place.
        waiting: Packets that have yet to be played, by number.
        alone: Samples that it has sent since the holder of the floor last did.
        rival: Whether it has talked at the same time as the holder.
    """

    def __init__(self, model: bytes, packet: Packet) -> None:
        self.model, self.length, self.hop = model, packet.length, packet.message.hop
        self.reach = _LONGEST_GAP // packet.length
        self.lowest = self.highest = packet.number
        self.opened = self.ended = self.rival = False
        self.played: int | None = None
        self.alone = self.level = 0
        self.vector: dict[int, int] = {}
        self.waiting: dict[int, Packet] = {}
        self._seen = OrderedDict[int, int]()  # a hash of each packet

    def step(self, packet: Packet) -> int:
        """How far a packet's number lies after the highest so far, the shorter way round."""
        return (packet.number - self.highest + NUMBERS // 2) % NUMBERS - NUMBERS // 2

    def has_seen(self, packet: Packet) -> bool:
        """Whether this very packet came before, and not just one of its number."""
        return self._seen.get(self.highest + self.step(packet)) == hash(packet)

    def goes_on_with(self, packet: Packet) -> bool:
        """Whether a packet can be its next, perhaps after a gap."""
        return 0 < self.step(packet) <= 1 + self.reach and not (self.ended or packet.first)

    def has_missed(self, packet: Packet) -> bool:
        """Whether a packet can be one of its own that was overtaken."""
        number = self.highest + self.step(packet)
        if packet.last or number >= self.highest or number in self._seen:
            return False
        if number > self.lowest:
            return not packet.first
        return not self.opened and number >= self.lowest - 1 - self.reach

    def add(self, packet: Packet) -> None:
        """Note one of its packets, and keep it unless its time has passed."""
        number = self.highest + self.step(packet)
        self.lowest, self.highest = min(self.lowest, number), max(self.highest, number)
        self.opened, self.ended = self.opened or packet.first, self.ended or packet.last
        self._seen[number] = hash(packet)
        while (oldest := next(iter(self._seen))) < self.highest - NUMBERS // 2:
            del self._seen[oldest]
        if self.played is None or number > self.played:
            self.waiting[number] = packet
            if len(self.waiting) > self.reach:
                del self.waiting[min(self.waiting)]

    @property
    def wants_floor(self) -> bool:
        """Whether it has something to say. After it lost the floor, one packet is a straggler."""
        return len(self.waiting) > (self.played is not None)

    def take(self) -> list["Turn"]:
        """The waiting packets, in order."""
        turns = []
        for number in sorted(self.waiting):
            packet = self.waiting.pop(number)
            missing = int(not packet.first) if self.played is None else number - self.played - 1
            turns.append(Turn(self, missing, packet))
            self.played = number
        return turns


class Turn(NamedTuple):
    """A packet to play, after so many of its transmission that were not played."""

    transmission: Transmission
    missing: int
    packet: Packet


class Floor:
    """Takes packets as they come, and gives each at most once, and in its transmission's order."""

    def __init__(self) -> None:
        self._known: list[Transmission] = []  # the one heard most lately comes last
        self._holder: Transmission | None = None

    def push(self, packet: Packet, model: bytes) -> list[Turn]:
        """What to play, now that this packet of this model has come."""
        sender = self._sender_of(packet, model)
        if sender is None:
            return []
        sender.add(packet)
        self._known = [*(other for other in self._known if other is not sender), sender][
            -_REMEMBERED:
        ]
        holder = self._holder
        if holder is sender:
            turns = sender.take()
            for other in self._known:
                other.alone, other.rival = 0, other.rival or bool(other.waiting)
            return turns + (self._hand_over() if sender.ended else [])
        if holder is not None:
            sender.alone += sender.length * bool(sender.waiting)
            patience = holder.length * (_PATIENCE if sender.rival else 1)
            over = sender.alone > patience or (sender.ended and not sender.rival)
            if not (over and sender.wants_floor):
                return []
            holder.rival = True
        return self._hand_over()

    def flush(self) -> list[Turn]:
        """All that is still waiting."""
        return [turn for other in self._known if other.wants_floor for turn in other.take()]

    def _sender_of(self, packet: Packet, model: bytes) -> Transmission | None:
        """The transmission that a packet belongs to, which may be new, or none for a repeat."""
        mode = model, packet.length, packet.message.hop
        alike = [other for other in self._known if (other.model, other.length, other.hop) == mode]
        if any(other.has_seen(packet) for other in alike):
            return None
        behind = (other for other in alike if other.goes_on_with(packet))
        nearest = min(behind, key=lambda other: other.step(packet), default=None)
        if nearest and nearest.step(packet) == 1:
            return nearest
        missed = (other for other in reversed(alike) if other.has_missed(packet))
        return next(missed, nearest) or Transmission(model, packet)

    def _hand_over(self) -> list[Turn]:
        """Play the waiting transmissions that have ended, and give the latest other the floor."""
        ready = [other for other in self._known if other.wants_floor]
        going = [other for other in ready if not other.ended][-1:]
        self._holder = going[0] if going else None
        for other in self._known:
            other.alone = 0
        ended = [other for other in ready if other.ended]
        return [turn for other in ended + going for turn in other.take()]
