"""The marks on written audio: a tag by which this package knows it, and Ogg's serial number."""

import struct
import zlib

SOFTWARE = "vlbr-torch"

_TEXT = SOFTWARE.encode() + b"\0\0"
#: Follows the samples of a WAV, so that they start at byte 44, as simple programs assume.
WAV_TAG = struct.pack("<4sI8sI", b"LIST", 12 + len(_TEXT), b"INFOISFT", len(_TEXT)) + _TEXT
#: An ID3v2.3 tag, to start an MP3. libsndfile writes no software tag in that format.
MP3_TAG = (
    struct.pack(">6sI4sI3x", b"ID3\3\0\0", 11 + len(SOFTWARE), b"TSSE", 1 + len(SOFTWARE))
    + SOFTWARE.encode()
)

_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def with_serial_number(ogg: bytes, serial: int) -> bytes:
    """The same Ogg stream under a 32-bit serial number, in place of libsndfile's random one."""
    pages, start = [], 0
    while start < len(ogg):
        body = start + 27 + ogg[start + 26]
        end = body + sum(ogg[start + 27 : body])
        page = bytearray(ogg[start:end])
        page[14:18], page[22:26] = serial.to_bytes(4, "little"), bytes(4)
        # Ogg's checksum is zlib's with the bits in the other order, and without its inversions.
        checksum = zlib.crc32(page.translate(_REVERSED_BITS), 0xFFFFFFFF) ^ 0xFFFFFFFF
        page[22:26] = checksum.to_bytes(4, "big").translate(_REVERSED_BITS)
        pages.append(page)
        start = end
    return b"".join(pages)
