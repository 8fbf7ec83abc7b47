"""Live packets in a stream of bytes: a two-byte opening, then each packet after its length."""

from vlbr_torch.bitstream.v1 import container
from vlbr_torch.errors import VlbrError

MAX_PACKET_BYTES = 255


def opening(identity: bytes) -> bytes:
    """What a pipe starts with, so that a reader there from the start knows the model at once."""
    return container.label(container.PIPE_MARK, identity)


def frame(packet: bytes) -> bytes:
    """A packet as it goes into the pipe."""
    if len(packet) > MAX_PACKET_BYTES:
        raise VlbrError(f"a packet of over {MAX_PACKET_BYTES} bytes cannot go through a pipe")
    return bytes([len(packet)]) + packet
