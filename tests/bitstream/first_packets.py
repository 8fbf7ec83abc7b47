"""Writes live packets of format 1, which the package only reads."""

from vlbr_torch.bitstream import container
from vlbr_torch.bitstream.entropy import rangecoder
from vlbr_torch.bitstream.entropy.channel import Writer
from vlbr_torch.bitstream.live.format_1 import code_packet


def write_packet(coder, packet, identity):
    writer = Writer(coder.tables)
    code_packet(writer, coder, packet)
    payload = rangecoder.encode(writer.intervals) or b"\0"
    return payload + container.check(payload, identity)
