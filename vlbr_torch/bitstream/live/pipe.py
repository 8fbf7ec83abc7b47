"""Live packets in a stream of bytes: a two-byte opening, then each packet after its size."""

from binascii import crc_hqx
from collections.abc import Iterable, Mapping
from functools import cache, cached_property

from vlbr_torch.bitstream import container
from vlbr_torch.bitstream.live.packets import check, packet_version
from vlbr_torch.errors import VlbrError

OPENING_BYTES = 2
MAX_PACKET_BYTES = 255

#: After this many bytes that were no packets, chance has had many tries, and more proof is needed.
_LONG_NOISE = 1 << 14
#: The buffer keeps enough to hold an opening and three packets.
_BUFFER_BYTES = OPENING_BYTES + 3 * (1 + MAX_PACKET_BYTES)

#: A model's name and a format.
_Kind = tuple[str, int]


def opening(identity: bytes) -> bytes:
    """Return a pipe's first bytes, which name the model for a reader there from the start."""
    return container.label(container.PIPE_MARK, identity)


def frame(packet: bytes) -> bytes:
    """Return a packet as it goes into the pipe."""
    if len(packet) > MAX_PACKET_BYTES:
        raise VlbrError(f"a packet of over {MAX_PACKET_BYTES} bytes cannot go through a pipe")
    return bytes([len(packet)]) + packet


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
        self._known_kinds: set[_Kind] = set()
        self._buffer = b""
        self._dropped_bytes = 0  # those that came before the buffer
        self._in_step = False  # the buffer starts where a packet ended

    @cached_property
    def _residues(self) -> frozenset[tuple[int, int]]:
        return frozenset[tuple[int, int]]().union(*map(_residues, self._identities.values()))

    def push(self, data: bytes) -> list[bytes]:
        """Return the packets, each with a valid check, that these further bytes complete."""
        # Looking on past an unfinished packet keeps a damaged size from holding up later ones.
        buffer, packets, taken = self._buffer + data, [], 0
        for start, size in enumerate(buffer):
            if start < taken:
                continue
            packet = buffer[start + 1 : start + 1 + size]
            if (size, crc_hqx(packet, 0)) not in self._residues:
                continue
            before = buffer[max(taken, start - OPENING_BYTES) : start]
            if kind := self._trusted_kind(buffer, start, before, self._in_step and start == taken):
                name, _ = kind
                self.model = self.model or name
                self._in_step = True
                self._known_kinds.add(kind)
                taken = start + 1 + size
                self.used += 1 + size
                if self._opens(before, name):
                    self.used += OPENING_BYTES
                packets.append(packet)
        spent = max(taken, len(buffer) - _BUFFER_BYTES)
        self._buffer, self._dropped_bytes = buffer[spent:], self._dropped_bytes + spent
        self._in_step &= spent == taken
        return packets

    def _trusted_kind(
        self, buffer: bytes, start: int, before: bytes, in_step: bool
    ) -> _Kind | None:
        """Return the kind of the packet at ``start``, unless its check may have passed by chance.

        One check in 65536 does, so a kind not seen before needs further signs. A sign is its
        model's opening ``before`` the packet, or a packet of its kind straight after it.
        """
        needed = 1 if self._dropped_bytes + start - self.used < _LONG_NOISE else 2
        for kind in self._kinds(buffer, start, self._identities):
            if in_step or kind in self._known_kinds:
                return kind
            name, _ = kind
            signs = int(self._opens(before, name))
            following = start + 1 + buffer[start]
            while signs < needed and kind in self._kinds(buffer, following, [name]):
                signs += 1
                following += 1 + buffer[following]
            if signs == needed:
                return kind
        return None

    def _opens(self, data: bytes, name: str) -> bool:
        return data == opening(self._identities[name])

    def _kinds(self, buffer: bytes, start: int, names: Iterable[str]) -> list[_Kind]:
        """Return the models among ``names``, with the formats, whose check passes at ``start``."""
        if start >= len(buffer) or (end := start + 1 + buffer[start]) > len(buffer):
            return []
        packet = buffer[start + 1 : end]
        kinds = ((name, packet_version(packet, self._identities[name])) for name in names)
        return [(name, version) for name, version in kinds if version]


@cache
def _residues(identity: bytes) -> set[tuple[int, int]]:
    """Return the size and the CRC of a whole packet, for each size and format of a model's.

    A CRC over data and their own check does not depend on the data. So one CRC at each byte of
    noise rules out every model and format at once.
    """
    bodies = (bytes(size) for size in range(1, 1 + MAX_PACKET_BYTES - container.CHECK_BYTES))
    packets = (body + seal(body, identity) for body in bodies for seal in (container.check, check))
    return {(len(packet), crc_hqx(packet, 0)) for packet in packets}
