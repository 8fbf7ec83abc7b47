"""Reading live packets of either format from a stream of bytes, framed as in version 1."""

from collections.abc import Iterable, Mapping

from vlbr_torch.bitstream.v1.pipe import MAX_PACKET_BYTES, frame, opening
from vlbr_torch.bitstream.v2.packets import packet_version

__all__ = ["MAX_PACKET_BYTES", "OPENING_BYTES", "PipeReader", "frame", "opening"]

OPENING_BYTES = len(opening(bytes(32)))

#: A reader that has found no packet gives up after this many bytes, several minutes of speech.
_PATIENCE = 1 << 14
#: Enough to hold an opening and two packets.
_REACH = OPENING_BYTES + 2 * (1 + MAX_PACKET_BYTES)

#: A model's name and a format.
_Kind = tuple[str, int]


class PipeReader:
    """Finds the packets in bytes that may be damaged, start anywhere, or mix several senders.

    A file stream yields no packets and leaves ``model`` as ``None``, so a caller that does not know
    which it has can push what arrives, and treat it as a file if there is no model at the end.

    Attributes:
        model: The name, among ``identities``, of the first packet's model, once it is known.
        used: The bytes so far that were packets, their sizes or their openings.
    """

    def __init__(self, identities: Mapping[str, bytes]) -> None:
        self.model: str | None = None
        self.used = 0
        self._identities = dict(identities)
        self._heard: set[_Kind] = set()
        self._buffer = b""
        self._passed = 0  # bytes before the buffer
        self._in_step = False  # the buffer starts where a packet ended

    def push(self, data: bytes) -> list[bytes]:
        """The packets, each with a valid check, that these further bytes complete."""
        # Looking on past an unfinished packet keeps a damaged size from holding up later ones.
        buffer, packets, start, taken = self._buffer + data, [], 0, 0
        while start < len(buffer) and (self._heard or self._passed + start < _PATIENCE):
            before = buffer[max(taken, start - OPENING_BYTES) : start]
            if kind := self._believed(buffer, start, before, self._in_step and start == taken):
                self.model, self._in_step = self.model or kind[0], True
                self._heard.add(kind)
                taken = start + 1 + buffer[start]
                self.used += taken - start + OPENING_BYTES * self._opens(before, kind[0])
                packets.append(buffer[start + 1 : taken])
                start = taken
            else:
                start += 1
        spent = max(taken, len(buffer) - _REACH)
        self._buffer, self._passed = buffer[spent:], self._passed + spent
        self._in_step &= spent == taken
        return packets

    def _believed(self, buffer: bytes, start: int, before: bytes, in_step: bool) -> _Kind | None:
        """One check in 65536 passes by chance, so a kind not heard before needs a second sign."""
        for kind in self._kinds(buffer, start, self._identities):
            if in_step or kind in self._heard or self._opens(before, kind[0]):
                return kind
            if kind in self._kinds(buffer, start + 1 + buffer[start], kind[:1]):
                return kind
        return None

    def _opens(self, data: bytes, name: str) -> bool:
        return data == opening(self._identities[name])

    def _kinds(self, buffer: bytes, start: int, names: Iterable[str]) -> list[_Kind]:
        """The models among ``names``, with the formats, whose check passes at ``start``."""
        if start >= len(buffer) or (end := start + 1 + buffer[start]) > len(buffer):
            return []
        packet = buffer[start + 1 : end]
        kinds = ((name, packet_version(packet, self._identities[name])) for name in names)
        return [kind for kind in kinds if kind[1]]
